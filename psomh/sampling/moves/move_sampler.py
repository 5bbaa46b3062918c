"""What the samplers that need only a density share: their settings, and how their chains begin."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import cho_solve, solve_triangular

from psomh._core.moves.block_moves import ConditionalTarget
from psomh._core.moves.chain import Chain
from psomh._core.stream import Stream
from psomh._core.target import Target
from psomh._typing import Floats, Ints
from psomh.approx.proposals import lower_root
from psomh.posterior import Posterior
from psomh.runtime import validate
from psomh.runtime.errors import NotApplicableError
from psomh.runtime.forks import cached_property
from psomh.sampling.adaptation.tuned_chain import TunedChain, TunedMove
from psomh.sampling.initial_points import Init, StartingRegion, starting_region
from psomh.sampling.move_kernel import ChainSetup, MoveKernel
from psomh.sampling.sampler import Job, Sampler

_MOST_HALVINGS = 60
"""After this many, a walker's offset from the first is lost to rounding."""


@dataclass(frozen=True, eq=False)
class MoveContext:
    """The target of one move, and a normal approximation to it."""

    target: Target
    centre: Floats
    root: Floats
    """R with covariance = R R'; or standard deviations, which spare a large model the matrix."""
    discrete: Mapping[int, Floats]

    @classmethod
    def of(cls, region: StartingRegion) -> "MoveContext":
        root = region.sds if region.dense_root is None else region.dense_root
        return cls(region.target, region.centre, root, region.posterior.discrete)

    @property
    def dim(self) -> int:
        return len(self.centre)

    @property
    def diagonal(self) -> bool:
        return self.root.ndim == 1

    @cached_property
    def factor(self) -> Floats:
        """The Cholesky factor of the covariance."""
        return np.diag(self.root) if self.diagonal else lower_root(self.root)

    @cached_property
    def precision(self) -> Floats:
        return np.ascontiguousarray(cho_solve((self.factor, True), np.eye(self.dim)))

    @cached_property
    def sds(self) -> Floats:
        return self.root if self.diagonal else np.linalg.norm(self.root, axis=1)

    @cached_property
    def conditional_sds(self) -> Floats:
        """Of each coordinate given all the others."""
        return self.root if self.diagonal else 1 / np.sqrt(np.diag(self.precision))

    def deviations(self, count: int, rng: np.random.Generator) -> Floats:
        """Draws from the approximation, less its centre."""
        noise = rng.standard_normal((count, self.dim))
        return noise * self.root if self.diagonal else noise @ self.root.T

    def given_others(self, block: Ints) -> tuple["MoveContext", Floats]:
        """The context for x[block] - B @ (x - centre), and B: its regression on the others.

        That residual has one mean wherever the others are. Its target is a new one, for one chain.
        """
        if self.diagonal:
            root, regression = self.root[block], np.zeros((len(block), self.dim))
        else:
            lower = np.linalg.cholesky(self.precision[np.ix_(block, block)])
            root = solve_triangular(lower, np.eye(len(block)), lower=True).T
            regression = -root @ (root.T @ self.precision[block])
        discrete = {i: self.discrete[j] for i, j in enumerate(block.tolist()) if j in self.discrete}
        regression[:, block] = regression[list(discrete)] = 0
        base = self.centre.copy()
        base[block] = 0
        view = ConditionalTarget(self.target, block, base)
        return MoveContext(view, self.centre[block], root, discrete), regression


@dataclass(frozen=True, kw_only=True)
class MoveSampler(Sampler):
    """A sampler that is one tuned move, made for the whole model or for a block of it."""

    init: Init = None
    covariance: ArrayLike | None = None
    """Of the unconstrained coordinates, in the place of the Laplace approximation's."""

    takes_discrete: ClassVar[bool] = False
    why_not_in_block: ClassVar[str | None] = None
    base_warmup: ClassVar[int] = 1000
    warmup_per_coordinate: ClassVar[int] = 0
    """For a move of all coordinates at once, whose autocorrelation time grows with their number."""

    def tuned_move(self, context: MoveContext, rng: np.random.Generator) -> TunedMove:
        """A new move for one chain, with its rules."""
        raise NotImplementedError

    def default_warmup(self, dim: int) -> int:
        return self.base_warmup + self.warmup_per_coordinate * dim

    def population(self, dim: int) -> int:
        """The walkers in one chain."""
        return 1

    def checked(self, context: MoveContext, what: str = "the model") -> MoveContext:
        """Check that the method applies to `context`, and give that the user's covariance."""
        if context.discrete and not self.takes_discrete:
            raise NotApplicableError(
                f"this method moves through continuous space, but {what} has discrete parameters. "
                "Use a componentwise method such as 'slice', or 'blocks' with these apart."
            )
        if self.covariance is None:
            return context
        return replace(context, root=_covariance_factor(self.covariance, context.dim))

    def prepare(self, job: Job) -> MoveKernel:
        return MoveKernel(MoveSetup(self, job))


def _covariance_factor(covariance: ArrayLike, dim: int) -> Floats:
    matrix = validate.float_array("covariance", covariance)
    if matrix.shape != (dim, dim):
        raise ValueError(f"covariance must have shape {(dim, dim)}, not {matrix.shape}")
    with suppress(np.linalg.LinAlgError):
        factor = np.linalg.cholesky(matrix).astype(np.float64)
        if np.allclose(matrix, matrix.T, atol=1e-10 * matrix.max()):
            return factor
    raise ValueError("covariance must be symmetric and positive definite")


class MoveSetup(ChainSetup):
    """Each chain gets its move from `build`, which is the sampler's `tuned_move` by default."""

    block = 1024  # a step is cheap, so it takes many to hide Python's overhead

    def __init__(
        self, sampler: MoveSampler, job: Job, posterior: Posterior | None = None,
        build: Callable[[MoveContext, np.random.Generator], TunedMove] | None = None,
    ) -> None:  # fmt: skip
        self.region = starting_region(job, sampler.init, posterior)
        context = sampler.checked(MoveContext.of(self.region))
        self.posterior, self.walkers = self.region.posterior, sampler.population(context.dim)
        self.sampler = sampler  # so that a checkpoint refers to the user's functions in it
        self.build = partial(build or sampler.tuned_move, context)
        self.warmup = job.warmup_or(sampler.default_warmup(context.dim))

    def first_points(self, number: int, stream: Stream) -> Floats:
        """The chain's start, then other walkers around it, drawn in until they have a density."""
        first = self.region.point(number, stream.generator)
        offsets = MoveContext.of(self.region).deviations(self.walkers - 1, stream.generator)
        for _ in range(_MOST_HALVINGS):
            outside = ~np.isfinite(self.region.target.log_density(first + offsets))
            if not outside.any():
                break
            offsets[outside] *= -0.5
        return np.vstack([first, first + offsets])

    def new_chain(self, number: int, stream: Stream) -> TunedChain:
        points, target = self.first_points(number, stream), self.region.target
        values = target.log_density(points)
        if not np.isfinite(values).all():
            raise ValueError("the log density is not finite where a chain starts: set init")
        return TunedChain(Chain(target, points, values), self.build(stream.generator), self.warmup)


def variable_coordinates(posterior: Posterior) -> dict[str, Ints]:
    """The coordinates under each name that `posterior` gives them."""
    stems = np.array([name.partition("[")[0] for name in posterior.names])
    return {stem: np.flatnonzero(stems == stem) for stem in dict.fromkeys(stems.tolist())}
