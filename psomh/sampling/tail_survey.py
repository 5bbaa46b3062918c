"""How much of a posterior lies where an independent proposal seldom goes.

A proposal's own draws cannot tell, since they do not go there. So particles start from the
heaviest of some widely spread points, and climb to ever larger weights by local moves: subset
simulation (Au and Beck, 2001). A weight here is relative to the mean, so a chain that reaches a
point stays for about that many iterations.
"""

import math
from dataclasses import dataclass
from threading import Event

import numpy as np

from psomh._core.stream import Stream
from psomh._core.t_mixture import TMixture
from psomh._core.tail_slices import TailSlices
from psomh._core.target import Target
from psomh._typing import Floats, Ints
from psomh.approx.proposals import MixtureProposal
from psomh.numerics.importance_weights import log_sum_exp
from psomh.runtime.errors import TOO_FAR
from psomh.runtime.threads import parallel_map

_DRAWS_PER_COMPONENT, _DRAWS_RANGE = 192, (512, 2048)
"""The first points. Each component may lie at the start of a tail, so each needs its own."""
_WIDE_SHARE, _WIDE_SPREAD = 0.5, 1.8
"""So many of them lie further out than the proposal's, by this factor in two dimensions."""
_FIRST_WEIGHT = 2.0
"""A smaller weight holds a chain too briefly to matter. With none above it, no particle moves."""
_PARTICLES, _RECORDS, _KEPT_SHARE = 24, 4, 0.2
"""At each level, so many particles are recorded so many times, and the heaviest share go on."""
_TEAMS = 4
"""Into which the particles are split, for threads."""
_LEAST_MASS, _LEAST_VARIANCE = 1e-4, 0.02
"""The climb ends at less mass than even independent draws would find, or at a share of each
variance that is within their Monte Carlo error."""
_MOST_REACH = 10.0
"""A point counts as at most this many times as far out, in squares, so that none gets them all."""
_LEAST_RISE = 1.2
"""Weights that grow by less than this factor from one level to the next are near their peak."""
_FEW_VISITS = 2.0
"""A part that a run expects to visit less often than this is missed by one run in seven or more."""
_BRIEF_STAY = 8.0
"""A part with smaller weights is missed little more often than by independent draws."""


@dataclass(frozen=True)
class TailSurvey:
    """Points that stand for a posterior, down to its thin tails, in order of falling weight."""

    log_mean_weight: float
    points: Floats
    weights: Floats
    masses: Floats
    squares: Floats
    """The squared distance of each point from the mean, in sds, along each coordinate."""

    def mass_above(self, weight: float) -> float:
        return float(self.masses[self.weights > weight].sum())

    def variance_above(self, weight: float) -> float:
        """The largest share of a coordinate's variance that comes from above `weight`."""
        above = self.weights > weight
        return float((self.masses[above] @ self.squares[above]).max())

    def shortfall(self, proposals: int) -> tuple[int, float, float]:
        """What a plain independence chain is apt to miss, on the coordinate where it matters most.

        Returns the coordinate, the share of its variance, and that share in the standard errors
        that the chain would then report.
        """
        visits = proposals * np.cumsum(self.masses / self.weights)
        missed = (visits < _FEW_VISITS) & (self.weights > _BRIEF_STAY)
        shares = self.masses[missed] @ self.squares[missed]
        repeats = np.maximum(2 * self.weights[~missed] - 1, 1)
        spreads = (self.masses[~missed] * repeats) @ np.square(self.squares[~missed] - 1)
        errors = np.abs(shares - self.masses[missed].sum()) * np.sqrt(proposals / (spreads + 1e-12))
        worst = int(errors.argmax())
        return worst, float(shares[worst]), float(errors[worst])


@np.errstate(all="ignore")
def survey_tails(proposal: MixtureProposal, stream: Stream, threads: int = 1) -> TailSurvey | None:
    """None if no point of the posterior was found to start from."""
    mixture = proposal.mixture
    draws = int(np.clip(_DRAWS_PER_COMPONENT * len(mixture.weights), *_DRAWS_RANGE))
    points, densities = _widened(mixture).sample(draws, stream)
    try:
        heights = _heights(proposal.target, points, threads)
    except TOO_FAR:
        points, densities = mixture.sample(draws, stream)
        heights = proposal.target.log_density(points)
    if not (inside := np.isfinite(heights)).any():
        return None
    points, heights, densities = points[inside], heights[inside], densities[inside]
    total = float(log_sum_exp(heights - densities))
    log_mean = total - math.log(draws)
    logs, masses = heights - mixture.log_density(points), np.exp(heights - densities - total)
    level = log_mean + math.log(_FIRST_WEIGHT)
    while masses[above := logs > level].sum() > 0:
        mass, steps = masses[above].sum(), 2 + min(mixture.dim, 12) // 2
        # A thin tail has little mass. Particles favour far points, and carry less mass from them.
        favours = _reach(points, masses)[above]
        starts = _systematic(masses[above] * favours, stream.generator)
        shares, starts = np.tile(1 / favours[starts], _RECORDS), np.flatnonzero(above)[starts]
        moved, moved_logs = _moved(
            proposal, points[starts], logs[starts], level, steps, stream, threads
        )
        points, logs = np.vstack([points[~above], moved]), np.append(logs[~above], moved_logs)
        masses = np.append(masses[~above], mass * shares / shares.sum())
        if mass * _KEPT_SHARE < _LEAST_MASS or moved_logs.max() < level + math.log(_LEAST_RISE):
            break
        level = np.quantile(moved_logs, 1 - _KEPT_SHARE)
        if (masses * (logs > level) @ _squares(points, masses)).max() < _LEAST_VARIANCE:
            break
    order, weights = np.argsort(-logs), np.exp(np.clip(logs - log_mean, -300, 300))
    points, masses = points[order], masses[order]
    return TailSurvey(log_mean, points, weights[order], masses, _squares(points, masses))


def _heights(target: Target, points: Floats, threads: int) -> Floats:
    parts = np.array_split(points, 1 if target.needs_gil else _TEAMS)
    return np.concatenate(parallel_map(lambda part, _: target.log_density(part), parts, threads))


def _squares(points: Floats, masses: Floats) -> Floats:
    squares = np.square(points - masses @ points)
    return squares / np.maximum(masses @ squares, np.finfo(float).tiny)


def _reach(points: Floats, masses: Floats) -> Floats:
    """How much more each point adds to the error of a variance than a typical point does."""
    squares = _squares(points, masses).max(axis=1)
    return 1 + np.minimum(squares / (masses @ squares), _MOST_REACH) ** 2


def _systematic(chances: Floats, rng: np.random.Generator) -> Ints:
    """The indices of the particles, each as near to its expected number of times as can be."""
    totals = np.cumsum(chances)
    return np.searchsorted(totals, (rng.random() + np.arange(_PARTICLES)) / _PARTICLES * totals[-1])


def _widened(mixture: TMixture) -> TMixture:
    """With a wide twin of each component. In many dimensions, a little wider is far out."""
    spread = _WIDE_SPREAD ** math.sqrt(2 / max(mixture.dim, 2))
    even = np.sqrt(mixture.weights) / np.sqrt(mixture.weights).sum()
    return TMixture(
        [*((1 - _WIDE_SHARE) * mixture.weights), *(_WIDE_SHARE * even)],
        [*mixture.means, *mixture.means],
        [*mixture.factors, *(spread * mixture.factors)],
        [*mixture.df, *mixture.df],
    )


def _moved(
    proposal: MixtureProposal, points: Floats, logs: Floats, level: float, steps: int,
    stream: Stream, threads: int,
) -> tuple[Floats, Floats]:  # fmt: skip
    """Where the particles are after each of several runs of `steps`, and their log weights.

    A compiled density moves them in teams, each with a stream that no thread's timing affects.
    """
    teams = 1 if proposal.target.needs_gil else _TEAMS
    generators = [stream.generator] if teams == 1 else stream.generator.spawn(teams)
    records, record_logs = np.empty((_RECORDS, *points.shape)), np.empty((_RECORDS, len(logs)))

    def move(team: int, stop: Event) -> None:
        own, members = Stream(generators[team], stop), slice(team, None, teams)
        slices = TailSlices(proposal.target, proposal.mixture, own, TOO_FAR, _PARTICLES)
        x, weights = points[members].copy(), logs[members].copy()
        for k in range(_RECORDS):
            slices.move(x, weights, level, steps)
            records[k, members], record_logs[k, members] = x, weights

    parallel_map(move, range(teams), threads)
    return records.reshape(-1, points.shape[1]), record_logs.ravel()
