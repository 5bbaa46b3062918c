"""Warm-up for the moves that follow a gradient: their step size, metric and target rate."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import svdvals

from psomh._core.affine import Affine
from psomh._core.gradient.nuts_tree import Nuts
from psomh._core.gradient.trajectories import DualAveraging, TrajectoryMove
from psomh._core.moves.chain import Chain, ChainSegment
from psomh._core.stream import Stream
from psomh._core.target import Target
from psomh._typing import Floats, Values
from psomh.runtime.driver import DrawBlock
from psomh.sampling.adaptation import metric
from psomh.sampling.adaptation.tuned_chain import TunedChain

MOST_NUMBERS, _LEAST_KEPT = 1 << 21, 50
"""A chain holds at most 16 MB of points at once, unless that is too few to learn a metric from."""
_MOST_CORRELATED = 100
"""With more coordinates than this, a window is too short to learn their correlations."""
_LOOSE, _STIFF = 0.05, 0.25
"""Loose dual averaging finds the step fast, but its swings leave the average too small."""
_CAUTIOUS_RATES, _CAUTIOUS_CUT = (0.9, 0.95, 0.99), 0.7
"""Higher target rates give shorter steps, so tuning for each starts from a step that is cut."""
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


@dataclass(kw_only=True)
class WindowAdaptation(TunedChain):
    """Tunes the step by dual averaging, and the metric in windows that double in length.

    The metric is the move's `scale`, after a dense `root` if there is one. The chain then moves
    in z, where the point of `target` is centre + root @ z.
    """

    move: TrajectoryMove
    """The move for warm-up. It shares its scale and step with the one that makes the draws."""
    target: Target
    centre: Floats
    root: Floats | None
    target_rate: float
    fixed_step: bool
    """Whether the user chose the step, so that nothing is tuned."""
    learns_correlations: bool

    def __post_init__(self) -> None:
        self.windows = [window for window in self.plan() if window.iterations]
        self.first_root = self.root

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
            change = self._refit(segment.points[0], segment.stats["gradient"])
            if np.abs(np.log(change)).max() > 1:  # the old step means little in the new metric
                self.move.find_step(self.chain, stream)
        return segment

    def _refit(self, points: Floats, gradients: Floats) -> Floats:
        """Learn the metric, and return the factors by which its axes have changed."""
        old = self.move.scale.copy()
        if len(old) > _MOST_CORRELATED and self._switch_axes(points, gradients):
            return np.array([math.inf])
        if not self.learns_correlations or len(old) > min(_MOST_CORRELATED, len(points) / 2):
            self.move.scale[:] = metric.diagonal_scale(points, gradients, old)
            return self.move.scale / old
        update = metric.dense_root(points, gradients, old)
        z = np.linalg.solve(update, points[-1] - (self.centre if self.root is None else 0))
        root = update if self.root is None else self.root @ update
        chain = chain_at(Affine(self.target, self.centre, root), z)
        if np.isfinite(chain.values[0]):  # rounding can cross a boundary
            self.chain, self.root, self.move.scale[:] = chain, root, 1
        return svdvals(update / old[:, None], check_finite=False)

    def _switch_axes(self, points: Floats, gradients: Floats) -> bool:
        """Drop the first root, or take it up again, if a diagonal metric then fits better.

        A root that is too large to learn again may still be wrong, as the Laplace approximation
        of a hierarchical model is. No scaling of its axes would undo that.
        """
        if (first := self.first_root) is None:
            return False
        root = first if self.root is None else None
        if root is None:
            moved = self.centre + points @ first.T
            slopes = np.linalg.solve(first.T, gradients.T).T.astype(np.float64)
        else:
            moved = np.linalg.solve(first, (points - self.centre).T).T.astype(np.float64)
            slopes = gradients @ first
        if not metric.diagonal_misfit(moved, slopes) < metric.diagonal_misfit(points, gradients):
            return False
        target = self.target if root is None else Affine(self.target, self.centre, root)
        chain = chain_at(target, moved[-1])
        if not np.isfinite(chain.values[0]):  # rounding can cross a boundary
            return False
        fallback = np.linalg.norm(first, axis=1) if root is None else np.ones(len(first))
        self.chain, self.root = chain, root
        self.move.scale[:] = metric.diagonal_scale(moved, slopes, fallback)
        return True

    def draw(self, count: int, stream: Stream) -> DrawBlock:
        block = super().draw(count, stream)
        if self.root is not None:
            block.points = self.centre + block.points @ self.root.T
        return block

    def summary(self) -> Values:
        return {"step_size": np.array(self.move.step_size[0])}


class NutsAdaptation(WindowAdaptation):
    """While the last window comes near to diverging, repeats it with a higher target rate."""

    move: Nuts

    def tune(self, window: WarmupWindow, stream: Stream) -> ChainSegment:
        self.move.worst_error = 0
        segment = super().tune(window, stream)
        higher = [rate for rate in _CAUTIOUS_RATES if rate > self.target_rate]
        if not self.windows and higher and self.move.worst_error > _WARNING_ERROR:
            self.target_rate = higher[0]
            self.move.step_size[0] *= _CAUTIOUS_CUT
            self.windows.append(window)
        return segment

    def summary(self) -> Values:
        return super().summary() | {"target_rate": np.array(self.target_rate)}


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
