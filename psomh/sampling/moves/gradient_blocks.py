"""Gradient samplers as the update of a block."""

from dataclasses import dataclass

import numpy as np

from psomh._core.affine import Affine
from psomh._core.moves.gradient_move import GradientMove
from psomh._typing import Floats
from psomh.results.sampler_report import Problem
from psomh.sampling.adaptation.proposal_tuning import LearnCovariance, RobbinsMonro, Rule, Update
from psomh.sampling.gradient.gradient_kernel import GradientSampler
from psomh.sampling.moves.move_context import MoveContext
from psomh.sampling.moves.move_kernel import MoveSampler

IN_BLOCKS = ("hmc", "mala", "nuts", "refractive")
"""The other gradient samplers are defined by a warm-up of their own."""


@dataclass
class Divergences(Rule):
    count: Floats

    def learn(self, points: Floats, shares: Floats) -> None:
        self.count[:] = 0

    def problems(self) -> list[Problem]:
        message = "A block's trajectories diverged, so it may miss a region of high curvature."
        return [Problem("divergences", message)] if self.count.any() else []


@dataclass(frozen=True, kw_only=True)
class GradientBlock(MoveSampler):
    """The metric is learnt as in adaptive Metropolis, and the step by Robbins and Monro's rule."""

    sampler: GradientSampler

    def update(self, site: MoveContext, rng: np.random.Generator) -> Update:
        sampler, factor, divergences = self.sampler, site.factor.copy(), np.zeros(1)
        step = np.array([sampler.step_size or site.dim**-0.25])
        whitened = Affine(site.target, site.centre, factor)  # follows `factor` as it is learnt
        walker = sampler._walker(whitened, np.zeros(site.dim), np.ones(site.dim), step[0])
        rules: list[Rule] = [Divergences(divergences)]
        if sampler.step_size is None:
            rules.append(RobbinsMonro(step, sampler.target_rate))
            rules.append(LearnCovariance(factor, 10 * site.dim))
        return Update(GradientMove(walker, site.centre, factor, step, divergences), rules)
