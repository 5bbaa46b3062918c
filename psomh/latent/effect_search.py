"""Newton's method in the effects x, with theta held fixed."""

import math
from dataclasses import dataclass

import numpy as np

from psomh._core.latent.conditional_normal import ConditionalNormal
from psomh._typing import Floats
from psomh.latent.observations import Expansion, RowSums
from psomh.numerics.newton import LocalQuadratic, NewtonStep, ascend

_MOST_STEPS = 200
"""Far more than Newton's method or conjugate gradients need: it only ends a stall."""
_TOLERANCE = 0.01
"""The gain still promised at which to stop. An anchor this near the mode costs no acceptance."""
_SAFE_REACH = 0.5
"""In the family's units. A row's curvature changes little when its predictor moves this far."""
_RESIDUAL_SHARE = 1e-4
"""Conjugate gradients stop when the step is right to a hundredth, which is this in squares."""


@dataclass(frozen=True)
class EffectsQuadratic(LocalQuadratic):
    """At `point`, which holds x alone."""

    data: RowSums
    theta: Floats
    expansion: Expansion
    conditional: ConditionalNormal
    to_mean: Floats

    def step(self) -> NewtonStep:
        point = np.concatenate([self.point, self.theta])
        step = self.to_mean if self.data.pattern.exact else self._conjugate_gradients(point)
        if not np.isfinite(step).all():
            raise np.linalg.LinAlgError
        family = self.data.layout.family
        if family.quadratic or (reach := self.data.reach(point, step)) <= _SAFE_REACH:
            return NewtonStep(step, safe=not family.rough_curvature)
        # If a row's third derivative is at most its second, this length is a certain gain.
        return NewtonStep(step * (math.log1p(reach) / reach))

    def _conjugate_gradients(self, point: Floats) -> Floats:
        """The Newton step, when the conditional's factor is only a preconditioner."""
        solve, prior = self.conditional.solver(self.theta), self.conditional.prior
        step, residual = np.zeros(len(self.point)), self.gradient.copy()
        direction = solve(residual)
        size = first = residual @ direction
        for _ in range(_MOST_STEPS):
            change = self.data.curvature_product(point, self.expansion, direction)
            change -= prior.gradient(np.concatenate([direction, self.theta]))[1][: len(step)]
            length = size / (direction @ change)
            step += length * direction
            residual -= length * change
            preconditioned = solve(residual)
            size, previous = residual @ preconditioned, size
            if not size > _RESIDUAL_SHARE * first:
                break
            direction = preconditioned + size / previous * direction
        return step


def settle_effects(data: RowSums, start: Floats, spread: Floats | None) -> EffectsQuadratic:
    """Climb the prior plus the rows' log likelihoods, each averaged over its `spread`."""
    prior, latent = data.layout.prior, data.layout.latent
    theta, powers = start[latent:], data.layout.family.noise_powers

    def value(x: Floats) -> float:
        point = np.concatenate([x, theta])
        return data.value(point, spread) + float(prior.log_density(point))

    def local_at(x: Floats) -> EffectsQuadratic:
        point = np.concatenate([x, theta])
        rows, (height, pull) = data.expand(point, spread), prior.gradient(point)
        conditional = ConditionalNormal(
            data.pattern, prior, point, rows.curvature, rows.score, rows.drift, rows.shares, powers
        )
        to_mean, squared_length = conditional.step(theta)
        return EffectsQuadratic(
            x, rows.value + height, rows.score + pull[:latent], True, squared_length / 2,
            data, theta, rows, conditional, to_mean,
        )  # fmt: skip

    return ascend(local_at, value, start[:latent], _TOLERANCE, _MOST_STEPS)
