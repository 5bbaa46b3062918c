"""Stochastic gradient Langevin dynamics: approximate, but each step reads only some rows."""

from dataclasses import dataclass

import numpy as np

from psomh._core.gradient.stochastic_langevin import StochasticLangevin
from psomh._core.stream import Stream
from psomh._typing import Floats, Values
from psomh.results.sampler_report import Problem, SamplerReport
from psomh.runtime import validate
from psomh.runtime.driver import DrawBlock
from psomh.runtime.errors import NotApplicableError
from psomh.sampling.gradient.gradient_kernel import refuse_discrete
from psomh.sampling.initial_points import Init, Start, find_start
from psomh.sampling.sampler import Job, Kernel, Sampler

_STEP = 0.05
_MOST_INFLATION = 0.1


@dataclass(frozen=True, kw_only=True)
class Sgld(Sampler):
    """Takes `steps` steps per draw, each on a random block of `batch_size` rows.

    `step_size` (epsilon) is a variance, in units of the posterior's. `control_variates` subtracts
    each block's gradient at the mode, which removes most of the noise.
    """

    step_size: float | None = None
    steps: int = 40
    batch_size: int | None = None
    control_variates: bool = True
    init: Init = None

    def __post_init__(self) -> None:
        validate.number("steps", validate.integer("steps", self.steps), 1, 1e9, "[]")
        if self.step_size is not None:
            validate.number("step_size", self.step_size, 0)
        if self.batch_size is not None:
            validate.integer("batch_size", self.batch_size)

    def prepare(self, job: Job) -> "SgldKernel":
        refuse_discrete(job.posterior)
        if job.posterior.whitened:
            raise NotApplicableError(
                "this needs a joint mode of effects and scales, which the model does not have"
            )
        return SgldKernel(self, job)


@dataclass
class SgldState:
    point: Floats
    warm: bool = False


class SgldKernel(Kernel[SgldState]):
    @np.errstate(all="ignore")
    def __init__(self, settings: Sgld, job: Job) -> None:
        self.posterior, self.warmup = job.posterior, job.warmup_or(100)
        prior, rows = self.posterior.prior(), job.definition.row_count()
        count = -(-rows // (settings.batch_size or max(32, rows // 100)))
        edges = np.linspace(0, rows, count + 1).astype(int).tolist()
        self.batches = [self.posterior.likelihood(slice(*edges[k : k + 2])) for k in range(count)]
        self.guess: Start = find_start(job, settings.init)
        slopes = self._slopes(self.guess.centre)
        self.corrections = (slopes.mean(axis=0) - slopes) * bool(settings.control_variates)
        noise = self._noise(self.guess.point(0, job.seeds.child("noise").generator()))
        self.step = settings.step_size or _STEP / (1 + noise)
        self.dynamics = StochasticLangevin(
            prior, self.batches, self.corrections, self.guess.root, self.step, settings.steps
        )

    def _slopes(self, point: Floats) -> Floats:
        """Each batch's estimate of the likelihood's gradient."""
        return len(self.batches) * np.array([batch.gradient(point)[1] for batch in self.batches])

    def _noise(self, point: Floats) -> float:
        """The largest variance of the estimate along an axis of the metric."""
        variances = ((self._slopes(point) + self.corrections) @ self.guess.root).var(axis=0)
        return float(np.nan_to_num(variances).max())

    def start(self, chain: int, stream: Stream) -> SgldState:
        return SgldState(self.guess.point(chain, stream.generator))

    def warm(self, state: SgldState, stream: Stream) -> int:
        if state.warm or not self.warmup:
            return 0
        self.advance(state, self.warmup, stream, None)
        state.warm = True
        return self.warmup

    @np.errstate(all="ignore")
    def advance(self, state: SgldState, count: int, stream: Stream, proposals: object) -> DrawBlock:
        points, shares = self.dynamics.run(state.point, count, stream)
        state.point = points[-1]
        return DrawBlock(points, {"accepted": shares})

    @np.errstate(all="ignore")
    def report(self, states: list[SgldState], stats: Values) -> SamplerReport:
        report = super().report(states, stats)
        # On a standard normal, the variance is too large by about step (1 + noise) / 4.
        noise = np.mean([self._noise(state.point) for state in states])
        inflation = float(self.step * (1 + noise) / 4)
        report.stats.update(approximate=True, step_size=self.step, variance_inflation=inflation)
        if inflation > _MOST_INFLATION:
            message = f"The steps inflate variances by about {inflation:.0%}: lower step_size."
            report.problems.append(Problem("approximate", message))
        if report.acceptance_rate < 0.99:
            message = (
                f"{1 - report.acceptance_rate:.0%} of steps left the support: lower step_size."
            )
            report.problems.append(Problem("approximate", message))
        return report
