"""The No-U-Turn sampler."""

from dataclasses import dataclass
from typing import Annotated

import numpy as np

from psomh._core.gradient.nuts_tree import Nuts
from psomh._typing import Floats, Values
from psomh.results.sampler_report import Problem, SamplerReport
from psomh.sampling.adaptation.gradient_warmup import NutsAdaptation
from psomh.sampling.gradient.gradient_sampler import LEAST_ENERGIES, GradientSampler
from psomh.sampling.sampler import Count, number_in

_LEAST_BFMI = 0.3
"""The customary threshold: below it, new momenta change the energy too little to explore."""
_DEEPEST = 30
"""A billion steps for one draw: no deeper tree would ever be finished."""


@dataclass(frozen=True, kw_only=True)
class NutsSampler(GradientSampler):
    """A trajectory has fewer than 2^`max_depth` steps."""

    max_depth: Annotated[Count, number_in(1, _DEEPEST, "[]")] = 10

    adaptation = NutsAdaptation
    diagonal_warmup = 400  # its early refits make up for a poor first metric

    def move(self, scale: Floats, step_size: Floats) -> Nuts:
        return Nuts(scale, step_size, self.max_depth, np.zeros(1))

    def review(self, report: SamplerReport, stats: Values) -> None:
        steps, energy = stats["steps"], stats["energy"]
        divergences = int(stats["diverging"].sum())
        # E-BFMI is the share of a chain's variance of energy that one iteration crosses.
        deviations = energy - energy.mean(axis=1, keepdims=True)
        bfmi = np.square(np.diff(energy)).sum(axis=1) / np.square(deviations).sum(axis=1)
        deepest = float(np.mean(steps == 2**self.max_depth - 1))
        report.stats.update(divergences=divergences, bfmi=bfmi, max_depth_share=deepest)
        if divergences:
            message = (
                f"{divergences} of {steps.size} trajectories diverged at a target_rate of "
                f"{report.stats['target_rate'].min():g}, so the chains may miss a region of high "
                "curvature."
            )
            report.problems.append(Problem("divergences", message))
        if energy.shape[1] >= LEAST_ENERGIES and bfmi.mean() < _LEAST_BFMI:
            message = (
                f"The chains explore the tails slowly: E-BFMI is {bfmi.mean():.2f}, and should be "
                f"over {_LEAST_BFMI}."
            )
            report.problems.append(Problem("energy", message))
