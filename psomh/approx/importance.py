"""Approximations that weigh independent proposals: resampling, PMC and rejection."""

import math
from dataclasses import dataclass

import numpy as np

from psomh._core.t_mixture import TMixture
from psomh.approx.approximator import ApproximationTask, Approximator, Estimate
from psomh.approx.mixture_from_fit import mixture_from_fit
from psomh.approx.proposals import laplace_mixture, lower_root
from psomh.approx.reliability import LEAST_POINTS, judge_weights
from psomh.numerics.importance_weights import importance_ess
from psomh.numerics.mixture_adaptation import fit_mixture
from psomh.optimize.mode.find_mode import weighty_modes
from psomh.results.fit import Fit, record_of
from psomh.runtime import validate

_PROPOSALS_PER_DRAW = 10  # so that resampling seldom repeats a point
_EM_STEPS = 3  # in each round; more would fit the noise of that round's points
_COVER_SHARE, _COVER_SCALE, _COVER_DF = 0.15, 1.5, 3  # wide and heavy, to bound the weights


def resampling_estimate(
    task: ApproximationTask, proposal: TMixture, count: int | None = None
) -> Estimate:
    """Systematic resampling of `count` proposals by Pareto-smoothed weights, in random order."""
    count = count or max(_PROPOSALS_PER_DRAW * task.draws, LEAST_POINTS)
    points, log_weights = task.weigh(proposal, count)
    estimate = Estimate(points)
    weights = judge_weights(estimate, log_weights)
    edges = np.cumsum(weights)
    levels = edges[-1] * (task.rng.random() + np.arange(task.draws)) / task.draws
    estimate.points = points[task.rng.permutation(edges[:-1].searchsorted(levels, side="right"))]
    estimate.moments = task.moments(points, weights)
    return estimate


@dataclass(frozen=True, kw_only=True)
class _FromT(Approximator):
    proposal_df: float = 5

    def __post_init__(self) -> None:
        validate.number("proposal_df", self.proposal_df, 1, math.inf, "[]")

    def _proposal(self, task: ApproximationTask) -> TMixture:
        return laplace_mixture(weighty_modes(task.mode), self.proposal_df)


@dataclass(frozen=True, kw_only=True)
class Importance(_FromT):
    """`proposals` points from a t at each mode."""

    proposals: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.proposals is not None:
            validate.integer("proposals", self.proposals, minimum=100)

    def run(self, task: ApproximationTask) -> Estimate:
        return resampling_estimate(task, self._proposal(task), self.proposals)


@dataclass(frozen=True, kw_only=True)
class PopulationMonteCarlo(Importance):
    """Refits `components` at each mode to `particles` weighted points, `rounds` times.

    With a fit as `init`, the components start from its draws, and no mode is searched for.
    """

    components: int = 5
    rounds: int = 10
    particles: int = 4000
    init: Fit | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        validate.integer("components", self.components)
        validate.integer("rounds", self.rounds)
        validate.integer("particles", self.particles, minimum=100)
        if not isinstance(self.init, Fit | None):
            raise TypeError(f"init must be a psomh.Fit, not {type(self.init).__name__}")

    def run(self, task: ApproximationTask) -> Estimate:
        if self.init is None:
            mixture = _split(self._proposal(task), self.components, task.rng)
        else:
            record = record_of(self.init)
            mixture = mixture_from_fit(record, task, self.components, self.proposal_df)
            task.target = task.posterior.target.recentred(np.array(mixture.means[0]))
        tried, efficiencies = [], []
        for _ in range(self.rounds):
            tried.append(_covered(mixture))
            points, log_weights = task.weigh(tried[-1], self.particles)
            efficiencies.append(importance_ess(log_weights) / self.particles)
            mixture = fit_mixture(points, log_weights, mixture, _EM_STEPS)
        # With too few particles for the dimension, refitting does harm.
        best = int(np.argmax(efficiencies))
        final = _covered(mixture) if efficiencies[-1] > efficiencies[best] / 2 else tried[best]
        estimate = resampling_estimate(task, final, self.proposals)
        estimate.stats["efficiency_by_round"] = np.array(efficiencies)
        return estimate


def _split(mixture: TMixture, copies: int, rng: np.random.Generator) -> TMixture:
    """Each component as several, about a standard deviation apart."""
    weights, means, factors, df = (
        np.repeat(array, copies, axis=0)
        for array in (mixture.weights, mixture.means, mixture.factors, mixture.df)
    )
    noise = rng.standard_normal(means.shape) * (copies > 1) / math.sqrt(mixture.dim)
    return TMixture(weights, means + np.einsum("kij,kj->ki", factors, noise), factors, df)


def _covered(core: TMixture) -> TMixture:
    """With one wide t over all the components, which reaches past the ends of a curved fit."""
    mean = core.weights @ core.means
    columns = np.concatenate([core.factors, (core.means - mean)[..., None]], axis=2)
    root = np.hstack(list(np.sqrt(core.weights)[:, None, None] * columns))
    return TMixture(
        [*(1 - _COVER_SHARE) * core.weights, _COVER_SHARE],
        [*core.means, mean],
        [*core.factors, _COVER_SCALE * lower_root(root)],
        [*core.df, _COVER_DF],
    )


@dataclass(frozen=True, kw_only=True)
class Rejection(_FromT):
    """The envelope is a t at each mode, times the largest ratio of densities that is met.

    When that bound rises, the points kept so far are tested again with their old uniforms.
    """

    proposal_df: float = 4
    max_proposals: int = 2_000_000

    def __post_init__(self) -> None:
        super().__post_init__()
        validate.integer("max_proposals", self.max_proposals, minimum=LEAST_POINTS)

    def run(self, task: ApproximationTask) -> Estimate:
        envelope = self._proposal(task)
        kept, heights = np.empty((0, envelope.dim)), np.empty(0)
        bound, weights, used = -math.inf, [], 0
        while len(kept) < task.draws and used < self.max_proposals:
            count = min(max(LEAST_POINTS, task.draws), self.max_proposals - used)
            points, log_weights = task.weigh(envelope, count)
            bound, used = max(bound, log_weights.max()), used + count
            weights.append(log_weights)
            # log(weight / uniform), which exceeds the log bound with the chance weight / bound
            heights = np.concatenate([heights, log_weights + task.rng.exponential(size=count)])
            kept, heights = np.vstack([kept, points])[heights > bound], heights[heights > bound]
        estimate = Estimate(kept[: task.draws])
        judge_weights(estimate, np.concatenate(weights))
        estimate.stats.update(acceptance_rate=len(kept) / used, proposals=used, log_bound=bound)
        if len(kept) < task.draws:
            estimate.problems.append(
                f"Only {len(kept)} of {used:,} proposals were accepted, not {task.draws}."
            )
        return estimate
