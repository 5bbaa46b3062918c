"""Spline bases whose penalty for bending is diagonal (Wood, Generalized Additive Models, ch. 5)."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from psomh._typing import Floats
from psomh.numerics.point_sets import distances, spread_points
from psomh.runtime import validate

KINDS = ("cr", "cc", "tp")
"""mgcv's names for natural cubic, cyclic cubic and thin-plate splines."""
_MOST_CENTRES = 400
"""Of a thin-plate spline, before it is cut to its leading eigenvectors."""
_MOST_POINTS = 5000
"""Enough to make a basis nearly orthonormal over the data."""


@dataclass(frozen=True)
class Margin:
    """One basis. Its functions are a constant, any straight lines, and ever more wiggly ones.

    They are orthonormal over the data. Under the prior, the variances 1 / `penalties` of those
    that have a penalty add up to 1.
    """

    kind: str
    origin: Floats
    unit: float
    """What the positions are measured from, and divided by."""
    knots: Floats
    """(knot, dimension). The last of a cyclic spline's is its first again."""
    transform: Floats
    """From the functions that belong to the knots."""
    penalties: Floats

    def __post_init__(self) -> None:
        validate.choice("a spline's kind", self.kind, KINDS)
        validate.number("a spline's unit", self.unit, low=0)
        for name, ndim in {"origin": 1, "knots": 2, "transform": 2, "penalties": 1}.items():
            validate.float_array(f"a spline's {name}", getattr(self, name), ndim)
        knots, dimensions = self.knots.shape
        raw = knots + {"cr": 0, "cc": -1, "tp": 1 + dimensions}[self.kind]
        if self.transform.shape != (raw, len(self.penalties)) or self.penalties.min() < 0:
            raise ValueError("a spline's penalties do not match its functions")

    @classmethod
    def of(cls, kind: str, distinct: Floats, k: int, period: float | None = None) -> Self:
        """With `k` knots, for `distinct` points, which are (point, dimension) and sorted."""
        origin = distinct.min(axis=0)
        unit = period or float(np.ptp(distinct, axis=0).max())
        points = (distinct - origin) / unit
        if kind == "tp":
            knots = points[spread_points(points, max(_MOST_CENTRES, k))]
            bent, penalty = _thin_plate(knots, k)
            lines = np.eye(len(bent), 1 + len(origin))
        else:
            places = np.unique(np.append(points % 1, 1) if kind == "cc" else points)
            knots = np.quantile(places, np.linspace(0, 1, k))[:, None]
            differences, curvatures = _second_derivatives(knots[:, 0], kind == "cc")
            lines = np.vander(knots[: len(differences.T), 0], 1 if kind == "cc" else 2, True)
            bent = np.linalg.qr(lines, mode="complete").Q[:, lines.shape[1] :]
            penalty = (
                (differences @ bent).T
                @ (curvatures[1:-1] if kind == "cr" else curvatures[:-1])
                @ bent
            )
        some = points[np.linspace(0, len(points) - 1, min(len(points), _MOST_POINTS)).astype(int)]
        return cls(
            kind, origin, unit, knots, *_diagonal(_raw(kind, knots, some), lines, bent, penalty)
        )

    def __call__(self, positions: Floats) -> Floats:
        """(point, function), for positions that are (point, dimension)."""
        return _raw(self.kind, self.knots, (positions - self.origin) / self.unit) @ self.transform


def _diagonal(raw: Floats, lines: Floats, bent: Floats, penalty: Floats) -> tuple[Floats, Floats]:
    """A `Margin`'s transform and penalties, from the `penalty` of the combinations `bent`."""
    raw = raw / np.sqrt(len(raw))
    straight, root = np.linalg.qr(raw @ lines)
    lines = lines @ np.linalg.inv(root)
    bent = bent @ np.linalg.inv(np.linalg.cholesky(penalty)).T
    bent -= lines @ (straight.T @ (raw @ bent))
    _, sizes, axes = np.linalg.svd(raw @ bent, full_matrices=False)
    # A function that all but vanishes on the data is not scaled up, which would magnify rounding.
    sizes = np.maximum(sizes, 1e-6 * sizes[0])
    penalties = np.concatenate([np.zeros(len(root)), np.sum(sizes**2) / sizes**2])
    return np.column_stack([lines * np.sign(root.diagonal()), bent @ axes.T / sizes]), penalties


def _second_derivatives(knots: Floats, cyclic: bool) -> tuple[Floats, Floats]:
    """D and F. At the knots, F takes a cubic spline's values to its second derivatives.

    The integral of their square is then D' F in the values, where F is less its end rows.
    """
    gaps, count = np.diff(knots), len(knots) - cyclic
    middle = np.arange(count) if cyclic else np.arange(1, count - 1)
    before, after = gaps[middle - 1, None], gaps[middle, None]
    here, earlier, later = (np.eye(count)[(middle + j) % count] for j in (0, -1, 1))
    differences = (later - here) / after - (here - earlier) / before
    overlaps = (before * (2 * here + earlier) + after * (2 * here + later)) / 6
    inner = np.linalg.solve(overlaps[:, middle], differences)
    return differences, np.vstack([inner, inner[:1]]) if cyclic else np.pad(inner, [(1, 1), (0, 0)])


def _cubic(knots: Floats, x: Floats, cyclic: bool) -> Floats:
    """The spline for each knot that is 1 there and 0 at the others. It goes on straight."""
    curvatures, count = _second_derivatives(knots, cyclic)[1], len(knots) - cyclic
    x = x % 1 if cyclic else x
    left = np.clip(np.searchsorted(knots, x, side="right") - 1, 0, len(knots) - 2)
    gap, rows = np.diff(knots)[left], np.arange(len(x))
    share = (x - knots[left]) / gap
    inside = share.clip(0, 1)
    values = np.zeros((len(x), count))
    for end, own, within in ((left, 1 - share, 1 - inside), (left + 1, share, inside)):
        cubic = within**3 + 3 * within**2 * (own - within) - own
        values += (cubic * gap**2 / 6)[:, None] * curvatures[end]
        values[rows, end % count] += own
    return values


def _radial(points: Floats, knots: Floats) -> Floats:
    r = distances(points, knots)
    if knots.shape[1] == 2:
        return r**2 * np.log(np.where(r > 0, r, 1))
    return r**3 if knots.shape[1] == 1 else -r


def _thin_plate(knots: Floats, k: int) -> tuple[Floats, Floats]:
    """The wiggly combinations of `_raw` functions that rank `k` keeps, and their penalty."""
    energies, axes = np.linalg.eigh(_radial(knots, knots))
    kept = np.argsort(-np.abs(energies))[:k]
    plane = np.column_stack([np.ones(len(knots)), knots])
    free = np.linalg.qr(axes[:, kept].T @ plane, mode="complete").Q[:, plane.shape[1] :]
    bent = np.pad(axes[:, kept] @ free, [(plane.shape[1], 0), (0, 0)])
    return bent, free.T @ (energies[kept, None] * free)


def _raw(kind: str, knots: Floats, points: Floats) -> Floats:
    if kind == "tp":
        return np.column_stack([np.ones(len(points)), points, _radial(points, knots)])
    return _cubic(knots[:, 0], points[:, 0], kind == "cc")
