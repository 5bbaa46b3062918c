"""The methods of a `Fit` that predict."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

from numpy.typing import ArrayLike

from psomh._typing import Floats, Seed, Table
from psomh.results.fit_methods.record_holder import RecordHolder
from psomh.results.summary import QUANTILES, quantile_levels
from psomh.runtime import validate
from psomh.runtime.seeds import Seeds
from psomh.runtime.threads import with_serial_blas

if TYPE_CHECKING:
    from pandas import DataFrame


class PredictionMethods(RecordHolder):
    @with_serial_blas
    def predict(
        self, new: Table = None, *, kind: str = "mean", seed: Seed = None, **options: object
    ) -> Floats:
        """Predictions under each draw.

        Args:
            new: A table of predictors; by default, the model's own rows. For a formula, any source
                that `from_formula` takes. For a mixed model from arrays, a dict with "X" and an
                entry for each term.
            kind: "link" for the linear predictor, "mean" for the expected response, or
                "response" for simulated observations. A mixture also has "density", and a model
                with those predictors has "zero" and "dispersion". A family of times has
                "survival", the chance of lasting beyond each of `times`.
            seed: For simulated observations, and for the effects of unseen groups.
            **options: A mixed model takes these.
                effects: True (the default), False, or the names of the random terms to include.
                terms: The new rows of terms that no formula describes, as in {"space": matrix}.
                offset: The new rows' offset, if it is not among their columns.
                trials: Their binomial trials, likewise. Only "response" needs them.
                times: For "survival".

        Returns:
            An array shaped (chain, draw, row). The probabilities of categories, and multinomial
            counts, have a last axis that follows `labels["category"]`. Survival has one of times.

        Example:
            >>> fit = psomh.sample(psomh.GLMM([2, 3, 4], np.ones(3), family="poisson"), seed=1)
            >>> fit.predict({"X": np.ones(2)}, offset=np.log([1, 10])).shape
            (4, 1000, 2)
        """
        record, model = self._record, self._record.definition
        validate.choice("kind", kind, ("link", "mean", "response", *model.more_kinds))
        rng = Seeds.from_user(seed).child("predict").generator()
        rows = model.predict(record.pooled_draws(), new, kind, rng, **options)
        return rows.reshape(record.chains, record.length, *rows.shape[1:])

    @with_serial_blas
    def poststratify(
        self, cells: Table, *, counts: str | ArrayLike, by: str | ArrayLike | None = None,
        per_draw: bool = False, quantiles: Sequence[float] = QUANTILES, seed: Seed = None,
        **options: object,
    ) -> "DataFrame":  # fmt: skip
        """Average the expected response over the cells of a population.

        Args:
            cells: A table of predictors, as `predict` takes.
            counts: The column that holds each cell's population, or the numbers themselves.
            by: A column or a list of columns to group by, or an array of groups.
            per_draw: Give a row for each draw and a column for each group, instead of estimates.
            quantiles: As for `summary`.
            seed: As for `predict`.
            **options: As for `predict`.

        Returns:
            A row for each group, or for each group and category: mean, sd and quantiles.

        Example:
            >>> fit = psomh.sample(psomh.GLMM([2, 3, 4], np.ones(3), family="poisson"), seed=1)
            >>> table = fit.poststratify({"X": np.ones(2)}, counts=[30, 70])
        """
        from psomh.results.poststratify import described, group_means

        levels = quantile_levels(quantiles)
        means = group_means(self._record, cells, counts, by, seed, options)
        return means if per_draw else described(means, levels)
