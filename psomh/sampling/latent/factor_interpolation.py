"""Fits the effects' Cholesky factor as a function of theta, where each exact one is costly."""

from collections.abc import Callable
from itertools import product

import numpy as np

from psomh._core.latent.interpolated_factor import MOST_FEATURES, Features, Interpolated
from psomh._core.stream import Stream
from psomh._core.wide_target import WideTarget
from psomh._typing import Floats, Ints
from psomh.latent.quadratic import Quadratic

_COSTLY, _MOST_THETAS = 4e4, 5
"""Nanoseconds for an exact factor below which a fit is short anyway; and the coordinates of theta
beyond which a quadratic has too many terms."""
_ENTRY_COST, _MOST_NUMBERS = 0.05, 3e7
"""Nanoseconds for a table's entry, on the scale on which a gradient costs one exact factor; and the
most entries, which take 240 MB."""
_LOOSE = 0.25
"""A coordinate with a larger sd reaches where the factor's logarithms go on in straight lines."""
_POINTS_PER_FEATURE, _WIDENING = 3, 1.6
"""The points at which factors are taken, which lie this much further out than the posterior's."""
_CHECKS, _MOST_ERROR = 24, 0.4
"""Points at which the error in log density is measured, and the sd of it that is accepted. The
quadratic's own error is usually larger."""


def may_pay(fitted: Quadratic) -> bool:
    """Whether its factor is exact and costly, and its theta is short."""
    costly = fitted.conditional.pattern.exact and fitted.marginal.cost > _COSTLY
    return costly and 0 < len(fitted.theta) <= _MOST_THETAS


def interpolated(
    fitted: Quadratic, joint: WideTarget, to_theta: Callable[[Floats], Floats], stream: Stream,
    tolerance: float = _MOST_ERROR,
) -> Interpolated | None:  # fmt: skip
    """Of the lowest degree whose error is within the `tolerance`, unless none pays.

    `to_theta` takes standard normals to nearly the posterior of theta.
    """
    pattern, dim, rng = fitted.conditional.pattern, len(fitted.theta), stream.generator
    if not may_pay(fitted):
        return None
    triangle = _Triangle(fitted)
    loose = np.eye(2 * dim)[dim:][np.linalg.norm(fitted.root, axis=1) > _LOOSE]
    for degree in range(1, 5):
        powers = [
            [*p, *[0] * dim] for p in product(range(degree + 1), repeat=dim) if sum(p) <= degree
        ]
        numbers = (count := len(powers) + len(loose)) * (len(triangle.rows) + 2 * pattern.dim)
        if count > MOST_FEATURES or numbers > min(
            fitted.marginal.cost / _ENTRY_COST, _MOST_NUMBERS
        ):
            break
        features = Features(fitted.theta, np.vstack([powers, loose]))
        thetas = to_theta(_WIDENING * rng.standard_normal((_POINTS_PER_FEATURE * count, dim)))
        try:
            target = Interpolated(joint, features, *triangle.fitted(features, thetas))
            if (
                _error(fitted, target, to_theta(rng.standard_normal((_CHECKS, dim))), stream)
                < tolerance
            ):
                return target
        except np.linalg.LinAlgError:
            break
    return None


class _Triangle:
    """The places of a pattern's factor that are not always zero."""

    def __init__(self, fitted: Quadratic) -> None:
        self.conditional, pattern = fitted.conditional, fitted.conditional.pattern
        self.anchor, self.order = fitted.point[: pattern.dim], pattern.elimination_order()
        rows, columns = (np.argsort(self.order)[each] for each in pattern.entries())
        self.diagonal = np.flatnonzero(rows == columns)
        # A step aside, since a correlation of zero would hide some.
        used = (rows > columns) & (
            self.conditional.factor(fitted.theta + fitted.root.sum(axis=1))[0] != 0
        )
        self.places = np.flatnonzero(used)[np.argsort(columns[used], kind="stable")]
        self.rows, self.columns = rows[self.places].astype(np.intc), columns[self.places]

    def fitted(
        self, features: Features, thetas: Floats
    ) -> tuple[Ints, Ints, Ints, Floats, Floats, Floats]:
        """The arguments of `Interpolated` after its features, by least squares."""
        from scipy.linalg.blas import dger

        design = features.at(thetas)
        sizes = np.linalg.norm(design, axis=0)
        size = len(self.order)
        tables = np.zeros((features.count, len(self.places) + 2 * size), order="F")
        for theta, shares in zip(thetas, np.linalg.pinv(design / sizes).T / sizes, strict=True):
            factor, shift = self.conditional.factor(theta)
            pivots = factor[self.diagonal]
            values = (
                factor[self.places] / pivots[self.columns],
                (self.anchor + shift)[self.order],
                -np.log(pivots),
            )
            tables = dger(1.0, shares, np.concatenate(values), a=tables, overwrite_a=True)
        starts = np.searchsorted(self.columns, np.arange(size + 1)).astype(np.intc)
        entries, means, log_scales = np.split(tables.T, [-2 * size, -size])
        return self.order, starts, self.rows, entries, means, log_scales


def _error(fitted: Quadratic, target: Interpolated, thetas: Floats, stream: Stream) -> float:
    """A robust sd of the log ratio of the quadratic's conditional density to the interpolated."""
    normals = stream.generator.standard_normal((len(thetas), fitted.conditional.latent))
    points = np.column_stack([normals, thetas])
    natural = target.to_natural(points, stream)
    ratios = fitted.conditional.log_densities(natural) + 0.5 * np.square(normals).sum(axis=1)
    ratios += target.log_volumes_at(thetas)
    return float(np.quantile(np.abs(ratios), 0.8) / 1.28)
