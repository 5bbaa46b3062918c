"""gp(): a stationary Gaussian process, exact at a few points or from a basis of waves at many."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import asdict
from functools import partial
from typing import Any

import numpy as np

from psomh._core.latent.dense_precisions import JITTER, ProcessPrecision, correlations
from psomh._core.latent.precisions import Precision
from psomh._core.latent.structured_precisions import SpectralPrecision
from psomh._typing import Floats, Saved, Values
from psomh.latent.design import require_draws
from psomh.latent.rows import TermRows
from psomh.latent.term import DenseDesign, MatrixStack
from psomh.models.formula.term_calls import CallColumns, TermCall
from psomh.models.glmm.terms.structured.axis import Axis
from psomh.models.glmm.terms.structured.frequencies import graded_frequencies
from psomh.models.glmm.terms.structured.hyperparameters import LengthScale, Sd
from psomh.models.glmm.terms.structured.kriging import MOST_JOINT, by_length, spread_draws
from psomh.models.glmm.terms.structured.resolution import too_coarse
from psomh.models.glmm.terms.structured.structured_term import (
    RowFit,
    Setting,
    StructuredTerm,
)
from psomh.numerics.point_sets import distances, spread_points
from psomh.runtime import validate
from psomh.runtime.forks import cached_property

SMOOTHNESS = {"exp_quad": math.inf, "matern52": 2.5, "matern32": 1.5, "exponential": 0.5}
"""Matérn's, by brms's names."""
_DEFAULT_K = (100, 300, 250)
"""By dimension. A basis then has under 400 functions, which are factorised in lanes."""
_MOST_ANCHORS = 300
_LEAST_POINTS, _MOST_K = 5, 1500
_FINEST = 100
"""The default prior allows length scales down to the points' spacing, or their extent over this."""
_MOST_OMITTED, _NOTABLE_DF = 0.03, 5.0
"""A basis is too coarse if it leaves out the first share of the variance, and if the data would
spend the second number of degrees of freedom on that."""


class ProcessTerm(StructuredTerm):
    """One length scale serves every direction.

    Args:
        axes: As `asdict` gives them.
        cov: A key of `SMOOTHNESS`.
        lengths: The shortest and the longest length scale that the data can show.
    """

    population, sweepable = True, False

    def __init__(
        self, axes: Sequence[Saved], cov: str, lengths: Sequence[float], **more: Any
    ) -> None:
        super().__init__(axes=axes, cov=cov, lengths=lengths, **more)
        self.axes, self.cov = (
            [Axis(**each) for each in axes],
            validate.choice("cov", cov, SMOOTHNESS),
        )
        self.smoothness = SMOOTHNESS[cov]
        shortest, longest = (validate.number("a length", each, low=0) for each in lengths)
        length = LengthScale(shortest=shortest, longest=longest, dimensions=len(axes))
        self.hyperparameters = [Sd(), length]

    @classmethod
    def learn(cls, call: TermCall, columns: CallColumns, setting: Setting) -> "ProcessTerm":
        from scipy.spatial import KDTree

        axes = [Axis.of(name, column) for name, column in columns.arguments]
        points = np.unique(_positions(axes, columns), axis=0)
        if len(points) < _LEAST_POINTS:
            raise ValueError(f"it has {len(points)} distinct point(s), and needs {_LEAST_POINTS}")
        low, high = points.min(axis=0), points.max(axis=0)
        extent = float(np.linalg.norm(high - low))
        spacing = float(np.median(KDTree(points).query(points, 2)[0][:, 1]))
        lengths = [min(max(spacing, extent / _FINEST), extent / 4), extent]
        state = [asdict(each) for each in axes], str(call.options.get("cov", "exp_quad")), lengths
        k = validate.integer("k", call.options.get("k", _DEFAULT_K[len(axes) - 1]), 3, _MOST_K)
        if len(points) <= k:
            return ExactProcessTerm(*state, points)
        frequencies, volumes = graded_frequencies(len(axes), k // 2)
        anchors = points[spread_points(points, min(k, _MOST_ANCHORS))]
        return SpectralProcessTerm(
            *state, low, high, frequencies / extent, volumes / extent ** len(axes), anchors
        )

    def correlations(self, length: float, first: Floats, second: Floats) -> Floats:
        return correlations(distances(first, second), self.smoothness, length)

    def scales(self, values: Values) -> tuple[Floats, Floats]:
        """The draws of its sd and its length scale."""
        require_draws(values, self.variables())
        return values[self.sd_variable], values[self.variable_of(LengthScale.prefix)]

    def kriged(
        self, values: Values, points: Floats, known: Floats, new: Floats, rng: np.random.Generator
    ) -> Floats:
        """Draws at `new` points, given each draw's `known` values at some `points`."""
        from scipy.linalg import solve_triangular

        sds, lengths = self.scales(values)
        drawn, jitter = np.empty((len(sds), len(new))), JITTER * np.eye(len(points))
        joint = spread_points(new, MOST_JOINT)
        for length, own in by_length(lengths):
            between = partial(self.correlations, length)
            root = np.linalg.cholesky(between(points, points) + jitter)
            slopes = solve_triangular(root, between(points, new), lower=True)
            noise = spread_draws(new, joint, between, slopes, len(own), rng)
            standard = solve_triangular(root, known[own].T, lower=True)
            drawn[own] = standard.T @ slopes + sds[own, None] * noise
        return drawn


def _positions(axes: Sequence[Axis], columns: CallColumns) -> Floats:
    pairs = zip(axes, columns.arguments, strict=True)
    return np.column_stack([axis.positions(*each) for axis, each in pairs]) + 0.0  # no -0.0


class ExactProcessTerm(ProcessTerm):
    """An effect for each of the distinct `points`. Unseen levels are other points."""

    kind, full_precision = "gp", True

    def __init__(
        self, axes: Sequence[Saved], cov: str, lengths: Sequence[float], points: Floats
    ) -> None:
        super().__init__(axes, cov, lengths, points=points)
        self.points = validate.float_array("points", points, 2)
        self.size = validate.integer("the number of points", len(self.points), 1, _MOST_K)
        self.labels = [
            " ".join(axis.label(x) for axis, x in zip(self.axes, point, strict=True))
            for point in self.points.tolist()
        ]

    def describe(self) -> str:
        return f"{self.cov} covariance, exact at {self.size:,} points"

    def rows_of(self, columns: CallColumns) -> TermRows:
        every = np.concatenate([self.points, _positions(self.axes, columns)])
        _, first, which = np.unique(every, True, True, axis=0)
        new = first >= self.size
        codes = np.where(new, self.size + new.cumsum() - 1, first)[which.ravel()[self.size :]]
        return TermRows(codes.astype(np.int32), unseen=every[first[new]] if new.any() else None)

    @cached_property
    def kernel(self) -> Precision:
        return ProcessPrecision(distances(self.points, self.points), self.smoothness)

    def matrices(self) -> Iterator[MatrixStack]:
        yield MatrixStack.of_entries(self.size, 1)

    def draw_unseen(self, values: Values, rows: TermRows, rng: np.random.Generator) -> Floats:
        assert rows.unseen is not None
        return self.kriged(values, self.points, values[self.variable], rows.unseen, rng)


class SpectralProcessTerm(ProcessTerm):
    """A cosine and a sine for each of some `frequencies`, which `graded_frequencies` describes.

    A row's values are its position. The waves serve only within the data, so a row beyond them has
    an unseen level instead, which is drawn given the process at the `anchors`.

    Args:
        low, high: The corners of the data.
    """

    kind, dense, checks_itself = "gp basis", True, True

    def __init__(
        self, axes: Sequence[Saved], cov: str, lengths: Sequence[float], low: Floats, high: Floats,
        frequencies: Floats, volumes: Floats, anchors: Floats,
    ) -> None:  # fmt: skip
        super().__init__(
            axes, cov, lengths, low=low, high=high, frequencies=frequencies, volumes=volumes,
            anchors=anchors,
        )  # fmt: skip
        self.low, self.high = validate.float_array("the corners", [low, high], 2)
        self.frequencies = validate.float_array("frequencies", frequencies, 2)
        self.volumes = validate.float_array("volumes", volumes, 1, len(frequencies))
        self.anchors = validate.float_array("anchors", anchors, 2)[:_MOST_ANCHORS]
        self.size, self.inputs = 2 * len(frequencies), len(axes)
        if {len(low), self.frequencies.shape[1], self.anchors.shape[1]} != {len(axes)}:
            raise ValueError("the waves do not match the process's columns")
        self.labels = [f"{wave} {j}" for wave in ("cos", "sin") for j in range(len(frequencies))]
        self._squared_frequencies = np.square(self.frequencies).sum(axis=1)

    def describe(self) -> str:
        return f"{self.cov} covariance, {self.size:,} basis functions"

    def rows_of(self, columns: CallColumns) -> TermRows:
        points = _positions(self.axes, columns)
        if not (beyond := ((points < self.low) | (points > self.high)).any(axis=1)).any():
            return TermRows(values=points)
        codes = np.full(len(points), -1, np.int32)
        unseen, which = np.unique(points[beyond], False, True, axis=0)
        codes[beyond] = self.size + which.ravel()
        return TermRows(codes, points, unseen)

    def basis(self, points: Floats) -> Floats:
        """(point, function)"""
        angles = (points - (self.low + self.high) / 2) @ self.frequencies.T
        return np.hstack([np.cos(angles), np.sin(angles)])

    def dense_design(self, rows: TermRows) -> DenseDesign:
        return DenseDesign(self.basis(rows.matrix).T)

    def contribution(self, rows: TermRows, effects: Floats) -> Floats:
        within = effects[:, : self.size] @ self.basis(rows.matrix).T
        return (
            within
            if rows.codes is None
            else np.where(rows.codes < 0, within, effects[:, rows.codes])
        )

    @cached_property
    def kernel(self) -> Precision:
        squares, volumes = np.tile([self._squared_frequencies, self.volumes], 2)
        return SpectralPrecision(squares, volumes, self.inputs, self.smoothness)

    def matrices(self) -> Iterator[MatrixStack]:
        every = np.arange(self.size)
        yield MatrixStack(every, every, np.ones(self.size), np.ones(self.size, np.intp))

    def draw_unseen(self, values: Values, rows: TermRows, rng: np.random.Generator) -> Floats:
        assert rows.unseen is not None
        known = values[self.variable] @ self.basis(self.anchors).T
        return self.kriged(values, self.anchors, known, rows.unseen, rng)

    def cautions(self, fit: RowFit) -> Iterator[str]:
        from scipy import special

        (sd,), (length,) = self.scales(fit.values)
        reach, dimensions = self._squared_frequencies.max() * length**2, len(self.axes)
        if math.isinf(self.smoothness):
            omitted = special.chdtrc(dimensions, reach)
        else:
            omitted = special.fdtrc(dimensions, 2 * self.smoothness, reach / dimensions)
        points, information = fit.rows.matrix, sd**2 * fit.curvatures.sum()
        if (omitted > _MOST_OMITTED and omitted * information > _NOTABLE_DF) or too_coarse(
            points, fit.scores, lambda rows: self.basis(points[rows])
        ):
            yield (
                f"The basis of {self.name} is too coarse: the data vary over shorter distances "
                f"than its {self.size} functions can, so its length scale of about {length:.3g} is "
                "not to be trusted. Raise k. With k at least the distinct points, it is exact."
            )
