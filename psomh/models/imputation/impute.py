"""The verb `impute`: from a table with gaps to several without."""

from collections.abc import Sequence

import numpy as np

from psomh._typing import Seed, Table
from psomh.models.formula import column_roles
from psomh.models.formula.expressions import Expression
from psomh.models.formula.formula_design import FormulaDesign
from psomh.models.formula.grammar import Formula
from psomh.models.imputation.chained_equations import ChainedEquations
from psomh.models.imputation.column_imputers import ColumnImputer
from psomh.runtime import validate
from psomh.runtime.errors import warn
from psomh.runtime.seeds import Seeds
from psomh.runtime.threads import with_serial_blas
from psomh.tables import sources
from psomh.tables.filled_tables import Filling, as_frame, filled
from psomh.tables.in_memory import column_names, read_columns, row_count
from psomh.tables.typed_column import Column, Role

_LINEAR_TRANSFORMS = ("scale(", "center(", "standardize(")
_WARMUP_FACTOR = 3
"""The first table waits this many times as long as the others, to forget the random start."""


@with_serial_blas
def impute(
    data: Table, columns: str | Sequence[str] | None = None, *,
    groups: str | Sequence[str] | None = None, tables: int = 20, rounds: int = 10,
    seed: Seed = None,
) -> list[Table]:  # fmt: skip
    """Fill a table's gaps several times over, by chained equations.

    Build a model from each table, and give the list of models to `sample`, which pools their fits.
    The gaps must be missing at random, given the columns that are used.

    Args:
        data: Any table or file that `GLMM.from_formula` takes. It is read into memory.
        columns: Those that are filled and that predict each other: a list of names, or the formula
            to be fitted, which also names the groups. Include the response. By default, every
            column of a table in memory.
        groups: Columns of groups, such as sites or subjects. Each equation gets an intercept for
            each group, so that the groups' variance is kept.
        tables: The number of tables.
        rounds: Passes through the columns between one table and the next.
        seed: The same seed gives the same tables.

    Returns:
        Tables of the same kind as `data`. For a file, pandas DataFrames of the columns used.

    Example:
        >>> data = {"y": [2, 3, 7, 5, 1, 4, 6], "x": [0.1, None, 1.9, 1.2, -0.4, 0.8, 1.3]}
        >>> tables = psomh.impute(data, "y ~ x", tables=5, seed=1)
        >>> fit = psomh.sample([psomh.GLMM.from_formula("y ~ x", t) for t in tables], seed=1)
        >>> fit.draws["coef"].shape
        (20, 1000, 2)
    """
    tables, rounds = validate.integer("tables", tables, 2), validate.integer("rounds", rounds)
    rng, grouped = Seeds.from_user(seed).child("impute").generator(), _names("groups", groups)
    formula = None
    if isinstance(columns, str) and "~" in columns:
        design = FormulaDesign(columns, binary=False, categories="unordered")
        formula, roles = design.formula, column_roles.for_fitting(design, ())
        grouped += _groups_of(formula)
    elif columns is None and not sources.is_in_memory(data):
        raise TypeError("to impute a file, give the formula or the names of its columns to use")
    else:
        names = map(str, column_names(data)) if columns is None else _names("columns", columns)
        roles = dict[str, Role].fromkeys(names, "predictor")
    roles |= dict[str, Role].fromkeys(grouped, "label")
    with sources.loaded(data, roles, gaps_allowed=True) as table:
        found = read_columns(table, roles)
    if not found or not row_count(table, found):
        raise ValueError("the data are empty")
    data = data if sources.is_in_memory(data) else as_frame(found)
    # The ends of intervals and of truncation have gaps and infinities by design.
    used = {name: column for name, column in found.items() if roles[name] != "bound"}
    labelled = [name for name, role in roles.items() if role == "label"]
    equations = ChainedEquations(used, grouped, labelled, rng, formula)
    if formula is not None:
        _warn_of_curves(formula, [*equations.incomplete])
        _check_trials(formula, [*equations.incomplete])
    completed = []
    for k in range(tables):
        equations.advance(rounds if k else _WARMUP_FACTOR * rounds)
        fillings = {n: _filling(found[n], each) for n, each in equations.incomplete.items()}
        completed.append(filled(data, fillings))
    return completed


def _names(argument: str, given: object) -> list[str]:
    names = [] if given is None else [given] if isinstance(given, str) else given
    if not hasattr(names, "__iter__") or not all(isinstance(name, str) for name in names):
        raise TypeError(f"{argument} must be a list of the names of columns, not {given!r}")
    return list(names)


def _groups_of(formula: Formula) -> list[str]:
    factors = [formula.factors[name] for bar in formula.bars for name in bar.group]
    factors += [each for call in formula.calls.values() for each in call.group]
    return [name for factor in factors for name in factor.columns]


def _is_curved(factor: Expression) -> bool:
    return factor.degree > 1 or (factor.learns and not factor.text.startswith(_LINEAR_TRANSFORMS))


def _warn_of_curves(formula: Formula, incomplete: list[str]) -> None:
    """The equations are linear and additive, so imputed rows lack whatever else the model has."""
    products = [term for term in formula.every_fixed if len(term) > 1]
    products += [term for bar in formula.bars for term in bar.terms]
    factors = [formula.factors[name] for term in products for name in term]
    factors += [each for call in formula.calls.values() for each in call.expressions]
    factors += [each for each in formula.factors.values() if _is_curved(each)]
    involved = {name for factor in factors for name in factor.columns}
    responses = {name for part in formula.response for name in part.columns} if involved else set()
    if names := [repr(name) for name in incomplete if name in involved | responses]:
        warn(
            f"the gaps in {validate.listing(names)} are filled from linear equations, without the "
            "formula's interactions, curves or varying slopes, whose estimates will lean towards "
            "zero. Impute each level of an interacting factor apart. If only the response has "
            "gaps, missing='drop' loses nothing."
        )


def _check_trials(formula: Formula, incomplete: list[str]) -> None:
    if (trials := formula.additions.get("trials")) is None:
        return
    counted = {
        *getattr(trials, "columns", ()),
        *(name for part in formula.response for name in part.columns),
    }
    if names := [repr(name) for name in incomplete if name in counted]:
        raise ValueError(
            f"the gaps in {validate.listing(names)} cannot be imputed, since successes could "
            "exceed trials. Drop those rows, which tell little of the coefficients."
        )


def _filling(column: Column, imputer: ColumnImputer) -> Filling:
    values, seen = imputer.values, imputer.seen
    if not imputer.borrows:
        whole = column.values.dtype.kind in "iu"
        numbers = column.values.astype(np.int64 if whole else np.float64)
        numbers[imputer.gaps] = values[imputer.gaps]
        return Filling(numbers)
    distinct, first = np.unique(values[seen], return_index=True)
    rows = np.arange(len(values))
    rows[imputer.gaps] = seen[first[np.searchsorted(distinct, values[imputer.gaps])]]
    return Filling(rows=rows)
