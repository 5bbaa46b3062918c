"""The nested proposal: the scales from their marginal, then the effects given the scales."""

from typing import Any

import numpy as np

from psomh._core.independence_scan import doubtful
from psomh._core.latent.nested_draws import LevelMoves, propose
from psomh._core.latent.row_likelihood import Likelihood
from psomh._core.latent.theta_draws import ScaleProposal
from psomh._core.stream import Stream
from psomh._typing import Floats, Ints
from psomh.approx.proposals import Proposal, Proposed
from psomh.latent.latent_posterior import NaturalPosterior
from psomh.latent.observations import Observations
from psomh.latent.taylor_bound import bound_likelihood
from psomh.models.glmm.blocks import Block

_MOST_LEVELS = 4
_MOST_ROWS = 256  # TILE in _core/glmm/families.pxd
_TAIL_SDS = 4.0
_NOTABLE_EXCESS = 1.0


class NestedProposal(Proposal):
    """The quadratic's own posterior, with a local move for the levels that it fits worst.

    If it will make enough `proposals`, they are weighed by an envelope of the likelihood, and the
    rows are read only for those whose fate the envelope leaves in doubt.
    """

    move: LevelMoves | None
    spans_modes = True

    def __init__(self, posterior: NaturalPosterior, scales: ScaleProposal, proposals: int) -> None:
        data, fitted = posterior.data, posterior.quadratic
        self.target, self.scales, self.conditional = posterior.target, scales, fitted.conditional
        self.likelihood = fitted.likelihood
        self.envelope = bound_likelihood(data, fitted.point, proposals)
        # Where a reading of the rows is shared among a block's proposals, the block must be long.
        shared = self.envelope is not None or not isinstance(data, Observations)
        self.cost = data.pattern.cost + (0 if shared else posterior.cost)
        movable = isinstance(data, Observations) and not data.family.quadratic
        self.move = _level_moves(posterior) if movable else None

    def sample(self, count: int, stream: Stream) -> tuple[Floats, Floats]:
        return propose(self.scales, self.conditional, count, stream)

    def correction(self, points: Floats) -> Any:
        assert self.envelope is not None
        return self.likelihood.log_density(points) - self.envelope.log_density(points)

    def _weigh(
        self, points: Floats, densities: Floats, thresholds: Floats, stream: Stream
    ) -> Proposed:
        """Adds the statistic "released": how much of a large weight the local move can undo."""
        if self.envelope is None:
            block = super()._weigh(points, densities, thresholds, stream)
        else:
            estimates, errors = self.envelope.bounds(points)
            log_weights = estimates + self.conditional.prior.log_density(points) - densities
            block = Proposed(points, log_weights, errors, thresholds, {})
            self._resolve(block, estimates, stream)
        if self.move is not None:
            logs, middle = np.fmax(block.log_weights, -np.inf), len(points) // 2
            large = logs > np.partition(logs, middle)[middle] + _NOTABLE_EXCESS
            block.stats["released"] = np.zeros(len(points))
            block.stats["released"][large] = self.move.excess(points[large])
        return block

    def _read_rows(self, points: Floats, stream: Stream) -> Floats:
        if isinstance(self.likelihood, Likelihood):
            return self.likelihood.polled(points, stream)
        return self.likelihood.log_density(points)

    def _resolve(self, block: Proposed, estimates: Floats, stream: Stream) -> None:
        """Make the doubtful weights exact. The others' mean error, for the evidence, is theirs."""
        gaps = [np.zeros(0)]
        while len(doubts := doubtful(block.log_weights, block.errors, block.thresholds)):
            gap = self._read_rows(block.points[doubts], stream) - estimates[doubts]
            block.log_weights[doubts] += gap
            gaps.append(gap[block.errors[doubts] < 1])
            block.errors[doubts] = 0
        exact, seen = block.errors == 0, np.concatenate(gaps)
        typical = seen.sum() / max(len(seen), 1)
        block.stats = {"log_weight": block.log_weights + typical * ~exact, "read_rows": exact}


def _level_moves(posterior: NaturalPosterior) -> LevelMoves | None:
    """Moves for the few levels whose tails the quadratic cuts off most, if they are cheap."""
    (data, likelihood), quadratic = posterior.in_memory("a local move"), posterior.quadratic
    candidates = []
    for block in posterior.layout.grouped:
        if block.term.precision is None:
            level_of_row = _level_of_row(block, data.design.indices)
            excess = _tail_excess(posterior, likelihood, block, level_of_row)
            counts = np.bincount(level_of_row, minlength=block.levels)
            excess[counts > min(max(32, data.design.rows // 10), _MOST_ROWS)] = 0
            worst = np.argsort(-excess)[:_MOST_LEVELS]
            candidates += [
                (excess[level], block, level, np.flatnonzero(level_of_row == level))
                for level in worst[excess[worst] > _NOTABLE_EXCESS]
            ]
    if not candidates:
        return None
    candidates = sorted(candidates, key=lambda candidate: -candidate[0])[:_MOST_LEVELS]
    rows = np.concatenate([candidate[3] for candidate in candidates])
    table, first = [], 0
    for _, block, level, own in candidates:
        effect = block.x.start + level * block.width
        table.append((first, len(own), effect, block.width, block.theta.start))
        first += len(own)
    return LevelMoves(
        likelihood.take(rows),
        quadratic.conditional,
        np.ascontiguousarray(quadratic.expansion.by_row[:, rows]),
        np.array(table, dtype=np.intp),
    )


def _level_of_row(block: Block, indices: Ints) -> Ints:
    slot = next(slot for slot in indices if block.x.start <= slot[0] < block.x.stop)
    return (slot - block.x.start) // block.width


def _tail_excess(
    posterior: NaturalPosterior, likelihood: Likelihood, block: Block, level_of_row: Ints
) -> Floats:
    """By how much each level's log likelihood exceeds the quadratic, far out in its first effect.

    The term's scale is taken to be large, since that is when the prior stops holding the effect.
    """
    quadratic, design = posterior.quadratic, likelihood.design
    weight, score, _ = quadratic.expansion.by_row
    at = block.theta.start - posterior.layout.latent
    log_sd = quadratic.theta[at] + 2 * np.linalg.norm(quadratic.root[at])
    direction = np.zeros(design.dim)
    direction[block.x][:: block.width] = 1
    column = design.product(direction)
    information = np.bincount(level_of_row, weight * column**2, block.levels)
    change = column * (_TAIL_SDS / np.sqrt(information + np.exp(-2 * log_sd)))[level_of_row]
    excess = np.zeros(block.levels)
    phi = float(quadratic.point[-1]) if likelihood.dispersed else 0.0
    for sign in (-1.0, 1.0):
        gain = likelihood.family.average(change, np.array([sign, 0]), np.array([1.0, -1]), phi)[0]
        gain -= change * (sign * score - 0.5 * weight * change)
        excess = np.fmax(excess, np.bincount(level_of_row, gain, block.levels))
    return excess
