"""Independent runs of particles, as the driver sees them."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from psomh._core.smc.label_ordering import Ordering
from psomh._core.stream import Stream
from psomh._typing import Floats, Values
from psomh.results.sampler_report import SamplerReport
from psomh.runtime.driver import DrawBlock
from psomh.runtime.errors import NotApplicableError
from psomh.sampling.adaptation.smc_kernel_tuning import KernelTuner, Pairs
from psomh.sampling.sampler import Job, Kernel
from psomh.sampling.smc.bridge import bridge_particles
from psomh.sampling.smc.particle_population import ParticlePopulation, Rules, RunHistory
from psomh.sampling.smc.preconditioner import CrossFit
from psomh.sampling.smc.sequences import TargetSequence, sequel
from psomh.sampling.smc.smc_report import report_runs

_PROGRESS_PER_PARTICLE = 20
"""The steps to the posterior are nearly all of the work, so they get most of the progress bar."""


class Particles(Kernel[ParticlePopulation]):
    """Warm-up is the way to the posterior, and the one block of draws is the last population."""

    extendable = False

    def __init__(
        self, job: Job, sequence: TargetSequence, tuner: KernelTuner, rules: Rules
    ) -> None:
        self.job, self.sequence, self.tuner, self.rules = job, sequence, tuner, rules
        self.posterior = sequence.posterior
        self.block = job.draws
        self.warmup = _PROGRESS_PER_PARTICLE * job.draws

    def start(self, chain: int, stream: Stream) -> ParticlePopulation:
        points = self.sequence.draw(self.block, stream)
        return self._populate(
            points, self.tuner.first(self.block, stream.generator), RunHistory(), stream
        )

    def _populate(
        self, points: Floats, pairs: Pairs, record: RunHistory, stream: Stream
    ) -> ParticlePopulation:
        points = np.array(points, dtype=np.float64, order="C")
        usable = points[np.isfinite(points).all(axis=1)]
        if not len(usable):
            raise ValueError("every first particle is NaN or infinite: check the prior's sampler")
        labellings = [*self.posterior.orderings.values()] or [Ordering(points.shape[1])]
        used = {kind.ordering for kind in self.tuner.types}
        first = {key: self.sequence.frame(labellings[key], usable) for key in used}
        frames = CrossFit(first, len(points))
        return ParticlePopulation(
            self.sequence, self.tuner, self.rules, points, frames, pairs, record, stream
        )

    def warm(self, state: ParticlePopulation, stream: Stream) -> int:
        if state.finished:
            return 0
        before = state.index + state.temperature
        state.step(stream)
        if state.finished:
            state.bridge = bridge_particles(state, stream)
        done = (state.index + state.temperature - before) / self.sequence.length
        return max(round(done * self.warmup), 1)

    def advance(
        self, state: ParticlePopulation, count: int, stream: Stream, proposals: None
    ) -> DrawBlock:
        if state.handed_out:
            raise NotApplicableError("particles cannot be thinned: lower draws instead of thin")
        state.handed_out = True
        # Relatives lie side by side. Shuffled, any slice of the draws is a fair sample.
        order = stream.generator.permutation(count)
        return DrawBlock(state.points[order], {"accepted": state.last_move.accepted[order]})

    def report(self, states: list[ParticlePopulation], stats: Values) -> SamplerReport:
        rng = self.job.seeds.child("report").generator()
        return report_runs(states, rng, keep_proposals=bool(self.posterior.orderings))

    def updated(self, job: Job, states: list[ParticlePopulation]) -> "Particles":
        values = self.posterior.record(states[0].points[:2], job.seeds.child("probe").generator())
        sequence = sequel(self.job, job, self.sequence.batch, values)
        return _Resumed(job, sequence, self, states)


class _Resumed(Particles):
    """Starts from the particles of an earlier fit, which it leaves as they are."""

    def __init__(
        self,
        job: Job,
        sequence: TargetSequence,
        old: Particles,
        states: Sequence[ParticlePopulation],
    ) -> None:
        super().__init__(job, sequence, old.tuner, old.rules)
        rng = job.seeds.child("carry").generator()
        self._carried = [
            (self.posterior.locate(old.posterior.record(s.points, rng), rng), s.pairs, s.record)
            for s in states
        ]

    def start(self, chain: int, stream: Stream) -> ParticlePopulation:
        points, pairs, old = self._carried[chain]
        record = replace(old, generations=[*old.generations], history=[*old.history])
        return self._populate(points, pairs, record, stream)
