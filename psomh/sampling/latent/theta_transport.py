"""Fits the map under which the marginal of the hyperparameters is nearly a standard normal."""

import math
from typing import NamedTuple

import numpy as np

from psomh._core.axis_mixture import AxisMixture
from psomh._core.gradient.walkers import WALKERS
from psomh._core.stream import Stream
from psomh._core.transport import Transported, TriangularMap
from psomh._core.wide_target import WideTarget
from psomh._typing import Floats
from psomh.latent.quadratic import Quadratic
from psomh.latent.theta_search import scorer
from psomh.numerics.importance_weights import log_sum_exp
from psomh.numerics.mixture_adaptation import flattened
from psomh.numerics.triangular_fit import fit_triangular_map, linear_map
from psomh.sampling.adaptation.walker_warmup import tune_paths

_LEAST_DRAWS, _DRAWS_PER_DIM = 256, 48
"""In each round. A coordinate's regression has about three coefficients for each earlier one."""
_POINTS_PER_DIM = 8
"""Weights are flattened until they rest on this many points for each coordinate."""
_LEAST_COUNT = 0.25
"""Points that count for less are thinned at random up to this, which shortens the fit."""
_SEARCH_DF, _SEARCH_SHARE = 6.0, 0.45
"""The rounds look far out, since the scales can have long tails that the map has not yet seen."""
_FINAL_DF, _FINAL_SHARE = 25.0, 0.15
"""The final proposal spends about a tenth of its draws on tails that the rounds may have missed."""
_ROUNDS, _LEAST_GAIN = 12, 1.08
"""Rounds end when the last has not multiplied the efficiency by this gain."""
_LONGEST_HOLD = 20.0
"""Local jumps free a walker in about this many tries, so a larger weight does no more harm."""
_FAIR, _HOPELESS = 0.5, 0.1
"""Below the first efficiency, a round without a gain may be chance. Below the second, the weights
say too little about the tails."""
_WALKS = 24, 48
"""The iterations after which a map is fitted to the walkers' draws, if the weights are hopeless."""


class ThetaTransport(NamedTuple):
    target: Transported
    proposal: AxisMixture
    efficiency: float
    """The effective sample size, for each of its draws."""
    points: Floats
    """Nearly draws from `target`."""


def transported(inner: WideTarget, bend: TriangularMap) -> Transported:
    return Transported(inner, bend, np.zeros(inner.dim), np.ones(inner.dim))


class _Pool:
    """The draws of all the rounds, weighed against the mixture of their proposals.

    A point that was too rare under one proposal then loses its great weight once a later one covers
    it, and no round's draws are wasted.
    """

    def __init__(self, marginal: WideTarget) -> None:
        self.marginal, self.search = marginal, AxisMixture(marginal.dim, _SEARCH_DF, _SEARCH_SHARE)
        self.bends: list[TriangularMap] = []
        self.theta, self.heights = np.zeros((0, marginal.dim)), np.zeros(0)
        self.mixture = np.zeros(0)
        """The log of the sum of the proposals' densities."""

    def _density(self, bend: TriangularMap, theta: Floats) -> Floats:
        z, jacobians = bend.inverse(theta)
        return self.search.log_density(z) - jacobians

    def draw(self, bend: TriangularMap, stream: Stream) -> None:
        """Add a round. Afterwards, `z` and `jacobians` are those of every point under `bend`."""
        z = self.search.sample(_LEAST_DRAWS + _DRAWS_PER_DIM * bend.dim, stream)
        theta, jacobians = transported(self.marginal, bend).to_inner(z)
        heights = scorer(self.marginal)(theta)
        inside = np.isfinite(heights)
        theta, old_z, old_jacobians = theta[inside], *bend.inverse(self.theta)
        earlier = [np.full(len(theta), -np.inf), *(self._density(b, theta) for b in self.bends)]
        self.z = np.concatenate([old_z, z[inside]])
        self.jacobians = np.concatenate([old_jacobians, jacobians[inside]])
        self.mixture = np.logaddexp(
            np.concatenate([self.mixture, np.logaddexp.reduce(earlier)]),
            self.search.log_density(self.z) - self.jacobians,
        )
        self.theta = np.concatenate([self.theta, theta])
        self.heights = np.concatenate([self.heights, heights[inside]])
        self.bends.append(bend)
        self.drawn = len(z)

    def efficiency(self, proposal: AxisMixture) -> float:
        """The effective sample size for each of its draws, under the latest map."""
        logs = self.heights - self.mixture
        total = log_sum_exp(logs)
        weights = self.heights - total + math.log(self.drawn)
        weights -= proposal.log_density(self.z) - self.jacobians
        weights = np.exp(np.minimum(weights, math.log(_LONGEST_HOLD)))
        return min(1 / float(np.exp(logs - total) @ weights), 1.0)

    def refitted(self, stream: Stream) -> TriangularMap:
        weights = flattened(self.heights - self.mixture, _POINTS_PER_DIM * (self.marginal.dim + 1))
        counts = weights / np.sum(weights**2)
        kept = counts > _LEAST_COUNT * stream.generator.random(len(counts))
        return fit_triangular_map(self.theta[kept], np.maximum(counts[kept], _LEAST_COUNT))

    def resampled(self, stream: Stream) -> Floats:
        """A few dozen distinct rows of `z`, drawn by their weights, in a random order."""
        keys = self.heights - self.mixture + stream.generator.gumbel(size=len(self.z))
        return stream.generator.permutation(self.z[np.argsort(-keys)[: 4 * WALKERS]])


def fit_theta_transport(quadratic: Quadratic, stream: Stream, wanted: float) -> ThetaTransport:
    """By rounds of importance sampling, and if those do not settle, by Hamiltonian paths.

    The rounds end early if they reach the efficiency that is `wanted`.
    """
    marginal, previous = quadratic.marginal, 0.0
    pool, proposal = _Pool(marginal), AxisMixture(marginal.dim, _FINAL_DF, _FINAL_SHARE)
    pool.draw(linear_map(quadratic.theta, quadratic.root), stream)
    for _ in range(_ROUNDS):
        pool.draw(pool.refitted(stream), stream)
        efficiency = pool.efficiency(proposal)
        if efficiency >= wanted or _FAIR < efficiency < _LEAST_GAIN * previous:
            break
        previous = efficiency
    for iterations in _WALKS if efficiency < _HOPELESS else ():
        target = transported(marginal, pool.bends[-1])
        visited = tune_paths(target, pool.resampled(stream)[:WALKERS], iterations, stream).points
        theta = target.to_inner(visited[:, iterations // 6 :].reshape(-1, marginal.dim))[0]
        pool.draw(fit_triangular_map(theta, np.full(len(theta), 0.5)), stream)
        efficiency = pool.efficiency(proposal)
    target = transported(marginal, pool.bends[-1])
    return ThetaTransport(target, proposal, efficiency, pool.resampled(stream))
