"""Hamiltonian Monte Carlo and its relatives with paths of a set length."""

import math
from dataclasses import dataclass, field
from typing import Annotated

from psomh._core.gradient.trajectories import Hamiltonian, Langevin, Refractive, TrajectoryMove
from psomh._typing import Floats, Values
from psomh.results.sampler_report import Problem, SamplerReport
from psomh.results.summary import chain_ess
from psomh.sampling.adaptation.gradient_warmup import CountingAdaptation, RefractiveAdaptation
from psomh.sampling.gradient.gradient_sampler import LEAST_ENERGIES, GradientSampler, StepCount
from psomh.sampling.sampler import Rate, Scale, number_in

_MOST_DRIFT = 3
"""Times the usual gradient of a standard normal, so that only drifts in far tails are cut."""
_LEAST_ENERGY_ESS = 25
"""Per chain. Low, because the energy mixes more slowly than coordinates even in a sound run."""


@dataclass(frozen=True, kw_only=True)
class Hmc(GradientSampler):
    """`steps` (L) leapfrogs in each iteration."""

    steps: StepCount = 10

    def move(self, scale: Floats, step_size: Floats) -> TrajectoryMove:
        return Hamiltonian(scale, step_size, self.steps, math.inf, 1.0)


@dataclass(frozen=True, kw_only=True)
class AdaptiveHmc(Hmc):
    """Tunes the step by counting acceptances, and keeps the metric that it starts with."""

    target_rate: float = field(default=0.8, init=False)

    adaptation = CountingAdaptation


@dataclass(frozen=True, kw_only=True)
class DualAveragingHmc(GradientSampler):
    """Holds the `length` (lambda) of a path, in standard deviations, as the step adapts."""

    target_rate: Rate = 0.65
    length: Scale = 2.0
    max_steps: StepCount = 1000

    def move(self, scale: Floats, step_size: Floats) -> TrajectoryMove:
        return Hamiltonian(scale, step_size, self.max_steps, self.length, 1.0)


@dataclass(frozen=True, kw_only=True)
class TemperedHmc(Hmc):
    """The middle of a path has `temperature` times the kinetic energy of its ends."""

    target_rate: Rate = 0.9
    steps: StepCount = 20
    temperature: Scale = 2.0

    def move(self, scale: Floats, step_size: Floats) -> TrajectoryMove:
        return Hamiltonian(scale, step_size, self.steps, math.inf, self.temperature)

    def warmup_move(self, move: TrajectoryMove) -> TrajectoryMove:
        """Warm-up is not tempered: tuning would shrink the step until heating did nothing."""
        return super().move(move.scale, move.step_size)


@dataclass(frozen=True, kw_only=True)
class Mala(GradientSampler):
    """The Metropolis-adjusted Langevin algorithm. The gradient's norm is cut to `max_drift`."""

    target_rate: Rate = 0.574
    max_drift: Annotated[float, number_in(0, ends="(]")] | None = None

    def move(self, scale: Floats, step_size: Floats) -> TrajectoryMove:
        return Langevin(scale, step_size, self.max_drift or _MOST_DRIFT * math.sqrt(len(scale)))


@dataclass(frozen=True, kw_only=True)
class RefractiveSampler(GradientSampler):
    """`steps` (m) of `step_size` (w), with `ratio` (r) between the indices of refraction."""

    target_rate: float = field(default=0.15, init=False)
    steps: StepCount = 4
    ratio: Annotated[float, number_in(1)] = 1.3

    adaptation = RefractiveAdaptation

    def move(self, scale: Floats, step_size: Floats) -> TrajectoryMove:
        return Refractive(scale, step_size, self.steps, self.ratio)

    def review(self, report: SamplerReport, stats: Values) -> None:
        """In many dimensions the chain circles one contour, while each coordinate seems to mix."""
        energy = stats["energy"]
        least = _LEAST_ENERGY_ESS * len(energy)
        if energy.shape[1] >= LEAST_ENERGIES and (ess := chain_ess(energy[None])[0]) < least:
            message = f"The log density mixes slowly: its effective sample size is {ess:.0f}."
            report.problems.append(Problem("energy", message))
