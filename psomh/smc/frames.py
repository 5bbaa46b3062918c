"""The particles' mean and covariance, which shape every proposal."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg.lapack import dpotrf, dtrtri

from psomh._core.smc.moves import Proposer
from psomh._core.smc.ordering import Ordering
from psomh._typing import Floats, Ints
from psomh.smc.genealogy import family_count
from psomh.smc.tuning import KernelType

_LEAST_SIZE = 3.0
"""Fewer effective particles than this say nothing about spread."""


@dataclass(frozen=True)
class Frame:
    """Coordinates in which the particles, labelled by `ordering`, are roughly standard."""

    ordering: Ordering
    mean: Floats
    root: Floats
    inverse: Floats

    @classmethod
    def of(cls, ordering: Ordering, mean: Floats, root: Floats) -> "Frame":
        """The frame with covariance `root @ root.T`, for a lower triangular `root`."""
        inverse = dtrtri(root, lower=1)[0]
        return cls(ordering, mean, np.ascontiguousarray(root), np.ascontiguousarray(inverse))

    @classmethod
    def around(cls, ordering: Ordering, points: Floats) -> "Frame":
        """A first frame, from the size of each coordinate alone."""
        points = ordering.sorted(points)
        mean = _mean(points)
        spread = 1.25 * _mean(np.abs(points - mean))  # the sd, for a normal
        return cls.of(ordering, mean, np.diag(np.where(spread > 0, spread, 1.0)))

    def standardise(self, points: Floats) -> Floats:
        """The points in this frame, one per column."""
        return self.inverse @ self.ordering.sorted(points, self.mean).T

    def refitted(self, points: Floats, size: float) -> "Frame":
        """The moments of `size` effective particles, where they differ from ours beyond chance.

        Shrinking towards the last frame averages noise away, and keeps the covariance positive
        definite with any number of particles.
        """
        with np.errstate(all="ignore"):
            cloud = self.standardise(points)
            mean = _mean(cloud.T)
            cloud -= mean[:, None]
            covariance = cloud @ cloud.T / len(points)
            mean *= _signal_share(mean / np.sqrt(covariance.diagonal()), len(mean) / size)
            root = _shrunk_root(covariance, size)
        if root is None:
            return self
        return Frame.of(self.ordering, self.mean + self.root @ mean, self.root @ root)


class CrossFit:
    """Frames for each half of the particles, fitted to the other half.

    A proposal fitted to the very particles that it moves does not leave the target invariant,
    and biases the evidence by about dim^2 / particles. Resampling keeps relatives side by side,
    so the halves are nearly independent.
    """

    def __init__(self, frames: dict[int, Frame], count: int) -> None:
        self._frames = [frames, frames]
        self._sources = slice(count // 2, None), slice(count // 2)
        self.sides = (np.arange(count) >= count // 2).astype(np.intp)
        """The half that each particle is in."""

    def halves(self, ordering: int) -> list[tuple[Frame, slice]]:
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


def _proposer(family: str, frame: Frame, partners: Floats) -> Proposer:
    cloud = np.ascontiguousarray(frame.standardise(partners).T) if family == "de" else None
    return Proposer(family, frame.ordering, frame.mean, frame.root, frame.inverse, cloud)


def _mean(points: Floats) -> Floats:
    """Of each column. For narrow matrices, a product is several times quicker than `mean`."""
    return np.full(len(points), 1 / len(points)) @ points


def _signal_share(deviations: Floats, noise: float) -> float:
    """The James-Stein factor, if chance alone would give a sum of squares of `noise`."""
    total = float(np.vdot(deviations, deviations))
    return 1 - noise / total if total > noise else 0.0


def _shrunk_root(covariance: Floats, size: float) -> Floats | None:
    """A Cholesky factor, with correlations shrunk to zero and variances to each other."""
    dim, sds = len(covariance), np.sqrt(covariance.diagonal())
    if size < _LEAST_SIZE or not (np.isfinite(covariance).all() and sds.min() > 0):
        return None
    identity = np.eye(dim)
    links = covariance / sds / sds[:, None] - identity
    links *= _signal_share(links, dim * (dim - 1) / (size - 1))
    logs = np.log(sds)
    apart = logs - logs.sum() / dim
    logs += apart * (_signal_share(apart, (dim - 1) / (2 * size)) - 1)
    factor, failed = dpotrf(identity + links, lower=1)
    return None if failed else np.exp(logs)[:, None] * factor
