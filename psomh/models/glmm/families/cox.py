"""Proportional hazards, on a smooth baseline. `Family` and `ResponseFamily` explain each member."""

import math
from functools import partial
from typing import Self

import numpy as np

from psomh._core.families.hazard_kernel import HazardKernel
from psomh._typing import Floats, Saved, Values
from psomh.latent.data_scales import ResponseScale
from psomh.latent.family import FamilyPoints, KernelRecipe, Parameters, Summaries, Summary
from psomh.latent.family_parameters import Shape
from psomh.latent.rows import Rows
from psomh.models.glmm.families import censoring
from psomh.models.glmm.families.baseline_hazard import GRID_POINTS, BaselineHazard, counts_on_grid
from psomh.models.glmm.families.censoring import Ranges
from psomh.models.glmm.families.links import LOG, LOGIT
from psomh.models.glmm.families.response_family import ResponseFamily, RowTotal
from psomh.posterior import Variable
from psomh.priors import BetaPrime, ScalePrior
from psomh.runtime import validate

_LOG_EXPONENTIALS = np.linspace(-14, 4.5, 38)
"""Nodes in the log of an exponential variate, over which a time is averaged to about 1e-4."""


class CoxFamily(ResponseFamily):
    """The cumulative hazard is exp(eta) times a `BaselineHazard`, whose weights sum to 1.

    Those have a uniform prior. The parameters are the odds of each one's share of what the earlier
    ones leave, which are then independent.
    """

    name = "cox"
    links = (LOG,)
    wrappers = frozenset({"cens", "trunc"})
    one_mode = True
    baseline: BaselineHazard

    def having_learnt(self, learnt: Saved) -> Self:
        family = super().having_learnt(learnt)
        family.baseline = BaselineHazard(learnt["knots"], learnt["power"], learnt["exposures"])
        family.parameters = tuple(
            Shape(
                "baseline_weights", default_prior=BetaPrime(1, later), noise_power=0.0,
                first_guess=-math.log(later), adjustable=False,
            )
            for later in range(family.baseline.size - 1, 0, -1)
        )  # fmt: skip
        return family

    def fitted_to(self, summaries: Summaries, total: RowTotal) -> Self:
        if not (last := float(summaries["last"].max())) > 0:
            raise ValueError("every time is zero, which leaves no data")
        baseline = BaselineHazard([last], 1.0)
        if (first := summaries["first_event"].min()) < math.inf:
            grid = np.geomspace(first, last, GRID_POINTS if first < last else 1)
            baseline = BaselineHazard.placed(grid, total(partial(self._event_counts, grid)), last)
        exposures = total(partial(self._exposures, baseline))
        baseline = baseline.exposed_to(exposures, float(summaries["weight"].sum()))
        return self.having_learnt(
            {k: getattr(baseline, k) for k in ("knots", "power", "exposures")}
        )

    def _event_counts(self, grid: Floats, rows: Rows) -> Floats:
        times = np.mean(self._ranges(rows)[1], axis=0)
        return counts_on_grid(grid, times, rows.weights * np.isfinite(times))

    def _exposures(self, baseline: BaselineHazard, rows: Rows) -> Floats:
        entry, ranges = self._ranges(rows)
        exits = np.where(np.isfinite(ranges.upper), np.mean(ranges, axis=0), ranges.lower)
        return (baseline.integrals(exits) - baseline.integrals(entry)) @ rows.weights

    def _ranges(self, rows: Rows) -> tuple[Floats, Ranges]:
        """When each row came under observation, and when its event may have been."""
        entry = np.maximum(censoring.allowed_ranges(rows, False).lower, 0)
        lower, upper = censoring.censored_ranges(rows)
        return entry, Ranges(np.maximum(lower, entry), upper)

    def check(self, rows: Rows, response: str) -> None:
        if "ub" in rows.additions:
            raise ValueError("the cox family takes only lb in trunc(), for delayed entry")
        censoring.check_ends(rows)
        codes, (entry, ranges) = censoring.censoring_codes(rows), self._ranges(rows)
        at_zero = (rows.y == 0) & (codes >= censoring.RIGHT)
        validate.require(response, rows.y, (rows.y > 0) | at_zero, "be positive for the cox family")
        valid = np.where(codes == censoring.NONE, rows.y >= entry, ranges.upper > entry)
        valid &= (codes != censoring.RIGHT) | (rows.y >= entry)
        validate.require(response, rows.y, valid, "not come before lb in trunc()")

    def rising_sides(self, rows: Rows, predictor: int) -> Floats:
        codes, (entry, ranges) = censoring.censoring_codes(rows), self._ranges(rows)
        from_entry = (codes != censoring.NONE) & (ranges.lower == entry)
        return 1.0 * from_entry - np.isinf(ranges.upper) if len(rows) else codes

    def summary(self, rows: Rows) -> Summary:
        ranges = self._ranges(rows)[1]
        ended = np.isfinite(ranges.upper)
        return LOGIT.summary(rows.y, rows) | {
            "events": float(rows.weights @ ended),
            "first_event": float(np.mean(ranges, axis=0).min()),
            "last": float(np.where(ended, ranges.upper, ranges.lower).max()),
        }

    def response_scale(self, summaries: Summaries) -> ResponseScale:
        """The events for each row. Half an event keeps its logarithm finite."""
        events, total = summaries["events"].sum(), summaries["weight"].sum()
        level = math.log((events + 0.5) / total)
        return ResponseScale(level + LOGIT.response_scale(summaries).location, 1.0)

    @property
    def kernel(self) -> KernelRecipe:
        return KernelRecipe(HazardKernel, 5.0 + 0.6 * self.baseline.size)

    def statistics(self, rows: Rows) -> list[Floats]:
        (entry, (lower, upper)), integrals = self._ranges(rows), self.baseline.integrals
        exact = censoring.censoring_codes(rows) == censoring.NONE
        between = ~exact & np.isfinite(upper)
        at_event = np.ones((self.baseline.size, len(rows)))
        at_event[:, exact] = self.baseline.rates(rows.y[exact])
        at_event[:, between] = integrals(upper[between]) - integrals(lower[between])
        survived = integrals(lower) - integrals(entry)
        return [np.ones(len(rows)), 1.0 * exact, 1.0 * between, *survived, *at_event]

    def constant(self, rows: Rows) -> Floats:
        exact = censoring.censoring_codes(rows) == censoring.NONE
        return np.where(exact, self.baseline.log_pace(np.where(exact, rows.y, 1)), 0)

    def variables(self) -> dict[str, Variable]:
        splines = [str(j + 1) for j in range(self.baseline.size)]
        return {"baseline_weights": Variable({"spline": splines}, minor=True)}

    def describe_priors(self, priors: list[ScalePrior]) -> dict[str, str]:
        return {"baseline_weights": f"Dirichlet(1), for {self.baseline.size} splines"}

    def record(self, points: FamilyPoints) -> Values:
        taken, left = (-np.logaddexp(0, sign * points.coordinates) for sign in (-1, 1))
        logs = np.pad(taken, [(0, 0), (0, 1)]) + np.pad(left.cumsum(axis=1), [(0, 0), (1, 0)])
        return {"baseline_weights": np.exp(logs)}

    def locate(self, values: Values) -> FamilyPoints:
        weights = values["baseline_weights"]
        return FamilyPoints(np.log(weights[:, :-1] / weights[:, :0:-1].cumsum(axis=1)[:, ::-1]))

    def log_jacobian(self, coordinates: Floats) -> Floats:
        return np.log(self.record(FamilyPoints(coordinates))["baseline_weights"]).sum(axis=1)

    def _times(
        self, eta: Floats, parameters: Parameters, rows: Rows, log_exponentials: Floats
    ) -> Floats:
        """When each row's cumulative hazard since entry reaches the exponential variates."""
        weights, entry = parameters["baseline_weights"][:, 0], self._ranges(rows)[0]
        with np.errstate(over="ignore"):
            reached = weights @ self.baseline.integrals(entry) + np.exp(log_exponentials - eta[0])
            return np.maximum(self.baseline.inverse(weights, reached), entry)

    def mean(self, eta: Floats, parameters: Parameters, rows: Rows) -> Floats:
        masses = np.exp(_LOG_EXPONENTIALS - np.exp(_LOG_EXPONENTIALS))
        total = np.zeros(eta[0].shape)
        for node, mass in zip(_LOG_EXPONENTIALS, masses / masses.sum(), strict=True):
            total += mass * self._times(eta, parameters, rows, node)
        return total

    def simulate(
        self, eta: Floats, parameters: Parameters, rows: Rows, rng: np.random.Generator
    ) -> Floats:
        return self._times(eta, parameters, rows, -rng.gumbel(size=eta[0].shape))
