"""Fixed-form variational Bayes for a normal: the second algorithm of Salimans and Knowles (2013).

At the optimum, the mean gradient under the normal is zero and the mean Hessian is minus its
precision. Both are followed by stochastic approximation, and averaged over the second half.
"""

import math
from dataclasses import dataclass

import numpy as np

from psomh._core.affine import Affine
from psomh._core.target import Target
from psomh._typing import Floats
from psomh.approx.approximator import ApproximationTask, Approximator, Estimate
from psomh.approx.reliability import normal_estimate
from psomh.runtime import validate

_MOST_DRIFT = 0.25  # standard deviations between the last two quarters; more is a trend, not noise
_CURVATURE_RANGE = -3, 100  # relative to the current normal's, so one wild draw cannot undo the run


@dataclass(frozen=True)
class _Averages:
    """Running means of the gradient (a), the negative Hessian (P) and the point (z)."""

    gradient: Floats
    precision: Floats
    point: Floats

    def toward(self, other: "_Averages", share: float) -> "_Averages":
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return _Averages(*(ours + share * (theirs - ours) for ours, theirs in pairs))

    def normal(self) -> tuple[Floats, Floats]:
        """The mean, inverse(P) a + z, and a root of the covariance."""
        root = np.linalg.inv(np.linalg.cholesky(self.precision)).T
        return self.point + root @ (root.T @ self.gradient), root


def _observe(
    target: Target, state: _Averages, pairs: int, task: ApproximationTask
) -> _Averages | None:
    """One unbiased sample of the averages, or None if a gradient was not finite."""
    mean, root = state.normal()
    noise = task.rng.standard_normal((pairs, target.dim))
    noise = np.vstack([noise, -noise])
    gradients = np.array([target.gradient(point)[1] for point in mean + noise @ root.T])
    # Stein's identity gives the mean Hessian from gradients. Only the part that the current
    # normal does not explain is estimated, so a normal posterior has no noise.
    excess = (gradients @ root + noise).T @ noise / len(noise)
    if not np.isfinite(excess).all():
        return None
    values, vectors = np.linalg.eigh((excess + excess.T) / 2)
    factor = np.linalg.solve(root.T, vectors)
    curvatures = np.clip(1 - values, *_CURVATURE_RANGE)
    return _Averages(gradients.mean(axis=0), (factor * curvatures) @ factor.T, mean)


@dataclass(frozen=True, kw_only=True)
class Variational(Approximator):
    """Each iteration takes the gradient at `pairs` opposite points; by default, max(dim, 4)."""

    iterations: int = 400
    pairs: int | None = None

    def __post_init__(self) -> None:
        validate.integer("iterations", self.iterations, minimum=25)
        if self.pairs is not None:
            validate.integer("pairs", self.pairs)

    def run(self, task: ApproximationTask) -> Estimate:
        mode, dim = task.mode, len(task.mode.point)
        target = Affine(mode.target, mode.point, mode.root)
        state = _Averages(np.zeros(dim), np.eye(dim), np.zeros(dim))
        # The mean state in each quarter of the run.
        quarters, counts, failures = [state] * 4, [0] * 4, 0
        for iteration in range(self.iterations):
            if (seen := _observe(target, state, self.pairs or max(dim, 4), task)) is None:
                failures += 1
                continue
            state, k = state.toward(seen, self.iterations**-0.5), 4 * iteration // self.iterations
            counts[k] += 1
            quarters[k] = quarters[k].toward(state, 1 / counts[k])
        mean, root = quarters[2].toward(quarters[3], 0.5).normal()
        estimate, log_weights = normal_estimate(
            task, mode.point + mode.root @ mean, mode.root @ root
        )
        change = quarters[3].normal()[0] - quarters[2].normal()[0]
        drift = float(np.abs(np.linalg.solve(root, change)).max())
        estimate.log_evidence = float(log_weights.mean())
        error = float(log_weights.std()) / math.sqrt(len(log_weights))
        estimate.stats.update(elbo=estimate.log_evidence, elbo_se=error, drift=drift)
        if failures:
            estimate.problems.append(
                f"The gradient was not finite in {failures} of {self.iterations} iterations."
            )
        if drift > _MOST_DRIFT:
            estimate.problems.append(
                f"The mean still moved by {drift:.2f} standard deviations: raise iterations."
            )
        return estimate
