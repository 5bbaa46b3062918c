"""A sweep over blocks of parameters, each with its own sampler or the user's conditional draw."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeAlias

import numpy as np

from psomh._core.moves.block_moves import BlockMove, Both
from psomh._core.moves.chain import Move
from psomh._typing import Floats, Ints, Values
from psomh.posterior import Posterior
from psomh.results.sampler_report import Problem
from psomh.runtime import validate
from psomh.runtime.errors import NotApplicableError
from psomh.runtime.method_table import Method
from psomh.sampling.adaptation.proposal_tuning import Rule, Update
from psomh.sampling.gradient.gradient_kernel import GradientSampler
from psomh.sampling.initial_points import Init, find_start
from psomh.sampling.moves.componentwise import AdaptiveComponentwise
from psomh.sampling.moves.custom_draws import own_update
from psomh.sampling.moves.gradient_blocks import IN_BLOCKS, GradientBlock
from psomh.sampling.moves.move_context import MoveContext
from psomh.sampling.moves.move_kernel import MoveKernel, MoveSampler
from psomh.sampling.moves.random_walk import AdaptiveMetropolis
from psomh.sampling.sampler import Job, Sampler
from psomh.sampling.samplers import SAMPLERS

Names: TypeAlias = str | tuple[str, ...]

_MOST_JOINT = 20
"""A longer block takes too long to learn its covariance, so by default it moves componentwise."""


@dataclass(frozen=True)
class ParameterBlock:
    """A block, and what updates it: a sampler, or a function that draws from its conditional."""

    names: tuple[str, ...]
    coordinates: Ints
    method: MoveSampler | Callable[..., Any]

    @property
    def label(self) -> str:
        return ", ".join(self.names)


@dataclass
class InBlock(Rule):
    """Shows a block's rules the chain as the block's move sees it."""

    inner: Update
    part: ParameterBlock
    regression: Floats
    centre: Floats
    counts: Floats

    def rate(self) -> float:
        return self.counts[0] / max(self.counts[1], 1)

    def learn(self, points: Floats, shares: Floats) -> None:
        seen = points[..., self.part.coordinates] - (points - self.centre) @ self.regression.T
        self.inner.learn(seen, np.full_like(shares, self.rate()))
        self.counts[:] = 0

    def summary(self) -> Values:
        stats = {"acceptance_rate": np.array(self.rate()), **self.inner.summary()}
        return {f"{name}[{self.part.label}]": value for name, value in stats.items()}

    def problems(self) -> list[Problem]:
        return self.inner.problems()


def _block(
    posterior: Posterior, whole: MoveContext, part: ParameterBlock, rng: np.random.Generator
) -> Update:
    site, regression = whole.given_others(part.coordinates)
    if not isinstance(part.method, MoveSampler):
        return own_update(posterior, part.names, part.coordinates, part.method, site)
    inner = part.method.update(part.method.accept(site, f"the block {part.label!r}"), rng)
    counts = np.zeros(2)
    rule = InBlock(inner, part, regression, whole.centre, counts)
    return Update(BlockMove(inner.move, site.target, regression, whole.centre, counts), [rule])


def _in_turn(moves: Sequence[Move]) -> Move:
    half = len(moves) // 2
    return Both(_in_turn(moves[:half]), _in_turn(moves[half:])) if half else moves[0]


def _sweep(
    posterior: Posterior,
    site: MoveContext,
    parts: Sequence[ParameterBlock],
    rng: np.random.Generator,
) -> Update:
    updates = [_block(posterior, site, part, rng) for part in parts]
    return Update(_in_turn([update.move for update in updates]), [*updates])


def block_kernel(job: Job, parts: Sequence[ParameterBlock], init: Init = None) -> MoveKernel:
    """A kernel that updates `parts` in turn."""
    lengths = [
        part.method.default_warmup(len(part.coordinates))
        for part in parts
        if isinstance(part.method, MoveSampler)
    ]
    guess = find_start(job, init)
    build = partial(_sweep, job.posterior, MoveContext.of(guess), parts)
    return MoveKernel(guess, build, job.warmup_or(max(lengths, default=500)))


def named_parts(job: Job, setting: str, given: Mapping[Names, Any]) -> list[ParameterBlock]:
    """The blocks that the keys of a setting name, with its values as their methods."""
    parts, seen = [], set()
    for key, method in given.items():
        names: tuple[Any, ...] = key if isinstance(key, tuple) and key else (key,)
        found = []
        for name in names:
            if validate.choice(f"a key of {setting}", name, job.definition.variables) in seen:
                raise ValueError(f"{setting} must name each parameter once, but repeats {name!r}")
            seen.add(name)
            found.append(job.posterior.coordinates(name))
            if not len(found[-1]):
                raise ValueError(f"{setting} names {name!r}, which is computed and not sampled")
        parts.append(ParameterBlock(names, np.concatenate(found), method))
    return parts


def variable_coordinates(posterior: Posterior) -> dict[str, Ints]:
    """The coordinates under each name that `posterior` gives them."""
    stems = np.array([name.partition("[")[0] for name in posterior.names])
    return {stem: np.flatnonzero(stems == stem) for stem in dict.fromkeys(stems.tolist())}


def other_parts(
    posterior: Posterior, parts: Sequence[ParameterBlock], continuous: MoveSampler
) -> list[ParameterBlock]:
    """A block for each variable outside `parts`. Discrete ones are drawn exactly."""
    taken = {j for part in parts for j in part.coordinates.tolist()}
    return [
        ParameterBlock(
            (name,), own, AdaptiveComponentwise() if own[0] in posterior.discrete else continuous
        )
        for name, own in variable_coordinates(posterior).items()
        if own[0] not in taken
    ]


def _resolved(method: Any) -> MoveSampler | Callable[..., Any]:
    if callable(method):
        return method
    name, sampler = SAMPLERS.resolve(method)
    if isinstance(sampler, GradientSampler) and name in IN_BLOCKS:
        sampler = GradientBlock(sampler=sampler, init=sampler.init)
    if not isinstance(sampler, MoveSampler):
        raise NotApplicableError(
            f"{name!r} cannot update a block: it works on a whole model. For gradients use one of "
            f"{IN_BLOCKS}, for independent proposals 'independence', and for a Gibbs step the "
            "function that draws it."
        )
    if sampler.alone:
        raise NotApplicableError(f"{name!r} cannot update a block: {sampler.alone}")
    if sampler.init is not None:
        raise ValueError(f"init is a setting of 'blocks', not of {name!r} within it")
    return sampler


@dataclass(frozen=True, kw_only=True)
class Blocks(Sampler):
    """Each parameter that `blocks` leaves out is a block of its own, with an adaptive walk."""

    blocks: Mapping[Names, str | Method | Callable[..., Any]] | None = None
    init: Init = None

    def __post_init__(self) -> None:
        if not isinstance(self.blocks, Mapping | None):
            raise TypeError(
                f"blocks must be a dict from parameter names to methods, not {self.blocks!r}"
            )

    def prepare(self, job: Job) -> MoveKernel:
        methods = {key: _resolved(method) for key, method in (self.blocks or {}).items()}
        parts = named_parts(job, "blocks", methods)
        parts += [
            part
            if len(part.coordinates) <= _MOST_JOINT
            else replace(part, method=AdaptiveComponentwise())
            for part in other_parts(job.posterior, parts, AdaptiveMetropolis())
        ]
        return block_kernel(job, parts, self.init)
