"""The Laplace approximation: a normal at the mode, with the curvature there."""

from dataclasses import dataclass

import numpy as np

from psomh._typing import Floats
from psomh.approx.approximator import ApproximationTask, Approximator, Estimate, Moments
from psomh.approx.reliability import normal_estimate
from psomh.numerics.finite_differences import changes

_STEP = 1e-3  # in standard deviations; over so short a step a transform is linear
_PROBES, _REPEATS = 20, 1000  # a few draws show if anything is random; many measure its variance


@dataclass(frozen=True)
class LaplaceApproximator(Approximator):
    def run(self, task: ApproximationTask) -> Estimate:
        estimate, _ = normal_estimate(task, task.mode.point, task.mode.root)
        estimate.moments, estimate.log_evidence = _delta_method(task), task.mode.log_evidence
        return estimate


def _delta_method(task: ApproximationTask) -> Moments:
    """The mode on the user's scale, and the covariance through the linearised transform."""
    point = task.mode.point

    def quantities(point: Floats) -> Floats:
        return task.table(point[None], None)[0]  # alone, so that any random numbers are the same

    deviations = changes(quantities, point, _STEP * task.mode.root.T) / _STEP
    slopes = Moments(quantities(point), deviations, np.ones(len(point)))
    if not np.ptp(task.table(np.tile(point, (_PROBES, 1)), task.rng), axis=0).any():
        return slopes
    # Add the variance of what is random given the coordinates, such as an integrated-out scale.
    given = task.moments(np.tile(point, (_REPEATS, 1)))
    deviations = np.vstack([slopes.deviations, given.deviations])
    return Moments(given.mean, deviations, np.concatenate([slopes.weights, given.weights]))
