"""Warm-up for the moves that follow a gradient: their step size, metric and target rate."""

import math
from dataclasses import dataclass, replace

import numpy as np

from psomh._core.gradient.nuts_tree import Nuts
from psomh._core.gradient.trajectories import DualAveraging, TrajectoryMove
from psomh._core.moves.chain import Chain, ChainSegment
from psomh._core.stream import Stream
from psomh._core.target import Target
from psomh._typing import Floats, Values
from psomh.runtime.driver import DrawBlock
from psomh.sampling.adaptation import metric
from psomh.sampling.adaptation.axes import Axes, LowRankAxes
from psomh.sampling.adaptation.low_rank import fewest_steps
from psomh.sampling.adaptation.metric_learner import MetricLearner
from psomh.sampling.adaptation.tuned_chain import TunedChain

MOST_NUMBERS, _LEAST_KEPT = 1 << 21, 50
"""A chain holds at most 16 MB of points at once, unless that is too few to learn a metric from."""
_LOOSE, _STIFF = 0.05, 0.25
"""Loose dual averaging finds the step fast, but its swings leave the average too small."""
_FIRM, _SETTLED_WINDOW = 0.15, 30
"""From windows of this length on, the metric changes little, and swings only waste short steps."""
_CAUTIOUS_RATES, _CAUTIOUS_CUT = (0.9, 0.95, 0.99), 0.7
"""Higher target rates give shorter steps, so tuning for each starts from a step that is cut."""
_FIRST_NUTS_WINDOW, _NUTS_GROWTH = 10, 1.5
"""Each early refit shortens the trajectories several times over, so they come often."""
_WARNING_ERROR = 15
"""An energy error that a normal posterior never gives. A longer run would meet a divergence."""
_COUNTED, _MANY_MOVES, _SHORTER, _LONGER = 10, 8, 0.8, 1.2
"""The rule that defines adaptive HMC: the step changes if none, or many, of ten paths move."""
_REFRACTIVE_STEP = 0.6
"""In standard deviations. It suits a normal of any dimension."""
_STUCK_RATE, _STUCK_CUT, _SLOW_CUT, _RECOVERY = 0.02, 0.2, 0.7, 2
"""Refraction has only a few windows in which to find its step, so the changes are large."""


def chain_at(target: Target, point: Floats) -> Chain:
    points = np.array([point])
    return Chain(target, points, target.log_density(points))


@dataclass(frozen=True)
class WarmupWindow:
    """Part of warm-up. It always tunes the step, and then the metric if it `refits`."""

    iterations: int
    stiffness: float = _LOOSE
    refits: bool = False
    spare_depth: int | None = None
    """For NUTS, a cap on the doublings beyond those that a perfect metric would need."""


@dataclass(kw_only=True)
class WindowAdaptation(TunedChain):
    """Tunes the step by dual averaging, and the metric in windows that double in length.

    The metric is the move's `scale` on the chain's `axes`.
    """

    move: TrajectoryMove
    """The move for warm-up. It shares its scale and step with the one that makes the draws."""
    target: Target
    axes: Axes
    learner: MetricLearner
    target_rate: float
    fixed_step: bool
    """Whether the user chose the step, so that nothing is tuned."""

    def __post_init__(self) -> None:
        self.windows = [window for window in self.plan() if window.iterations]

    def plan(self) -> list[WarmupWindow]:
        """A tenth to leave the start, six tenths for the metric, and the rest for the step."""
        tenth = self.warmup // 10
        lengths = metric.windows(6 * tenth)
        return [
            WarmupWindow(tenth),
            *(WarmupWindow(length, refits=True) for length in lengths),
            WarmupWindow(tenth),
            WarmupWindow(self.warmup - 2 * tenth - sum(lengths), _STIFF),
        ]

    def warm(self, stream: Stream) -> int:
        if not self.windows:
            return 0
        window = self.windows.pop(0)
        if self.fixed_step:
            self.chain.run(self.move, window.iterations, 1, stream)
        else:
            self.tune(window, stream)
        return window.iterations

    def tune(self, window: WarmupWindow, stream: Stream) -> ChainSegment:
        """Run a window, and return as much of its end as memory allows."""
        averaging = DualAveraging(self.move, self.target_rate, window.stiffness)
        most, left = max(_LEAST_KEPT, MOST_NUMBERS // self.target.dim), window.iterations
        while left:
            count = left % most or most
            segment = self.chain.run(averaging, count, 1, stream)
            self.move.step_size[0] = math.exp(averaging.mean_log_step)
            left -= count
        if window.refits:
            axes, scale = self.axes, self.move.scale.copy()
            self._refit(segment)
            if self.axes is not axes or np.abs(np.log(self.move.scale / scale)).max() > 1:
                self.move.find_step(self.chain, stream)  # the old step means little now
        return segment

    def _refit(self, segment: ChainSegment) -> None:
        """Learn the metric, and move the chain to its axes."""
        z, slopes = segment.points[0], segment.stats["gradient"]
        axes, scale = self.learner.refit(
            self.axes, self.move.scale, z, slopes, segment.stats["steps"].mean()
        )
        if axes is not self.axes:
            chain = chain_at(axes.target(self.target), axes.from_model(self.axes.to_model(z[-1])))
            if not np.isfinite(chain.values[0]):  # rounding can cross a boundary
                return
            self.chain, self.axes = chain, axes
        self.move.scale[:] = scale

    def draw(self, count: int, stream: Stream) -> DrawBlock:
        block = super().draw(count, stream)
        block.points = self.axes.to_model(block.points)
        return block

    def summary(self) -> Values:
        return {"step_size": np.array(self.move.step_size[0])}


class NutsAdaptation(WindowAdaptation):
    """While the last window comes near to diverging, repeats it with a higher target rate."""

    move: Nuts

    def plan(self) -> list[WarmupWindow]:
        """The metric is learnt from the first draws on, and their trajectories are cut short.

        Under a poor metric they would take thousands of steps, and short ones teach it as well.
        """
        tenth = self.warmup // 10
        lengths = metric.windows(self.warmup - 2 * tenth, _FIRST_NUTS_WINDOW, _NUTS_GROWTH)
        early = (
            WarmupWindow(length, _LOOSE if length < _SETTLED_WINDOW else _FIRM, True, spare)
            for spare, length in enumerate(lengths, 1)
        )
        rest = self.warmup - tenth // 2 - sum(lengths)
        return [*early, WarmupWindow(tenth // 2, _FIRM), WarmupWindow(rest, _STIFF)]

    def tune(self, window: WarmupWindow, stream: Stream) -> ChainSegment:
        self.move.worst_error = 0
        if window.spare_depth is not None:
            needed = math.ceil(math.log2(fewest_steps(self.target.dim)))
            self.move.depth_cap = needed + window.spare_depth
        segment = super().tune(window, stream)
        self.move.depth_cap = self.move.max_depth
        higher = [rate for rate in _CAUTIOUS_RATES if rate > self.target_rate]
        if not self.windows and higher and self.move.worst_error > _WARNING_ERROR:
            self.target_rate = higher[0]
            self.move.step_size[0] *= _CAUTIOUS_CUT
            self.windows.append(window)
        return segment

    def summary(self) -> Values:
        rank = len(self.axes.stretch) if isinstance(self.axes, LowRankAxes) else 0
        found = {"target_rate": self.target_rate, "metric_rank": rank}
        return super().summary() | {name: np.array(each) for name, each in found.items()}


class CountingAdaptation(WindowAdaptation):
    """Tunes the step by counting the iterations that move, and leaves the metric alone."""

    def plan(self) -> list[WarmupWindow]:
        return [WarmupWindow(min(_COUNTED, left)) for left in range(self.warmup, 0, -_COUNTED)]

    def tune(self, window: WarmupWindow, stream: Stream) -> ChainSegment:
        before = self.chain.points.copy()
        segment = self.chain.run(self.move, window.iterations, 1, stream)
        moves = np.diff(segment.points[0], axis=0, prepend=before).any(axis=1).sum()
        self.move.step_size[0] *= _SHORTER if moves == 0 else _LONGER if moves >= _MANY_MOVES else 1
        return segment


class RefractiveAdaptation(WindowAdaptation):
    """Short steps are rejected as well as long ones, so no acceptance rate can steer the step.

    It is held at its usual length, and cut only if few proposals are accepted.
    """

    def tune(self, window: WarmupWindow, stream: Stream) -> ChainSegment:
        step = self.move.step_size[0] = min(self.move.step_size[0], _REFRACTIVE_STEP)
        segment = super().tune(replace(window, stiffness=math.inf), stream)
        rate = segment.shares.mean()
        cut = _STUCK_CUT if rate < _STUCK_RATE else _SLOW_CUT
        change = cut if rate < self.target_rate else _RECOVERY
        self.move.step_size[0] = min(change * step, _REFRACTIVE_STEP) if self.windows else step
        return segment
