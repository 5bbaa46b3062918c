"""The class `GLMM`. Formulas and partitions are imported only by the models that use them."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Self

from numpy.typing import ArrayLike

from psomh._typing import Saved, Table
from psomh.models.definition import BaseModel, wrapped
from psomh.models.glmm.array_source import from_arrays
from psomh.models.glmm.families.names import family_named
from psomh.models.glmm.families.response_family import FamilyOptions
from psomh.models.glmm.mixed_model import MixedModel, build_model
from psomh.models.glmm.saved_source import SavedPriors, from_saved
from psomh.models.glmm.specification import Specification
from psomh.models.glmm.stated_arguments import read_arguments
from psomh.models.glmm.terms.term_arguments import Basis, Grouped
from psomh.priors import Priors
from psomh.runtime.errors import warn
from psomh.runtime.threads import with_serial_blas


class GLMM(BaseModel):
    """A generalised linear mixed model: link(mean of y) = offset + X coef + the random terms.

    `GLMM.from_formula` builds one from a formula and a table, and `psomh.sample` fits it.

    Args:
        y: The response. Multinomial counts have a column for each category.
        X: The fixed predictors, one per column. Include a column of ones for an intercept.
        effects: `Grouped` and `Basis` terms, by name.
        family: The response's distribution, such as "gaussian", "bernoulli", "binomial" or
            "poisson". The manual's page on families lists them all, as does a wrong name.
        link: Such as "probit" or "identity", if not the family's usual one.
        priors: By default, weakly informative and scaled to the data. `print(model)` shows them.
        names: A name for each column of `X`.
        offset: Added to the linear predictor.
        trials: The number of trials behind each binomial count.
        weights: Each row counts as this many observations.
        quantile: For the family "quantile": which one, from 0 to 1. By default, the median.

    Example:
        >>> sites = psomh.Grouped([0, 0, 1, 1, 2, 2])
        >>> model = psomh.GLMM([2, 3, 7, 5, 1, 2], np.ones(6), effects={"site": sites},
        ...                    family="poisson")
        >>> psomh.sample(model, seed=1).draws["effect_site"].shape
        (4, 1000, 3)
    """

    _definition: MixedModel

    @with_serial_blas
    def __init__(
        self,
        y: ArrayLike,
        X: ArrayLike,
        *,
        effects: Mapping[str, Grouped | Basis] | None = None,
        family: str = "gaussian",
        link: str | None = None,
        priors: Priors | None = None,
        names: Sequence[str] | None = None,
        offset: ArrayLike | None = None,
        trials: ArrayLike | None = None,
        weights: ArrayLike | None = None,
        quantile: float | None = None,
    ) -> None:
        distribution = family_named(family, link, FamilyOptions(quantile=quantile))
        arguments = {"offset": offset, "trials": trials, "weights": weights}
        parts = from_arrays(distribution, y, X, names, effects, arguments)
        super().__init__(build_model(parts, priors))

    @classmethod
    @with_serial_blas
    def from_formula(
        cls,
        formula: str,
        data: Table,
        *,
        family: str = "gaussian",
        link: str | None = None,
        priors: Priors | None = None,
        offset: str | ArrayLike | None = None,
        trials: str | ArrayLike | None = None,
        weights: str | ArrayLike | None = None,
        missing: str = "raise",
        effects: Mapping[str, Grouped | Basis] | None = None,
        levels: Mapping[str, Sequence[object]] | None = None,
        precision: Mapping[str, ArrayLike] | None = None,
        covariance: Mapping[str, object] | None = None,
        adjacency: Mapping[str, object] | None = None,
        zero_inflation: str | None = None,
        hurdle: str | None = None,
        dispersion: str | None = None,
        quantile: float | None = None,
    ) -> Self:
        """A model from an lme4-style formula and a table.

        Args:
            formula: Such as "y ~ x + (1 + x|group)", or "time | cens(censored) ~ x". The response
                may also take `trunc(lb, ub)`, `se(s)`, `trials(n)` and `weights(w)`. The manual's
                page on terms has `s`, `te`, `gp`, `mo`, `rw1`, `rw2`, `seasonal`, `ar1`, `ou`,
                `cs`, `toep`, `icar`, `bym2` and `mm`.
            data: A pandas or Polars DataFrame, an Arrow table, a dict of arrays, or the path of
                any file that the command reads. Parquet (a file, several, a folder or a pattern)
                is read a part at a time, so it may be larger than memory. So may a Dask dataframe,
                which stays on the workers of the default client if there is one.
            family: As for `GLMM`.
            link: As for `GLMM`.
            priors: As for `GLMM`.
            offset: As for `GLMM`, or the name of a column.
            trials: As for `GLMM`, or the name of a column.
            weights: As for `GLMM`, or the name of a column.
            missing: "raise", or "drop" for the rows that lack a value which the model uses.
                To keep those rows, see `psomh.impute`.
            effects: Further `Basis` and `Grouped` terms by name, with a row for each of `data`.
            levels: The levels of groups, categorical predictors or the response, in order and by
                name. They may include levels that have no rows.
            precision: A known precision among a term's levels, such as `icar(...)`, by term. Its
                rows follow `levels`, or the categories of a categorical column.
            covariance: A known covariance among a group's levels, as from a pedigree, by group. Its
                rows follow the names of a DataFrame, or else are as for `precision`.
            adjacency: For `icar(area)` and `bym2(area)`, the neighbours by column: a matrix or
                pairs of row numbers, in the same order; pairs of labels; or a dict of lists.
                Like a covariance, it may be the path of a file.
            zero_inflation: A formula such as "~ x + (1|site)" for the log odds of an excess zero.
                "~ ." repeats the main terms. Its variables end in "_zero".
            hurdle: The same for the log odds of any zero. The family then gives only the rest.
            dispersion: The same for the log of the family's scale, shape or dispersion. Its
                variables end in "_dispersion".
            quantile: As for `GLMM`.

        Returns:
            The model, for `psomh.sample`.

        Example:
            >>> data = {"y": [2, 3, 7, 5, 1, 2], "x": [0, 1, 0, 1, 0, 1], "site": list("aabbcc")}
            >>> model = psomh.GLMM.from_formula("y ~ x + (1|site)", data, family="poisson")
            >>> psomh.sample(model, seed=1).labels["coef"]
            ['Intercept', 'x']
        """
        from psomh.models.formula.levels import given_levels
        from psomh.models.formula.model_frame import dropped_message
        from psomh.models.glmm.formula_source import (
            FamilyRequest,
            FormulaOptions,
            from_table,
            new_design,
            stays_in_partitions,
        )

        arguments = {"offset": offset, "trials": trials, "weights": weights}
        options = FormulaOptions(
            arguments,
            effects={} if effects is None else effects,
            levels={} if levels is None else levels,
            precision={} if precision is None else precision,
            covariance={} if covariance is None else covariance,
            adjacency={} if adjacency is None else adjacency,
        )
        second = {"zero_inflation": zero_inflation, "hurdle": hurdle, "dispersion": dispersion}
        distribution, design = new_design(
            formula, FamilyRequest(family, link, quantile, **second), missing, arguments
        )
        if stays_in_partitions(design, data, options):
            from psomh.models.glmm.partition_source import from_partitions as source
        else:
            source = from_table
        parts = source(distribution, design, data, options)
        declared = {name: given_levels(name, each) for name, each in options.levels.items()}
        model = build_model(replace(parts, stated={"levels": declared}), priors)
        if design.dropped:
            warn(dropped_message(design.dropped, model.row_count()))
        return wrapped(cls, model)

    @with_serial_blas
    def with_priors(self, priors: Priors | None) -> Self:
        """The same data and terms under other priors.

        Args:
            priors: They replace the model's own. Whatever they leave out gets its default.

        Returns:
            A new model.

        Example:
            >>> model = psomh.GLMM([1.2, 0.4, 2.0], np.ones(3), names=["mean"])
            >>> "Normal(0, 1)" in str(model.with_priors(psomh.Priors(coef=psomh.Normal(0, 1))))
            True
        """
        return wrapped(type(self), self._definition.with_priors(priors))


def parts_of(model: GLMM) -> Specification:
    """The family, the terms, the rows and the formula behind a user's model."""
    return model._definition.parts  # noqa: SLF001


def read_glmm(saved: Saved) -> GLMM:
    """The model of a saved fit."""
    parts = replace(from_saved(saved), stated=read_arguments(saved.get("stated", {})))
    return wrapped(GLMM, build_model(parts, SavedPriors(saved)))
