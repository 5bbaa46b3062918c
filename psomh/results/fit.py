"""The class `Fit`: the public face of a `FitRecord`. Most of its methods are in fit_methods/."""

import os
from dataclasses import replace
from typing import Any

from psomh._typing import Table
from psomh.results import run_editing
from psomh.results.checks import evidence
from psomh.results.diagnostics import verdict
from psomh.results.fit_methods.check_methods import CheckMethods
from psomh.results.fit_methods.display_methods import DisplayMethods
from psomh.results.fit_methods.effect_methods import EffectMethods
from psomh.results.fit_methods.export_methods import ExportMethods
from psomh.results.fit_methods.prediction_methods import PredictionMethods
from psomh.results.fit_methods.summary_methods import SummaryMethods
from psomh.results.fit_record import FitRecord, Resumable
from psomh.runtime import validate
from psomh.runtime.errors import NotApplicableError
from psomh.runtime.forks import cached_property
from psomh.runtime.threads import with_serial_blas


class Fit(
    SummaryMethods, PredictionMethods, EffectMethods, CheckMethods, DisplayMethods, ExportMethods
):
    """Posterior draws, and whether they can be trusted. `sample` and `load` make one.

    Attributes:
        model: The model that was fitted.
        draws: Each variable's draws, shaped (chain, draw, ...).
        method: The name of the method that made them.
        acceptance_rate: The share of proposals that were accepted.
        stats: What the method reports of the whole run.
        sample_stats: What it reports of each iteration, shaped (chain, iteration).
        settings: The version, seed and settings of the run.

    Example:
        >>> fit = psomh.sample(psomh.GLMM([2, 3, 4], np.ones(3), family="poisson"), seed=1)
        >>> fit.ok, fit.draws["coef"].shape
        (True, (4, 1000, 1))
    """

    def __init__(self, record: FitRecord) -> None:
        self._original = record
        self.model, self.draws, self.sample_stats = record.model, record.draws, record.sample_stats
        self.method, self.settings = record.method, record.settings
        self.acceptance_rate, self.stats = record.report.acceptance_rate, record.report.stats

    @property
    def _record(self) -> FitRecord:
        """The record with the attributes as they are now, since a user may assign to them."""
        return replace(
            self._original, model=self.model, draws=self.draws, sample_stats=self.sample_stats,
            method=self.method, settings=self.settings,
            report=replace(
                self._original.report, acceptance_rate=self.acceptance_rate, stats=self.stats
            ),
        )  # fmt: skip

    @property
    def ok(self) -> bool:
        """Whether the draws passed every check."""
        return self._original.ok

    @property
    def tables(self) -> list["Fit"]:
        """The fit to each imputed table, if this one pools several. Otherwise it is empty."""
        return [Fit(record) for record in self._record.by_table()]

    @cached_property
    def labels(self) -> dict[str, list[str] | tuple[list[str], ...]]:
        """Each variable's labels: a list for a vector, and a tuple of lists for a matrix.

        Those of an ordinal, categorical or multinomial response are under "category".
        """
        axes = {k: [list(a) for a in v.axes.values()] for k, v in self._record.variables.items()}
        if categories := self._record.definition.categories:
            axes["category"] = [list(categories.labels)]
        return {name: a[0] if len(a) == 1 else tuple(a) for name, a in axes.items() if a}

    @cached_property
    @with_serial_blas
    def _evidence(self) -> evidence.Evidence:
        return evidence.evidence_of(self._record)

    @property
    def log_evidence(self) -> float:
        """The log marginal likelihood: the method's own estimate, or else by bridge sampling."""
        return self._evidence.log_value

    @property
    def log_evidence_se(self) -> float:
        """The Monte Carlo standard error of `log_evidence`."""
        return self._evidence.se

    def extend(self, draws: int) -> "Fit":
        """Carry the chains on from where they stopped.

        Args:
            draws: The number to add to each chain.

        Returns:
            A new, checked fit with the old draws and the new.

        Example:
            >>> fit = psomh.sample(psomh.GLMM([2, 3, 4], np.ones(3), family="poisson"), seed=1)
            >>> longer = fit.extend(500)
        """
        live = self._live("extended")
        return fit_with_warning(live.extend(self._record, validate.integer("draws", draws)))

    @with_serial_blas
    def update(self, new_data: Table) -> "Fit":
        """Carry the particles of an SMC fit on to more data.

        Args:
            new_data: Further observations, in the form of the model's own.

        Returns:
            A new, checked fit that has seen them too.

        Example:
            >>> model = psomh.GLMM([2, 3, 4], np.ones(3), family="poisson")
            >>> later = psomh.sample(model, method="asmc", seed=1).update({"X": [1], "y": [5]})
        """
        record = self._live("updated").update(self._record, new_data)
        verdict.warn_of_cautions(record.cautions)
        return fit_with_warning(record)

    def refit(self, formula: str | None = None, data: Table = None, **changes: Any) -> "Fit":
        """Fit the model again from the start, with some of its arguments changed.

        Args:
            formula: A new one, in which a dot stands for the same side of the old, as in
                ". ~ . + age - (1|site)".
            data: Another table. By default, the rows that this fit used. For a model from arrays,
                a dict as for `update`.
            **changes: Any other arguments of `GLMM.from_formula`, such as `priors` or `family`, and
                of `sample`. Those that are left out stay as they were, and so does the seed.

        Returns:
            A new, checked fit.

        Example:
            >>> data = {"y": [2, 3, 7, 9, 1, 4], "dose": [0, 1, 2, 2, 0, 1]}
            >>> fit = psomh.sample(psomh.GLMM.from_formula("y ~ 1", data, family="poisson"), seed=1)
            >>> fit.refit(". ~ . + dose", draws=500).labels["coef"]
            ['Intercept', 'dose']
        """
        from psomh.results.refitting import refit

        given = {name: x for name, x in {"formula": formula, "data": data}.items() if x is not None}
        return refit(self._record, given | changes)

    def _live(self, verb: str) -> Resumable:
        if self._original.live is None:
            raise NotApplicableError(f"this fit has no live chains, so it cannot be {verb}")
        return self._original.live

    def discard(self, draws: int) -> "Fit":
        """Drop the start of each chain, as burn-in.

        Args:
            draws: The number to drop from each chain.

        Returns:
            A new, checked fit.

        Example:
            >>> fit = psomh.sample(psomh.GLMM([2, 3, 4], np.ones(3), family="poisson"), seed=1)
            >>> settled = fit.discard(100)
        """
        return fit_with_warning(run_editing.without_start(self._record, draws))

    def thin(self, step: int) -> "Fit":
        """Keep evenly spaced draws.

        Args:
            step: Keep one draw in this many.

        Returns:
            A new, checked fit.

        Example:
            >>> fit = psomh.sample(psomh.GLMM([2, 3, 4], np.ones(3), family="poisson"), seed=1)
            >>> smaller = fit.thin(2)
        """
        return fit_with_warning(run_editing.thinned(self._record, step))

    def combine(self, *others: "Fit") -> "Fit":
        """Pool the chains of several runs.

        Args:
            *others: Fits of the same model, with chains of the same length from other seeds.

        Returns:
            A new, checked fit with all the chains.

        Example:
            >>> fit = psomh.sample(psomh.GLMM([2, 3, 4], np.ones(3), family="poisson"), seed=1)
            >>> both = fit.combine(psomh.sample(fit.model, seed=2))
        """
        for other in others:
            if not isinstance(other, Fit):
                raise TypeError(f"others must be psomh.Fit objects, not {type(other).__name__}")
        return fit_with_warning(run_editing.combined([*map(record_of, (self, *others))]))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit to one file for `psomh.load`.

        Args:
            path: The file. A failure leaves any earlier file there intact.

        Example:
            >>> fit = psomh.sample(psomh.GLMM([2, 3, 4], np.ones(3), family="poisson"), seed=1)
            >>> fit.save("counts.psomh")
        """
        from psomh.results.storage.saved_fit import write_fit

        write_fit(path, self._record, vars(self).get("_evidence"))  # only if already computed


def record_of(fit: Fit) -> FitRecord:
    """The record inside a user's fit."""
    return fit._record  # noqa: SLF001


def fit_with_warning(record: FitRecord) -> Fit:
    """A new fit for the user, with one warning of its problems if it has any."""
    verdict.warn_of_problems(record)
    return Fit(record)
