"""The particles' mean and covariance, which shape every proposal of SMC."""

import math
from collections.abc import Sequence

import numpy as np
from scipy.linalg.lapack import dtrtri

from psomh._core.smc.label_ordering import Ordering
from psomh._core.smc.particle_moments import shrunk_moments
from psomh._core.smc.particle_moves import Proposer
from psomh._typing import Floats
from psomh.sampling.adaptation.smc_kernel_tuning import KernelType

_SD_PER_MEAN_DEVIATION = 1.25  # for a normal. Deviations are used because squares may overflow


class ParticleNormal:
    """A normal fitted to the particles, with their labels sorted by `ordering`.

    Its covariance is `root @ root.T`, for a lower triangular `root`.
    """

    def __init__(self, ordering: Ordering, mean: Floats, root: Floats) -> None:
        self.ordering, self.mean, self.root = ordering, mean, np.ascontiguousarray(root)
        self.inverse = np.ascontiguousarray(dtrtri(root, lower=1)[0])

    @classmethod
    def diagonal(cls, ordering: Ordering, points: Floats) -> "ParticleNormal":
        """A first fit, from the location and spread of each coordinate alone."""
        points = ordering.sorted(points)
        average = np.full(len(points), 1 / len(points))  # quicker than `mean` for few columns
        mean = average @ points
        sds = _SD_PER_MEAN_DEVIATION * (average @ np.abs(points - mean))
        return cls(ordering, mean, np.diag(np.where(sds > 0, sds, 1.0)))

    def standardise(self, points: Floats) -> Floats:
        return self.ordering.sorted(points, self.mean) @ self.inverse.T.copy()

    def log_density(self, standardised: Floats) -> Floats:
        log_root = np.log(np.abs(self.root.diagonal())).sum()
        constant = log_root + len(self.mean) * math.log(2 * math.pi) / 2
        return -0.5 * np.einsum("ij,ij->i", standardised, standardised) - constant

    def refitted(self, points: Floats, effective_size: float) -> "ParticleNormal":
        """The moments of `points`, shrunk towards this normal's.

        That averages noise away, and keeps the covariance positive definite with few particles.
        """
        with np.errstate(all="ignore"):
            moments = shrunk_moments(self.standardise(points), effective_size)
        if moments is None:
            return self
        mean, root = moments
        return ParticleNormal(self.ordering, self.mean + self.root @ mean, self.root @ root)

    def proposer(self, family: str, partners: Floats) -> Proposer:
        """Proposals of this shape. Only differential evolution uses the particles `partners`."""
        standardised = self.standardise(partners) if family == "de" else None
        return Proposer(family, self.ordering, self.mean, self.root, self.inverse, standardised)


class CrossFittedNormals:
    """For each half of the particles and each ordering, a normal fitted to the other half.

    A proposal fitted to the very particles that it moves does not leave the target invariant,
    and biases the evidence by about dim^2 / particles. Resampling keeps relatives side by side,
    so the halves are nearly independent.
    """

    def __init__(self, first: dict[int, ParticleNormal], count: int) -> None:
        self.by_half = [first, first]
        self.halves = slice(count // 2), slice(count // 2, None)
        self.half_of_particle = (np.arange(count) >= count // 2).astype(np.intp)

    def refit(self, points: Floats, effective_sizes: Sequence[float]) -> None:
        """`effective_sizes` are the numbers of independent particles that each half is worth."""
        for half, other in (0, 1), (1, 0):
            data = points[self.halves[other]], effective_sizes[other]
            self.by_half[half] = {k: old.refitted(*data) for k, old in self.by_half[half].items()}

    def proposers(self, types: Sequence[KernelType], points: Floats) -> list[Proposer]:
        """One for each type of kernel in the first half, then the same in the second."""
        return [
            normals[kind.ordering].proposer(kind.family, points[other])
            for normals, other in zip(self.by_half, self.halves[::-1], strict=True)
            for kind in types
        ]
