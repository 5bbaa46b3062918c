"""Independent proposals: drawn and weighed in bulk, with no regard to any chain."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from psomh._core.independence_scan import LocalMove
from psomh._core.stream import Stream
from psomh._core.t_mixture import TMixture
from psomh._core.target import Target
from psomh._typing import Floats, Values
from psomh.numerics.mixture_adaptation import adapt_mixture, defended

if TYPE_CHECKING:
    from psomh.optimize.mode.find_mode import Mode

_EQUAL_SHARE = 0.1  # of a mixture, split equally, since Laplace's method may underrate a mode


@dataclass
class Proposed:
    """A block of proposals. Log weights leave out the target's offset."""

    points: Floats
    log_weights: Floats
    errors: Floats  # the most by which each log weight can be wrong
    thresholds: Floats  # the logarithms of the uniforms that will decide their acceptance
    stats: Values


class Proposal:
    """A normalised density, to be weighed against `target`."""

    target: Target
    move: LocalMove | None = None  # a move to make between independent steps
    spans_modes = False  # whether it covers the posterior's `distant_modes`
    cost: float  # nanoseconds for one proposal, roughly; it sets the size of a block

    def sample(self, count: int, stream: Stream) -> tuple[Floats, Floats]:
        """Points, one per row, and their log densities."""
        raise NotImplementedError

    def weighed(self, count: int, stream: Stream) -> Proposed:
        points, densities = self.sample(count, stream)
        thresholds = -stream.generator.standard_exponential(count)
        with np.errstate(invalid="ignore"):
            return self._weigh(points, densities, thresholds, stream)

    def _weigh(
        self, points: Floats, densities: Floats, thresholds: Floats, stream: Stream
    ) -> Proposed:
        log_weights = self.target.log_density(points) - densities
        errors = np.zeros(len(points))
        return Proposed(points, log_weights, errors, thresholds, {"log_weight": log_weights})

    def correction(self, point: Floats) -> float:
        """One point's exact log weight less its estimate, for proposals that have errors."""
        raise NotImplementedError


class MixtureProposal(Proposal):
    """A mixture of multivariate t distributions."""

    def __init__(self, target: Target, mixture: TMixture, cost: float) -> None:
        self.target, self.mixture, self.cost = target, mixture, cost

    def sample(self, count: int, stream: Stream) -> tuple[Floats, Floats]:
        return self.mixture.sample(count, stream)

    def adapted(self, stream: Stream) -> "MixtureProposal":
        """The same kind of proposal, refitted to the target's skew and tails."""

        def weigh(mixture: TMixture, count: int) -> tuple[Floats, Floats]:
            points, densities = mixture.sample(count, stream)
            return points, self.target.log_density(points) - densities

        mixture = adapt_mixture(weigh, defended(self.mixture), self.mixture, stream)
        return MixtureProposal(self.target, mixture, self.cost)


def lower_root(root: Floats) -> Floats:
    """The Cholesky factor of root @ root.T, found without squaring the condition number."""
    lower = np.asarray(np.linalg.qr(root.T, mode="r")).T
    return np.ascontiguousarray(lower * np.copysign(1, lower.diagonal()))


def laplace_mixture(modes: Sequence["Mode"], df: float) -> TMixture:
    """A t at each mode, with its curvature, weighted mostly by its evidence."""
    evidence = np.array([mode.log_evidence for mode in modes])
    shares = np.exp(evidence - evidence.max())
    return TMixture(
        (1 - _EQUAL_SHARE) * shares / shares.sum() + _EQUAL_SHARE / len(modes),
        [mode.point for mode in modes],
        [lower_root(mode.root) for mode in modes],
        df,
    )
