"""The methods of a `Fit` that print and draw it."""

from typing import TYPE_CHECKING, Any

from psomh.results import display
from psomh.results.fit_methods.record_holder import RecordHolder
from psomh.results.quantities import Names
from psomh.runtime import validate
from psomh.runtime.threads import with_serial_blas

if TYPE_CHECKING:
    from psomh.results.drawing.canvas import Panels


class DisplayMethods(RecordHolder):
    def __repr__(self) -> str:
        return display.as_text(self._record)

    def _repr_html_(self) -> str:
        return display.as_html(self._record)

    @with_serial_blas
    def plot(
        self, kind: str = "trace", variables: Names = None, *, ax: "Panels | None" = None,
        **options: Any,
    ) -> "Panels":  # fmt: skip
        """Draw the fit with matplotlib. Nothing is shown.

        Args:
            kind: Of what the model says: "effects", "survival", "smooths", "groups", "caterpillar"
                or "prior".
                Of the fit to the data: "overlay", "rootogram", "calibration", "fitted",
                "predictive" or "residuals".
                Of the chains: "trace", "rank", "pairs", "cumulative" or "hellinger".
                Of the method: "adaptation", "weights" or "kernels".
            variables: What to draw. For "effects", "survival" and "residuals", columns of the data;
                for "smooths" and "groups", terms; otherwise parameters, by default the main ones.
            ax: The axes to draw on, as many as the plot has panels.
            **options: The kind's own, which the manual's page on plots lists. Any plot with
                intervals takes `prob`, which is 0.95 by default.

        Returns:
            The axes: an array of them if there are several.

        Example:
            >>> fit = psomh.sample(psomh.GLMM([2, 3, 4], np.ones(3), family="poisson"), seed=1)
            >>> ax = fit.plot("caterpillar", prob=0.9)
        """
        from psomh.results.drawing.canvas import drawn
        from psomh.results.plots.plot_kinds import FIT_PLOTS

        plot = FIT_PLOTS[validate.choice("kind", kind, FIT_PLOTS)]
        return drawn(kind, plot, self._record, variables, ax, options)
