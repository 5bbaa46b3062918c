"""A t mixture that follows a density of few dimensions along its ridges, far into its tails.

It is built from the density alone. So, unlike a mixture that is refitted to its own draws, it does
not miss a tail just because it has never been there.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dgeqrf

from psomh._core.t_mixture import TMixture
from psomh._typing import Floats
from psomh.numerics.finite_differences import Density, both_ways, taylor_terms
from psomh.numerics.newton import line_search

_WIDTH = 0.5
"""Of differences, in standard deviations. They then see the shape, and not a density's ripples."""
_MOST_STEPS, _PEAK_GAIN, _RIDGE_GAIN = 30, 0.03, 0.3
"""A climb ends with the first step that promises less than this gain."""
_LEAST_CURVATURE, _MOST_CURVATURE, _RETREAT = 0.25, 4.0, 0.3
"""In units of the last estimate. Outside this range, the differences had the wrong width."""
_LONGEST_STEP = 8.0
"""Standard deviations. The line search lengthens a step that goes on gaining."""
_MOST_CROSSED = 8
"""Along a ridge in more dimensions than this, widths are measured but not directions."""
_SELDOM = 3
"""A search that is not thorough measures directions once in so many steps. Never would lose the
tail of a correlation, along which the others turn."""
_PROBE_SDS, _NORMAL_FALLS = 4.0, (5.8, 12.0)
"""A normal falls by 8 at that distance. A t covers an axis whose falls are within this range."""
_SLIGHT_FUNNEL = 0.05
"""A log scale's variance, times the coordinates that it scales: half the log weights' variance."""
_SAME_RIDGE, _MOST_RIDGES = 0.7, 8
"""Coordinates this correlated lead along much the same ridge. More would each be too rare."""
_DEEPEST_FALL, _MOST_POINTS = 12.0, 50
"""A ridge is followed until what lies beyond has a few millionths of the mass."""
_STEP_FALL, _GROWTH_RANGE = 3.5, (0.6, 1.4)
"""Steps along a ridge are scaled so that it changes as much in each as a normal does in one sd."""
_TOO_SURPRISING, _MOST_RETRIES = 3.5, 2
"""A step that changes the ridge this many times more is halved, since it may skip a bend."""
_OVERLAP = 0.6
"""A component's width along its ridge, over the spacing. Narrower ones would leave gaps."""
_TEMPERING = 0.85
"""Masses are raised to this power, since too much in the tails costs less than too little."""
_COVERED = 1.5
"""A peak within this many standard deviations of a component is already part of the mixture."""


def _triangle(matrix: Floats) -> Floats:
    """The upper triangular R with R'R the matrix's cross-product."""
    return np.asarray(np.linalg.qr(matrix, mode="r"))


def _log_volume(root: Floats) -> float:
    """Of the box that the columns span. On matrices this small, NumPy's QR is mostly its checks."""
    return float(np.log(np.abs(dgeqrf(root)[0].diagonal())).sum()) if root.size else 0.0


class LocalNormal(NamedTuple):
    """A normal that is fitted to the density, at a peak or in a section through a ridge."""

    point: Floats
    height: float
    root: Floats
    """(coordinate, direction), with covariance root @ root.T."""

    @property
    def log_mass(self) -> float:
        """Up to a constant that depends on the number of directions."""
        return self.height + _log_volume(self.root)

    def distance(self, point: Floats) -> float:
        """In standard deviations."""
        return float(np.linalg.norm(np.linalg.solve(self.root, point - self.point)))


@np.errstate(all="ignore")
def summit(
    density: Density, point: Floats, root: Floats, gain: float = _PEAK_GAIN, crossed: bool = True
) -> LocalNormal:
    """Climb within the span of `root`, whose columns are guesses at one standard deviation."""
    height = -math.inf
    if crossed and root.shape[1] > _MOST_CROSSED:  # come near by the cheaper differences first
        point, _, root = summit(density, point, root, gain, crossed=False)
    for _ in range(_MOST_STEPS):
        height, slopes, curvatures, axes = _local_shape(density, point, root, crossed)
        if not math.isfinite(height) or not len(slopes):
            break
        if not np.isfinite(curvatures).all():
            root = root * _RETREAT
            continue
        scales = np.maximum(np.abs(curvatures), _LEAST_CURVATURE) ** -0.5
        root, slopes = root @ axes * scales, slopes @ axes * scales
        promise = 0.5 * slopes @ slopes
        step = slopes * min(1.0, _LONGEST_STEP / math.sqrt(2 * promise or 1))

        def along(whitened: Floats, start: Floats = point, basis: Floats = root) -> float:
            return float(density((start + basis @ whitened)[None])[0])

        size = 0.0
        if promise > _PEAK_GAIN:
            size, height = line_search(along, 0 * step, height, step, slopes)
        point = point + size * root @ step
        measured = curvatures.min() > _LEAST_CURVATURE and curvatures.max() < _MOST_CURVATURE
        if (promise < gain or not size) and measured:
            break
    return LocalNormal(point, height, root)


def _local_shape(
    density: Density, point: Floats, root: Floats, crossed: bool
) -> tuple[float, Floats, Floats, Floats]:
    """The height, and in units of `root` the slopes, the principal curvatures and their axes."""
    steps, axes = _WIDTH * root.T, np.eye(root.shape[1])
    if crossed:
        height, slopes, hessian = taylor_terms(density, point, steps)
        finite = np.isfinite(hessian).all()
        curvatures, axes = np.linalg.eigh(-hessian) if finite else (np.full(1, np.nan), axes)
    else:
        height, (above, below) = float(density(point[None])[0]), both_ways(density, point, steps)
        slopes, curvatures = (above - below) / 2, 2 * height - above - below
    return height, slopes / _WIDTH, curvatures / _WIDTH**2, axes


def ridge_components(
    density: Density, peaks: Sequence[LocalNormal], scales: int, thorough: bool
) -> list[LocalNormal]:
    """Normals whose masses, together, are about those of the density around its `peaks`.

    The last coordinates, `scales` in number, are logarithms that may scale the others. Unless the
    search is `thorough`, it follows hardly any others.
    """
    found: list[LocalNormal] = []
    floor = max(peak.log_mass for peak in peaks) - _DEEPEST_FALL
    for peak in sorted(peaks, key=lambda each: -each.log_mass):
        if peak.log_mass < floor or any(each.distance(peak.point) < _COVERED for each in found):
            continue
        axes = skewed_axes(density, peak, scales)
        if not thorough:  # a scale's ridge, or else the one of the others that comes first
            axes = [axis for axis in axes if axis >= len(peak.point) - scales] or axes[:1]
        turns = 0 if len(peak.point) > _MOST_CROSSED else 1 if thorough else _SELDOM
        found += [peak] * (not axes)
        for axis in axes:  # each ridge stands for the whole peak
            ridge = _along_ridge(density, peak, axis, peak.log_mass - floor, turns)
            found += [each._replace(height=each.height - math.log(len(axes))) for each in ridge]
    return found


def mixture_of(components: Sequence[LocalNormal], df: float) -> TMixture:
    """A t for each component, with the lesser ones favoured a little."""
    masses = np.array([each.log_mass for each in components])
    factors = [_triangle(each.root.T).T for each in components]
    weights = np.exp(_TEMPERING * (masses - masses.max()))
    return TMixture(weights, [each.point for each in components], factors, df)


def _regressions(peak: LocalNormal) -> Floats:
    """Row j is how far every coordinate moves, on average, when j moves by one sd."""
    covariance = peak.root @ peak.root.T
    return covariance / np.sqrt(covariance.diagonal())[:, None]


def skewed_axes(
    density: Density,
    peak: LocalNormal,
    scales: int,
    normal_falls: tuple[float, float] = _NORMAL_FALLS,
) -> list[int]:
    """The coordinates along which the density is far from normal, the last first."""
    regressions = _regressions(peak)
    falls = peak.height - both_ways(density, peak.point, _PROBE_SDS * regressions)
    normal = (normal_falls[0] < falls) & (falls < normal_falls[1])
    first = len(regressions) - scales  # a funnel leaves the line through its peak nearly normal
    normal[:, first:] &= first * regressions.diagonal()[first:] ** 2 < _SLIGHT_FUNNEL
    correlations = np.abs(regressions / regressions.diagonal())
    axes: list[int] = []
    for axis in np.flatnonzero(~normal.all(axis=0))[::-1]:
        if not (correlations[axis][axes] > _SAME_RIDGE).any():
            axes.append(int(axis))
    return axes[:_MOST_RIDGES]


def _along_ridge(
    density: Density, peak: LocalNormal, axis: int, depth: float, turns: int
) -> list[LocalNormal]:
    """Fix one coordinate at a series of values, and fit a normal to the others at each."""
    across = np.linalg.qr(peak.root[axis][:, None], "complete")[0][:, 1:]
    middle, step = peak._replace(root=peak.root @ across), _regressions(peak)[axis]
    before, after = (list(_walk(density, middle, sign * step, depth, turns)) for sign in (-1, 1))
    sections = [*before[::-1], middle, *after]
    if len(sections) == 1:
        return [peak]
    tangents = np.gradient([each.point for each in sections], axis=0)
    return [
        each._replace(root=np.column_stack([each.root, _OVERLAP * tangent]))
        ._replace(height=each.height - math.log(_OVERLAP * math.sqrt(2 * math.pi)))
        for each, tangent in zip(sections, tangents, strict=True)
    ]  # fmt: skip


def _walk(
    density: Density, last: LocalNormal, step: Floats, depth: float, turns: int
) -> Iterator[LocalNormal]:
    """Sections along a ridge, in steps that lengthen while it holds no surprise.

    Their directions are measured anew once in `turns` steps, or never if that is zero.
    """
    floor, expected, retries = last.log_mass - depth, -0.5, 0
    for done in range(1, _MOST_POINTS + 1):
        crossed = turns > 0 and done % turns == 0
        here = summit(density, last.point + step, last.root, _RIDGE_GAIN, crossed)
        change, surprise = here.log_mass - last.log_mass, math.inf
        if math.isfinite(change):
            swerve = math.hypot(*np.linalg.lstsq(here.root, here.point - last.point - step)[0])
            widening = change - (here.height - last.height)
            surprise = max(
                abs(change - expected), (change / _STEP_FALL) ** 2, swerve, 4 * widening**2
            )
        if surprise > _TOO_SURPRISING and retries < _MOST_RETRIES:
            step, expected, retries = step / 2, expected / 2, retries + 1
            continue
        if not math.isfinite(change):
            return
        yield here
        if here.log_mass < floor:
            return
        growth = float(np.clip((surprise or 1) ** -0.5, *_GROWTH_RANGE))
        last, step, expected, retries = here, growth * (here.point - last.point), growth * change, 0
