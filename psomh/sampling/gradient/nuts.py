"""The No-U-Turn sampler."""

from dataclasses import dataclass

import numpy as np

from psomh._core.gradient.nuts_tree import Nuts
from psomh._core.stream import Stream
from psomh._core.target import Target
from psomh._typing import Floats, Values
from psomh.results.sampler_report import Problem, SamplerReport
from psomh.runtime import validate
from psomh.sampling.gradient.gradient_kernel import (
    GradientKernel,
    GradientSampler,
    GradientState,
    WarmupWindow,
)
from psomh.sampling.initial_points import Start

_CAUTIOUS_RATES = (0.9, 0.95, 0.99)
_WARNING_ERROR = 15
"""An energy error that a normal posterior never gives. A longer run would meet a divergence."""
_LEAST_BFMI = 0.3
_DEEPEST = 30


@dataclass(frozen=True, kw_only=True)
class NutsSampler(GradientSampler):
    """A trajectory has fewer than 2^`max_depth` steps."""

    max_depth: int = 10

    _stats = ("accepted", "diverging", "steps", "energy")

    def __post_init__(self) -> None:
        super().__post_init__()
        validate.number(
            "max_depth", validate.integer("max_depth", self.max_depth), 1, _DEEPEST, "[]"
        )

    def _walker(self, target: Target, point: Floats, scale: Floats, step: float) -> Nuts:
        return Nuts(target, point, scale, step, self.max_depth)

    def _kernel(self, start: Start, warmup: int) -> "NutsKernel":
        return NutsKernel(self, start, warmup)


class NutsKernel(GradientKernel):
    settings: NutsSampler

    def _tune(self, state: GradientState, stretch: WarmupWindow, stream: Stream) -> Values:
        """While the last stretch comes near to diverging, repeat it with a higher target rate."""
        walker = state.walker
        assert isinstance(walker, Nuts)
        walker.worst_error = 0
        stats = super()._tune(state, stretch, stream)
        higher = [rate for rate in _CAUTIOUS_RATES if rate > state.rate]
        if not state.plan and higher and walker.worst_error > _WARNING_ERROR:
            state.rate = higher[0]
            walker.step *= 0.7
            state.plan.append(stretch)
        return stats

    def report(self, states: list[GradientState], stats: Values) -> SamplerReport:
        report, total = super().report(states, stats), stats["steps"].size
        divergences, bfmi = int(stats["diverging"].sum()), _bfmi(stats["energy"])
        rates = np.array([state.rate for state in states])
        report.stats.update(
            divergences=divergences,
            bfmi=bfmi,
            target_rate=rates,
            max_depth_share=float(np.mean(stats["steps"] == 2**self.settings.max_depth - 1)),
        )
        if divergences:
            message = (
                f"{divergences} of {total} trajectories diverged at a target_rate of "
                f"{rates.min():g}, so the chains may miss a region of high curvature."
            )
            report.problems.append(Problem("divergences", message))
        if stats["energy"].shape[1] >= 100 and bfmi.mean() < _LEAST_BFMI:
            message = (
                f"The chains explore the tails slowly: E-BFMI is {bfmi.mean():.2f}, and should be "
                f"over {_LEAST_BFMI}."
            )
            report.problems.append(Problem("energy", message))
        return report


@np.errstate(all="ignore")
def _bfmi(energy: Floats) -> Floats:
    """The share of each chain's variance of energy that one iteration crosses."""
    deviations = energy - energy.mean(axis=1, keepdims=True)
    return np.square(np.diff(energy)).sum(axis=1) / np.square(deviations).sum(axis=1)
