"""Which observations each refit of K-fold or leave-one-group-out validation holds out."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from psomh._typing import Floats, Ints
from psomh.models.definition import ModelDefinition
from psomh.runtime import validate
from psomh.runtime.seeds import Seeds

_USUAL_FOLDS = 10
"""Each refit then has nine tenths of the data, which makes the estimate only a little low."""
_MOST_REFITS = 100
"""More folds than this are more often a slip than a wish, so they must be asked for."""


@dataclass(frozen=True)
class Folds:
    count: int
    weights: Floats
    of_rows: Ints
    """Each row's fold, or -1 if it has no weight or is among the `shared`."""
    groups: Ints | None = None
    """Each row's group, if whole groups are held out."""
    shared: dict[int, Floats] = field(default_factory=dict)
    """For a row that stands for several observations, its weight in each fold."""

    def held(self) -> Iterator[Floats]:
        """For each fold, the weight that it holds of each row."""
        for fold in range(self.count):
            weights = np.where(self.of_rows == fold, self.weights, 0.0)
            weights[[*self.shared]] = [each[fold] for each in self.shared.values()]
            yield weights


def choose_folds(
    models: Sequence[ModelDefinition], name: str, folds: int | ArrayLike | None,
    groups: str | ArrayLike | None, refits: int | None, seeds: Seeds,
) -> Folds:  # fmt: skip
    """One set for all `models`, which are of the same data. See `Fit.criterion` for the rest."""
    given = (each for model in models if (each := model.weights()) is not None)
    weights = next(given, np.ones(models[0].row_count()))
    if name == "logo":
        codes = _codes(
            "groups", _only_grouping(models) if groups is None else groups, models, weights
        )
        chosen = Folds(int(codes.max()) + 1, weights, codes, codes)
    elif folds is None or (np.ndim(folds) == 0 and not isinstance(folds, str)):
        count = validate.integer("folds", _USUAL_FOLDS if folds is None else folds, minimum=2)
        units = None if groups is None else _codes("groups", groups, models, weights)
        chosen = _dealt(count, weights, units, seeds.child("folds").generator())
    elif groups is not None:
        raise ValueError("with groups=, folds must be a number, since the groups are dealt to them")
    else:
        codes = _codes("folds", folds, models, weights)
        chosen = Folds(int(codes.max()) + 1, weights, codes)
    if chosen.count > (budget := _MOST_REFITS if refits is None else refits):
        raise ValueError(
            f"this needs {chosen.count:,} refits of each model, and the limit is {budget:,}. Pass "
            f"refits={chosen.count} to go ahead, or use 'kfold' with fewer folds, which also takes "
            "groups=."
        )
    return chosen


def _only_grouping(models: Sequence[ModelDefinition]) -> str:
    known = dict.fromkeys(name for model in models for name in model.groupings())
    if len(known) != 1:
        names = f" There are effects for {validate.listing([*map(repr, known)])}." if known else ""
        raise ValueError(f"'logo' needs groups=: a column's name, or a label for each row.{names}")
    return next(iter(known))


def _named(argument: str, name: str, models: Sequence[ModelDefinition]) -> NDArray[Any]:
    """The grouping or the column of the first model that has it."""
    causes = []
    for model in models:
        try:
            known = model.groupings()
            return known[name] if name in known else model.data_column(name)
        except ValueError as error:
            causes.append(str(error).rstrip("."))
    raise ValueError(f"{argument}={name!r} cannot be used: {causes[0]}.")


def _codes(
    argument: str, given: str | ArrayLike, models: Sequence[ModelDefinition], weights: Floats
) -> Ints:
    """Labels, or the name of a column, as codes from 0. Rows without weight get -1."""
    from psomh.tables.in_memory import read_column
    from psomh.tables.row_alignment import indexes_of, warn_if_misaligned
    from psomh.tables.typed_column import describe_missing

    if isinstance(given, str):
        labels = _named(argument, given, models)
    else:
        if np.shape(given) != weights.shape:
            raise ValueError(
                f"{argument} must have a label for each of the model's {len(weights):,} rows, but "
                f"has shape {np.shape(given)}"
            )
        column = read_column(argument, given)
        if own := indexes_of({argument: given}):
            known = (index for model in models if (index := model.row_index()) is not None)
            if (index := next(known, None)) is not None:
                warn_if_misaligned({"the model's data": index} | own)
        if where := describe_missing({argument: column}):
            raise ValueError(f"values are missing in {where}")
        labels = column.values
    codes = np.full(len(weights), -1)
    codes[weights > 0] = np.unique(labels[weights > 0], return_inverse=True)[1]
    if codes.max() < 1:
        raise ValueError(f"{argument} must have at least two different labels")
    return codes


def _dealt(count: int, weights: Floats, groups: Ints | None, rng: np.random.Generator) -> Folds:
    """Random folds with equal numbers of groups, or else of rows.

    The observations of a row that stands for several go to the folds one by one.
    """
    if groups is not None:
        if (units := int(groups.max()) + 1) < count:
            raise ValueError(f"folds must be at most {units}, the number of groups, not {count}")
        of_rows = np.where(groups < 0, -1, (rng.permutation(units) % count)[groups])
        return Folds(count, weights, of_rows, groups)
    pieces = np.ceil(weights).astype(np.int64)
    if pieces.sum() < count:
        raise ValueError(f"folds must be at most {pieces.sum()}, the number of rows, not {count}")
    of_rows = np.full(len(weights), -1)
    of_rows[pieces == 1] = rng.permutation(np.count_nonzero(pieces == 1)) % count
    shared = {
        int(row): weights[row] * (rng.multinomial(pieces[row], [1 / count] * count) / pieces[row])
        for row in np.flatnonzero(pieces > 1)
    }
    return Folds(count, weights, of_rows, None, shared)
