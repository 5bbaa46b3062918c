"""The particles' mean and covariance, which shape every proposal."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg.lapack import dtrtri

from psomh._core.smc.label_ordering import Ordering
from psomh._core.smc.particle_moments import shrunk_moments
from psomh._core.smc.particle_moves import Proposer
from psomh._typing import Floats, Ints
from psomh.sampling.adaptation.smc_kernel_tuning import KernelType
from psomh.sampling.smc.genealogy import family_count


@dataclass(frozen=True)
class Preconditioner:
    """Coordinates in which the particles, labelled by `ordering`, are roughly standard."""

    ordering: Ordering
    mean: Floats
    root: Floats
    inverse: Floats

    @classmethod
    def of(cls, ordering: Ordering, mean: Floats, root: Floats) -> "Preconditioner":
        """The frame with covariance `root @ root.T`, for a lower triangular `root`."""
        inverse = dtrtri(root, lower=1)[0]
        return cls(ordering, mean, np.ascontiguousarray(root), np.ascontiguousarray(inverse))

    @classmethod
    def around(cls, ordering: Ordering, points: Floats) -> "Preconditioner":
        """A first frame, from the size of each coordinate alone."""
        points = ordering.sorted(points)
        mean = _mean(points)
        spread = 1.25 * _mean(np.abs(points - mean))  # the sd, for a normal
        return cls.of(ordering, mean, np.diag(np.where(spread > 0, spread, 1.0)))

    def standardise(self, points: Floats) -> Floats:
        return self.ordering.sorted(points, self.mean) @ self.inverse.T.copy()

    def refitted(self, points: Floats, size: float) -> "Preconditioner":
        """The moments of `size` effective particles, where they differ from ours beyond chance.

        Shrinking towards the last frame averages noise away, and keeps the covariance positive
        definite with any number of particles.
        """
        with np.errstate(all="ignore"):
            moments = shrunk_moments(self.standardise(points), size)
        if moments is None:
            return self
        mean, root = moments
        return Preconditioner.of(self.ordering, self.mean + self.root @ mean, self.root @ root)


class CrossFit:
    """Frames for each half of the particles, fitted to the other half.

    A proposal fitted to the very particles that it moves does not leave the target invariant,
    and biases the evidence by about dim^2 / particles. Resampling keeps relatives side by side,
    so the halves are nearly independent.
    """

    def __init__(self, frames: dict[int, Preconditioner], count: int) -> None:
        self._frames = [frames, frames]
        self._sources = slice(count // 2, None), slice(count // 2)
        self.sides = (np.arange(count) >= count // 2).astype(np.intp)
        """The half that each particle is in."""

    def halves(self, ordering: int) -> list[tuple[Preconditioner, slice]]:
        """Each half's frame under one ordering, and its own particles."""
        return [(self._frames[half][ordering], self._sources[1 - half]) for half in (0, 1)]

    def refit(self, points: Floats, parents: Ints) -> None:
        for half, rows in enumerate(self._sources):
            size = family_count(np.bincount(parents[rows]))
            self._frames[half] = {
                key: frame.refitted(points[rows], size) for key, frame in self._frames[half].items()
            }

    def proposers(self, types: Sequence[KernelType], points: Floats) -> list[Proposer]:
        """One for each type in the first half, then the same in the second."""
        return [
            _proposer(kind.family, frames[kind.ordering], points[rows])
            for frames, rows in zip(self._frames, self._sources, strict=True)
            for kind in types
        ]


def _proposer(family: str, frame: Preconditioner, partners: Floats) -> Proposer:
    cloud = frame.standardise(partners) if family == "de" else None
    return Proposer(family, frame.ordering, frame.mean, frame.root, frame.inverse, cloud)


def _mean(points: Floats) -> Floats:
    """Of each column. For narrow matrices, a product is several times quicker than `mean`."""
    return np.full(len(points), 1 / len(points)) @ points
