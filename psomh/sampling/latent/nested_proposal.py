"""The nested proposal: theta from its marginal, and then the effects given theta."""

import numpy as np

from psomh._core.independence_scan import doubtful
from psomh._core.latent.interpolated_factor import Interpolated
from psomh._core.latent.level_moves import LevelMoves
from psomh._core.latent.nested_draws import propose
from psomh._core.latent.row_likelihood import RowLikelihood
from psomh._core.latent.theta_draws import ThetaProposal
from psomh._core.stream import Stream
from psomh._typing import Floats, Ints
from psomh.approx.proposals import Proposal, Proposed
from psomh.latent.latent_posterior import LatentPosterior
from psomh.latent.taylor_bound import bound_likelihood
from psomh.runtime.seeds import Seeds
from psomh.sampling.latent.factor_interpolation import interpolated, may_pay
from psomh.sampling.latent.weak_levels import NOTABLE_EXCESS, level_moves
from psomh.sampling.latent.whitening import wide_joint

_MOST_ERROR = 0.1
"""Of an interpolated factor, in log density. It costs 1% of the effective draws."""
_SPARE_DIGITS = 2.0**20
"""A threshold times this has a fractional part that is uniform, and has no bearing on the chain.
Using it leaves the stream, and so the chain, as they are when every row is read."""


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
        self.likelihood, self.batched = fitted.likelihood, fitted.marginal.batched
        self.prior = posterior.prior()
        self.envelope = bound_likelihood(data, fitted.point, proposals)
        # Where a reading of the rows is shared among a block's proposals, the block must be long.
        shared = self.envelope is not None or data.in_memory() is None
        self.cost = data.pattern.cost + (0 if shared else posterior.cost)
        movable = data.in_memory() and not posterior.layout.family.quadratic
        self.move = level_moves(posterior) if movable else None
        self.quick: Interpolated | None = None
        """A map from normals to x that needs no factorisation. It is a proposal like any other."""
        linked = any(each.term.needs_factor for each in posterior.layout.sparse)
        if linked and movable and self.move is None and self.envelope is None and may_pay(fitted):
            joint = wide_joint(posterior, posterior.compiled_rows("'nested'"))
            stream = Seeds(0).stream()
            self.quick = interpolated(
                fitted, joint, lambda z: fitted.theta + z @ fitted.root.T, stream, _MOST_ERROR
            )
            self.target = self.target if self.quick is None else joint

    def sample(self, count: int, stream: Stream) -> tuple[Floats, Floats]:
        if self.quick is None:
            return propose(self.thetas, self.conditional, count, stream, self.batched)
        theta, densities, _ = self.thetas.sample(count, stream)
        normals = stream.generator.standard_normal((count, self.conditional.latent))
        densities -= 0.5 * (
            np.einsum("ij,ij->i", normals, normals) + normals.shape[1] * np.log(2 * np.pi)
        )
        points = self.quick.to_natural(np.ascontiguousarray(np.hstack([normals, theta])), stream)
        return points, densities - self.quick.log_volumes_at(np.ascontiguousarray(theta))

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
            log_weights = estimates + self.prior.log_density(points) - densities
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
        """Make the doubtful weights exact, and report an unbiased estimate of every weight.

        The evidence needs the weights that were never in doubt too. So each of those is read with
        a chance equal to its bound, and the error found is divided by that chance (Horvitz and
        Thompson's estimate). The result stays positive, and its scatter counts in the evidence's
        standard error like that of any weight.
        """

        def make_exact(which: Ints) -> Floats:
            gaps = self._read_rows(block.points[which], stream) - estimates[which]
            block.log_weights[which] += gaps
            block.errors[which] = 0
            return gaps

        reported, chances = block.log_weights.copy(), np.fmin(block.errors, 1)
        chances[doubtful(block.log_weights, block.errors, block.thresholds)] = 1
        if len(read := np.flatnonzero(block.thresholds * _SPARE_DIGITS % 1 < chances)):
            gaps, by_chance = make_exact(read), chances[read] < 1
            gaps[by_chance] = np.log1p(np.expm1(gaps[by_chance]) / chances[read[by_chance]])
            reported[read] += gaps
        # Exact weights can raise new doubts. Reporting these too would count some errors twice.
        while len(doubts := doubtful(block.log_weights, block.errors, block.thresholds)):
            make_exact(doubts)
        block.stats = {"log_weight": reported, "read_rows": block.errors == 0}
