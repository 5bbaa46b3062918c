"""The verb `plot`."""

from typing import Any

from psomh.results.checks.predictive import PredictiveCheck
from psomh.results.fit import Fit
from psomh.results.plots import check_plots, draw_plots, method_plots
from psomh.results.quantities import Names
from psomh.runtime import validate
from psomh.runtime.errors import NotApplicableError

_OF_PARAMETERS = {
    "trace": draw_plots.trace,
    "caterpillar": draw_plots.caterpillar,
    "pairs": draw_plots.pairs,
}
_OF_METHODS = {"weights": method_plots.weights, "kernels": method_plots.kernels}
_OF_CHECKS = {"overlay": check_plots.overlay, "fitted": check_plots.fitted}


def plot(result: Any, kind: str | None = None, variables: Names = None, *, ax: Any = None) -> Any:
    """Draw a result, and return the axes. Nothing is shown.

    Args:
        result: A fit, a predictive check, or the result of `minimize` or `find_mode`.
        kind: For a fit, "trace", "caterpillar", "pairs", "weights" or "kernels". For a fit or a
            check, "overlay" or "fitted". For a search, "swarm". By default, the first of these.
        variables: The parameters to draw; by default, all but group effects.
        ax: The axes to draw on, as many as the plot has panels.
    """
    kinds = _kinds(result)
    kind = kinds[0] if kind is None else validate.choice("kind", kind, kinds)
    if kind in _OF_PARAMETERS:
        columns = result._columns
        chosen = columns.main() if variables is None else columns.select(variables)
        return _OF_PARAMETERS[kind](result, chosen, ax)
    if variables is not None:
        raise ValueError(f"variables does not apply to the plot {kind!r}")
    if kind in _OF_METHODS:
        return _OF_METHODS[kind](result, ax)
    if kind in _OF_CHECKS:
        check = result.check(draws=1000, seed=0) if isinstance(result, Fit) else result
        return _OF_CHECKS[kind](check, ax)
    if result.history is None or not len(result.history["best"]):
        raise NotApplicableError("this search ran no swarm, so it has no history to plot")
    return method_plots.swarm(result.history, ax)


def _kinds(result: Any) -> list[str]:
    if isinstance(result, Fit):
        return [*_OF_PARAMETERS, *_OF_METHODS, *_OF_CHECKS]
    if isinstance(result, PredictiveCheck):
        return list(_OF_CHECKS)
    if hasattr(result, "history"):
        return ["swarm"]
    raise TypeError(
        "result must be a fit, a predictive check, or the result of minimize or find_mode, "
        f"not {type(result).__name__}"
    )
