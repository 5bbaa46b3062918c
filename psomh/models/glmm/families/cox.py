"""Proportional hazards, on a smooth baseline. `Family` and `ResponseFamily` explain each member."""

import math
from collections.abc import Callable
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
from psomh.models.glmm.families.baseline_hazard import BaselineHazard, counts_on_grid, log_time_grid
from psomh.models.glmm.families.censoring import Ranges
from psomh.models.glmm.families.links import GUMBEL_VARIANCE, LOG, LOGIT
from psomh.models.glmm.families.partial_likelihood import martingale_residuals, refitted_baseline
from psomh.models.glmm.families.response_family import ResponseFamily, RowsAtMode, RowTotal
from psomh.posterior import Variable
from psomh.priors import HalfT, ScalePrior
from psomh.runtime import validate

_LOG_EXPONENTIALS = np.linspace(-14, 4.5, 38)
"""Nodes in the log of an exponential variate, over which a time is averaged to about 1e-4."""
_TYPICAL_RISE = 4.5
"""Of the log of the cumulative hazard, leaving out its long tails before and after most events."""
_MANY_SPLINES = 6
"""Each weight's prior pulls on the coefficients, so with this many it has the heaviest tail."""
_BENT = 0.75
"""Posterior sds. Chance moves a coefficient by a few tenths of one when the baseline is freed."""


class CoxFamily(ResponseFamily):
    """The log of the cumulative hazard is eta plus a `BaselineHazard`, with positive weights."""

    name = "cox"
    links = (LOG,)
    wrappers = frozenset({"cens", "trunc"})
    one_mode = has_survival = True
    lowest, mean_form, has_scale = 0.0, None, False
    baseline: BaselineHazard

    def having_learnt(self, learnt: Saved) -> Self:
        family = super().having_learnt(learnt)
        family.baseline = BaselineHazard(learnt["knots"], learnt["centres"])
        size = family.baseline.size
        weight = Shape(
            "baseline_weights",
            default_prior=HalfT(1 if size >= _MANY_SPLINES else 3, _TYPICAL_RISE / size),
            noise_power=0.0,
            first_guess=math.log(_TYPICAL_RISE / size),
            adjustable=False,
        )
        family.parameters = (weight,) * size
        return family

    def fitted_to(self, summaries: Summaries, total: RowTotal) -> Self:
        if not (last := float(summaries["last"].max())) > 0:
            raise ValueError("every time is zero, which leaves no data")
        grid = log_time_grid(float(summaries["first_event"].min()), last)
        baseline = BaselineHazard(grid[[0, -1]])
        if summaries["events"].any():
            baseline = BaselineHazard.placed(grid, total(partial(self._event_counts, grid)))
        return self.having_learnt({"knots": baseline.knots, "centres": baseline.centres})

    def _event_counts(self, grid: Floats, rows: Rows) -> Floats:
        times = np.mean(self._ranges(rows)[1], axis=0)
        return counts_on_grid(grid, times, rows.weights * np.isfinite(times))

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
        """A typical event has about half of the events for each row behind it."""
        events, total = summaries["events"].sum(), summaries["weight"].sum()
        level = math.log((events + 1) / 2 / total)
        return ResponseScale(level + LOGIT.response_scale(summaries).location, 1.0)

    @property
    def kernel(self) -> KernelRecipe:
        return KernelRecipe(HazardKernel, 6.0 + 0.6 * self.baseline.size, (self.baseline.size,))

    def statistics(self, rows: Rows) -> list[Floats]:
        (entry, (lower, upper)), heights = self._ranges(rows), self.baseline.heights
        exact = censoring.censoring_codes(rows) == censoring.NONE
        between, at_event = ~exact & np.isfinite(upper), np.zeros((self.baseline.size, len(rows)))
        at_event[:, exact] = self.baseline.slopes(rows.y[exact])
        at_event[:, between] = heights(upper[between])
        flags = np.array([np.ones(len(rows)), exact, between, lower > 0, entry > 0])
        return [
            *flags,
            *heights(lower),
            *at_event,
            *(heights(entry) if "lb" in rows.additions else []),
        ]

    def constant(self, rows: Rows) -> Floats:
        return -np.log(np.where(censoring.censoring_codes(rows) == censoring.NONE, rows.y, 1))

    def cautions_at(self, mode: Callable[[], RowsAtMode]) -> list[str]:
        """One Newton step toward the estimates under a free baseline, with the frailties held."""
        rows, eta, parameters, has_frailties, columns, covariance, slopes = mode()
        codes, (entry, _) = censoring.censoring_codes(rows), self._ranges(rows)
        event = (codes == censoring.NONE) & (rows.y > entry) & (rows.weights > 0)
        if not (event.any() and np.isin(codes, [censoring.NONE, censoring.RIGHT]).all()):
            return []
        free = martingale_residuals(entry, rows.y, event, rows.weights, eta[0])
        kernel = self.kernel(self.statistics(rows), eta)
        smooth = kernel.at_base(parameters)
        if has_frailties:  # they vary less when held at their means, and both baselines must adapt
            smooth = refitted_baseline(kernel, parameters, rows.weights)
        shifts = covariance @ (columns.T @ (free - rows.weights * smooth.score[0]))
        bent = np.abs(shifts) > _BENT * np.sqrt(covariance.diagonal())
        moves = [f"{name} by about {shifts[j]:+.2g}" for j, name in slopes.items() if bent[j]]
        if not moves:
            return []
        return [
            "The smooth baseline hazard bends the coefficients: Cox's partial likelihood would "
            f"move {validate.listing(moves)}. The hazard may have sharp peaks, or the times may be "
            "coarse. Censor rounded times to their intervals, or fit a Poisson model to time cut "
            "in pieces."
        ]

    def variables(self) -> dict[str, Variable]:
        splines = [str(j + 1) for j in range(self.baseline.size)]
        return {"baseline_weights": Variable({"spline": splines}, minor=True)}

    def describe_priors(self, priors: list[ScalePrior]) -> dict[str, str]:
        return {"baseline_weights": f"{priors[0].prior} for each of {self.baseline.size} splines"}

    def record(self, points: FamilyPoints) -> Values:
        return {"baseline_weights": np.exp(points.coordinates)}

    def locate(self, values: Values) -> FamilyPoints:
        return FamilyPoints(np.log(values["baseline_weights"]))

    def _times(
        self, eta: Floats, parameters: Parameters, rows: Rows, log_exponentials: Floats
    ) -> Floats:
        """When each row's cumulative hazard since entry reaches the exponential variates."""
        weights, entry = parameters["baseline_weights"][:, 0], self._ranges(rows)[0]
        at_entry = np.where(entry > 0, weights @ self.baseline.heights(entry), -np.inf)
        with np.errstate(over="ignore", divide="ignore"):
            reached = np.logaddexp(at_entry, log_exponentials - eta[0])
            return np.maximum(self.baseline.inverse(weights, reached), entry)

    def _moment(self, eta: Floats, parameters: Parameters, rows: Rows, power: int) -> Floats:
        masses = np.exp(_LOG_EXPONENTIALS - np.exp(_LOG_EXPONENTIALS))
        total = np.zeros(eta[0].shape)
        for node, mass in zip(_LOG_EXPONENTIALS, masses / masses.sum(), strict=True):
            total += mass * self._times(eta, parameters, rows, node) ** power
        return total

    def mean(self, eta: Floats, parameters: Parameters, rows: Rows) -> Floats:
        return self._moment(eta, parameters, rows, 1)

    def variance(self, eta: Floats, parameters: Parameters, rows: Rows) -> Floats:
        return self._moment(eta, parameters, rows, 2) - np.square(self.mean(eta, parameters, rows))

    def link_variance(self, eta: Floats, parameters: Parameters, rows: Rows) -> Floats:
        return np.full_like(eta[0], GUMBEL_VARIANCE)

    def survival(self, eta: Floats, parameters: Parameters, time: float) -> Floats:
        baseline = parameters["baseline_weights"][:, 0] @ self.baseline.heights(np.array([time]))
        return np.exp(-np.exp(eta[0] + baseline))

    def hazard_power(self, values: Values) -> float:
        return 1.0

    def simulate(
        self, eta: Floats, parameters: Parameters, rows: Rows, rng: np.random.Generator
    ) -> Floats:
        return self._times(eta, parameters, rows, -rng.gumbel(size=eta[0].shape))
