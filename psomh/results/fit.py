"""The class `Fit`: the public face of a `FitRecord`."""

import os
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from numpy.typing import ArrayLike

from psomh._typing import Floats, Seed, Table
from psomh.results import display, run_editing
from psomh.results.checks import criteria, evidence, influence, predictive
from psomh.results.diagnostics import advice, block_suggestions, classic, verdict
from psomh.results.fit_record import FitRecord, Resumable
from psomh.results.intervals import credible_intervals
from psomh.results.quantities import Names, frame
from psomh.results.summary import QUANTILES, quantile_levels
from psomh.runtime import validate
from psomh.runtime.atomic import replacing
from psomh.runtime.errors import NotApplicableError, warn
from psomh.runtime.extras import optional
from psomh.runtime.forks import cached_property
from psomh.runtime.seeds import Seeds
from psomh.runtime.threads import with_serial_blas

if TYPE_CHECKING:
    from pandas import DataFrame
    from xarray import DataTree

    from psomh.results.plots.canvas import Panels


class Fit:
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

    def __repr__(self) -> str:
        return display.as_text(self._record)

    def _repr_html_(self) -> str:
        return display.as_html(self._record)

    @property
    def ok(self) -> bool:
        """Whether the draws passed every check."""
        return self._original.ok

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

    def summary(
        self, variables: Names = None, *, quantiles: Sequence[float] = QUANTILES
    ) -> "DataFrame":
        """Estimates, with their diagnostics.

        Args:
            variables: One or more names, such as "coef" or "coef[x]"; by default, all.
            quantiles: The probabilities of the quantiles.

        Returns:
            A row for each parameter: mean, sd, quantiles, MCSE, bulk and tail ESS, and R-hat.

        Example:
            >>> fit = psomh.sample(psomh.GLMM([2, 3, 4], np.ones(3), family="poisson"), seed=1)
            >>> table = fit.summary("coef", quantiles=[0.025, 0.975])
        """
        chosen, levels = self._record.quantities.select(variables), quantile_levels(quantiles)
        return frame(self._record.summary_table(chosen, levels), chosen.names)

    @with_serial_blas
    def advice(self) -> advice.Advice:
        """What failed, on which parameters, the likely cause, and a line of Python to run next.

        Returns:
            Text, which also has that line as `code`, and the `parameters` at fault.

        Example:
            >>> fit = psomh.sample(psomh.GLMM([2, 3, 4], np.ones(3), family="poisson"), seed=1)
            >>> print(fit.advice())
            The draws passed every check. ...
        """
        return advice.advise(self._record)

    def intervals(
        self, variables: Names = None, *, prob: float = 0.95, kind: str = "equal-tailed"
    ) -> "DataFrame":
        """Credible intervals.

        Args:
            variables: As for `summary`.
            prob: The probability to enclose.
            kind: "equal-tailed", "hdi" for the shortest, or "disjoint" for one around each mode.

        Returns:
            A row for each interval: its ends, and the share of the draws between them.

        Example:
            >>> fit = psomh.sample(psomh.GLMM([2, 3, 4], np.ones(3), family="poisson"), seed=1)
            >>> table = fit.intervals(prob=0.9, kind="hdi")
        """
        return credible_intervals(self._record, variables, prob, kind)

    @with_serial_blas
    def diagnose(self, test: str, variables: Names = None, **settings: object) -> "DataFrame":
        """A classic convergence diagnostic.

        Args:
            test: "geweke", "heidelberger", "raftery", "hellinger", "ks", "gelfand", "cumulative",
                "autocorrelation", "batch-means" or "multivariate-rhat".
            variables: As for `summary`.
            **settings: The test's own. The manual's page on checking lists them.

        Returns:
            The test's statistics; for most tests, a row for each parameter and chain.

        Example:
            >>> fit = psomh.sample(psomh.GLMM([2, 3, 4], np.ones(3), family="poisson"), seed=1)
            >>> table = fit.diagnose("geweke", first=0.2)
        """
        return classic.diagnose(self._record, test, variables, settings)

    @with_serial_blas
    def suggest_blocks(self, *, threshold: float = 0.5) -> list[tuple[str, ...]]:
        """Variables to update together.

        Args:
            threshold: Two variables share a block if any correlation between them exceeds this.

        Returns:
            Keys for the setting `blocks` of the method "blocks".

        Example:
            >>> fit = psomh.sample(psomh.GLMM([2, 3, 4], np.ones(3), family="poisson"), seed=1)
            >>> fit.suggest_blocks()
            [('coef',)]
        """
        return block_suggestions.suggest_blocks(self._record, threshold)

    @with_serial_blas
    def predict(
        self, new: Table = None, *, kind: str = "mean", seed: Seed = None, **options: object
    ) -> Floats:
        """Predictions under each draw.

        Args:
            new: A table of predictors; by default, the model's own rows. For a formula, any source
                that `from_formula` takes. For a mixed model from arrays, a dict with "X" and an
                entry for each term.
            kind: "link" for the linear predictor, "mean" for the expected response, or
                "response" for simulated observations. A mixture also has "density", and a model
                with those predictors has "zero" and "dispersion".
            seed: For simulated observations, and for the effects of unseen groups.
            **options: A mixed model takes these.
                effects: True (the default), False, or the names of the random terms to include.
                terms: The new rows of terms that no formula describes, as in {"space": matrix}.
                offset: The new rows' offset, if it is not among their columns.
                trials: Their binomial trials, likewise. Only "response" needs them.

        Returns:
            An array shaped (chain, draw, row). The probabilities of categories, and multinomial
            counts, have a last axis that follows `labels["category"]`.

        Example:
            >>> fit = psomh.sample(psomh.GLMM([2, 3, 4], np.ones(3), family="poisson"), seed=1)
            >>> fit.predict({"X": np.ones(2)}, offset=np.log([1, 10])).shape
            (4, 1000, 2)
        """
        record, model = self._record, self._record.definition
        validate.choice("kind", kind, ("link", "mean", "response", *model.more_kinds))
        rng = Seeds.from_user(seed).child("predict").generator()
        rows = model.predict(record.pooled_draws(), new, kind, rng, **options)
        return rows.reshape(record.chains, record.length, *rows.shape[1:])

    @with_serial_blas
    def poststratify(
        self, cells: Table, *, counts: str | ArrayLike, by: str | ArrayLike | None = None,
        per_draw: bool = False, quantiles: Sequence[float] = QUANTILES, seed: Seed = None,
        **options: object,
    ) -> "DataFrame":  # fmt: skip
        """Average the expected response over the cells of a population.

        Args:
            cells: A table of predictors, as `predict` takes.
            counts: The column that holds each cell's population, or the numbers themselves.
            by: A column or a list of columns to group by, or an array of groups.
            per_draw: Give a row for each draw and a column for each group, instead of estimates.
            quantiles: As for `summary`.
            seed: As for `predict`.
            **options: As for `predict`.

        Returns:
            A row for each group, or for each group and category: mean, sd and quantiles.

        Example:
            >>> fit = psomh.sample(psomh.GLMM([2, 3, 4], np.ones(3), family="poisson"), seed=1)
            >>> table = fit.poststratify({"X": np.ones(2)}, counts=[30, 70])
        """
        from psomh.results.poststratify import described, group_means

        levels = quantile_levels(quantiles)
        means = group_means(self._record, cells, counts, by, seed, options)
        return means if per_draw else described(means, levels)

    @with_serial_blas
    def check(
        self, new: Table = None, *, prob: float = 0.95,
        discrepancies: predictive.Discrepancies = None, draws: int = 4000, seed: Seed = None,
    ) -> predictive.PredictiveCheck:  # fmt: skip
        """Set the data beside replicates of them: a posterior predictive check.

        Args:
            new: Held-out rows, with their response, to check instead of the fitted ones.
            prob: The probability of each row's predictive interval.
            discrepancies: Functions `f(y)` or `f(y, draw)` by name; each gets a p-value.
            draws: Use at most this many draws, evenly spaced.
            seed: For the replicates.

        Returns:
            The check, to print or `plot`. Its `table` has a row for each observation.

        Example:
            >>> fit = psomh.sample(psomh.GLMM([2, 3, 4], np.ones(3), family="poisson"), seed=1)
            >>> check = fit.check(discrepancies={"largest": np.max}, seed=1)
        """
        model = predictive.model_to_check(self._record, new, draws)
        return predictive.predictive_check(model, Seeds.from_user(seed), prob, discrepancies)

    @with_serial_blas
    def importance(
        self, variables: Names = None, *, draws: int = 1000, seed: Seed = None
    ) -> "DataFrame":
        """How the fit to the data suffers when each coefficient or random term is set to zero.

        Args:
            variables: What to set to zero; by default, each coefficient and each random term.
            draws, seed: As for `check`.

        Returns:
            The measures of `check` and the mean deviance, with a row for each removal.

        Example:
            >>> fit = psomh.sample(psomh.GLMM([2, 3, 4], np.ones(3), family="poisson"), seed=1)
            >>> table = fit.importance(seed=1)
        """
        return influence.importance(self._record, variables, draws, seed)

    @with_serial_blas
    def sensitivity(self, prior: influence.OtherPrior, variables: Names = None) -> "DataFrame":
        """How means and sds would change under another prior, found by reweighting the draws.

        Args:
            prior: A `Priors`, a model that differs only in its prior, or a function that gives
                the whole log prior density of one draw, a dict of variables.
            variables: As for `summary`.

        Returns:
            A row for each parameter: its mean and sd, old and new, and the `shift` in sds.

        Example:
            >>> fit = psomh.sample(psomh.GLMM([2, 3, 4], np.ones(3), family="poisson"), seed=1)
            >>> table = fit.sensitivity(psomh.Priors(coef=psomh.Normal(1, 1)))
        """
        return influence.sensitivity(self._record, prior, variables)

    @with_serial_blas
    def criterion(self, name: str = "loo") -> criteria.Criterion:
        """Estimate the accuracy of predictions for new rows. It warns if that is in doubt.

        Args:
            name: "loo" (Pareto-smoothed), "waic", "dic" or "bpic".

        Returns:
            The estimate `elpd`, with its `se`, `p`, `deviance` and `pointwise` parts.

        Example:
            >>> fit = psomh.sample(psomh.GLMM([2, 3, 4], np.ones(3), family="poisson"), seed=1)
            >>> elpd = fit.criterion("waic").elpd
        """
        result = criteria.criterion(self._record, name)
        if result.warning:
            warn(result.warning)
        return result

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

    def plot(
        self, kind: str = "trace", variables: Names = None, *, ax: "Panels | None" = None
    ) -> "Panels":
        """Draw the fit with matplotlib. Nothing is shown.

        Args:
            kind: "trace", "caterpillar", "pairs", "overlay", "fitted", "weights" or "kernels".
            variables: For the first three, the parameters; by default, all but group effects.
            ax: The axes to draw on, as many as the plot has panels.

        Returns:
            The axes.

        Example:
            >>> fit = psomh.sample(psomh.GLMM([2, 3, 4], np.ones(3), family="poisson"), seed=1)
            >>> ax = fit.plot("caterpillar")
        """
        from psomh.results.plots import canvas, draw_plots

        kind = canvas.checked_kind(kind, canvas.FIT_KINDS, variables)
        if kind in canvas.CHECK_KINDS:
            return self.check(draws=1000, seed=0).plot(kind, ax=ax)
        return draw_plots.plot_fit(self._record, kind, variables, ax)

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

    @with_serial_blas
    def to_arviz(
        self, *, log_likelihood: bool = False, predictive: bool = False, seed: Seed = None
    ) -> "DataTree":
        """The fit in ArviZ's schema.

        Args:
            log_likelihood: Add the log likelihood of each row at each draw.
            predictive: Add a replicate of each row at each draw.
            seed: For those replicates.

        Returns:
            An xarray DataTree.

        Example:
            >>> fit = psomh.sample(psomh.GLMM([2, 3, 4], np.ones(3), family="poisson"), seed=1)
            >>> tree = fit.to_arviz(log_likelihood=True)
        """
        from psomh.results.storage.arviz_export import data_tree

        return data_tree(self._record, log_likelihood, predictive, seed)

    def to_netcdf(self, path: str | os.PathLike[str], **options: Any) -> None:
        """Write a file that `arviz.from_netcdf` opens.

        Args:
            path: The file. A failure leaves any earlier file there intact.
            **options: As for `to_arviz`.

        Example:
            >>> fit = psomh.sample(psomh.GLMM([2, 3, 4], np.ones(3), family="poisson"), seed=1)
            >>> fit.to_netcdf("counts.nc")
        """
        for module in ("h5netcdf", "h5py"):
            optional(module, "arviz")
        tree = self.to_arviz(**options)
        with replacing(os.path.expanduser(path)) as file:
            tree.to_netcdf(file.name, engine="h5netcdf")


def record_of(fit: Fit) -> FitRecord:
    """The record inside a user's fit."""
    return fit._record  # noqa: SLF001


def fit_with_warning(record: FitRecord) -> Fit:
    """A new fit for the user, with one warning of its problems if it has any."""
    verdict.warn_of_problems(record)
    return Fit(record)
