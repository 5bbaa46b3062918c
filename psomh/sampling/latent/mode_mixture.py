"""A nested proposal at each mode of the scales, for families whose quadratic holds only locally."""

import numpy as np

from psomh._core.latent.nested_draws import propose
from psomh._core.latent.theta_draws import SCORES, ThetaProposal
from psomh._core.stream import Stream
from psomh._core.t_mixture import TMixture
from psomh._typing import Floats
from psomh.approx.proposals import Proposal
from psomh.latent.latent_posterior import LatentPosterior
from psomh.numerics.mixture_adaptation import defended

_WIDENING, _DF = 1.2, 4.0
"""A quadratic's marginal is wrong far from its mode, so theta gets a plain t with room to spare."""
_EQUAL_SHARE = 0.2
"""Of the proposals, split equally, since a lesser mode may be underrated."""


class ModeMixture(Proposal):
    """Each mode proposes only the thetas that are nearest to it, so one density serves a point."""

    spans_modes = True

    def __init__(self, posterior: LatentPosterior) -> None:
        self.target, self.best = posterior.target, posterior.quadratic
        self.cost = posterior.cost + posterior.data.pattern.cost
        fits, shares = zip(*self.best.shares([self.best, *self.best.theta_modes]), strict=True)
        self.shares = (1 - _EQUAL_SHARE) * np.array(shares) / sum(shares) + _EQUAL_SHARE / len(fits)
        unbent = np.tile(SCORES, (len(self.best.theta), 1))
        ts = [defended(TMixture([1], [fit.theta], [_WIDENING * fit.root], _DF)) for fit in fits]
        self.parts = [
            (ThetaProposal(t, unbent), fit.conditional) for t, fit in zip(ts, fits, strict=True)
        ]

    def sample(self, count: int, stream: Stream) -> tuple[Floats, Floats]:
        """A point that strays to another mode gets an infinite density, and so is rejected."""
        chosen = stream.generator.choice(len(self.parts), count, p=self.shares)
        points, densities = np.empty((count, self.target.dim)), np.empty(count)
        for mode, (thetas, conditional) in enumerate(self.parts):
            own = chosen == mode
            points[own], densities[own] = propose(thetas, conditional, int(own.sum()), stream)
        strayed = self.best.nearest_mode(points) != chosen
        return points, np.where(strayed, np.inf, densities + np.log(self.shares[chosen]))
