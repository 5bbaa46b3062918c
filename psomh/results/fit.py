"""The result of `sample`."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from psomh._typing import Floats, Seed, Values
from psomh.models.base import BaseModel, Variable
from psomh.results import summary, verdict
from psomh.results.columns import Columns, Names, frame
from psomh.results.report import Report
from psomh.runtime import validate
from psomh.runtime.errors import ConvergenceWarning, NotApplicableError, warn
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
        self, model: BaseModel, draws: Values, *, method: str, report: Report,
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
        self, variables: Names = None, *, quantiles: Sequence[float] = summary.QUANTILES
    ) -> "DataFrame":
        """A row for each parameter: mean, sd, quantiles, MCSE, bulk and tail ESS, and R-hat."""
        columns, levels = self._columns.select(variables), summary.quantile_levels(quantiles)
        return frame(self._table(columns, levels), columns.names)

    def predict(
        self, new: Any = None, *, kind: str = "mean", seed: Seed = None, **options: Any
    ) -> Floats:
        """Predictions shaped (chain, draw, row), for the table `new` or the model's own rows.

        `kind` is "link" for the linear predictor, "mean" for the expected response, or
        "response" for simulated observations. Other options go to the model.
        """
        validate.choice("kind", kind, ("link", "mean", "response"))
        rng = Seeds.from_user(seed).child("predict").generator()
        rows = self.model._predict(self._values(), new, kind, rng, **options)
        return rows.reshape(*self._columns.shape, *rows.shape[1:])

    def extend(self, draws: int) -> "Fit":
        """A new fit with these draws, and `draws` more in each chain."""
        fit: Fit = self._live("extended").extend(self, validate.integer("draws", draws))
        fit._warn()
        return fit

    def update(self, new_data: Any) -> "Fit":
        """A new fit that has also seen the observations in `new_data`. For SMC fits."""
        return self._live("updated").update(self, new_data)

    # What follows is for the rest of the package.

    @property
    def _variables(self) -> dict[str, Variable]:
        return {name: self.model._variables[name] for name in self.draws}

    @property
    def _columns(self) -> Columns:
        return Columns.of(self.draws, self._variables)

    @property
    def _particle_ess(self) -> float | None:
        """None for Markov chains; else the ESS to quote if there is only one run."""
        return None if self._report.markov else float(np.min(self.stats.get("ess", math.nan)))

    @cached_property
    def _evidence(self) -> tuple[float, float]:
        value, error = self._report.log_evidence, self._report.log_evidence_se
        if value is None:
            from psomh.results.evidence import bridge_evidence

            value, error = bridge_evidence(self)
        return float(value), math.nan if error is None else float(error)

    def _table(self, columns: Columns, levels: dict[str, float]) -> Values:
        def describe(series: Floats) -> Values:
            estimates = summary.estimates(series.reshape(len(series), -1), levels)
            return estimates | summary.diagnostics(series, self._particle_ess)

        return columns.table(describe, self._threads)

    def _values(self) -> Values:
        """The draws as a model takes them, with chains end to end."""
        return _Kept(
            (name, array.reshape(math.prod(array.shape[:2]), *array.shape[2:]))
            for name, array in self.draws.items()
        )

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


class _Kept(dict[str, Any]):
    """Draws that explain themselves when a model asks for a variable that `keep` left out."""

    def __missing__(self, name: str) -> Any:
        raise NotApplicableError(
            f"this needs the draws of {name!r}, which were not stored: sample again without `keep`"
        )
