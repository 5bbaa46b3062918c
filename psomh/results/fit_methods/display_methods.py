"""The methods of a `Fit` that print and draw it."""

from typing import TYPE_CHECKING

from psomh.results import display
from psomh.results.fit_methods.check_methods import CheckMethods
from psomh.results.quantities import Names

if TYPE_CHECKING:
    from psomh.results.plots.canvas import Panels


class DisplayMethods(CheckMethods):
    def __repr__(self) -> str:
        return display.as_text(self._record)

    def _repr_html_(self) -> str:
        return display.as_html(self._record)

    def plot(
        self, kind: str = "trace", variables: Names = None, *, ax: "Panels | None" = None
    ) -> "Panels":
        """Draw the fit with matplotlib. Nothing is shown.

        Args:
            kind: "trace", "caterpillar", "pairs", "overlay", "fitted", "weights" or "kernels".
            variables: For the first three, the parameters; by default, all but group effects.
            ax: The axes to draw on, as many as the plot has panels.

        Returns:
            The axes.

        Example:
            >>> fit = psomh.sample(psomh.GLMM([2, 3, 4], np.ones(3), family="poisson"), seed=1)
            >>> ax = fit.plot("caterpillar")
        """
        from psomh.results.plots import canvas, draw_plots

        kind = canvas.checked_kind(kind, canvas.FIT_KINDS, variables)
        if kind in canvas.CHECK_KINDS:
            return self.check(draws=1000, seed=0).plot(kind, ax=ax)
        return draw_plots.plot_fit(self._record, kind, variables, ax)
