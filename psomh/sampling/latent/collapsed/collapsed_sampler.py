"""The method "collapsed": a sweep over the terms, each with its own scales."""

import math
from dataclasses import dataclass

import numpy as np

from psomh._core.stream import Stream
from psomh._typing import Floats, Values
from psomh.latent.latent_posterior import LatentPosterior
from psomh.latent.shrunk_posterior import ShrunkPosterior, SweptPosterior
from psomh.latent.stand_in import StandIn
from psomh.results.sampler_report import SamplerReport
from psomh.runtime.driver import DrawBlock
from psomh.runtime.errors import NotApplicableError
from psomh.sampling.latent.nested import latent_posterior
from psomh.sampling.sampler import Job, Kernel, Sampler, block_size

_WARMUP = 15
"""Draws. A chain starts from a point of the pilot, and forgets it in five autocorrelation times."""
_SHORTEST_BLOCK = 16
"""Sweeps. A block begins with a pass over the rows and fresh memory, which should not count."""


@dataclass
class _State:
    point: Floats
    warmup: int


class CollapsedKernel(Kernel[_State]):
    """See docs/methods.md. A pilot fixes the sweep, and the number of `sweeps` for each draw.

    The pilot is cut short if the autocorrelation `time` is clearly over `longest`.
    """

    def __init__(
        self, posterior: LatentPosterior | SweptPosterior, job: Job, longest: float = math.inf
    ) -> None:
        # These need scipy.sparse, which the default method should not import for every model.
        from psomh.sampling.latent.collapsed.pilot import run_pilot
        from psomh.sampling.latent.collapsed.working_model import WorkingModel

        fit = (
            posterior.stand_in
            if isinstance(posterior, ShrunkPosterior | SweptPosterior)
            else posterior
        )
        if (data := fit.data.in_memory()) is None:
            raise NotApplicableError(
                "'collapsed' needs the rows in memory, and they are partitioned"
            )
        if not (posterior.layout.sparse or isinstance(fit, StandIn)) or not data.pooled_rows:
            raise NotApplicableError("'collapsed' needs a grouped term and some rows; use 'nested'")
        posterior.layout.require_sweepable("'collapsed'")
        swept = fit.without_shrunk.in_memory() if isinstance(fit, StandIn) else data
        assert swept is not None
        model = WorkingModel(swept, posterior.layout)
        stream = job.seeds.child("pilot", "collapsed").stream()
        try:
            pilot = run_pilot(model, data.layout, fit.quadratic, stream, longest)
        except np.linalg.LinAlgError:
            raise NotApplicableError(
                "'collapsed' found the effects' precision singular to rounding; use 'nuts'"
            ) from None
        self.posterior, self.coordinates = posterior, model.coordinates(posterior.layout)
        self.sweep, self.sweeps, self.starts = pilot.plan.sweep, pilot.sweeps, pilot.starts
        self.time = pilot.time
        self.rate_columns, self.warmup = pilot.plan.rate_columns, job.warmup_or(_WARMUP)
        cost = self.sweeps * len(pilot.plan.updates) * data.cost
        self.block = max(block_size(cost, model.width), int(_SHORTEST_BLOCK / self.sweeps))

    def start(self, chain: int, stream: Stream) -> _State:
        return _State(self.starts[chain % len(self.starts)].copy(), self.warmup)

    def warm(self, state: _State, stream: Stream) -> int:
        count = min(state.warmup, self.block)
        self.sweep.run(state.point, count, self.sweeps, stream)
        state.warmup -= count
        return count

    def advance(self, state: _State, count: int, stream: Stream, proposals: None) -> DrawBlock:
        run = self.sweep.run(state.point, count, self.sweeps, stream)
        accepted = run.statistics[:, self.rate_columns].mean(axis=1)
        return DrawBlock(self.coordinates.to_layout(run.points), {"accepted": accepted})

    def report(self, states: list[_State], stats: Values) -> SamplerReport:
        report = super().report(states, stats)
        report.stats["sweeps_per_iteration"] = self.sweeps
        return report


@dataclass(frozen=True)
class CollapsedSampler(Sampler):
    """For large crossed or structured terms, where a factorisation for each draw costs too much."""

    def prepare(self, job: Job) -> CollapsedKernel:
        if isinstance(job.posterior, SweptPosterior):
            return CollapsedKernel(job.posterior, job)
        return CollapsedKernel(latent_posterior(job, "collapsed"), job)
