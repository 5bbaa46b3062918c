"""The methods of a `Fit` that summarise and diagnose its draws."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

from psomh._typing import Floats
from psomh.results import draw_densities
from psomh.results.diagnostics import advice, block_suggestions, classic
from psomh.results.fit_methods.record_holder import RecordHolder
from psomh.results.intervals import credible_intervals
from psomh.results.marginal_modes import marginal_modes
from psomh.results.posterior_loss import Loss
from psomh.results.quantities import Names, frame
from psomh.results.summary import QUANTILES, quantile_levels
from psomh.runtime.threads import with_serial_blas

if TYPE_CHECKING:
    from pandas import DataFrame


class SummaryMethods(RecordHolder):
    def summary(
        self, variables: Names = None, *, quantiles: Sequence[float] = QUANTILES
    ) -> "DataFrame":
        """Estimates, with their diagnostics.

        Args:
            variables: One or more names, such as "coef" or "coef[x]"; by default, all.
            quantiles: The probabilities of the quantiles.

        Returns:
            A row for each parameter: mean, sd, quantiles, MCSE, bulk and tail ESS, and R-hat.

        Example:
            >>> fit = psomh.sample(psomh.GLMM([2, 3, 4], np.ones(3), family="poisson"), seed=1)
            >>> table = fit.summary("coef", quantiles=[0.025, 0.975])
        """
        chosen, levels = self._record.quantities.select(variables), quantile_levels(quantiles)
        return frame(self._record.summary_table(chosen, levels), chosen.names)

    @with_serial_blas
    def advice(self) -> advice.Advice:
        """What failed, on which parameters, the likely cause, and a line of Python to run next.

        Returns:
            Text, which also has that line as `code`, and the `parameters` at fault.

        Example:
            >>> fit = psomh.sample(psomh.GLMM([2, 3, 4], np.ones(3), family="poisson"), seed=1)
            >>> print(fit.advice())
            The draws passed every check. ...
        """
        return advice.advise(self._record)

    def intervals(
        self, variables: Names = None, *, prob: float = 0.95, kind: str = "equal-tailed",
        loss: str | Loss | None = None,
    ) -> "DataFrame":  # fmt: skip
        """Credible intervals.

        Args:
            variables: As for `summary`.
            prob: The probability to enclose.
            kind: "equal-tailed", "hdi" for the shortest, "disjoint" for one around each mode, or
                "lpl" for the lowest posterior loss.
            loss: For "lpl", the intrinsic loss of a "location", "scale", "rate" or "probability",
                or a function of (estimate, truth). By default it follows each quantity's range.

        Returns:
            A row for each interval: its ends, and the share of the draws between them.

        Example:
            >>> fit = psomh.sample(psomh.GLMM([2, 3, 4], np.ones(3), family="poisson"), seed=1)
            >>> table = fit.intervals(prob=0.9, kind="hdi")
        """
        return credible_intervals(self._record, variables, prob, kind, loss)

    def modes(self, variables: Names = None) -> "DataFrame":
        """Count the modes of each marginal posterior, as far as the draws can show them.

        Args:
            variables: As for `summary`.

        Returns:
            A row for each parameter: the `count`, the modes' rough `locations`, and the `shares`
            of the draws around them.

        Example:
            >>> fit = psomh.sample(psomh.GLMM([2, 3, 4], np.ones(3), family="poisson"), seed=1)
            >>> fit.modes()["count"].tolist()
            [1]
        """
        return marginal_modes(self._record, variables)

    @with_serial_blas
    def log_posterior(self) -> Floats:
        """The unnormalised log posterior of each draw: `model.log_density` there.

        Returns:
            An array shaped (chain, draw). It is computed anew at each call.

        Example:
            >>> fit = psomh.sample(psomh.GLMM([2, 3, 4], np.ones(3), family="poisson"), seed=1)
            >>> fit.log_posterior().shape
            (4, 1000)
        """
        return draw_densities.log_posterior(self._record)

    @with_serial_blas
    def deviance(self) -> Floats:
        """The deviance of each draw: -2 times its log likelihood, given any group effects.

        Returns:
            An array shaped (chain, draw). It is computed anew at each call.

        Example:
            >>> fit = psomh.sample(psomh.GLMM([2, 3, 4], np.ones(3), family="poisson"), seed=1)
            >>> fit.deviance().shape
            (4, 1000)
        """
        return draw_densities.deviance(self._record)

    @with_serial_blas
    def diagnose(self, test: str, variables: Names = None, **settings: object) -> "DataFrame":
        """A classic convergence diagnostic.

        Args:
            test: "geweke", "heidelberger", "raftery", "hellinger", "ks", "gelfand", "cumulative",
                "autocorrelation", "batch-means" or "multivariate-rhat".
            variables: As for `summary`.
            **settings: The test's own. The manual's page on checking lists them.

        Returns:
            The test's statistics; for most tests, a row for each parameter and chain.

        Example:
            >>> fit = psomh.sample(psomh.GLMM([2, 3, 4], np.ones(3), family="poisson"), seed=1)
            >>> table = fit.diagnose("geweke", first=0.2)
        """
        return classic.diagnose(self._record, test, variables, settings)

    @with_serial_blas
    def suggest_blocks(self, *, threshold: float = 0.5) -> list[tuple[str, ...]]:
        """Variables to update together.

        Args:
            threshold: Two variables share a block if any correlation between them exceeds this.

        Returns:
            Keys for the setting `blocks` of the method "blocks".

        Example:
            >>> fit = psomh.sample(psomh.GLMM([2, 3, 4], np.ones(3), family="poisson"), seed=1)
            >>> fit.suggest_blocks()
            [('coef',)]
        """
        return block_suggestions.suggest_blocks(self._record, threshold)
