"""Runs a compiled move as a sampler: starts its chains, warms them up, and reports."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar, TypeAlias, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from psomh._core.moves.chain import Chain
from psomh._core.stream import Stream
from psomh._typing import Floats, Values
from psomh.results.sampler_report import SamplerReport
from psomh.runtime import validate
from psomh.runtime.driver import DrawBlock
from psomh.runtime.errors import NotApplicableError
from psomh.sampling.adaptation.proposal_tuning import BATCH, Update
from psomh.sampling.initial_points import Init, Start, find_start
from psomh.sampling.moves.move_context import MoveContext
from psomh.sampling.sampler import Job, Kernel, Sampler

Builder: TypeAlias = Callable[[np.random.Generator], Update]
"""Makes a new update for each chain."""

_MOST_HALVINGS = 60


@dataclass
class State:
    chain: Chain
    update: Update
    waiting: list[Floats]
    """Points made but not yet handed out, and their shares of proposals accepted."""
    warmed: int = 0


class MoveKernel(Kernel[State]):
    """Draws come from the first of a chain's `walkers`."""

    block = 1024

    def __init__(self, guess: Start, build: Builder, warmup: int, walkers: int = 1) -> None:
        self.posterior, self.guess = guess.posterior, guess
        self.build, self.warmup, self.walkers = build, warmup, walkers

    def first_points(self, chain: int, stream: Stream) -> Floats:
        """The chain's start, then other walkers around it, drawn in until they have a density."""
        first = self.guess.point(chain, stream.generator)
        offsets = MoveContext.of(self.guess).deviations(self.walkers - 1, stream.generator)
        for _ in range(_MOST_HALVINGS):
            outside = ~np.isfinite(self.guess.target.log_density(first + offsets))
            if not outside.any():
                break
            offsets[outside] *= -0.5
        return np.vstack([first, first + offsets])

    def start(self, chain: int, stream: Stream) -> State:
        points, target = self.first_points(chain, stream), self.guess.target
        values = target.log_density(points)
        if not np.isfinite(values).all():
            raise ValueError("the log density is not finite where a chain starts: set init")
        waiting = [np.empty((0, target.dim)), np.empty(0)]
        return State(Chain(target, points, values), self.build(stream.generator), waiting)

    def next_batch(self, state: State, stream: Stream) -> tuple[Floats, Floats]:
        count, first = min(BATCH, self.warmup - state.warmed), state.warmed + 1
        state.warmed += count
        return state.chain.run(state.update.move, count, self.walkers, stream, first)

    def warm(self, state: State, stream: Stream) -> int:
        if state.warmed >= self.warmup:
            return 0
        points, shares = self.next_batch(state, stream)
        state.update.learn(points, shares)
        return shares.shape[1]

    def advance(self, state: State, count: int, stream: Stream, proposals: Any) -> DrawBlock:
        points, shares = state.chain.run(state.update.move, count, 1, stream)
        return DrawBlock(points[0], {"accepted": shares[0]})

    def report(self, states: list[State], stats: Values) -> SamplerReport:
        report = super().report(states, stats)
        summaries = [state.update.summary() for state in states]
        report.stats |= {name: np.stack([s[name] for s in summaries]) for name in summaries[0]}
        problems = [problem for state in states for problem in state.update.problems()]
        report.problems += {(p.kind, p.parameters): p for p in problems}.values()
        return report


SomeKernel = TypeVar("SomeKernel", bound=MoveKernel)


@dataclass(frozen=True, kw_only=True)
class MoveSampler(Sampler):
    """A sampler that is one update, made for the whole model or for a block of it."""

    init: Init = None
    covariance: ArrayLike | None = None
    """Of the unconstrained coordinates, in the place of the Laplace approximation's."""

    takes_discrete: ClassVar[bool] = False
    alone: ClassVar[str | None] = None
    """Why it cannot update a block, if it cannot."""

    def update(self, site: MoveContext, rng: np.random.Generator) -> Update:
        raise NotImplementedError

    def default_warmup(self, dim: int) -> int:
        return 1000

    def population(self, dim: int) -> int:
        """The walkers in one chain."""
        return 1

    def accept(self, site: MoveContext, what: str = "the model") -> MoveContext:
        """Check that the method applies to `site`, and give that the user's covariance."""
        if site.discrete and not self.takes_discrete:
            raise NotApplicableError(
                f"this method moves through continuous space, but {what} has discrete parameters. "
                "Use a componentwise method such as 'slice', or 'blocks' with these apart."
            )
        if self.covariance is None:
            return site
        return replace(site, root=_covariance_factor(self.covariance, site.dim))

    def kernel(
        self, kind: type[SomeKernel], job: Job, guess: Start, build: Callable[..., Update]
    ) -> SomeKernel:
        """A kernel whose chains each get `build(site, rng)`."""
        site = self.accept(MoveContext.of(guess))
        warmup = job.warmup_or(self.default_warmup(site.dim))
        return kind(guess, partial(build, site), warmup, self.population(site.dim))

    def prepare(self, job: Job) -> MoveKernel:
        return self.kernel(MoveKernel, job, find_start(job, self.init), self.update)


def _covariance_factor(covariance: ArrayLike, dim: int) -> Floats:
    matrix = validate.float_array("covariance", covariance)
    if matrix.shape != (dim, dim):
        raise ValueError(f"covariance must have shape {(dim, dim)}, not {matrix.shape}")
    with suppress(np.linalg.LinAlgError):
        factor = np.linalg.cholesky(matrix).astype(np.float64)
        if np.allclose(matrix, matrix.T, atol=1e-10 * matrix.max()):
            return factor
    raise ValueError("covariance must be symmetric and positive definite")
