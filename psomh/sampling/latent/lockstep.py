"""The samplers whose chains are `Walkers` in standard coordinates: "marginal" and "whitened"."""

import math
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from psomh._core.gradient.walkers import WALKERS, Moves, Walkers
from psomh._core.latent.nested_draws import draw_effects
from psomh._core.stream import Stream
from psomh._core.transport import Transported
from psomh._typing import Floats, Values
from psomh.latent.latent_posterior import LatentPosterior
from psomh.latent.quadratic import Quadratic
from psomh.numerics.importance_weights import WeightDiagnostics
from psomh.numerics.triangular_fit import linear_map
from psomh.results.checks.evidence import effective_draws, optimal_bridge
from psomh.results.sampler_report import Problem, SamplerReport
from psomh.runtime.driver import DrawBlock
from psomh.runtime.errors import NotApplicableError
from psomh.sampling.adaptation.walker_warmup import (
    PILOT_ITERATIONS,
    QUARTER_TURN,
    steps_for,
    tune_paths,
    tuned_moves,
)
from psomh.sampling.initial_points import with_finite_density
from psomh.sampling.latent.nested import NestedSampler, latent_posterior
from psomh.sampling.latent.theta_transport import ThetaTransport, fit_theta_transport, transported
from psomh.sampling.latent.whitening import Whitening, whitened_regression
from psomh.sampling.sampler import Job, Kernel, Sampler, block_size

_WARMUP = 4 * WALKERS
"""Walkers start from the pilot's draws, so they need only forget the starts that they share."""
_STRETCH, _LEAST_STRETCH = 64, 32
"""The consecutive draws of one walker. They must be enough to show its autocorrelation."""
_MOST_NUMBERS = 1 << 23
"""A chain holds at most 64 MB of points that wait their turn, unless that is too few."""
_NEARLY_NORMAL, _NORMAL = 0.8, 0.86
"""Efficiencies of the proposal for theta. Below the first, the map tends to miss parts that hold a
hundredth of the mass, which only a gradient finds. With the second, one jump serves for a draw."""
_ROUGH = 0.62
"""Below this efficiency, the tails need a path's whole angle, in steps that are shorter than those
that suit the centre."""
_CHEAP = 5e3
"""Nanoseconds for a value of the marginal. Below this, a second jump costs less than to refit."""
_MOST_WATCHED = 80
"""A pilot has too few draws to judge and decorrelate more coefficients than this."""
_FALSE_HEIGHT, _TRUE_SHARE = 20.0, 0.75
"""A map is kept if the marginal overrates this share of its draws by less than the first."""
_MOST_DIVERGING = 0.01
"""The share of paths that may diverge. Those with short steps go where these could not."""


@dataclass
class _State:
    points: Floats
    """A row for each walker."""
    warmup: int
    walked: int = 0
    """The draws that each walker has made since warm-up."""
    handed: int = 0
    """The iterations that the driver has been given."""
    waiting: Floats = field(default_factory=lambda: np.empty((0, 0)))
    """Draws that have been made, and not yet handed over."""
    stats: Values = field(default_factory=dict)
    """Likewise, but of every iteration."""


class _LockstepKernel(Kernel[_State]):
    """A chain is several walkers, which take turns to give it a stretch of consecutive draws."""

    posterior: LatentPosterior

    def __init__(
        self, posterior: LatentPosterior, target: Transported, moves: Moves, starts: Floats,
        job: Job,
    ) -> None:  # fmt: skip
        self.posterior, self.target, self.moves, self.starts = posterior, target, moves, starts
        self.block = block_size(posterior.quadratic.marginal.cost, len(posterior.start))
        self.block = -(-self.block // WALKERS) * WALKERS  # so that no lane is idle
        self.warmup, self.thin = job.warmup_or(_WARMUP), job.thin
        self.planned = math.ceil(job.draws / WALKERS)
        self.longest = max(_MOST_NUMBERS // (WALKERS * target.dim), _LEAST_STRETCH)
        stretches = math.ceil(self.planned / min(_STRETCH, self.longest))
        self.stretch = math.ceil(self.planned / stretches)

    def natural(self, points: Floats, stream: Stream) -> Floats:
        """The posterior's points, from those of the target that is transported."""
        raise NotImplementedError

    def start(self, chain: int, stream: Stream) -> _State:
        rows = np.arange(chain * WALKERS, (chain + 1) * WALKERS) % len(self.starts)
        return _State(self.starts[rows], self.warmup)

    def warm(self, state: _State, stream: Stream) -> int:
        count, state.warmup = state.warmup, 0
        if count:
            Walkers(self.target, state.points, stream).run(self.moves, math.ceil(count / WALKERS))
        return count

    def advance(self, state: _State, count: int, stream: Stream, proposals: None) -> DrawBlock:
        """The points that `thin` drops are never stored, and are NaN here."""
        first = -state.handed % self.thin
        draws = len(range(first, count, self.thin))
        while len(state.waiting) < draws:
            self._walk(state, stream)
        kept, state.waiting = state.waiting[:draws], state.waiting[draws:]
        stats = {name: values[:count] for name, values in state.stats.items()}
        state.stats = {name: values[count:] for name, values in state.stats.items()}
        state.handed += count
        points = placed = self.natural(_untransported(self.target, kept), stream)
        if self.thin > 1:
            points = np.full((count, placed.shape[1]), np.nan)
            points[first :: self.thin] = placed
        return DrawBlock(points, stats)

    def _walk(self, state: _State, stream: Stream) -> None:
        """A run that goes beyond its plan may be thinned, so its stretches grow with it."""
        length = self.stretch if state.walked < self.planned else min(state.walked, self.longest)
        walkers = Walkers(self.target, state.points, stream)
        points, stats = walkers.run(self.moves, length, self.thin)
        points = points.reshape(-1, self.target.dim)
        stats = {name: values.ravel() for name, values in stats.items()}
        if state.walked:
            points = np.concatenate([state.waiting, points])
            stats = {name: np.concatenate([state.stats[name], stats[name]]) for name in stats}
        state.waiting, state.stats, state.walked = points, stats, state.walked + length

    def report(self, states: list[_State], stats: Values) -> SamplerReport:
        report = super().report(states, stats)
        report.stats["mean_steps"] = float(self.moves.steps * self.moves.paths)
        if self.moves.steps:
            report.stats["divergences"] = count = int(stats["diverging"].sum())
            if count > _MOST_DIVERGING * stats["diverging"].size:
                message = (
                    f"{count} of {stats['diverging'].size} trajectories diverged, so the chains "
                    "may miss a region of high curvature."
                )
                report.problems.append(Problem("curvature", message))
        return report


class MarginalKernel(_LockstepKernel):
    """The walkers sample theta alone, and x is drawn from its exact conditional for each draw."""

    def __init__(self, posterior: LatentPosterior, job: Job) -> None:
        stream = job.seeds.child("pilot", "marginal").stream()
        fitted = posterior.quadratic
        wanted = _NEARLY_NORMAL if fitted.marginal.cost < _CHEAP else _NORMAL
        target, proposal, self.efficiency, starts = fit_theta_transport(fitted, stream, wanted)
        if self.efficiency >= _NEARLY_NORMAL:
            moves = Moves(1 if self.efficiency >= _NORMAL else 2, proposal, 0, 0)
        else:
            paths = tune_paths(target, starts[:WALKERS], PILOT_ITERATIONS, stream)
            # The paths make up only for what the jumps leave undone.
            angle = QUARTER_TURN * (1 - self.efficiency**2)
            if self.efficiency < _ROUGH:
                steps = steps_for(angle + paths.step / 3, paths.step)
            else:
                steps, angle = steps_for(angle, paths.step), QUARTER_TURN
            moves = Moves(1, proposal, steps, min(steps * paths.step, angle))
            starts = _latest(paths.points)
        super().__init__(posterior, target, moves, starts, job)

    def natural(self, points: Floats, stream: Stream) -> Floats:
        marginal = self.posterior.quadratic.marginal
        return draw_effects(points, marginal.conditional, stream, marginal.batched)[0]

    def report(self, states: list[_State], stats: Values) -> SamplerReport:
        report = super().report(states, stats)
        weights = WeightDiagnostics.of(stats["log_weight"])
        report.stats.update(
            pareto_k=weights.k, weight_efficiency=weights.efficiency,
            proposals_per_draw=self.moves.jumps,
        )  # fmt: skip
        value, error = optimal_bridge(
            stats["held_log_weight"], stats["log_weight"], effective_draws
        )
        if math.isfinite(error):
            report.log_evidence, report.log_evidence_se = value + self.target.offset, error
        return report


class WhitenedKernel(_LockstepKernel):
    """The walkers sample theta together with x, which is standardised given theta."""

    def __init__(self, posterior: LatentPosterior, job: Job) -> None:
        stream, fitted = job.seeds.child("pilot", "whitened").stream(), posterior.quadratic
        layout, self.whitening = posterior.layout, None
        if layout.terms_have_theta or layout.sparse:
            thetas = (
                fit_theta_transport(fitted, stream, _NEARLY_NORMAL) if len(fitted.theta) else None
            )
            self.whitening = Whitening(posterior, partial(_to_theta, thetas), stream)
            target, rough = _under_theta_map(self.whitening, fitted, thetas)
        else:
            target, rough = whitened_regression(posterior), False
        normals = stream.generator.standard_normal((WALKERS, layout.dim))
        start = with_finite_density(target, np.zeros(layout.dim), normals)
        watched, border = len(fitted.theta), posterior.data.pattern.border
        if border <= _MOST_WATCHED and (self.whitening is None or layout.family.rough_curvature):
            watched += border
        target, moves, points = tuned_moves(
            target, start, rough, len(fitted.theta), watched, stream
        )
        super().__init__(posterior, target, moves, _latest(points), job)

    def natural(self, points: Floats, stream: Stream) -> Floats:
        return points if self.whitening is None else self.whitening.natural(points, stream)


def _to_theta(thetas: ThetaTransport | None, normals: Floats) -> Floats:
    return normals if thetas is None else thetas.target.to_inner(normals)[0]


def _under_theta_map(
    whitening: Whitening, fitted: Quadratic, thetas: ThetaTransport | None
) -> tuple[Transported, bool]:
    """The target with theta nearly normal, and whether that map is known to fit poorly.

    The map is fitted to the quadratic's marginal. Far from the anchor in a family's own parameters,
    that can rise where the posterior does not. A map that went there is replaced by a linear one.
    """
    if thetas is None:
        return transported(whitening.target, linear_map(fitted.theta, fitted.root)), False
    points = np.zeros((1 + len(thetas.points), len(fitted.point)))
    points[:, -len(fitted.theta) :] = [fitted.theta, *thetas.target.to_inner(thetas.points)[0]]
    errors = whitening.target.log_density(points) - fitted.marginal.log_density(
        points[:, -len(fitted.theta) :]
    )
    if np.mean(errors[1:] > errors[0] - _FALSE_HEIGHT) < _TRUE_SHARE:
        return transported(whitening.target, linear_map(fitted.theta, fitted.root)), True
    return transported(whitening.target, thetas.target.bend), thetas.efficiency < _NEARLY_NORMAL


def _untransported(target: Transported, points: Floats) -> Floats:
    points = target.to_inner(points)[0]
    return _untransported(target.inner, points) if isinstance(target.inner, Transported) else points


def _latest(points: Floats) -> Floats:
    """Starts for four chains. Each descends from its own two of the pilot's walkers."""
    return points[:, ::-1][:, :8:2].reshape(-1, points.shape[2])


@dataclass(frozen=True)
class MarginalSampler(Sampler):
    """For Gaussian data, whose effects integrate out exactly."""

    def prepare(self, job: Job) -> Kernel[Any]:
        posterior = latent_posterior(job, "marginal", factorised=True)
        if not posterior.layout.family.quadratic:
            raise NotApplicableError(
                "'marginal' integrates the effects out, which needs Gaussian data; use 'whitened'"
            )
        if not len(posterior.quadratic.theta):  # only the exact draws of x are left
            return NestedSampler().prepare(job)
        return MarginalKernel(posterior, job)


@dataclass(frozen=True)
class WhitenedSampler(Sampler):
    """For any family, where the quadratic is too rough for independent proposals."""

    def prepare(self, job: Job) -> WhitenedKernel:
        posterior = latent_posterior(job, "whitened", factorised=True)
        return WhitenedKernel(posterior, job)
