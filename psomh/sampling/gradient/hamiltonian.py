"""Hamiltonian Monte Carlo and its relatives with paths of a set length."""

import math
from dataclasses import dataclass, field, replace

from psomh._core.gradient.leapfrog import Walker
from psomh._core.gradient.trajectories import Hamiltonian, Langevin, Refractive
from psomh._core.stream import Stream
from psomh._core.target import Target
from psomh._typing import Floats, Values
from psomh.results.sampler_report import Problem, SamplerReport
from psomh.results.summary import chain_ess
from psomh.runtime import validate
from psomh.sampling.gradient.gradient_kernel import (
    GradientKernel,
    GradientSampler,
    GradientState,
    WarmupWindow,
)
from psomh.sampling.initial_points import Start

_REFRACTIVE_STEP = 0.6


def _check_steps(name: str, steps: int) -> None:
    validate.number(name, validate.integer(name, steps), 1, 1e9, "[]")


@dataclass(frozen=True, kw_only=True)
class Hmc(GradientSampler):
    """`steps` (L) leapfrogs in each iteration."""

    steps: int = 10

    def __post_init__(self) -> None:
        super().__post_init__()
        _check_steps("steps", self.steps)

    def _walker(self, target: Target, point: Floats, scale: Floats, step: float) -> Walker:
        return Hamiltonian(target, point, scale, step, self.steps, math.inf, 1.0)


@dataclass(frozen=True, kw_only=True)
class AdaptiveHmc(Hmc):
    """Tunes the step by counting acceptances, and keeps the metric that it starts with."""

    target_rate: float = field(default=0.8, init=False)

    def _kernel(self, start: Start, warmup: int) -> GradientKernel:
        return _CountingKernel(self, start, warmup)


class _CountingKernel(GradientKernel):
    def _plan(self) -> list[WarmupWindow]:
        return [WarmupWindow(min(10, self.warmup - done)) for done in range(0, self.warmup, 10)]

    def _tune(self, state: GradientState, stretch: WarmupWindow, stream: Stream) -> Values:
        before = state.walker.point
        points, stats, _ = state.walker.run(stretch.iterations, stream)
        moves = (points != [before, *points[:-1]]).any(axis=1).sum()
        state.walker.step *= 0.8 if moves == 0 else 1.2 if moves >= 8 else 1
        return stats


@dataclass(frozen=True, kw_only=True)
class DualAveragingHmc(GradientSampler):
    """Holds the `length` (lambda) of a path, in standard deviations, as the step adapts."""

    target_rate: float = 0.65
    length: float = 2.0
    max_steps: int = 1000

    def __post_init__(self) -> None:
        super().__post_init__()
        validate.number("length", self.length, 0)
        _check_steps("max_steps", self.max_steps)

    def _walker(self, target: Target, point: Floats, scale: Floats, step: float) -> Walker:
        return Hamiltonian(target, point, scale, step, self.max_steps, self.length, 1.0)


@dataclass(frozen=True, kw_only=True)
class TemperedHmc(Hmc):
    """The middle of a path has `temperature` times the kinetic energy of its ends."""

    target_rate: float = 0.9
    steps: int = 20
    temperature: float = 2.0

    def __post_init__(self) -> None:
        super().__post_init__()
        validate.number("temperature", self.temperature, 0)

    def _kernel(self, start: Start, warmup: int) -> GradientKernel:
        return _TemperedKernel(self, start, warmup)


class _TemperedKernel(GradientKernel):
    """Warm-up is not tempered: tuning would shrink the step until heating did nothing."""

    settings: TemperedHmc

    def warm(self, state: GradientState, stream: Stream) -> int:
        if iterations := super().warm(state, stream):
            return iterations
        cold, steps = state.walker, self.settings.steps
        state.walker = Hamiltonian(
            cold.target, cold.point, cold.scale, cold.step, steps, math.inf,
            self.settings.temperature,
        )  # fmt: skip
        return 0


@dataclass(frozen=True, kw_only=True)
class Mala(GradientSampler):
    """The gradient's norm is cut to `max_drift`; by default, thrice a standard normal's."""

    target_rate: float = 0.574
    max_drift: float | None = None

    _stats = ("accepted", "steps")

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.max_drift is not None:
            validate.number("max_drift", self.max_drift, 0, math.inf, "(]")

    def _walker(self, target: Target, point: Floats, scale: Floats, step: float) -> Walker:
        return Langevin(target, point, scale, step, self.max_drift or 3 * math.sqrt(target.dim))


@dataclass(frozen=True, kw_only=True)
class RefractiveSampler(Hmc):
    """`steps` (m) of `step_size` (w), with `ratio` (r) between the indices of refraction."""

    target_rate: float = field(default=0.15, init=False)
    steps: int = 4
    ratio: float = 1.3

    def __post_init__(self) -> None:
        super().__post_init__()
        validate.number("ratio", self.ratio, 1)

    def _walker(self, target: Target, point: Floats, scale: Floats, step: float) -> Walker:
        return Refractive(target, point, scale, step, self.steps, self.ratio)

    def _kernel(self, start: Start, warmup: int) -> GradientKernel:
        return _RefractiveKernel(self, start, warmup)


class _RefractiveKernel(GradientKernel):
    """Short steps are rejected as well as long ones, so no acceptance rate can steer the step.

    It is held at a length that suits a normal of any dimension, and cut only if few are accepted.
    """

    def _plan(self) -> list[WarmupWindow]:
        return [replace(stretch, stiffness=math.inf) for stretch in super()._plan()]

    def _tune(self, state: GradientState, stretch: WarmupWindow, stream: Stream) -> Values:
        step = state.walker.step = min(state.walker.step, _REFRACTIVE_STEP)
        stats = super()._tune(state, stretch, stream)
        rate = stats["accepted"].mean()
        change = 0.2 if rate < 0.02 else 0.7 if rate < state.rate else 2
        state.walker.step = min(change * step, _REFRACTIVE_STEP) if state.plan else step
        return stats

    def report(self, states: list[GradientState], stats: Values) -> SamplerReport:
        report, energy = super().report(states, stats), stats["energy"]
        # In many dimensions the chain circles one contour, while each coordinate seems to mix.
        if energy.shape[1] >= 100 and (ess := chain_ess(energy[None])[0]) < 25 * len(energy):
            message = f"The log density mixes slowly: its effective sample size is {ess:.0f}."
            report.problems.append(Problem("energy", message))
        return report
