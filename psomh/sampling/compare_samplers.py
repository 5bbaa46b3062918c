"""The verb `compare_samplers`: several methods on one model, ranked by their speed."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from psomh.models.definition import BaseModel
from psomh.results.fit import record_of
from psomh.runtime.errors import ConvergenceWarning, ModeError, NotApplicableError, muted
from psomh.runtime.method_table import Method
from psomh.sampling.sample import sample
from psomh.sampling.samplers import SAMPLERS

if TYPE_CHECKING:
    from pandas import DataFrame

_COLUMNS = (
    "ess_per_second", "ess_bulk", "ess_tail", "r_hat", "seconds", "acceptance_rate", "ok", "note",
)  # fmt: skip


def compare_samplers(
    model: BaseModel, methods: Sequence[str | Method], **options: Any
) -> "DataFrame":
    """Run each method in turn, and rank them by least bulk ESS per second, set-up included.

    Args:
        model: As for `sample`.
        methods: Names, or `Method`s with settings.
        **options: Other arguments of `sample`.

    Returns:
        A row for each method. Those that fail their check, or do not apply to the model, come
        last, with the cause under "note".

    Example:
        >>> model = psomh.GLMM([2, 3, 4], np.ones(3), family="poisson")
        >>> table = psomh.compare_samplers(model, ["imh", "nuts"], seed=1)
    """
    import pandas as pd

    listed = [methods] if isinstance(methods, str | Method) else list(methods)
    if not listed:
        raise ValueError("methods must name at least one method")
    for method in listed:
        SAMPLERS.resolve(method)  # a misspelling should not wait for the runs before it
    rows = [_trial(model, method, options) for method in listed]
    table = pd.DataFrame(rows, pd.Index(map(str, listed), name="method"), list(_COLUMNS))
    return table.sort_values(["ok", "ess_per_second"], ascending=False, kind="stable")


def _trial(model: BaseModel, method: str | Method, options: dict[str, Any]) -> list[object]:
    try:
        with muted(ConvergenceWarning):
            fit = sample(model, method=method, **options)
    except (NotApplicableError, ModeError) as error:
        return [*[math.nan] * 6, False, str(error)]
    table, seconds = fit.summary(), fit.stats["seconds"]
    bulk, tail, r_hat = table["ess_bulk"].min(), table["ess_tail"].min(), table["r_hat"].max()
    note = " ".join(problem.message for problem in record_of(fit).problems)
    return [bulk / seconds, bulk, tail, r_hat, seconds, fit.acceptance_rate, fit.ok, note]
