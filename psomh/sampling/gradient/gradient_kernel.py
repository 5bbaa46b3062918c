"""The warm-up and the blocks that all Metropolis-adjusted gradient samplers share."""

from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np
from scipy.linalg import svdvals

from psomh._core.affine import Affine
from psomh._core.gradient.leapfrog import DualAveraging, Walker
from psomh._core.stream import Stream
from psomh._core.target import Target
from psomh._typing import Floats, Values
from psomh.posterior import Posterior
from psomh.results.sampler_report import SamplerReport
from psomh.runtime import validate
from psomh.runtime.driver import DrawBlock
from psomh.runtime.errors import NotApplicableError
from psomh.sampling.adaptation import metric
from psomh.sampling.initial_points import Init, Start, find_start
from psomh.sampling.sampler import Job, Kernel, Sampler

_MOST_REFITTED = 100
"""Up to this many coordinates, warm-up learns correlations as well as scales."""
_WINDOW_NUMBERS = 1 << 21
# Loose dual averaging finds the step fast, but its swings leave the average too small.
_LOOSE, _STIFF = 0.05, 0.25


@dataclass(frozen=True)
class WarmupWindow:
    """Part of warm-up. It always tunes the step, and then the metric if it `refits`."""

    iterations: int
    stiffness: float = _LOOSE
    refits: bool = False


@dataclass
class GradientState:
    """The walker moves in z, where the point is centre + root @ z; with no root, z is the point."""

    walker: Walker
    root: Floats | None
    rate: float
    plan: list[WarmupWindow] = field(default_factory=list)


@dataclass(frozen=True, kw_only=True)
class GradientSampler(Sampler):
    """`step_size` is in standard deviations of the metric. Giving it fixes the metric too."""

    target_rate: float = 0.8
    step_size: float | None = None
    init: Init = None

    _stats: ClassVar[tuple[str, ...]] = ("accepted", "steps", "energy")

    def __post_init__(self) -> None:
        validate.number("target_rate", self.target_rate, 0, 1)
        if self.step_size is not None:
            validate.number("step_size", self.step_size, 0)

    def _walker(self, target: Target, point: Floats, scale: Floats, step: float) -> Walker:
        raise NotImplementedError

    def _kernel(self, start: Start, warmup: int) -> "GradientKernel":
        return GradientKernel(self, start, warmup)

    def prepare(self, job: Job) -> "GradientKernel":
        posterior = job.posterior.without_funnels()
        refuse_discrete(posterior)
        start = find_start(job, self.init, posterior)
        default = 200 if posterior.whitened else 1000 if start.dense_root is None else 400
        return self._kernel(start, job.warmup_or(default))


def refuse_discrete(posterior: Posterior) -> None:
    if posterior.discrete:
        name = posterior.names[min(posterior.discrete)]
        raise NotApplicableError(f"this follows the gradient, and the discrete {name} has none")


def _correlated(start: Start) -> bool:
    """Whether the Laplace approximation is worth two matrix products in every step."""
    root = start.dense_root
    return root is not None and bool(np.linalg.cond(root / start.sds[:, None]) > 1.5)


def _solve(root: Floats, x: Floats) -> Floats:
    return np.linalg.solve(root, x).astype(np.float64, copy=False)


class GradientKernel(Kernel[GradientState]):
    def __init__(self, settings: GradientSampler, start: Start, warmup: int) -> None:
        self.settings, self.guess, self.warmup = settings, start, warmup
        self.posterior, self.dim = start.posterior, len(start.centre)
        self.block = max(16, min(256, _WINDOW_NUMBERS // self.dim))
        self.root = root = start.dense_root if _correlated(start) else None
        self.target = start.target if root is None else Affine(start.target, start.centre, root)

    @np.errstate(all="ignore")
    def start(self, chain: int, stream: Stream) -> GradientState:
        guess, settings = self.guess, self.settings
        point, scale = guess.point(chain, stream.generator), guess.sds
        if not np.isfinite(slope := guess.target.gradient(point)[1]).all():
            name = self.posterior.names[int(np.argmin(np.isfinite(slope)))]
            raise NotApplicableError(f"the gradient for {name} is not finite where a chain starts")
        if self.root is not None:
            point, scale = _solve(self.root, point - guess.centre), np.ones(self.dim)
        walker = settings._walker(self.target, point, scale, settings.step_size or self.dim**-0.25)
        if settings.step_size is None:
            walker.find_step(stream)
        return GradientState(walker, self.root, settings.target_rate, self._plan())

    def _plan(self) -> list[WarmupWindow]:
        """The way in, windows for the metric, and then the step alone: coarsely, then finely."""
        tenth = self.warmup // 10
        windows = metric.windows(6 * tenth)
        fine = self.warmup - 2 * tenth - sum(windows)
        plan = [
            WarmupWindow(tenth),
            *(WarmupWindow(length, refits=True) for length in windows),
            WarmupWindow(tenth),
            WarmupWindow(fine, _STIFF),
        ]
        return [stretch for stretch in plan if stretch.iterations]

    @np.errstate(all="ignore")
    def warm(self, state: GradientState, stream: Stream) -> int:
        if not state.plan:
            return 0
        stretch = state.plan.pop(0)
        if self.settings.step_size is None:
            self._tune(state, stretch, stream)
        else:
            state.walker.run(stretch.iterations, stream)
        return stretch.iterations

    def _tune(self, state: GradientState, stretch: WarmupWindow, stream: Stream) -> Values:
        """Run a stretch, and return the statistics of as much of its end as memory allows."""
        tuner = DualAveraging(state.walker.step, state.rate, stretch.stiffness)
        most, left = max(50, _WINDOW_NUMBERS // self.dim), stretch.iterations
        while left:
            count = left % most or most
            points, stats, gradients = state.walker.run(count, stream, tuner)
            left -= count
        if stretch.refits:
            self._refit(state, points, gradients, stream)
        return stats

    def _refit(
        self, state: GradientState, points: Floats, gradients: Floats, stream: Stream
    ) -> None:
        walker, guess = state.walker, self.guess
        if self.posterior.whitened or self.dim > min(_MOST_REFITTED, len(points) / 2):
            old = walker.scale
            walker.scale = metric.diagonal_scale(points, gradients, old)
            change = walker.scale / old
        else:
            root = metric.dense_root(points, gradients, walker.scale)
            change = svdvals(root / walker.scale[:, None], check_finite=False)
            point = _solve(root, walker.point - (guess.centre if state.root is None else 0))
            root = root if state.root is None else state.root @ root
            moved = walker.moved(Affine(guess.target, guess.centre, root), point, 1.0)
            if np.isfinite(moved.target.log_density(point)):  # rounding can cross a boundary
                state.walker, state.root = moved, root
        if np.abs(np.log(change)).max() > 1:
            state.walker.find_step(stream)

    @np.errstate(all="ignore")
    def advance(
        self, state: GradientState, count: int, stream: Stream, proposals: object
    ) -> DrawBlock:
        points, stats, _ = state.walker.run(count, stream)
        if state.root is not None:
            points = self.guess.centre + points @ state.root.T
        return DrawBlock(points, {name: stats[name] for name in self.settings._stats})

    def report(self, states: list[GradientState], stats: Values) -> SamplerReport:
        report = super().report(states, stats)
        report.stats["step_size"] = np.array([state.walker.step for state in states])
        report.stats["mean_steps"] = float(stats["steps"].mean())
        return report
