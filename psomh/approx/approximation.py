"""The result of `approximate`."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from psomh._typing import Floats, Values
from psomh.approx.approximator import ApproximationTask, Estimate, Moments
from psomh.results import summary
from psomh.results.quantities import Names, frame
from psomh.runtime.forks import cached_property
from psomh.runtime.threads import with_serial_blas

if TYPE_CHECKING:
    from pandas import DataFrame


class Approximation:
    """An approximate posterior on the user's scale, and how far it can be trusted.

    Attributes:
        method: The name of the method that made it.
        draws: Each variable's draws, shaped (draw, ...).
        names: The scalar quantities.
        mean, sd, covariance: Their moments by the method itself, in the order of `names`.
        mode: Each variable at the mode of the unconstrained posterior; None for ABC.
        log_evidence: The method's estimate of the log marginal likelihood; NaN for ABC.
        log_evidence_se: Its Monte Carlo error, where that is its only error; otherwise NaN.
        stats: The method's diagnostics.
        problems: The reasons not to trust it.
    """

    def __init__(self, method: str, task: ApproximationTask, estimate: Estimate) -> None:
        self.method = method
        self.draws = task.posterior.record(estimate.points, task.rng)
        self._columns = task.columns(self.draws)
        self._moments = estimate.moments or Moments.of(self._columns.series()[:, 0].T)
        self.names, self.mean, self.sd = self._columns.names, self._moments.mean, self._moments.sd
        found = vars(task).get("mode")  # only if the method searched for it
        self.mode: Values | None = found and found.params
        self.log_evidence, self.log_evidence_se = estimate.log_evidence, estimate.log_evidence_se
        self.stats = estimate.stats | task.posterior.incidents()
        doubts = [f"The mode is doubtful: {caveat}." for caveat in (found.caveats if found else ())]
        self.problems = doubts + task.posterior.distant_modes() + estimate.problems
        if not (finite := np.isfinite(self.mean + self.sd)).all():
            self.problems.append(f"The moments of {self.names[finite.argmin()]} are not finite.")

    @property
    def ok(self) -> bool:
        """Whether it passed every check."""
        return not self.problems

    @cached_property
    @with_serial_blas
    def covariance(self) -> Floats:
        """The covariance matrix of `names`."""
        return self._moments.covariance

    def summary(
        self, variables: Names = None, *, quantiles: Sequence[float] = summary.QUANTILES
    ) -> "DataFrame":
        """A table of the posterior.

        Args:
            variables: Names of variables or of their elements, as for `Fit.summary`.
            quantiles: The probabilities of the quantiles to show.

        Returns:
            A row for each parameter: the method's mean and sd, and quantiles of the draws.

        Example:
            >>> model = psomh.Model(lambda x: -x @ x, {"x": psomh.Real(2)})
            >>> list(psomh.approximate(model, seed=1).summary().index)
            ['x[0]', 'x[1]']
        """
        columns, levels = self._columns.select(variables), summary.quantile_levels(quantiles)
        places = {name: j for j, name in enumerate(self.names)}
        chosen = [places[name] for name in columns.names]
        table = columns.table(lambda series: summary.estimates(series[:, 0], levels), 1)
        return frame(table | {"mean": self.mean[chosen], "sd": self.sd[chosen]}, columns.names)

    def __repr__(self) -> str:
        head = f"Approximation by {self.method!r} of {len(self.names)} quantities"
        evidence = f", log evidence {self.log_evidence:.4f}" * bool(np.isfinite(self.log_evidence))
        return "\n".join([head + evidence, *(f"  {problem}" for problem in self.problems)])
