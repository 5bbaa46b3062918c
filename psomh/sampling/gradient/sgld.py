"""Stochastic gradient Langevin dynamics: approximate, but each step reads only some rows."""

from dataclasses import dataclass
from typing import Annotated

import numpy as np

from psomh._core.gradient.stochastic_langevin import StochasticLangevin
from psomh._core.stream import Stream
from psomh._typing import Floats, Values
from psomh.results.sampler_report import Problem, SamplerReport
from psomh.runtime.errors import NotApplicableError
from psomh.sampling.adaptation.gradient_warmup import chain_at
from psomh.sampling.adaptation.tuned_chain import TunedChain, TunedMove, TuningRule
from psomh.sampling.gradient.gradient_sampler import StepCount, refuse_discrete
from psomh.sampling.initial_points import Init, starting_region
from psomh.sampling.move_kernel import ChainSetup, MoveKernel
from psomh.sampling.sampler import Count, Job, Sampler, Scale, number_in

_STEP, _WARMUP = 0.05, 100
"""This step inflates variances by about 1%. Draws are then many steps apart, so few are spent."""
_BATCHES, _LEAST_BATCH = 100, 32
"""A step reads a hundredth of the rows, but not so few that the call costs more than they do."""
_MOST_INFLATION, _LEAST_INSIDE = 0.1, 0.99
"""Beyond these, the bias from long steps or from the support's edge is too large to ignore."""


@dataclass(frozen=True, kw_only=True)
class Sgld(Sampler):
    """Takes `steps` steps per draw, each on a random block of `batch_size` rows.

    `step_size` (epsilon) is a variance, in units of the posterior's. `control_variates` subtracts
    each block's gradient at the mode, which removes most of the noise. After warm-up the step
    decreases as the power `decay` (gamma) of the number of steps.
    """

    step_size: Scale | None = None
    decay: Annotated[float, number_in(0, 1, "[]")] = 0
    steps: StepCount = 40
    batch_size: Count | None = None
    control_variates: bool = True
    init: Init = None

    def prepare(self, job: Job) -> MoveKernel:
        refuse_discrete(job.posterior)
        if job.posterior.whitened:
            raise NotApplicableError(
                "this needs a joint mode of effects and scales, which the model does not have"
            )
        return MoveKernel(_SgldSetup(self, job))


@dataclass
class _VarianceInflation(TuningRule):
    """The share by which a chain's steps inflate variances, from its sums of squared `drifts`.

    A true diffusion has no variance in its drift. In a step, that variance adds to the noise's,
    which is its size, and the draws spread in proportion. Every step counts, since a few rare rows
    can give kicks that are seldom felt but cause nearly all of the bias.
    """

    drifts: Floats
    counted: Floats
    root: Floats

    def summary(self) -> Values:
        """Along each axis of the metric, and then in each coordinate."""
        with np.errstate(all="ignore"):
            excess = self.drifts / (self.counted[0] or 1)
            marginal = np.vecdot(self.root @ excess, self.root) / np.vecdot(self.root, self.root)
        inflation = np.concatenate([excess.diagonal(), marginal])
        return {"variance_inflation": inflation, "last_step_size": np.array(self.counted[2])}


class _SgldSetup(ChainSetup):
    overflows = True

    @np.errstate(all="ignore")
    def __init__(self, settings: Sgld, job: Job) -> None:
        self.posterior, self.warmup = job.posterior, job.warmup_or(_WARMUP)
        self.prior, rows = self.posterior.prior(), job.definition.row_count()
        count = -(-rows // (settings.batch_size or max(_LEAST_BATCH, rows // _BATCHES)))
        edges = np.linspace(0, rows, count + 1).astype(int).tolist()
        self.batches = [self.posterior.likelihood(slice(*edges[k : k + 2])) for k in range(count)]
        self.region = region = starting_region(job, settings.init)
        self.root = np.diag(region.sds) if region.dense_root is None else region.dense_root
        slopes = self._slopes(region.centre)
        self.corrections = (slopes.mean(axis=0) - slopes) * bool(settings.control_variates)
        noise = self._noise(region.point(0, job.seeds.child("noise").generator()))
        self.step, self.steps = settings.step_size or _STEP / (1 + noise), settings.steps
        self.decay = settings.decay

    def _slopes(self, point: Floats) -> Floats:
        """Each batch's estimate of the likelihood's gradient."""
        return len(self.batches) * np.array([batch.gradient(point)[1] for batch in self.batches])

    def _noise(self, point: Floats) -> float:
        """The largest variance of the estimate along an axis of the metric."""
        variances = ((self._slopes(point) + self.corrections) @ self.root).var(axis=0)
        return float(np.nan_to_num(variances).max())

    def new_chain(self, number: int, stream: Stream) -> TunedChain:
        chain = chain_at(self.region.target, self.region.point(number, stream.generator))
        drifts, counted = np.zeros(self.root.shape), np.zeros(3)
        move = StochasticLangevin(
            self.prior, self.batches, self.corrections, self.root, self.step, self.decay,
            self.steps, drifts, counted,
        )  # fmt: skip
        inflation = _VarianceInflation(drifts, counted, self.root)
        return TunedChain(chain, TunedMove(move, [inflation]), self.warmup, batch=self.warmup)

    def review(self, report: SamplerReport, chains: list[TunedChain], stats: Values) -> None:
        means = report.stats["variance_inflation"].mean(axis=0)
        inflation = float(np.where(np.isnan(means), np.inf, means).max())  # NaN is from overflow
        report.stats.update(approximate=True, step_size=self.step, variance_inflation=inflation)
        report.stats["last_step_size"] = float(report.stats["last_step_size"].max())
        if inflation > _MOST_INFLATION:
            amount = f"about {inflation:.0%}" if inflation < 1 else "100% or more"
            message = f"The steps inflate variances by {amount}: lower step_size."
            report.problems.append(Problem("approximate", message))
        if report.acceptance_rate < _LEAST_INSIDE:
            message = (
                f"{1 - report.acceptance_rate:.0%} of steps left the support: lower step_size."
            )
            report.problems.append(Problem("approximate", message))
