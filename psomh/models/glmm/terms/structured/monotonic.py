"""mo(): an effect that only rises or only falls along an ordered predictor."""

import math
from collections.abc import Iterator
from typing import Self

import numpy as np

from psomh._core.latent.precisions import Precision
from psomh._core.latent.structured_precisions import MonotonicPrecision
from psomh._typing import Floats, Saved, Values
from psomh.latent.rows import TermRows
from psomh.latent.term import DenseDesign, SparseMatrix, TermPoints
from psomh.models.formula.levels import known_codes
from psomh.models.formula.term_calls import CallColumns, TermCall
from psomh.models.glmm.terms.coefficient_prior import PRIOR_WIDTH
from psomh.models.glmm.terms.structured.axis import is_ordered
from psomh.models.glmm.terms.structured.hyperparameters import beta_form
from psomh.models.glmm.terms.structured.structured_term import (
    RowFit,
    Setting,
    StructuredTerm,
)
from psomh.posterior import Variable
from psomh.priors import Normal, Priors, is_named, prior_for, read_distribution, saved_distribution
from psomh.runtime import validate
from psomh.runtime.forks import cached_property
from psomh.tables.level_values import label
from psomh.tables.typed_column import Column

_LEAST_LEVELS, _MOST_LEVELS = 3, 30
_SLACK = 1e-4
"""Of the predictor's scale. With less, rounding would show in the differences of a density."""
_NOTABLE_SLACK = 0.05
"""The share by which the slack may raise the variance of an effect."""


class MonotonicTerm(StructuredTerm):
    """A total change, of which each step takes a share (Bürkner and Charpentier, 2020).

    The shares have a uniform Dirichlet prior, and theta breaks them off in turn. The engine's
    design cannot depend on theta. So x has the total and then the effect of each inner level, which
    the prior holds to its share of the total within a tiny slack. A row's value is its place among
    the levels, counted from 0.

    Args:
        labels: The levels, lowest first.
        numbers: Their values, if the predictor is numeric.
        frequencies: Of the levels among the training rows, over which the effects are centred.
    """

    kind, dense, inputs = "mo", True, 1
    population, sweepable, checks_itself = True, False, True

    def __init__(self, labels: list[str], numbers: Floats | None, frequencies: Floats) -> None:
        super().__init__(labels=labels, numbers=numbers, frequencies=frequencies)
        if not _LEAST_LEVELS <= len(labels) <= _MOST_LEVELS:
            raise ValueError(
                f"it has {len(labels):,} levels, and takes from {_LEAST_LEVELS} to {_MOST_LEVELS}. "
                "Two need only a slope, and many suit s()."
            )
        self.labels, self.size = validate.label_list("labels", labels, len(labels)), len(labels) - 1
        self.numbers = (
            None if numbers is None else validate.float_array("numbers", numbers, 1, len(labels))
        )
        self.frequencies = validate.float_array("frequencies", frequencies, 1, len(labels))
        self.hyperparameters, self.priors = [], []
        self.forms = [beta_form(1, later) for later in range(self.size - 1, 0, -1)]

    @classmethod
    def learn(cls, call: TermCall, columns: CallColumns, setting: Setting) -> Self:
        name, column = columns.arguments[0]
        declared, numbers = setting.levels.get(call.arguments[0].subject), None
        if not declared and column.kind == "numbers":
            numbers = np.unique(column.numbers(name))
        elif not (declared or is_ordered(column)):
            raise ValueError(
                f"{name} has no order. List its levels from lowest to highest with levels=, or use "
                "ordered categories or numbers."
            )
        labels = declared or (
            list(column.labels) if numbers is None else [label(x) for x in numbers]
        )
        places = _places(name, column, labels, numbers)
        if not np.ptp(places):
            raise ValueError(f"{name} has only one level with rows")
        return cls(
            labels,
            numbers,
            np.bincount(places.astype(np.intp), minlength=len(labels)) / len(places),
        )

    def rows_of(self, columns: CallColumns) -> TermRows:
        return TermRows(values=_places(*columns.arguments[0], self.labels, self.numbers)[:, None])

    def known_labels(self, call: TermCall) -> dict[str, list[str]]:
        return {call.arguments[0].text: self.labels} if self.numbers is None else {}

    def describe(self) -> str:
        return f"monotonic over {len(self.labels)} levels"

    def variables(self) -> dict[str, Variable]:
        return {
            self.variable_of("total"): Variable({}),
            self.variable_of("shares"): Variable({f"{self.name}_step": self.labels[1:]}),
            self.variable: Variable({f"{self.name}_level": self.labels}, minor=True),
        }

    def theta_names(self) -> list[str]:
        return [self.variable_of("shares")] * (self.size - 1)

    def _weights(self, rows: TermRows) -> Floats:
        """(row, level). Between two levels, a row takes some of each."""
        return (1 - np.abs(rows.matrix - np.arange(len(self.labels)))).clip(0)

    def dense_design(self, rows: TermRows) -> DenseDesign:
        centred = self._weights(rows) - self.frequencies
        return DenseDesign(np.roll(centred[:, 1:], 1, axis=1).T)

    def contribution(self, rows: TermRows, effects: Floats) -> Floats:
        return effects @ self._weights(rows).T

    def prior_keys(self) -> dict[str, list[str]]:
        return {"coef": [self.name], "slopes": [self.name]}

    def choose_prior(self, priors: Priors) -> None:
        """By default, that of a slope on the levels' places."""
        for given in (priors.slopes, priors.coef):
            if is_named(given, self.name):
                return self._take_total(prior_for(given, self.name))
        places = np.linspace(0, 1, len(self.labels))
        spread = math.sqrt(self.frequencies @ places**2 - (self.frequencies @ places) ** 2)
        return self._take_total(Normal(0, PRIOR_WIDTH * self.response.scale / spread))

    def _take_total(self, prior: object) -> None:
        if not isinstance(prior, Normal) or prior.mean:
            raise ValueError(
                f"the total of {self.name} takes a Normal prior with mean 0, not {prior}"
            )
        self.total_prior, self.slack = prior, _SLACK * min(self.response.scale, prior.sd)

    def describe_prior(self) -> dict[str, str]:
        return {
            self.variable_of("total"): str(self.total_prior),
            self.variable_of("shares"): "uniform",
        }

    def saved_prior(self) -> Saved:
        return {"total": saved_distribution(self.total_prior)}

    def read_prior(self, saved: Saved) -> None:
        self._take_total(read_distribution(saved["total"], Normal))

    @cached_property
    def kernel(self) -> Precision:
        return MonotonicPrecision(self.size - 1)

    def matrices(self) -> Iterator[SparseMatrix]:
        every, tight = np.arange(self.size), np.array([self.slack**-2])
        yield SparseMatrix(every, every, np.where(every, tight, self.total_prior.sd**-2))
        for j in every:
            yield SparseMatrix(every[j : j + 1], every[:1], tight)

    def log_constant(self) -> float:
        return -math.log(self.total_prior.sd) - (self.size - 1) * math.log(self.slack)

    def start(self) -> TermPoints:
        """Equal steps."""
        return TermPoints(
            np.zeros((1, self.size)), -np.log(np.arange(self.size - 1.0, 0, -1))[None]
        )

    def _left(self, theta: Floats) -> Floats:
        """The share of the total that is still to come, at each level."""
        inner = np.exp(-np.logaddexp(0, theta).cumsum(axis=1))
        return np.pad(inner, [(0, 0), (1, 1)], constant_values=[(0, 0), (1, 0)])

    def record(self, points: TermPoints, rng: np.random.Generator | None) -> Values:
        total, left = points.x[:, :1], self._left(points.theta)
        return {
            self.variable_of("total"): total[:, 0],
            self.variable_of("shares"): -np.diff(left, axis=1),
            self.variable: total * (left @ self.frequencies[:, None] - left),
        }

    def locate(self, values: Values, rng: np.random.Generator | None) -> TermPoints:
        total, shares = (values[self.variable_of(each)] for each in ("total", "shares"))
        later = shares[:, :0:-1].cumsum(axis=1)[:, ::-1]
        inner = total[:, None] * (1 - later)
        if rng is not None:
            inner += self.slack * rng.standard_normal(inner.shape)
        return TermPoints(np.column_stack([total, inner]), np.log(shares[:, :-1] / later))

    def log_jacobian(self, theta: Floats) -> Floats:
        """With the density of no slack, which the variables do not hold."""
        slack = (self.size - 1) * math.log(self.slack * math.sqrt(2 * math.pi))
        return np.log(-np.diff(self._left(theta), axis=1)).sum(axis=1) - slack

    def cautions(self, fit: RowFit) -> Iterator[str]:
        information = fit.curvatures @ self._weights(fit.rows)[:, 1:-1] ** 2
        if information.max() * self.slack**2 > _NOTABLE_SLACK:
            yield (
                f"The data fix the effects of {self.name} more closely than that term resolves, "
                f"which is {self.slack:.2g}. Make the predictor a factor."
            )


def _places(name: str, column: Column, labels: list[str], numbers: Floats | None) -> Floats:
    """A number between two levels is placed between them, and one beyond them at the nearer end."""
    if numbers is None:
        return known_codes(name, column, labels).astype(np.float64)
    return np.interp(column.numbers(name), numbers, np.arange(len(numbers)))
