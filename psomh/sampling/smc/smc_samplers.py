"""The settings of "asmc" and "ibis"."""

from collections.abc import Sequence
from dataclasses import dataclass

from psomh._core.smc.resampling import SCHEMES
from psomh.runtime import validate
from psomh.runtime.errors import NotApplicableError
from psomh.sampling.adaptation.smc_kernel_tuning import FixedTuner, KernelTuner, kernel_types
from psomh.sampling.sampler import Job, Sampler
from psomh.sampling.smc.particle_population import Rules
from psomh.sampling.smc.particle_runs import Particles
from psomh.sampling.smc.sequences import SEQUENCES, choose_sequence


@dataclass(frozen=True, kw_only=True)
class _Sequential(Sampler):
    """What both methods share. docs/smc.md describes each setting."""

    sequence: str = "auto"
    batch: int | None = None
    moves: int | None = None
    max_moves: int = 200
    max_steps: int = 1000
    resampling: str = "systematic"
    ess_threshold: float = 0.5

    def __post_init__(self) -> None:
        validate.choice("sequence", self.sequence, SEQUENCES)
        validate.choice("resampling", self.resampling, SCHEMES)
        validate.number("ess_threshold", self.ess_threshold, 0, 1)
        validate.integer("max_moves", self.max_moves)
        validate.integer("max_steps", self.max_steps)
        if self.moves is not None:
            validate.integer("moves", self.moves)
        if self.batch is not None:
            validate.integer("batch", self.batch)
            if self.sequence not in ("auto", "data"):
                raise ValueError(f"batch applies to sequence='data', not {self.sequence!r}")

    def _tuner(self, labellings: Sequence[str], dim: int) -> KernelTuner:
        raise NotImplementedError

    def prepare(self, job: Job) -> Particles:
        if job.posterior.discrete:
            raise NotApplicableError("the moves of SMC need every parameter to be continuous")
        validate.integer("draws, the number of particles,", job.draws, minimum=2)
        sequence = choose_sequence(self.sequence, self.batch, job)
        tuner = self._tuner(list(sequence.posterior.orderings), sequence.posterior.target.dim)
        rules = Rules(
            self.moves, self.max_moves, self.max_steps, self.resampling, self.ess_threshold
        )
        return Particles(job, sequence, tuner, rules)


@dataclass(frozen=True, kw_only=True)
class AdaptiveSMC(_Sequential):
    """Learns which kernels and scales jump furthest. `base_weight` is the paper's a."""

    kernels: str | Sequence[str] | None = None
    scale: tuple[float, float] = (0.0, 2.0)
    jitter: float = 0.015
    base_weight: float = 0.0
    explore: float = 0.3

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.kernels, Sequence | None):
            raise TypeError(f"kernels must be a name or a list of names, not {self.kernels!r}")
        if self.kernels is not None and not self.kernels:
            raise ValueError("kernels must name at least one kernel")
        if not isinstance(self.scale, Sequence) or len(self.scale) != 2:
            raise TypeError(f"scale must be a range (low, high), not {self.scale!r}")
        high = validate.number("the top of scale", self.scale[1], low=0)
        validate.number("the bottom of scale", self.scale[0], 0, high, "[]")
        validate.number("jitter", self.jitter, low=0, ends="[)")
        validate.number("base_weight", self.base_weight, low=0, ends="[)")
        validate.number("explore", self.explore, 0, 1, "[]")

    def _tuner(self, labellings: Sequence[str], dim: int) -> KernelTuner:
        names = [self.kernels] if isinstance(self.kernels, str) else self.kernels
        types = kernel_types(names, labellings)
        return KernelTuner(types, self.scale, self.jitter, self.base_weight, self.explore)


@dataclass(frozen=True, kw_only=True)
class IBIS(_Sequential):
    """Chopin's iterated batch importance sampling, with one kernel at one scale."""

    sequence: str = "data"
    kernel: str = "rw"
    scale: float | None = None

    def _tuner(self, labellings: Sequence[str], dim: int) -> KernelTuner:
        (kind,) = kernel_types([self.kernel], labellings)
        scale = kind.best_scale(dim) if self.scale is None else self.scale
        ends = "(]" if kind.limit == 1 else "()"
        scale = validate.number("scale", scale, 0, kind.limit, ends)
        return FixedTuner([kind], (scale, scale))
