"""What the Metropolis-adjusted gradient samplers share: settings, first metric and report."""

from dataclasses import dataclass
from typing import Annotated, ClassVar, TypeAlias

import numpy as np

from psomh._core.gradient.trajectories import TrajectoryMove
from psomh._core.stream import Stream
from psomh._typing import Floats, Values
from psomh.posterior import Posterior
from psomh.results.sampler_report import SamplerReport
from psomh.runtime.errors import NotApplicableError
from psomh.sampling.adaptation.axes import Axes, DenseAxes
from psomh.sampling.adaptation.gradient_warmup import MOST_NUMBERS, WindowAdaptation, chain_at
from psomh.sampling.adaptation.metric_learner import MetricLearner
from psomh.sampling.adaptation.tuned_chain import TunedChain, TunedMove
from psomh.sampling.gradient.step_sizes import StepSize, coordinate_steps, is_by_parameter
from psomh.sampling.initial_points import Init, starting_region
from psomh.sampling.move_kernel import ChainSetup, MoveKernel
from psomh.sampling.sampler import Count, Job, Rate, Sampler, number_in

StepCount: TypeAlias = Annotated[Count, number_in(1, 1e9, "[]")]

LEAST_ENERGIES = 100
"""A chain with fewer draws is too short to judge how its energy mixes."""
_WHITENED_WARMUP, _LAPLACE_WARMUP, _DIAGONAL_WARMUP = 200, 400, 1000
"""The poorer the first metric, the more warm-up has to learn."""
_LEAST_CONDITION = 1.5
"""Correlations with a smaller condition number are not worth two matrix products in each step."""
_SHORTEST_BLOCK = 16
"""Each block starts with an extra gradient, which should be a small part of its cost."""


@dataclass(frozen=True, kw_only=True)
class GradientSampler(Sampler):
    """A `step_size` stops all tuning. One number is in sds of the metric; a dict is the metric."""

    target_rate: Rate = 0.8
    step_size: StepSize | None = None
    init: Init = None

    adaptation: ClassVar[type[WindowAdaptation]] = WindowAdaptation
    diagonal_warmup: ClassVar[int] = _DIAGONAL_WARMUP

    def move(self, scale: Floats, step_size: Floats) -> TrajectoryMove:
        raise NotImplementedError

    def warmup_move(self, move: TrajectoryMove) -> TrajectoryMove:
        return move

    def first_step(self, dim: int) -> Floats:
        """On a normal, steps that shrink as the fourth root of `dim` keep their acceptance rate."""
        if is_by_parameter(self.step_size):
            raise ValueError("within a block, step_size must be one number")
        return np.array([self.step_size or dim**-0.25], dtype=np.float64)

    def review(self, report: SamplerReport, stats: Values) -> None:
        """Add the method's own statistics and problems."""

    def prepare(self, job: Job) -> MoveKernel:
        return MoveKernel(_GradientSetup(self, job))


def refuse_discrete(posterior: Posterior) -> None:
    if posterior.discrete:
        name = posterior.names[min(posterior.discrete)]
        raise NotApplicableError(f"this follows the gradient, and the discrete {name} has none")


class _GradientSetup(ChainSetup):
    overflows = True  # on a path that is too long, which is then rejected

    def __init__(self, sampler: GradientSampler, job: Job) -> None:
        self.sampler, self.posterior = sampler, job.posterior.without_funnels()
        refuse_discrete(self.posterior)
        self.region = region = starting_region(job, sampler.init, self.posterior)
        self.axes, root = Axes(), region.dense_root
        self.steps: Floats | None = None
        if sampler.step_size is not None and is_by_parameter(sampler.step_size):
            self.steps = coordinate_steps(
                sampler.step_size, self.posterior, job.definition.variables, region.sds
            )
        elif root is not None and np.linalg.cond(root / region.sds[:, None]) > _LEAST_CONDITION:
            self.axes = DenseAxes(region.centre, root, np.asarray(np.linalg.inv(root), float))
        self.target = self.axes.target(region.target)
        usual = sampler.diagonal_warmup if root is None else _LAPLACE_WARMUP
        self.warmup = job.warmup_or(_WHITENED_WARMUP if self.posterior.whitened else usual)
        self.block = max(_SHORTEST_BLOCK, min(self.block, MOST_NUMBERS // self.target.dim))

    def new_chain(self, number: int, stream: Stream) -> TunedChain:
        region, sampler = self.region, self.sampler
        point, scale = region.point(number, stream.generator), region.sds.copy()
        if not np.isfinite(slope := region.target.gradient(point)[1]).all():
            name = self.posterior.names[int(np.argmin(np.isfinite(slope)))]
            raise NotApplicableError(f"the gradient for {name} is not finite where a chain starts")
        if isinstance(self.axes, DenseAxes):
            point, scale[:] = self.axes.from_model(point), 1
        chain = chain_at(self.target, point)
        if self.steps is None:
            move = sampler.move(scale, sampler.first_step(len(point)))
        else:
            typical = np.exp(np.log(self.steps / scale).mean(keepdims=True))  # in sds
            move = sampler.move(self.steps / typical, typical)
        if sampler.step_size is None:
            move.find_step(chain, stream)
        correlated = not self.posterior.whitened
        learner = MetricLearner(self.axes, region.sds, self.posterior.gradient_cost, correlated)
        return sampler.adaptation(
            chain, TunedMove(move), self.warmup, move=sampler.warmup_move(move),
            target=region.target, axes=self.axes, learner=learner,
            target_rate=sampler.target_rate, fixed_step=sampler.step_size is not None,
        )  # fmt: skip

    def review(self, report: SamplerReport, chains: list[TunedChain], stats: Values) -> None:
        report.stats["mean_steps"] = float(stats["steps"].mean())
        self.sampler.review(report, stats)
