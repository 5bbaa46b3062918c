"""The result of `sample`."""

import math
import os
from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from psomh._typing import Floats, Seed, Values
from psomh.models.definition import BaseModel, ModelDefinition, definition_of
from psomh.posterior import Variable
from psomh.results import arviz_export, intervals, run_editing, summary
from psomh.results.checks import criteria, influence
from psomh.results.checks.predictive import Discrepancies, PredictiveCheck, Replicator
from psomh.results.diagnostics import classic, verdict
from psomh.results.diagnostics.advice import Advice, advise
from psomh.results.diagnostics.block_suggestions import suggest_blocks
from psomh.results.display import Screen
from psomh.results.draw_matrix import Draws
from psomh.results.quantities import Names, Quantities, frame
from psomh.results.sampler_report import SamplerReport
from psomh.results.summary import QUANTILES
from psomh.runtime import validate
from psomh.runtime.errors import ConvergenceWarning, NotApplicableError, warn
from psomh.runtime.extras import optional
from psomh.runtime.seeds import Seeds

if TYPE_CHECKING:
    from pandas import DataFrame


class Fit:
    """Posterior draws, and whether they can be trusted.

    Attributes:
        draws: Each variable's draws, shaped (chain, draw, ...).
        method: The name of the method that made them.
        acceptance_rate: The share of proposals that were accepted.
        stats: What the method reports of the whole run.
        sample_stats: What it reports of each iteration, shaped (chain, iteration).
        settings: The version, seed and settings of the run.
    """

    def __init__(
        self, model: BaseModel, draws: Values, *, method: str, report: SamplerReport,
        sample_stats: Values, settings: dict[str, Any], sampling: Any = None, threads: int = 1,
    ) -> None:  # fmt: skip
        self.model = model
        self.draws = draws
        self.method = method
        self.acceptance_rate = report.acceptance_rate
        self.stats = report.stats
        self.sample_stats = sample_stats
        self.settings = settings
        self._sampling = sampling
        self._report = report
        self._threads = threads
        found = [*report.problems, *verdict.check(self._columns, report.markov, threads)]
        self._problems = sorted(found, key=lambda problem: problem.kind == "short")

    @property
    def ok(self) -> bool:
        """Whether the draws passed every check."""
        return not self._problems

    @cached_property
    def labels(self) -> dict[str, Any]:
        """Each variable's labels: a list for a vector, and a tuple of lists for a matrix."""
        axes = {name: [list(a) for a in v.axes.values()] for name, v in self._variables.items()}
        return {name: a[0] if len(a) == 1 else tuple(a) for name, a in axes.items() if a}

    @property
    def log_evidence(self) -> float:
        """The log marginal likelihood: the method's own estimate, or else by bridge sampling."""
        return self._evidence[0]

    @property
    def log_evidence_se(self) -> float:
        """The Monte Carlo standard error of `log_evidence`."""
        return self._evidence[1]

    def summary(
        self, variables: Names = None, *, quantiles: Sequence[float] = QUANTILES
    ) -> "DataFrame":
        """A row for each parameter: mean, sd, quantiles, MCSE, bulk and tail ESS, and R-hat."""
        columns, levels = self._columns.select(variables), summary.quantile_levels(quantiles)
        return frame(self._table(columns, levels), columns.names)

    def advice(self) -> Advice:
        """What failed, on which parameters, the likely cause, and a line of Python to run next."""
        return advise(self)

    def intervals(
        self, variables: Names = None, *, prob: float = 0.95, kind: str = "equal-tailed"
    ) -> "DataFrame":
        """Credible intervals: "equal-tailed", "hdi", or "disjoint" with a row for each mode."""
        return intervals.intervals(self._columns.select(variables), prob, kind, self._threads)

    def diagnose(self, test: str, variables: Names = None, **settings: Any) -> "DataFrame":
        """A classic convergence diagnostic.

        `test` is "geweke", "heidelberger", "raftery", "hellinger", "ks", "gelfand", "cumulative",
        "autocorrelation", "batch-means" or "multivariate-rhat".
        """
        if test != "multivariate-rhat":
            self._require_chains(f"test {test!r}")
        return classic.diagnose(test, self._columns.select(variables), self._threads, settings)

    def suggest_blocks(self, *, threshold: float = 0.5) -> list[tuple[str, ...]]:
        """Variables to update together, because some of their correlations exceed `threshold`."""
        return suggest_blocks(self, threshold)

    def predict(
        self, new: Any = None, *, kind: str = "mean", seed: Seed = None, **options: Any
    ) -> Floats:
        """Predictions shaped (chain, draw, row), for the table `new` or the model's own rows.

        `kind` is "link" for the linear predictor, "mean" for the expected response, or
        "response" for simulated observations; a mixture also has "density". Other options go to
        the model.
        """
        validate.choice("kind", kind, ("link", "mean", "response", *self._definition.more_kinds))
        rng = Seeds.from_user(seed).child("predict").generator()
        rows = self._definition.predict(self._values(), new, kind, rng, **options)
        return rows.reshape(*self._columns.shape, *rows.shape[1:])

    def poststratify(
        self, cells: Any, *, counts: Any, by: Any = None, per_draw: bool = False,
        quantiles: Sequence[float] = QUANTILES, seed: Seed = None, **options: Any,
    ) -> "DataFrame":  # fmt: skip
        """Average the expected response over the cells of a population, with a row for each group.

        Args:
            cells: A table of predictors, as `predict` takes. Other options go to `predict` too.
            counts: The column that holds each cell's population, or the numbers themselves.
            by: A column or a list of columns to group by, or an array of groups.
            per_draw: Give a row for each draw and a column for each group, instead of estimates.
        """
        from psomh.results.poststratify import described, group_means

        levels = summary.quantile_levels(quantiles)
        rng = Seeds.from_user(seed).child("predict").generator()

        def predict(values: Draws) -> Floats:
            return self._definition.predict(values, cells, "mean", rng, **options)

        means = group_means(predict, self._values(), cells, counts, by)
        return means if per_draw else described(means, levels)

    def check(
        self, new: Any = None, *, prob: float = 0.95, discrepancies: Discrepancies = None,
        draws: int = 4000, seed: Seed = None,
    ) -> PredictiveCheck:  # fmt: skip
        """Set the data beside replicates of them: a posterior predictive check.

        Args:
            new: Held-out rows, with their response, to check instead of the fitted ones.
            prob: The probability of each row's predictive interval.
            discrepancies: Functions `f(y)` or `f(y, draw)` by name; each gets a p-value.
            draws: Use at most this many draws, evenly spaced.
        """
        model = self._definition if new is None else self._definition.with_rows(new)
        first = 0 if new is None else self._definition.row_count()
        replicator = Replicator(
            model, self._at_most(draws), first, Seeds.from_user(seed), self._threads
        )
        return replicator.check(prob, discrepancies)

    def importance(
        self, variables: Names = None, *, draws: int = 1000, seed: Seed = None
    ) -> "DataFrame":
        """How the fit to the data suffers when each coefficient or random term is set to zero."""
        return influence.importance(self, variables, self._at_most(draws), Seeds.from_user(seed))

    def sensitivity(self, prior: Any, variables: Names = None) -> "DataFrame":
        """How means and sds would change under another prior, found by reweighting the draws.

        `prior` is a `Priors`, a model that differs only in its prior, or a function that gives
        the whole log prior density of one draw, a dict of variables.
        """
        return influence.sensitivity(self, prior, self._columns.select(variables))

    def criterion(self, name: str = "loo") -> criteria.Criterion:
        """Estimated predictive accuracy, by "loo" (Pareto-smoothed), "waic", "dic" or "bpic"."""
        result = criteria.criterion(self, name)
        if result.warning:
            warn(result.warning)
        return result

    def extend(self, draws: int) -> "Fit":
        """A new fit with these draws, and `draws` more in each chain."""
        return _judged(self._live("extended").extend(self, validate.integer("draws", draws)))

    def update(self, new_data: Any) -> "Fit":
        """A new fit that has also seen the observations in `new_data`. For SMC fits."""
        return _judged(self._live("updated").update(self, new_data))

    def discard(self, draws: int) -> "Fit":
        """A new fit without the first `draws` of each chain, as burn-in."""
        self._require_chains("discard")
        return _judged(run_editing.without_start(self, draws))

    def thin(self, step: int) -> "Fit":
        """A new fit with one draw in every `step`."""
        return _judged(run_editing.thinned(self, step))

    def combine(self, *others: "Fit") -> "Fit":
        """A new fit with the chains of this one and of other runs on the same model."""
        return _judged(run_editing.combined([self, *others]))

    def plot(self, kind: str = "trace", variables: Names = None, *, ax: Any = None) -> Any:
        """Draw "trace", "caterpillar", "pairs", "overlay", "fitted", "weights" or "kernels"."""
        from psomh.results.plots.plot import plot

        return plot(self, kind, variables, ax=ax)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit to one file for `psomh.load`. A failure leaves any earlier file intact."""
        from psomh.results.storage.saved_fit import save

        save(self, path)

    def to_arviz(
        self, *, log_likelihood: bool = False, predictive: bool = False, seed: Seed = None
    ) -> Any:
        """An xarray DataTree in ArviZ's schema. Each option adds a group of rows x draws."""
        return arviz_export.data_tree(self, log_likelihood, predictive, seed)

    def to_netcdf(self, path: str | os.PathLike[str], **options: Any) -> None:
        """Write `to_arviz(**options)` to a file that `arviz.from_netcdf` opens."""
        for module in ("h5netcdf", "h5py"):
            optional(module, "arviz")
        self.to_arviz(**options).to_netcdf(os.fspath(path), engine="h5netcdf")

    def __repr__(self) -> str:
        return Screen.of(self).text()

    def _repr_html_(self) -> str:
        return Screen.of(self).html()

    # What follows is for the rest of the package.

    @property
    def _definition(self) -> ModelDefinition:
        return definition_of(self.model)

    @property
    def _variables(self) -> dict[str, Variable]:
        return {name: self._definition.variables[name] for name in self.draws}

    @property
    def _columns(self) -> Quantities:
        return Quantities.of(self.draws, self._variables)

    @property
    def _particle_ess(self) -> float | None:
        """None for Markov chains; else the ESS that the sampler claims, or NaN."""
        return None if self._report.markov else float(np.min(self.stats.get("ess", math.nan)))

    @cached_property
    def _evidence(self) -> tuple[float, float]:
        value, error = self._report.log_evidence, self._report.log_evidence_se
        if value is None:
            from psomh.results.checks.evidence import bridge_evidence

            value, error = bridge_evidence(self)
        return float(value), math.nan if error is None else float(error)

    def _table(self, columns: Quantities, levels: dict[str, float]) -> Values:
        def describe(series: Floats) -> Values:
            estimates = summary.estimates(series.reshape(len(series), -1), levels)
            return estimates | summary.diagnostics(series, self._particle_ess)

        return columns.table(describe, self._threads)

    def _values(self) -> Draws:
        """The draws as a model takes them, with chains end to end."""
        return Draws(
            (name, array.reshape(math.prod(array.shape[:2]), *array.shape[2:]))
            for name, array in self.draws.items()
        )

    def _at_most(self, draws: int) -> Draws:
        return self._values().at_most(validate.integer("draws", draws, minimum=2))

    def _require_chains(self, what: str) -> None:
        if not self._report.markov:
            raise NotApplicableError(f"{what} is for Markov chains, and these draws are particles")

    def _live(self, verb: str) -> Any:
        if self._sampling is None:
            raise NotApplicableError(f"this fit has no live chains, so it cannot be {verb}")
        return self._sampling

    def _least_ess(self) -> float:
        """The least bulk effective sample size."""
        sizes = self._columns.map(lambda s: summary.bulk_ess(s, self._particle_ess), self._threads)
        return float(np.concatenate(sizes).min())

    def _warn(self) -> None:
        """Give one ConvergenceWarning that lists the problems, if there are any."""
        if self._problems:
            causes = " ".join(problem.message for problem in self._problems)
            warn(
                f"The draws from {self.method!r} cannot be trusted. {causes} See fit.advice().",
                ConvergenceWarning,
            )


def _judged(fit: Fit) -> Fit:
    fit._warn()
    return fit
