"""A second estimate of the evidence, from the last particles alone.

The sequential estimate is low if the particles lagged behind any one target, as they do when a
vague prior narrows through a funnel. This one needs only the last population to be right.
"""

import math

import numpy as np

from psomh._core.stream import Stream
from psomh._typing import Floats
from psomh.results.checks.evidence import optimal_bridge
from psomh.sampling.smc.genealogy import effective_size
from psomh.sampling.smc.particle_population import ParticlePopulation
from psomh.sampling.smc.preconditioner import Preconditioner


def bridge_particles(run: ParticlePopulation, stream: Stream) -> tuple[float, float]:
    """The log evidence and its error, by a bridge to the normal that each half was moved with."""
    used = run.stage.powers(1.0) > 0
    at_draws, at_proposals = [], []
    for frame, rows in run.frames.halves(run.favourite):
        cloud = frame.standardise(run.points[rows])
        at_draws.append(run.scores[used, rows].sum(axis=0) - _log_normal(frame, cloud))
        cloud = stream.generator.standard_normal(cloud.shape)
        points = cloud @ frame.root.T + frame.mean
        in_order = (frame.ordering.sorted(points) == points).all(axis=1)
        scores = run.stage.score(points, np.where(in_order, 0, -np.inf), stream)
        at_proposals.append(scores[used].sum(axis=0) - _log_normal(frame, cloud))
    value, error = optimal_bridge(
        np.concatenate(at_draws),
        np.concatenate(at_proposals),
        lambda terms: effective_size(run.record.generations, terms[None]),
    )
    offset = float(used @ [part.offset for part in run.stage.parts])
    return value + offset + frame.ordering.log_labellings, error


def _log_normal(frame: Preconditioner, cloud: Floats) -> Floats:
    constant = (
        np.log(np.abs(frame.root.diagonal())).sum() + len(frame.mean) * math.log(2 * math.pi) / 2
    )
    return -0.5 * np.einsum("ij,ij->i", cloud, cloud) - constant
