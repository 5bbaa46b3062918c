"""One short chain that centres and tunes a sweep, and measures how many sweeps a draw needs."""

from dataclasses import dataclass, replace

import numpy as np

from psomh._core.diagnostics.effective_size import effective_size
from psomh._core.stream import Stream
from psomh._typing import Floats, Ints
from psomh.latent.layout import Layout
from psomh.latent.quadratic import Quadratic
from psomh.sampling.initial_points import with_finite_density
from psomh.sampling.latent.collapsed.anchor import Anchor
from psomh.sampling.latent.collapsed.sweep_plan import FAR_OVERRELAXED, OVERRELAXED, SweepPlan
from psomh.sampling.latent.collapsed.working_model import WorkingModel

_BATCH, _BATCHES, _FORGOTTEN = 5, 12, 20
"""A round of tuning is some batches of sweeps. The first sweeps are left out of its averages."""
_MOST_ROUNDS, _SETTLED = 6, 2.0
"""Rounds go on until theta's mean is within this many sds of the anchor that the round used."""
_EARLIER_WEIGHT = 0.25
"""The share of its covariance that theta keeps, since a short chain understates the spread."""
_SEGMENT, _LEAST_SWEEPS, _LENGTH_IN_TIMES = 50, 150, 80
"""The measuring chain runs for this many autocorrelation times, which fixes them to a third."""
_TIME_PER_DRAW = 2.8
"""Autocorrelation time, in draws. If the pilot understates it by 30%, 4,000 draws are still worth
1,000. It more often overstates it, since it takes the longest of several estimates."""
_LONGEST_TIME = 100.0
"""In sweeps. A slower chain is left to the final check, which may have it lengthened."""
_ERROR_FACTOR = 2.0
"""The first estimates of a time can be this many times too long."""
_ABSORBED = 1.2
"""To move the coefficients less often lengthens their time in proportion. That is done if it then
exceeds the longest by at most this factor, which the margin of `_TIME_PER_DRAW` absorbs."""
_SLOW = 10.0
"""With a longer autocorrelation time, further overrelaxation is tried."""
_WATCHED, _SLOW_QUANTILE = 8, 0.8
"""Of each term's effects. The longest of their times is partly noise, so a quantile is used."""
_SCREENING_SWEEPS = 2
"""Between the points that pick those effects. An even lag hides what overrelaxation adds."""
_DISPERSED, _CLIMBING_SWEEPS, _BURN_IN = 4, 12, 12
"""With shrunk coefficients: the starts for the usual number of chains, the sweeps that take each
near the posterior, and the autocorrelation times in which it then forgets that."""
_WATCHED_SHRUNK = 24
"""The shrunk coefficients that vary most. Each may be slow for a reason of its own."""


@dataclass(frozen=True)
class Pilot:
    plan: SweepPlan
    time: float
    """The longest autocorrelation time, in sweeps."""
    coefficient_time: float
    """The longest among the dense terms."""
    starts: Floats
    """Points of the chain that lie far apart."""

    @property
    def sweeps(self) -> float:
        """For each draw, on average."""
        return max(round(min(self.time, _LONGEST_TIME) / _TIME_PER_DRAW, 1), 1.0)


def run_pilot(
    model: WorkingModel, layout: Layout, fitted: Quadratic, stream: Stream, longest: float
) -> Pilot:
    """`fitted` is in `layout`. A time that is far over `longest` is not measured with any care."""
    if not model.shrunk:
        anchor, point = (
            Anchor.of_quadratic(model, fitted),
            _draws(model, layout, fitted, 1, stream)[0],
        )
        return _tuned(SweepPlan(anchor), point, stream, longest)
    draws = _draws(model, layout, fitted, _DISPERSED + 1, stream)
    plan = SweepPlan(Anchor.of_draws(model, draws, fitted.root @ fitted.root.T))
    _climb(plan, draws[0], stream)
    pilot = _tuned(plan, draws[0], stream, longest)
    # A sparse prior can give the posterior several modes, so the chains get starts of their own.
    for point in draws[1:]:
        _climb(pilot.plan, point, stream)
        pilot.plan.sweep.run(point, 1, _BURN_IN * min(pilot.time, _LONGEST_TIME), stream)
    return replace(pilot, starts=draws[1:])


def _draws(
    model: WorkingModel, layout: Layout, fitted: Quadratic, count: int, stream: Stream
) -> Floats:
    """Of x from the quadratic, as working points."""
    z = stream.generator.standard_normal((count, fitted.conditional.latent))
    moves = np.pad(fitted.conditional.deviations(fitted.theta, z), [(0, 0), (0, len(fitted.theta))])
    points = with_finite_density(fitted.likelihood, fitted.point, moves)
    return np.array([model.point_from(layout, point) for point in points])


def _climb(plan: SweepPlan, point: Floats, stream: Stream) -> None:
    plan.climbing[0] = 1
    plan.sweep.run(point, 1, _CLIMBING_SWEEPS, stream)
    plan.climbing[0] = 0


def _tuned(plan: SweepPlan, point: Floats, stream: Stream, longest: float) -> Pilot:
    model = plan.anchor.model
    for done in range(_MOST_ROUNDS):
        points = _tuning_round(plan, point, stream)
        theta = points[:, model.theta]
        deviations = theta - theta.mean(axis=0)
        covariance = _EARLIER_WEIGHT * plan.anchor.covariance
        covariance += (1 - _EARLIER_WEIGHT) * deviations.T @ deviations / len(theta)
        moved = np.abs(theta.mean(axis=0) - plan.anchor.point[model.theta])
        plan = SweepPlan(Anchor.of_draws(model, points, covariance), plan.angles)
        if (moved < _SETTLED * plan.anchor.sds).all() and (done or not model.shrunk):
            break
    if not model.family.quadratic:
        _tuning_round(plan, point, stream)
    plan.ration_subspace(period := 2 if plan.costly_subspace else 1)
    watched, limit = _watched(plan, point, stream), min(_ERROR_FACTOR * longest, _LONGEST_TIME)
    pilot = _measure(plan, watched, point, stream, limit)
    if model.family.quadratic and pilot.time > _SLOW:
        plan.correlation[0] = FAR_OVERRELAXED
        if (other := _measure(plan, watched, point, stream, limit)).time < pilot.time:
            return other
        plan.correlation[0] = OVERRELAXED
    rationed_time = pilot.coefficient_time * (period + 1) / period
    if pilot.time < _SLOW and rationed_time < _ABSORBED * max(pilot.time, _TIME_PER_DRAW):
        plan.ration_subspace(period + 1)
    return pilot


def _tuning_round(plan: SweepPlan, point: Floats, stream: Stream) -> Floats:
    runs = []
    for batch in range(_BATCHES):
        runs.append(plan.sweep.run(point, _BATCH, 1, stream))
        plan.tune_angles(runs[-1].statistics, 2 / (1 + batch / 2))
        if batch in (_BATCHES // 2, _BATCHES - 1):
            plan.tune_tilts(np.concatenate([run.statistics for run in runs[1:]]))
    return np.concatenate([run.points for run in runs])[_FORGOTTEN:]


def _watched(plan: SweepPlan, point: Floats, stream: Stream) -> list[Ints]:
    """Groups of coordinates: each one of theta alone, and each term's effects that look slowest.

    They are picked from a stretch of their own, so the picking does not bias their measurement.
    """
    model = plan.anchor.model
    points = plan.sweep.run(point, _SEGMENT, _SCREENING_SWEEPS, stream).points
    with np.errstate(invalid="ignore"):
        roughness = np.square(np.diff(points, axis=0)).mean(axis=0) / points.var(axis=0)
    effects = [t.x.start + roughness[t.x].argsort()[:_WATCHED] for t in model.terms if t.size]
    singles = [np.arange(model.latent, model.prior.dim)]
    for each in model.shrunk:
        spreads = points[:, each.coefficients].var(axis=0) * each.columns.var(axis=1)
        singles.append(each.coefficients.start + np.argsort(-spreads)[:_WATCHED_SHRUNK])
        singles.append(np.r_[each.shared][: 2 * bool(each.term.pooled)])
    return [*np.concatenate(singles)[:, None], *effects]


def _measure(
    plan: SweepPlan, groups: list[Ints], point: Floats, stream: Stream, limit: float
) -> Pilot:
    watched, ends = np.concatenate(groups), np.cumsum([len(group) for group in groups])[:-1]
    series: list[Floats] = []
    starts: list[Floats] = []
    length, time = 0, 0.0
    while length < max(_LEAST_SWEEPS, _LENGTH_IN_TIMES * time) and time < limit:
        for _ in range(max(length // 4, _SEGMENT) // _SEGMENT):
            series.append(plan.sweep.run(point, _SEGMENT, 1, stream).points[:, watched])
            starts = [*starts[-3:], point.copy()]
        length = _SEGMENT * len(series)
        chain = np.ascontiguousarray(np.concatenate(series).T[:, None])
        if plan.anchor.model.shrunk:  # heavy tails would hide a slow series
            chain = chain.argsort().argsort().astype(np.float64)
        times = np.nan_to_num(length / effective_size(chain), nan=1.0)
        by_group = np.array([np.quantile(each, _SLOW_QUANTILE) for each in np.split(times, ends)])
        time = float(by_group.max())
    dense = [group[0] < plan.anchor.model.data.layout.dense_size for group in groups]
    return Pilot(plan, time, by_group[dense].max(initial=1), np.array(starts))
