"""The methods of a `Fit` that check its model against the data."""

from typing import TYPE_CHECKING

from numpy.typing import ArrayLike

from psomh._typing import Seed, Table
from psomh.results.checks import criteria, influence, predictive
from psomh.results.fit_methods.record_holder import RecordHolder
from psomh.results.quantities import Names
from psomh.runtime.errors import warn
from psomh.runtime.seeds import Seeds
from psomh.runtime.threads import with_serial_blas

if TYPE_CHECKING:
    from pandas import DataFrame


class CheckMethods(RecordHolder):
    @with_serial_blas
    def check(
        self, new: Table = None, *, prob: float = 0.95,
        discrepancies: predictive.Discrepancies = None, draws: int = 4000, seed: Seed = None,
    ) -> predictive.PredictiveCheck:  # fmt: skip
        """Set the data beside replicates of them: a posterior predictive check.

        Args:
            new: Held-out rows, with their response, to check instead of the fitted ones. They may
                be of unseen groups or times.
            prob: The probability of each row's predictive interval.
            discrepancies: Functions `f(y)` or `f(y, draw)` by name, or a list of built-in ones such
                as "sd", "max" and "zeros". Each gets a p-value.
            draws: Use at most this many draws, evenly spaced.
            seed: For the replicates.

        Returns:
            The check, to print or `plot`. Its `table` has a row for each observation.

        Example:
            >>> fit = psomh.sample(psomh.GLMM([2, 3, 4], np.ones(3), family="poisson"), seed=1)
            >>> check = fit.check(discrepancies={"largest": np.max}, seed=1)
        """
        model = predictive.model_to_check(self._record, new, draws)
        return predictive.predictive_check(model, Seeds.from_user(seed), prob, discrepancies)

    @with_serial_blas
    def importance(
        self, variables: Names = None, *, draws: int = 1000, seed: Seed = None
    ) -> "DataFrame":
        """How the fit to the data suffers when each coefficient or random term is set to zero.

        Args:
            variables: What to set to zero; by default, each coefficient and each random term.
            draws, seed: As for `check`.

        Returns:
            The measures of `check` and the mean deviance, with a row for each removal.

        Example:
            >>> fit = psomh.sample(psomh.GLMM([2, 3, 4], np.ones(3), family="poisson"), seed=1)
            >>> table = fit.importance(seed=1)
        """
        return influence.importance(self._record, variables, draws, seed)

    @with_serial_blas
    def sensitivity(self, prior: influence.OtherPrior, variables: Names = None) -> "DataFrame":
        """How means and sds would change under another prior, found by reweighting the draws.

        Args:
            prior: A `Priors`, a model that differs only in its prior, or a function that gives
                the whole log prior density of one draw, a dict of variables.
            variables: As for `summary`.

        Returns:
            A row for each parameter: its mean and sd, old and new, and the `shift` in sds.

        Example:
            >>> fit = psomh.sample(psomh.GLMM([2, 3, 4], np.ones(3), family="poisson"), seed=1)
            >>> table = fit.sensitivity(psomh.Priors(coef=psomh.Normal(1, 1)))
        """
        return influence.sensitivity(self._record, prior, variables)

    @with_serial_blas
    def criterion(
        self, name: str = "loo", *, folds: int | ArrayLike | None = None,
        groups: str | ArrayLike | None = None, refits: int | None = None, integrate: bool = True,
        seed: Seed = 0,
    ) -> criteria.Criterion:  # fmt: skip
        """Estimate the accuracy of predictions for new rows. It warns if that is in doubt.

        Args:
            name: "loo" leaves out one row at a time, "kfold" one fold, and "logo" one group.
                "waic", "dic" and "bpic" penalise the fit to the model's own rows.
            folds: For "kfold", a number of random folds (10 by default), or else each row's fold,
                as an array or a column's name.
            groups: Each row's group, as an array or a column's name. "logo" needs it unless the
                model has just one grouping. With it, "kfold" keeps each group in one fold.
                Both then score each group's rows jointly, and give no `p`.
            refits: The most refits to make. "loo" spends them on the rows whose Pareto k stays
                high. By default it refits a mixed model, with a notice, if those rows are at most
                20 and the refits cheap. "kfold" and "logo" refuse to start if they need more, by
                default over 100.
            integrate: Whether "loo" integrates a row's own effects out where its k is high.
            seed: For random folds and refits. The default gives every fit the same folds.

        Returns:
            The estimate `elpd`, with its `se`, `p`, `deviance` and `pointwise` parts.

        Example:
            >>> fit = psomh.sample(psomh.GLMM([2, 3, 4], np.ones(3), family="poisson"), seed=1)
            >>> elpd = fit.criterion("waic").elpd
        """
        options = criteria.CriterionOptions(folds, groups, refits, integrate, seed)
        result = criteria.criterion(self._record, name, options)
        if result.warning:
            warn(result.warning)
        return result
