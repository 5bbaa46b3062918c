"""The methods "asmc" and "ibis": their settings, and their runs as the driver sees them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from psomh._core.stream import Stream
from psomh._typing import Floats, Values
from psomh.results.sampler_report import SamplerReport
from psomh.runtime import validate
from psomh.runtime.driver import DrawBlock
from psomh.runtime.errors import NotApplicableError
from psomh.sampling.adaptation.smc_kernel_tuning import FixedTuner, KernelTuner, kernel_types
from psomh.sampling.sampler import Job, Kernel, Sampler
from psomh.sampling.smc.particle_population import ParticlePopulation, RunHistory, SMCSettings
from psomh.sampling.smc.smc_report import report_runs
from psomh.sampling.smc.target_sequences import TargetSequence, choose_sequence, update_sequence

_PROGRESS_PER_PARTICLE = 20  # the steps are nearly all of the work, so they get most of the bar


class ParticleRuns(Kernel[ParticlePopulation]):
    """Each chain is an independent run. Its warm-up is the steps to the posterior, and its one
    block of draws is the last particles. It starts from its `earlier` run, if any, and leaves that
    run as it is.
    """

    extendable = False

    def __init__(
        self, job: Job, sequence: TargetSequence, tuner: KernelTuner, settings: SMCSettings,
        earlier: Sequence[ParticlePopulation] = (),
    ) -> None:  # fmt: skip
        self.job, self.sequence, self.tuner, self.settings = job, sequence, tuner, settings
        self.posterior = sequence.posterior
        self.block, self.warmup = job.draws, _PROGRESS_PER_PARTICLE * job.draws
        rng = job.seeds.child("carry").generator()

        def relocated(run: ParticlePopulation) -> Floats:
            return self.posterior.locate(run.sequence.posterior.record(run.points, rng), rng)

        self._carried = [(relocated(run), run.assignment, run.history) for run in earlier]

    def start(self, chain: int, stream: Stream) -> ParticlePopulation:
        if self._carried:
            points, assignment, old = self._carried[chain]
            history = replace(old, ancestry=[*old.ancestry], steps=[*old.steps])
        else:
            points, history = self.sequence.draw(self.block, stream), RunHistory()
            assignment = self.tuner.first(self.block, stream.generator)
        return ParticlePopulation(
            self.sequence, self.tuner, self.settings, points, assignment, history, stream
        )

    def warm(self, state: ParticlePopulation, stream: Stream) -> int:
        if state.finished:
            return 0
        before = state.stage_index + state.temperature
        state.step(stream)
        done = (state.stage_index + state.temperature - before) / self.sequence.length
        return max(round(done * self.warmup), 1)

    def advance(
        self, state: ParticlePopulation, count: int, stream: Stream, proposals: None
    ) -> DrawBlock:
        if state.returned_as_draws:
            raise NotApplicableError("particles cannot be thinned: lower draws instead of thin")
        state.returned_as_draws = True
        # Relatives lie side by side. Shuffled, any slice of the draws is a fair sample.
        order = stream.generator.permutation(count)
        return DrawBlock(state.points[order], {"accepted": state.last_move.accepted[order]})

    def report(self, states: list[ParticlePopulation], stats: Values) -> SamplerReport:
        return report_runs(states, self.job.seeds.child("report").generator())

    def updated(self, job: Job, states: list[ParticlePopulation]) -> "ParticleRuns":
        values = self.posterior.record(states[0].points[:2], job.seeds.child("probe").generator())
        sequence = update_sequence(self.job, job, self.sequence.batch, values)
        return ParticleRuns(job, sequence, self.tuner, self.settings, states)


class _SMCSampler(SMCSettings, Sampler):
    def _tuner(self, orderings: Sequence[str], dim: int) -> KernelTuner:
        raise NotImplementedError

    def prepare(self, job: Job) -> ParticleRuns:
        if job.posterior.discrete:
            raise NotApplicableError("the moves of SMC need every parameter to be continuous")
        validate.integer("draws, the number of particles,", job.draws, minimum=2)
        sequence = choose_sequence(self.sequence, self.batch, job)
        tuner = self._tuner(list(sequence.posterior.orderings), sequence.posterior.target.dim)
        return ParticleRuns(job, sequence, tuner, self)


@dataclass(frozen=True, kw_only=True)
class AdaptiveSMC(_SMCSampler):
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

    def _tuner(self, orderings: Sequence[str], dim: int) -> KernelTuner:
        names = [self.kernels] if isinstance(self.kernels, str) else self.kernels
        types = kernel_types(names, orderings)
        return KernelTuner(types, self.scale, self.jitter, self.base_weight, self.explore)


@dataclass(frozen=True, kw_only=True)
class IBIS(_SMCSampler):
    """Chopin's iterated batch importance sampling, with one kernel at one scale."""

    sequence: str = "data"
    kernel: str = "rw"
    scale: float | None = None

    def _tuner(self, orderings: Sequence[str], dim: int) -> KernelTuner:
        (kind,) = kernel_types([self.kernel], orderings)
        scale = kind.best_scale(dim) if self.scale is None else self.scale
        ends = "(]" if kind.largest_scale == 1 else "()"
        scale = validate.number("scale", scale, 0, kind.largest_scale, ends)
        return FixedTuner([kind], (scale, scale))
