"""The nested proposal: theta from its marginal, and then the effects given theta."""

import numpy as np

from psomh._core.independence_scan import doubtful
from psomh._core.latent.level_moves import LevelMoves
from psomh._core.latent.nested_draws import propose
from psomh._core.latent.row_likelihood import RowLikelihood
from psomh._core.latent.theta_draws import ThetaProposal
from psomh._core.stream import Stream
from psomh._typing import Floats
from psomh.approx.proposals import Proposal, Proposed
from psomh.latent.latent_posterior import LatentPosterior
from psomh.latent.taylor_bound import bound_likelihood
from psomh.sampling.latent.weak_levels import NOTABLE_EXCESS, level_moves


class NestedProposal(Proposal):
    """The quadratic's own posterior, with a local move for the levels that it fits worst.

    If it will make enough `proposals`, they are weighed by an envelope of the likelihood, and the
    rows are read only for those whose fate the envelope leaves in doubt.
    """

    move: LevelMoves | None
    spans_modes = True

    def __init__(self, posterior: LatentPosterior, thetas: ThetaProposal, proposals: int) -> None:
        data, fitted = posterior.data, posterior.quadratic
        self.target, self.thetas, self.conditional = posterior.target, thetas, fitted.conditional
        self.likelihood = fitted.likelihood
        self.envelope = bound_likelihood(data, fitted.point, proposals)
        # Where a reading of the rows is shared among a block's proposals, the block must be long.
        shared = self.envelope is not None or data.in_memory() is None
        self.cost = data.pattern.cost + (0 if shared else posterior.cost)
        movable = data.in_memory() and not posterior.layout.family.quadratic
        self.move = level_moves(posterior) if movable else None

    def sample(self, count: int, stream: Stream) -> tuple[Floats, Floats]:
        return propose(self.thetas, self.conditional, count, stream)

    def correction(self, point: Floats) -> float:
        assert self.envelope is not None
        return self.likelihood.log_density(point) - self.envelope.log_density(point)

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
            large = logs > np.partition(logs, middle)[middle] + NOTABLE_EXCESS
            block.stats["released"] = np.zeros(len(points))
            block.stats["released"][large] = self.move.excess(points[large])
        return block

    def _read_rows(self, points: Floats, stream: Stream) -> Floats:
        if isinstance(self.likelihood, RowLikelihood):
            return self.likelihood.polled(points, stream)
        return self.likelihood.log_density(points)

    def _resolve(self, block: Proposed, estimates: Floats, stream: Stream) -> None:
        """Make the doubtful weights exact.

        The evidence needs the other weights too. They are corrected by the mean error that the
        envelope was seen to make on doubtful proposals with a tight bound.
        """
        gaps = [np.zeros(0)]
        while len(doubts := doubtful(block.log_weights, block.errors, block.thresholds)):
            gap = self._read_rows(block.points[doubts], stream) - estimates[doubts]
            block.log_weights[doubts] += gap
            gaps.append(gap[block.errors[doubts] < 1])
            block.errors[doubts] = 0
        exact, seen = block.errors == 0, np.concatenate(gaps)
        typical = seen.sum() / max(len(seen), 1)
        block.stats = {"log_weight": block.log_weights + typical * ~exact, "read_rows": exact}
