"""Statistics of a whole response, and where the data's lie among those of its replicates."""

import inspect
from collections.abc import Callable, Iterable, Mapping
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from psomh._typing import Floats, Values
from psomh.results.draw_matrix import ModelAtDraws, blocks
from psomh.results.quantities import frame
from psomh.runtime import validate
from psomh.runtime.errors import warn
from psomh.runtime.seeds import Seeds

if TYPE_CHECKING:
    from pandas import DataFrame

_Functions: TypeAlias = Mapping[str, Callable[..., float]]
Discrepancies: TypeAlias = Mapping[str, Callable[..., float] | str] | Iterable[str] | None
"""Functions of a whole response, `f(y)`, or of that and one draw's variables, `f(y, draw)`; or the
names of those that are `BUILT_IN`."""

_MOST_REPLICATED = 1_000_000
"""Weights can stand for any number of observations, and more would take minutes to simulate."""


def _standard_moment(y: Floats, power: int) -> float:
    """0 for a response that does not vary."""
    sd = y.std()
    return float(np.mean(((y - y.mean()) / sd) ** power)) if sd else 0.0


def _durbin_watson(y: Floats) -> float:
    """About 2 if neighbouring rows are uncorrelated, and lower if they are alike."""
    total = y.var() * y.size
    return float(np.square(np.diff(y, axis=0)).sum() / total) if total else 0.0


BUILT_IN: dict[str, Callable[[Floats], float]] = {
    "mean": lambda y: y.mean(),
    "median": lambda y: float(np.median(y)),
    "sd": lambda y: y.std(),
    "min": lambda y: y.min(),
    "max": lambda y: y.max(),
    "zeros": lambda y: float(np.mean(y == 0)),
    "skewness": lambda y: _standard_moment(y, 3),
    "kurtosis": lambda y: _standard_moment(y, 4) - 3,
    "durbin_watson": _durbin_watson,
}


def discrepancy_table(model: ModelAtDraws, seeds: Seeds, given: Discrepancies) -> "DataFrame":
    """For each discrepancy: its mean for the data and for the replicates, and its p-value."""
    functions, weights = _functions(given), model.weights[model.first_row :]
    if functions and (weights != 1).any():
        model = _for_discrepancies(model, weights, functions)
    return _tested(model, seeds, functions)


def _functions(given: Discrepancies) -> _Functions:
    if not isinstance(given, Mapping):
        names = [] if given is None else [given] if isinstance(given, str) else given
        if not isinstance(names, list | tuple) or not all(isinstance(x, str) for x in names):
            raise TypeError(
                f"discrepancies must be a dict of functions, or a list of names, not {given!r}"
            )
        given = {name: name for name in names}
    return {
        name: BUILT_IN[validate.choice("a discrepancy", f, BUILT_IN)] if isinstance(f, str) else f
        for name, f in given.items()
    }


def _for_discrepancies(
    model: ModelAtDraws, weights: Floats, discrepancies: _Functions
) -> ModelAtDraws:
    """The model with each row as often as its weight, so that each copy is replicated afresh."""
    if (weights != np.round(weights)).any():
        reason = "they are not whole numbers"
    elif weights.sum() > max(_MOST_REPLICATED, len(weights)):
        reason = f"they total over {_MOST_REPLICATED:,}"
    elif weights.sum() == len(weights):
        reason = "they total the number of rows, so copies could be mistaken for rows"
    else:
        copies = model.of_observations(np.repeat(np.arange(len(weights)), weights.astype(np.intp)))
        y = copies.definition.observed()[copies.first_row :]
        try:
            for name, each in discrepancies.items():
                _discrepancy(name, each)(y.copy(), copies.draws.take(0))
        except (IndexError, TypeError, ValueError):  # any other cause will raise it again
            reason = f"{name!r} needs one value for each row"
        else:
            return copies
    warn(f"The discrepancies get each row once, and ignore the weights, since {reason}.")
    return model


def _tested(model: ModelAtDraws, seeds: Seeds, discrepancies: _Functions) -> "DataFrame":
    """A discrepancy needs whole replicates, so these are made in blocks of draws, not of rows."""
    y = model.definition.observed()[model.first_row :]
    functions = {name: _discrepancy(name, each) for name, each in discrepancies.items()}
    observed, replicated = np.empty((2, len(functions), model.draws.count))
    rng, rows = seeds.child("draws").generator(), slice(model.first_row, model.first_row + len(y))
    for block in blocks(0, model.draws.count if functions else 0, y.size):
        replicates = model.definition.simulate(model.draws.take(block), rows, rng)
        for index, replicate in enumerate(replicates, block.start):
            draw = model.draws.take(index)
            for k, function in enumerate(functions.values()):
                observed[k, index] = function(y.copy(), draw)
                replicated[k, index] = function(replicate.copy(), draw)
    table = {
        "observed": observed.mean(axis=1),
        "replicated": replicated.mean(axis=1),
        "p_value": share_above(replicated, observed),
    }
    return frame(table, list(functions), "discrepancy")


def _discrepancy(name: str, function: Callable[..., float]) -> Callable[..., float]:
    """The function with the signature (y, draw), checked to return one number."""
    if not callable(function):
        raise TypeError(f"discrepancies[{name!r}] must be a function, not {function!r}")
    try:
        inspect.signature(function).bind(None)
        arguments = 1
    except TypeError:
        arguments = 2
    except ValueError:  # a builtin with no signature, like max
        arguments = 1

    def call(y: Floats, draw: Values) -> float:
        value = function(*(y, draw)[:arguments])
        if np.ndim(value):
            raise ValueError(f"discrepancies[{name!r}] must return one number")
        return float(value)

    return call


def share_above(replicated: Floats, observed: Floats) -> Floats:
    """Ties count half, so that discrete data centre on 0.5 too."""
    share = ((replicated > observed).mean(axis=1) + (replicated >= observed).mean(axis=1)) / 2
    return np.where((np.isnan(replicated) | np.isnan(observed)).any(axis=1), np.nan, share)
