"""The class `GLMM`."""

import copy
import os
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from psomh._typing import Floats, Values
from psomh.latent.latent_posterior import NaturalPosterior
from psomh.latent.layout import Layout
from psomh.latent.observations import Observations, Sums, pointwise
from psomh.latent.quadratic import Quadratic, fit_quadratic
from psomh.latent.rows import Rows
from psomh.models.definition import BaseModel, Posterior, Variable
from psomh.models.glmm import description
from psomh.models.glmm.data_scales import DataScales
from psomh.models.glmm.default_priors import RESIDUAL, resolve
from psomh.models.glmm.families import family_named
from psomh.models.glmm.terms import Term, label_list
from psomh.priors import Priors
from psomh.runtime import validate

MAX_COLUMNS = 5000
"""Coefficients and basis functions together. Work per draw grows with the cube of this."""


class GLMM(BaseModel):
    """A generalised linear mixed model: link(mean of y) = offset + X coef + the random terms.

    Args:
        y: The response.
        X: The fixed predictors, one per column. Include a column of ones for an intercept.
        effects: `Grouped` and `Basis` terms, by name.
        family: "gaussian", "lognormal", "bernoulli", "binomial", "poisson",
            "negative_binomial", "gamma" or "beta".
        link: "logit" (the default), "probit" or "cloglog" for Bernoulli and binomial data.
        priors: By default, weakly informative and scaled to the data. `print(model)` shows them.
        names: A name for each column of `X`.
        offset: Added to the linear predictor.
        trials: The number of trials behind each binomial count.
        weights: Each row counts as this many observations.
    """

    _design: Any = None
    """What turns a table into rows, in a formula model."""

    def __init__(
        self,
        y: ArrayLike,
        X: ArrayLike,
        *,
        effects: Mapping[str, Term] | None = None,
        family: str = "gaussian",
        link: str | None = None,
        priors: Priors | None = None,
        names: Sequence[str] | None = None,
        offset: ArrayLike | None = None,
        trials: ArrayLike | None = None,
        weights: ArrayLike | None = None,
    ) -> None:
        self._family = family_named(family, link)
        if trials is not None and not self._family.takes_trials:
            raise ValueError(f"trials= is for the binomial family, not {self._family.name}")
        if not isinstance(effects, Mapping | None):
            raise TypeError(f"effects must be a dict of terms by name, not {effects!r}")
        if names is None and hasattr(X, "columns"):
            names = [str(column) for column in X.columns]
        response = validate.float_array("y", y, ndim=1)
        rows = Rows.checked(response, X, effects or {}, names, offset, trials, weights)
        self._set_up(rows, names, priors, "y")

    def _set_up(
        self, rows: Rows, names: Sequence[str] | None, priors: Priors | None, response: str
    ) -> None:
        """Check the rows against the family, and settle the names and the priors."""
        if not len(rows):
            raise ValueError(f"the data are empty: {response} has no rows")
        if not rows.weights @ rows.trials:
            raise ValueError("the weights or the trials are all zero, which leaves no data")
        self._check_terms(rows)
        self._family.check(rows, response)
        self._rows = rows
        self._names = label_list("names", names, rows.X.shape[1], prefix="x")
        self._columns = DataScales.of(rows, self._family)
        self._set_priors(priors)

    @staticmethod
    def _check_terms(rows: Rows) -> None:
        if RESIDUAL in rows.terms:
            raise ValueError(f"a term cannot be named {RESIDUAL!r}, which is kept for the noise")
        dense = rows.X.shape[1] + sum(len(t.names) for t in rows.terms.values() if t.codes is None)
        if dense > MAX_COLUMNS:
            raise ValueError(
                f"the model has {dense} fixed and basis columns, above the limit of {MAX_COLUMNS}. "
                "Make factors with many levels grouped terms."
            )
        if not dense and not rows.terms:
            raise ValueError("the model has no coefficients and no random terms")

    def _set_priors(self, priors: Priors | None) -> None:
        if not isinstance(priors, Priors | None):
            raise TypeError(f"priors must be a psomh.Priors, not {priors!r}")
        self._priors = resolve(
            priors or Priors(), self._names, self._rows.terms, self._family, self._columns
        )

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        *,
        family: str = "gaussian",
        link: str | None = None,
        priors: Priors | None = None,
        offset: str | ArrayLike | None = None,
        trials: str | ArrayLike | None = None,
        weights: str | ArrayLike | None = None,
        missing: str = "raise",
        effects: Mapping[str, Term] | None = None,
        levels: Mapping[str, Any] | None = None,
        precision: Mapping[str, Any] | None = None,
    ) -> "GLMM":
        """A model from an lme4-style formula, such as "y ~ x + (1 + x|group)", and a table.

        `family`, `link` and `priors` are as for `GLMM`. So are `offset`, `trials` and `weights`,
        which may also name a column.

        Args:
            data: A pandas or Polars DataFrame, an Arrow table or a dict of arrays. For data
                larger than memory: Parquet files (paths, a folder or a pattern) or a Dask
                dataframe, which stays on the workers of the default client if there is one.
            missing: "raise", or "drop" for the rows that lack a value which the model uses.
            effects: Further `Basis` and `Grouped` terms by name, with a row for each of `data`.
            levels: The levels of groups, categorical predictors or the response, in order and by
                name. They may include levels that have no rows.
            precision: A known precision among a term's levels, such as `icar(...)`, by term. Its
                rows follow `levels`, or the categories of a categorical column.
        """
        return _builder(cls, data)(
            formula, data, family=family, link=link, priors=priors, offset=offset,
            trials=trials, weights=weights, missing=missing, effects=effects, levels=levels,
            precision=precision,
        )  # fmt: skip

    def with_priors(self, priors: Priors | None) -> "GLMM":
        """The same data and terms under other priors."""
        other = copy.copy(self)
        other._set_priors(priors)
        return other

    def __getstate__(self) -> dict[str, Any]:
        """Copies and pickles leave out what is computed on demand."""
        return {
            name: value
            for name, value in vars(self).items()
            if not isinstance(getattr(type(self), name, None), cached_property)
        }

    def __repr__(self) -> str:
        return description.describe(self)

    @cached_property
    def _variables(self) -> dict[str, Variable]:  # type: ignore[override]
        return description.variables(self._names, self._rows.terms, self._family)

    @cached_property
    def _layout(self) -> Layout:
        return Layout(self._names, self._rows.terms, self._family, self._priors, self._columns)

    @cached_property
    def _observations(self) -> Sums:
        return Observations(self._rows, self._family, self._layout)

    @cached_property
    def _quadratic(self) -> Quadratic:
        return fit_quadratic(self._observations, self._layout)

    def _natural(self) -> NaturalPosterior:
        return NaturalPosterior(self._observations, self._quadratic)

    def _posterior(self) -> Posterior:
        natural = self._natural()
        return natural if self._layout.has_joint_mode else natural.without_funnels()

    def _dispersion(self, values: Values) -> Floats | None:
        """Draws of the family's own parameter, as a column."""
        name = self._family.dispersion
        if name is not None and name not in values:
            raise ValueError(f"this needs draws of {name}, which keep= left out")
        return None if name is None else values[name][:, None]

    def _hazards(self) -> list[str]:
        from psomh.models.glmm.data_warnings import hazards

        return list(hazards(self))

    def _observed(self) -> Floats:
        return self._rows.y

    def _log_likelihood(self, values: Values, rows: slice) -> Floats:
        part = self._rows.take(rows)
        eta = part.linear_predictor(values)
        return pointwise(part, self._family, eta, self._dispersion(values))

    def _simulate(self, values: Values, rows: slice, rng: np.random.Generator) -> Floats:
        part = self._rows.take(rows)
        eta = part.linear_predictor(values)
        return self._family.simulate(eta, self._dispersion(values), part.trials, rng)

    def _log_prior(self, values: Values) -> Floats:
        parts = self._names, self._rows.terms, self._family, self._priors, self._columns
        return Layout(*parts, collapse=False).log_prior(values)

    def _sample_prior(self, count: int, rng: np.random.Generator) -> Values:
        return self._layout.record(self._layout.sample_prior(count, rng), rng)

    def _predict(
        self, values: Values, new: Any, kind: str, rng: np.random.Generator, **options: Any
    ) -> Floats:
        from psomh.models.glmm.prediction import predict

        return predict(self, values, new, kind, rng, **options)

    def _with_rows(self, new: Any) -> "GLMM":
        from psomh.models.glmm.prediction import more_rows

        other = copy.copy(self)
        other._rows = more_rows(self, new)
        return other


def _builder(cls: type[GLMM], data: Any) -> Callable[..., GLMM]:
    """What makes a formula model of these data. Each is imported only if it is needed."""
    paths = data if isinstance(data, list | tuple) and data else [data]
    if hasattr(type(data), "to_delayed") or all(isinstance(p, str | os.PathLike) for p in paths):
        from psomh.models.glmm.partition_source import PartitionedGLMM

        return PartitionedGLMM
    from psomh.models.glmm.formula_source import build_model

    return partial(build_model, cls)
