"""A sweep over blocks of parameters, each with its own sampler or the user's conditional draw."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TypeAlias, cast

import numpy as np

from psomh._core.gradient.nuts_tree import Nuts
from psomh._core.moves.block_moves import BlockMove, MoveCycle, PythonMove, WhitenedMove
from psomh._typing import Floats, Ints
from psomh.posterior import Posterior
from psomh.results.sampler_report import Problem
from psomh.runtime import validate
from psomh.runtime.errors import NotApplicableError
from psomh.runtime.method_table import Method
from psomh.sampling.adaptation.tuned_chain import TunedMove, TuningRule
from psomh.sampling.adaptation.tuning_rules import BlockTuning, LearnCovariance, RobbinsMonro
from psomh.sampling.gradient.gradient_sampler import GradientSampler
from psomh.sampling.initial_points import Init
from psomh.sampling.move_kernel import MoveKernel
from psomh.sampling.moves.componentwise import AdaptiveComponentwise
from psomh.sampling.moves.move_sampler import MoveContext, MoveSampler, variable_coordinates
from psomh.sampling.moves.random_walk import AdaptiveMetropolis, FixedProposal
from psomh.sampling.moves.user_conditional import Conditional, UserConditional
from psomh.sampling.sampler import Job, Sampler
from psomh.sampling.samplers import SAMPLERS

Names: TypeAlias = str | tuple[str, ...]
Conditionals: TypeAlias = Mapping[Names, Conditional]
"""`f(values, rng)` for a parameter or a tuple of them; it returns their new values."""

_MOST_JOINT = 20
"""A longer block takes too long to learn its covariance, so by default it moves componentwise."""
_GRADIENT_METHODS = ("hmc", "mala", "nuts", "refractive")
"""Those that can update a block. The others are defined by a warm-up of their own."""
_FIRST_WEIGHT = 10
"""A gradient block's first metric weighs as much as this times dim points, to damp the noise."""
_GIBBS_WARMUP = 500
"""If the user draws every block then nothing is tuned, and warm-up need only forget the start."""


@dataclass(frozen=True)
class ParameterBlock:
    """A block, and what updates it: a sampler, or a function that draws from its conditional."""

    names: tuple[str, ...]
    coordinates: Ints
    method: MoveSampler | Conditional

    def tuned_move(
        self, posterior: Posterior, whole: MoveContext, rng: np.random.Generator
    ) -> TunedMove:
        context, regression = whole.given_others(self.coordinates)
        if not isinstance(self.method, MoveSampler):
            draw = UserConditional(self.method, posterior, self.names, self.coordinates, context)
            return TunedMove(PythonMove(draw), [draw])
        label, counts = ", ".join(self.names), np.zeros(2)
        inner = self.method.tuned_move(self.method.checked(context, f"the block {label!r}"), rng)
        move = BlockMove(inner.move, context.target, regression, whole.centre, counts)
        rule = BlockTuning(inner, label, self.coordinates, regression, whole.centre, counts)
        return TunedMove(move, [rule])


@dataclass(frozen=True, kw_only=True)
class _BlockCycle(MoveSampler):
    """Updates each of `parts` in turn."""

    posterior: Posterior
    parts: Sequence[ParameterBlock]

    takes_discrete = True

    def default_warmup(self, dim: int) -> int:
        lengths = [
            part.method.default_warmup(len(part.coordinates))
            for part in self.parts
            if isinstance(part.method, MoveSampler)
        ]
        return max(lengths, default=_GIBBS_WARMUP)

    def tuned_move(self, context: MoveContext, rng: np.random.Generator) -> TunedMove:
        tuned = [part.tuned_move(self.posterior, context, rng) for part in self.parts]
        return TunedMove(MoveCycle(*(each.move for each in tuned)), tuned)


@dataclass
class _DivergenceCheck(TuningRule):
    count: Floats

    def learn(self, points: Floats, shares: Floats) -> None:
        self.count[:] = 0  # those of warm-up do not matter

    def problems(self) -> list[Problem]:
        message = "A block's trajectories diverged, so it may miss a region of high curvature."
        return [Problem("divergences", message)] if self.count.any() else []


@dataclass(frozen=True, kw_only=True)
class _GradientBlock(MoveSampler):
    """The metric is learnt as in adaptive Metropolis, and the step by Robbins and Monro's rule."""

    sampler: GradientSampler

    def tuned_move(self, context: MoveContext, rng: np.random.Generator) -> TunedMove:
        sampler, factor = self.sampler, context.factor.copy()
        move = sampler.move(np.ones(context.dim), sampler.first_step(context.dim))
        rules: list[TuningRule] = []
        if isinstance(move, Nuts):
            rules.append(_DivergenceCheck(move.divergences))
        if sampler.step_size is None:
            rules.append(RobbinsMonro(move.step_size, sampler.target_rate))
            rules.append(LearnCovariance(factor, _FIRST_WEIGHT * context.dim))
        return TunedMove(WhitenedMove(move, context.target, context.centre, factor), rules)


def _named_parts(
    job: Job, setting: str, given: Mapping[Names, MoveSampler | Conditional]
) -> list[ParameterBlock]:
    """The blocks that the keys of a setting name, with its values as their methods."""
    parts, seen = [], set()
    for key, method in given.items():
        names = key if isinstance(key, tuple) and key else (cast(str, key),)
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


def _other_parts(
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


def _resolved(method: str | Method | Conditional) -> MoveSampler | Conditional:
    if callable(method):
        return method
    name, sampler = SAMPLERS.resolve(method)
    if isinstance(sampler, GradientSampler) and name in _GRADIENT_METHODS:
        sampler = _GradientBlock(sampler=sampler, init=sampler.init)
    if not isinstance(sampler, MoveSampler):
        raise NotApplicableError(
            f"{name!r} cannot update a block: it works on a whole model. For gradients use one of "
            f"{_GRADIENT_METHODS}, for independent proposals 'independence', and for a Gibbs step "
            "the function that draws it."
        )
    if sampler.why_not_in_block:
        raise NotApplicableError(f"{name!r} cannot update a block: {sampler.why_not_in_block}")
    if sampler.init is not None:
        raise ValueError(f"init is a setting of 'blocks', not of {name!r} within it")
    return sampler


@dataclass(frozen=True, kw_only=True)
class Blocks(Sampler):
    """Each parameter that `blocks` leaves out is a block of its own, with an adaptive walk."""

    blocks: Mapping[Names, str | Method | Conditional] | None = None
    init: Init = None

    def __post_init__(self) -> None:
        if not isinstance(self.blocks, Mapping | None):
            raise TypeError(
                f"blocks must be a dict from parameter names to methods, not {self.blocks!r}"
            )

    def prepare(self, job: Job) -> MoveKernel:
        methods = {key: _resolved(method) for key, method in (self.blocks or {}).items()}
        parts = _named_parts(job, "blocks", methods)
        parts += [
            part
            if len(part.coordinates) <= _MOST_JOINT
            else replace(part, method=AdaptiveComponentwise())
            for part in _other_parts(job.posterior, parts, AdaptiveMetropolis())
        ]
        return _BlockCycle(posterior=job.posterior, parts=parts, init=self.init).prepare(job)


def _conditional_parts(job: Job, conditionals: Conditionals | None) -> list[ParameterBlock]:
    if not isinstance(conditionals, Mapping | None):
        raise TypeError(
            f"conditionals must be a dict from parameter names to functions, not {conditionals!r}"
        )
    for key, function in (conditionals or {}).items():
        if not callable(function):
            raise TypeError(f"conditionals[{key!r}] must be a function, not {function!r}")
    return _named_parts(job, "conditionals", conditionals or {})


def gibbs_kernel(job: Job, conditionals: Conditionals | None) -> MoveKernel:
    """Parameters with no conditional get an exact draw if discrete, or else Metropolis steps."""
    parts = _conditional_parts(job, conditionals)
    if not parts and not job.posterior.discrete:
        raise NotApplicableError(
            "Gibbs sampling needs conditional draws, which only you can give for this model: "
            "Method('gibbs', conditionals={name: function}). 'slice' needs none."
        )
    parts += _other_parts(job.posterior, parts, AdaptiveComponentwise())
    return _BlockCycle(posterior=job.posterior, parts=parts).prepare(job)


def imhwg_kernel(job: Job, conditionals: Conditionals | None, proposal_df: float) -> MoveKernel:
    """The other parameters get one t proposal, from the global conditional Laplace approximation.

    With no conditionals at all, each parameter gets such a proposal in turn.
    """
    parts = _conditional_parts(job, conditionals)
    independent = FixedProposal(proposal_df=proposal_df, inflation=1.0)
    others = _other_parts(job.posterior, parts, independent)
    if parts and others:
        names = tuple(part.names[0] for part in others)
        coordinates = np.concatenate([part.coordinates for part in others])
        others = [ParameterBlock(names, coordinates, independent)]
    job.mode  # noqa: B018  (raises, with the reason, if there is no Laplace approximation)
    return _BlockCycle(posterior=job.posterior, parts=others + parts).prepare(job)
