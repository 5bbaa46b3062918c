"""The Laplace approximation: a normal at the mode, with the curvature there."""

from dataclasses import dataclass

import numpy as np

from psomh.approx.approximator import ApproximationTask, Approximator, Estimate, Moments
from psomh.approx.reliability import normal_estimate

_STEP = 1e-3
_REPEATS = 1000


@dataclass(frozen=True)
class Laplace(Approximator):
    def run(self, task: ApproximationTask) -> Estimate:
        estimate, _ = normal_estimate(task, task.mode.point, task.mode.root)
        estimate.moments, estimate.log_evidence = _delta_method(task), task.mode.log_evidence
        return estimate


def _delta_method(task: ApproximationTask) -> Moments:
    """The mode on the user's scale, and the covariance through the linearised transform."""
    point, moves = task.mode.point, _STEP * task.mode.root.T
    # A point at a time, so that a quantity that takes random numbers gets the same ones.
    rows = np.vstack(
        [task.table(p[None], None) for p in (point, *(point + moves), *(point - moves))]
    )
    above, below = rows[1:].reshape(2, len(point), -1)
    slopes = Moments(rows[0], (above - below) / (2 * _STEP), np.ones(len(point)))
    if not np.ptp(task.table(np.tile(point, (20, 1)), task.rng), axis=0).any():
        return slopes
    # What is drawn given the coordinates, such as a variance that was integrated out, varies more.
    given = task.moments(np.tile(point, (_REPEATS, 1)))
    deviations = np.vstack([slopes.deviations, given.deviations])
    return Moments(given.mean, deviations, np.concatenate([slopes.weights, given.weights]))
