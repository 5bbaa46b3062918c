"""The public functions that take or give a `Fit`: `compare`, `load` and `plot`."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from numpy.typing import ArrayLike

from psomh._typing import Seed
from psomh.models.definition import BaseModel
from psomh.results.checks import comparison
from psomh.results.checks.criteria import CRITERIA, CriterionOptions
from psomh.results.checks.predictive import PredictiveCheck
from psomh.results.fit import Fit, record_of
from psomh.results.quantities import Names
from psomh.runtime import validate
from psomh.runtime.atomic import FilePath
from psomh.runtime.threads import with_serial_blas

if TYPE_CHECKING:
    from pandas import DataFrame

    from psomh.results.drawing.canvas import Panels


@with_serial_blas
def compare(
    *fits: Fit | Mapping[str, Fit] | Sequence[Fit], by: str = "loo",
    folds: int | ArrayLike | None = None, groups: str | ArrayLike | None = None,
    refits: int | None = None, integrate: bool = True, seed: Seed = 0,
) -> "DataFrame":  # fmt: skip
    """Rank fits of the same data.

    Args:
        *fits: A dict of fits by name, a list of them, or the fits themselves.
        by: A name that `Fit.criterion` takes, for predictive accuracy; or "evidence" for Bayes
            factors and the models' posterior probabilities under equal prior odds.
        folds, groups, refits, integrate, seed: As for `Fit.criterion`. All the models get the same
            folds, and a column need be known to only one of them.

    Returns:
        A row for each fit, best first, with its score and its difference from the best.

    Example:
        >>> models = [psomh.GLMM([2, 3, 4], x, family="poisson") for x in ([1, 1, 1], [1, 2, 3])]
        >>> table = psomh.compare([psomh.sample(model, seed=1) for model in models], by="dic")
    """
    validate.choice("by", by, (*CRITERIA, "evidence"))
    options = CriterionOptions(folds, groups, refits, integrate, seed)
    options.check(by)
    given = fits[0] if len(fits) == 1 and isinstance(fits[0], Mapping | list | tuple) else fits
    named: dict[object, Fit] = {}
    for name, fit in given.items() if isinstance(given, Mapping) else enumerate(given):
        if not isinstance(fit, Fit):
            raise TypeError(f"fits must hold psomh.Fit objects, but {name!r} is {type(fit)}")
        named[name] = fit
    records = {name: record_of(fit) for name, fit in named.items()}
    comparison.check_comparable(records)
    if by != "evidence":
        return comparison.by_criterion(records, by, options)
    values = [fit.log_evidence for fit in named.values()]
    return comparison.by_evidence(records, values, [fit.log_evidence_se for fit in named.values()])


@with_serial_blas
def load(path: FilePath, *, model: BaseModel | Sequence[BaseModel] | None = None) -> Fit:
    """Read a fit that `Fit.save` wrote. No code in the file is ever run.

    Args:
        path: The file.
        model: The model that was fitted, where the file cannot hold all of it: a `Model`, whose
            functions are code, or a mixed model over partitions. Without it, such a fit has its
            draws, summary and verdict. For a fit that pools imputed tables, the list of models.

    Returns:
        The fit, which cannot be extended or updated.

    Example:
        >>> fit = psomh.sample(psomh.GLMM([2, 3, 4], np.ones(3), family="poisson"), seed=1)
        >>> fit.save("counts.psomh")
        >>> psomh.load("counts.psomh").ok
        True
    """
    from psomh.results.storage.saved_fit import read_fit

    return Fit(read_fit(path, model))


def plot(
    result: object, kind: str | None = None, variables: Names = None, *, ax: "Panels | None" = None,
    **options: Any,
) -> "Panels":  # fmt: skip
    """Draw a result with matplotlib. Nothing is shown.

    Args:
        result: A fit; a predictive check; a table from `effects`, `contrast` or `slope`; or the
            result of `minimize` or `find_mode`.
        kind: Any that the result's own `plot` takes, with the same default.
            A table has only "estimates", and a search only "swarm".
        variables, ax: As for `Fit.plot`.
        **options: The kind's own, as for `Fit.plot`.

    Returns:
        The axes.

    Example:
        >>> axes = psomh.plot(psomh.minimize(lambda x: x @ x, bounds=[(-1, 2)] * 2, seed=1))
    """
    from psomh.results.drawing.canvas import drawn
    from psomh.results.drawing.estimate_plots import estimates
    from psomh.results.plots.method_plots import swarm

    if isinstance(result, Fit):
        return result.plot("trace" if kind is None else kind, variables, ax=ax, **options)
    if isinstance(result, PredictiveCheck):
        if variables is not None:
            raise ValueError("variables does not apply to the plots of a predictive check")
        return result.plot("overlay" if kind is None else kind, ax=ax, **options)
    if "description" in getattr(result, "attrs", ()):
        kind = "estimates" if kind is None else validate.choice("kind", kind, ["estimates"])
        return drawn(kind, estimates, result, variables, ax, options)
    if not hasattr(result, "history"):
        raise TypeError(
            "result must be a fit, a predictive check, a table from effects, contrast or slope, "
            f"or the result of minimize or find_mode, not {type(result).__name__}"
        )
    kind = "swarm" if kind is None else validate.choice("kind", kind, ["swarm"])
    return drawn(kind, swarm, result.history, variables, ax, options)
