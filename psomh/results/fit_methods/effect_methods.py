"""The methods of a `Fit` that answer questions in the terms of its data."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

from numpy.typing import ArrayLike

from psomh._typing import Seed, Table
from psomh.results.fit_methods.record_holder import RecordHolder
from psomh.results.summary import QUANTILES, quantile_levels
from psomh.runtime.threads import with_serial_blas

if TYPE_CHECKING:
    from pandas import DataFrame, Series


class EffectMethods(RecordHolder):
    @with_serial_blas
    def effects(
        self, predictors: str | Sequence[str] | None = None, *,
        by: str | Sequence[str] | None = None, at: Mapping[str, object] | None = None,
        scale: str | None = None, average: str = "rows", times: ArrayLike | None = None,
        data: Table = None, draws: int | None = None, per_draw: bool = False,
        quantiles: Sequence[float] = QUANTILES,
    ) -> "DataFrame":  # fmt: skip
        """The average prediction if every row had each value of a predictor.

        Args:
            predictors: One or more columns of the data, such as "dose" for `log(dose)`. Each is
                set to its levels, or to 11 values across its range. By default, none is set.
            by: Columns whose subgroups of rows are averaged apart. A numeric one with over 11
                values is cut into thirds.
            at: Values by column, for `predictors` or any other, as in {"dose": [0, 10], "age": 50}.
            scale: "response" (the default) or "link". Some models have "zero", "dispersion" and
                "survival", as in `predict`.
            average: "rows" keeps each row in its own groups. "typical" sets the groups' effects to
                zero. "population" averages over new groups, integrating their effects out.
            times: Give the probability of surviving beyond each of these.
            data: Rows to average over, in place of the model's own.
            draws: Use at most this many draws, evenly spaced.
            per_draw: Give a row for each draw and a column for each estimate.
            quantiles: As for `summary`.

        Returns:
            The grid's columns, then mean, sd and quantiles. The table prints with a caption, which
            is in `attrs["description"]`.

        Example:
            >>> data = {"y": [2, 3, 7, 9, 1, 4], "dose": [0, 1, 2, 2, 0, 1], "site": list("aabbcc")}
            >>> model = psomh.GLMM.from_formula("y ~ dose + (1|site)", data, family="poisson")
            >>> psomh.sample(model, seed=1).effects("dose").columns.tolist()
            ['dose', 'mean', 'sd', 'q5', 'q50', 'q95']
        """
        from psomh.results.effects import marginal_effects

        levels = quantile_levels(quantiles)
        request = marginal_effects.GridRequest(by, at, scale, average, times, data, draws)
        found = marginal_effects.effects(self._record, predictors, request)
        return found.table(self._record, levels, per_draw)

    @with_serial_blas
    def contrast(
        self, predictor: str, *, kind: str = "difference", versus: str = "first",
        by: str | Sequence[str] | None = None, at: Mapping[str, object] | None = None,
        scale: str | None = None, average: str = "rows", times: ArrayLike | None = None,
        data: Table = None, draws: int | None = None, per_draw: bool = False,
        quantiles: Sequence[float] = QUANTILES,
    ) -> "DataFrame":  # fmt: skip
        """Compare the average predictions at the values of one predictor.

        Args:
            predictor: A column. Its values are those in `at`, or else its levels. A numeric one
                with over 11 values has its upper quartile compared with its lower.
            kind: "difference", "ratio", "odds_ratio" or "hazard_ratio". On the response's scale,
                a ratio is one of averages. On the link's, it is exp of the difference.
            versus: Compare each value with the "first" or the "previous", or all "pairwise".
            by, at, scale, average, times, data, draws, per_draw, quantiles: As for `effects`.

        Returns:
            The two values, under the predictor's name and `versus`, and the rest as for `effects`.

        Example:
            >>> data = {"y": [2, 3, 7, 9, 1, 8], "arm": list("aabbab")}
            >>> fit = psomh.sample(psomh.GLMM.from_formula("y ~ arm", data), seed=1)
            >>> fit.contrast("arm")[["arm", "versus"]].values.tolist()
            [['b', 'a']]
        """
        from psomh.results.effects import marginal_effects

        levels = quantile_levels(quantiles)
        request = marginal_effects.GridRequest(by, at, scale, average, times, data, draws)
        found = marginal_effects.contrast(self._record, predictor, kind, versus, request)
        return found.table(self._record, levels, per_draw)

    @with_serial_blas
    def slope(
        self, predictor: str, *, by: str | Sequence[str] | None = None,
        at: Mapping[str, object] | None = None, scale: str | None = None, average: str = "rows",
        times: ArrayLike | None = None, data: Table = None, draws: int | None = None,
        per_draw: bool = False, quantiles: Sequence[float] = QUANTILES,
    ) -> "DataFrame":  # fmt: skip
        """The average change in the prediction per unit of a numeric predictor.

        Args:
            predictor: A column. The slope is taken at each row's own value, or at those in `at`.
            by, at, scale, average, times, data, draws, per_draw, quantiles: As for `effects`.

        Returns:
            A table as for `effects`.

        Example:
            >>> data = {"y": [2, 3, 7, 9, 1, 4], "dose": [1, 2, 4, 8, 1, 2]}
            >>> model = psomh.GLMM.from_formula("y ~ log(dose)", data, family="poisson")
            >>> table = psomh.sample(model, seed=1).slope("dose", at={"dose": [2, 6]})
        """
        from psomh.results.effects import marginal_effects

        levels = quantile_levels(quantiles)
        request = marginal_effects.GridRequest(by, at, scale, average, times, data, draws)
        found = marginal_effects.slope(self._record, predictor, request)
        return found.table(self._record, levels, per_draw)

    def hypothesis(
        self, statements: str | Sequence[str] | Mapping[str, str], *,
        quantiles: Sequence[float] = QUANTILES,
    ) -> "DataFrame":  # fmt: skip
        """The posterior probability of statements about the parameters. No code is ever run.

        Args:
            statements: Such as "coef[dose] > 0" or "abs(coef[a] - coef[b]) < 0.1", a list of them,
                or a dict of them by name. They take the names of `summary`, a formula's arithmetic
                and elementwise functions, and &, | and !. One without a comparison is estimated.
            quantiles: As for `summary`.

        Returns:
            A row for each: the mean, sd and quantiles of its left side less its right, and the
            `probability` and `odds` that it holds.

        Example:
            >>> model = psomh.GLMM([2, 3, 4], np.ones(3), names=["level"], family="poisson")
            >>> table = psomh.sample(model, seed=1).hypothesis("exp(coef[level]) > 1")
        """
        from psomh.results.effects.hypotheses import hypothesis

        return hypothesis(self._record, statements, quantile_levels(quantiles))

    @with_serial_blas
    def r2(
        self, *, data: Table = None, draws: int | None = 1000, per_draw: bool = False,
        quantiles: Sequence[float] = QUANTILES,
    ) -> "DataFrame":  # fmt: skip
        """Bayesian R2: the variance of the expected responses, over that plus the noise's.

        Args:
            data: Rows with their responses, in place of the model's own.
            draws: Use at most this many draws, evenly spaced. None uses all.
            per_draw, quantiles: As for `effects`.

        Returns:
            The rows "conditional", with the groups' effects, and "marginal", without them.

        Example:
            >>> fit = psomh.sample(psomh.GLMM([2, 3, 7], [1, 2, 3], family="poisson"), seed=1)
            >>> fit.r2().index.tolist()
            ['conditional', 'marginal']
        """
        from psomh.results.effects.variance_shares import r2

        return r2(self._record, data, draws, None if per_draw else quantile_levels(quantiles))

    @with_serial_blas
    def icc(
        self, *, adjusted: bool = True, data: Table = None, draws: int | None = 1000,
        per_draw: bool = False, quantiles: Sequence[float] = QUANTILES,
    ) -> "DataFrame":  # fmt: skip
        """Intraclass correlations: each random term's share of the variance on the link's scale.

        Args:
            adjusted: Whether to leave the variance of the fixed part out of the whole.
            data, draws, per_draw, quantiles: As for `r2`.

        Returns:
            A row for each term, and their "total" if there are several.

        Example:
            >>> data = {"y": [2, 3, 7, 9, 1, 4], "site": list("aabbcc")}
            >>> fit = psomh.sample(psomh.GLMM.from_formula("y ~ (1|site)", data), seed=1)
            >>> fit.icc().index.tolist()
            ['site']
        """
        from psomh.results.effects.variance_shares import icc

        levels = None if per_draw else quantile_levels(quantiles)
        return icc(self._record, adjusted, data, draws, levels)

    @with_serial_blas
    def residuals(
        self, kind: str = "response", *, data: Table = None, draws: int | None = 1000,
        seed: Seed = None,
    ) -> "Series | DataFrame":  # fmt: skip
        """How far each response lies from what the model expects, given its groups' effects.

        Args:
            kind: "response" for the response less its posterior mean, "pearson" for that over the
                response's sd, or "quantile" for randomised quantile residuals, which are near
                standard normal under a right model of any family. Censored rows have only the last.
            data, draws: As for `r2`.
            seed: For the quantile residuals of discrete and censored responses.

        Returns:
            A Series with the index of the data. Unordered categories have a column each.

        Example:
            >>> fit = psomh.sample(psomh.GLMM([2, 3, 4], np.ones(3), family="poisson"), seed=1)
            >>> fit.residuals("quantile", seed=1).shape
            (3,)
        """
        from psomh.results.effects.residuals import residuals

        return residuals(self._record, kind, data, draws, seed)
