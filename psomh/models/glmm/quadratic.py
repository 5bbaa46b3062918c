"""Fits the quadratic that stands in for a mixed model's log likelihood.

Rounds alternate between x and theta. Each row's score and weight are averaged over the spread
of its predictor, which absorbs most of the skew; at the fixed point this is the best normal in
the variational sense. theta then has a closed-form marginal, whose mode is sought.
"""

import math
from dataclasses import dataclass

import numpy as np

from psomh._core.glmm.conditional import Conditional, Marginal
from psomh._core.target import Target
from psomh._typing import Floats
from psomh.models.glmm.layout import Layout
from psomh.models.glmm.observations import Expansion, Sums
from psomh.runtime.errors import ModeError

_ROUNDS = 40
_NEWTON_STEPS = 200
_PROBES = 48
_STEP = 2e-3
"""For differences in theta, whose logarithmic scale makes one step right for all data."""
_LEAST_CURVATURE = 0.1
_LONGEST_MOVE = 2.0
_LARGEST_SHAPE = 1e8


@dataclass(frozen=True)
class Quadratic:
    """The fitted approximation. Nothing exact depends on how good it is."""

    point: Floats
    """The anchor: the marginal mode of theta, and the mean of x there."""
    expansion: Expansion
    conditional: Conditional
    likelihood: Target
    marginal: Marginal
    root: Floats
    """The lower Cholesky factor of theta's approximate covariance."""

    @property
    def theta(self) -> Floats:
        return self.point[self.conditional.latent :]


def fit_quadratic(data: Sums, layout: Layout) -> Quadratic:
    """Deterministic, so a model fits it once."""
    try:
        with np.errstate(all="ignore"):
            return _alternate(data, layout)
    except np.linalg.LinAlgError:
        raise ModeError(
            "the precision of the coefficients and effects is singular to rounding: the data fix "
            "some combination of them 1e8 times more closely than another, or overflow. Check "
            "the offset and the size of the counts, or use narrower priors."
        ) from None


def _alternate(data: Sums, layout: Layout) -> Quadratic:
    latent, point, spread = layout.latent, layout.start(), None
    probes = _probes(latent, _PROBES if data.cost < 2e6 else _PROBES // 4)
    settled = False
    for done in range(_ROUNDS + 1):
        point, expansion, conditional = _settle(data, layout, point, spread)
        likelihood = data.likelihood(point)
        marginal = Marginal(conditional, data.in_phi(likelihood, point))
        theta, root, distance = _climb(marginal, point[latent:])
        if done == _ROUNDS or (settled and distance < 0.1):
            break
        settled = distance < 1 and (spread is not None or data.family.quadratic)
        if not data.family.quadratic:
            spread = data.spread(conditional.deviations(theta, probes), spread)
        point = np.concatenate([point[:latent], theta])
        _check_residual(layout, point)
    return Quadratic(point, expansion, conditional, likelihood, marginal, root)


def _probes(latent: int, count: int) -> Floats:
    """Rows whose cross-product is the identity, or close to it with a unit diagonal."""
    if latent <= 2 * count:
        return np.eye(latent)
    return np.random.default_rng(0).choice([-1.0, 1.0], (count, latent)) / math.sqrt(count)


def _check_residual(layout: Layout, point: Floats) -> None:
    size = math.hypot(layout.columns.location, layout.columns.scale)
    if layout.dispersion == "sd_residual" and point[-1] < math.log(1e-14 * size):
        raise ModeError(
            "sd_residual collapses to zero: the model fits the response exactly, so the posterior "
            "is improper. Check for a constant response, or a predictor that repeats it."
        )
    if layout.dispersion == "shape" and point[-1] > math.log(_LARGEST_SHAPE):
        raise ModeError(
            f"shape passes {_LARGEST_SHAPE:g}: the model fits the response all but exactly. Check "
            "for a constant response, or a predictor that repeats it."
        )


def _settle(
    data: Sums, layout: Layout, point: Floats, spread: Floats | None
) -> tuple[Floats, Expansion, Conditional]:
    """Newton's method in x, until the next step is small beside the posterior's spread."""
    theta = point[layout.latent :]
    for left in reversed(range(_NEWTON_STEPS)):
        expansion = data.expand(point, spread)
        conditional = Conditional(
            data.pattern,
            layout.prior,
            point,
            expansion.curvature,
            expansion.score,
            expansion.drift,
            expansion.exponent,
        )
        step, length = conditional.step(theta)
        if length < 0.02 or not left:
            break
        if not data.pattern.exact:
            step = _conjugate_gradients(data, expansion, conditional, point)
        if not np.isfinite(step).all():
            raise np.linalg.LinAlgError
        if not data.family.quadratic and (reach := data.reach(step)) > 0.5:
            # A third derivative that is at most the second makes this length a certain gain.
            step *= math.log1p(reach) / reach
        moved = np.concatenate([point[: layout.latent] + step, theta])
        if np.allclose(moved, point, rtol=1e-14, atol=0):
            break
        point = moved
    return point, expansion, conditional


def _conjugate_gradients(
    data: Sums, expansion: Expansion, conditional: Conditional, point: Floats
) -> Floats:
    """The Newton step, when the conditional's factor is only a preconditioner."""
    latent = conditional.latent
    solve = conditional.solver(point[latent:])

    def prior_pull(x: Floats) -> Floats:
        return conditional.prior.gradient(np.concatenate([x, point[latent:]]))[1][:latent]

    step, residual = np.zeros(latent), expansion.score + prior_pull(point[:latent])
    direction = solve(residual)
    size = first = residual @ direction
    for _ in range(_NEWTON_STEPS):
        change = data.curvature_product(point, expansion, direction) - prior_pull(direction)
        length = size / (direction @ change)
        step += length * direction
        residual -= length * change
        preconditioned = solve(residual)
        size, previous = residual @ preconditioned, size
        if not size > 1e-4 * first:
            break
        direction = preconditioned + size / previous * direction
    return step


def _climb(marginal: Marginal, start: Floats) -> tuple[Floats, Floats, float]:
    """A few Newton steps: theta, the root of its covariance, and how many sds it moved."""
    theta, covariance = start, np.eye(len(start))
    for _ in range(3 if len(start) else 0):
        value, gradient, hessian = _derivatives(marginal, theta)
        if not np.isfinite(hessian).all():
            break
        curvatures, axes = np.linalg.eigh(-hessian)
        covariance = axes / np.maximum(np.abs(curvatures), _LEAST_CURVATURE) @ axes.T
        step = covariance @ gradient
        if step @ gradient < 1e-4:
            break
        step *= min(1.0, _LONGEST_MOVE / np.abs(step).max())
        halved = (theta + step / 2**k for k in range(12))
        theta = next((trial for trial in halved if marginal.log_density(trial) > value), theta)
        if np.abs(theta - start).max() >= _LONGEST_MOVE:
            break
    root = np.linalg.cholesky(covariance).astype(np.float64)
    return theta, root, float(np.linalg.norm(np.linalg.solve(root, theta - start)))


def _derivatives(marginal: Marginal, theta: Floats) -> tuple[float, Floats, Floats]:
    """With D(s) = f(x + s) + f(x - s) - 2 f(x), a'Hb is (D(a + b) - D(a) - D(b)) / 2."""
    steps, value = _STEP * np.eye(len(theta)), marginal.log_density(theta)
    gradient, hessian = np.empty(len(theta)), np.empty_like(steps)
    for i, step in enumerate(steps):
        moves = np.vstack([step + steps[:i], step])
        above, below = marginal.log_density(theta + moves), marginal.log_density(theta - moves)
        second = (above - value) + (below - value)
        gradient[i], hessian[i, i] = (above[-1] - below[-1]) / 2, second[-1]
        hessian[i, :i] = hessian[:i, i] = (second[:-1] - second[-1] - hessian.diagonal()[:i]) / 2
    return value, gradient / _STEP, hessian / _STEP**2
