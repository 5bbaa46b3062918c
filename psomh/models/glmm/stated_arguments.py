"""The arguments of a mixed model that a refit needs and cannot work out: `Specification.stated`."""

import copy
from collections.abc import Mapping
from typing import Any

import numpy as np

from psomh._typing import Saved
from psomh.priors import Distribution, Priors, read_distribution, saved_distribution
from psomh.runtime import validate

MATRICES = ("precision", "adjacency", "covariance")
"""The arguments of `from_formula` that give matrices by name."""


def stated_options(options: object) -> Saved:
    """Copies of the levels and matrices among a model's `FormulaOptions`."""
    from psomh.models.formula.levels import given_levels

    given = vars(options)
    levels = {name: given_levels(name, each) for name, each in given["levels"].items()}
    matrices = {name: copy.deepcopy(dict(given[name])) for name in MATRICES if given.get(name)}
    return {"levels": levels, **matrices}


def saved_arguments(stated: Saved, priors: Priors | None) -> Saved:
    """`priors` are as the user gave them, or None if they are among those `stated`, or unknown."""
    entries: dict[str, Any] = {"levels": stated["levels"]} if "levels" in stated else {}
    for name in stated.keys() & MATRICES:
        entries[name] = {key: _saved_matrix(each) for key, each in stated[name].items()}
    if (priors := priors or stated.get("priors")) is not None:
        entries["priors"] = {
            argument: [[key, saved_distribution(prior)] for key, prior in _by_key(given).items()]
            for argument, given in vars(priors).items()
            if given is not None
        }
    return dict(sorted(entries.items()))


def read_arguments(saved: Saved) -> Saved:
    """The inverse of `saved_arguments`. A refit puts them through the checks of new ones."""
    stated: dict[str, Any] = {"levels": dict(saved["levels"])} if "levels" in saved else {}
    for name in saved.keys() & MATRICES:
        stated[name] = {key: _read_matrix(each) for key, each in saved[name].items()}
    if "priors" in saved:
        arguments: dict[str, Any] = {}
        for argument, pairs in saved["priors"].items():
            by_key = {key: read_distribution(prior, Distribution) for key, prior in pairs}
            arguments[argument] = by_key.get(None, by_key)
        stated["priors"] = Priors(**arguments)
    return stated


def _by_key(given: Any) -> Mapping[str | None, Distribution]:
    return given if isinstance(given, Mapping) else {None: given}


def _saved_matrix(matrix: Any) -> object:
    if not hasattr(matrix, "tocoo"):
        return np.asarray(matrix, np.float64)
    entries = matrix.tocoo()
    return {
        "size": matrix.shape[0],
        "row": entries.row,
        "column": entries.col,
        "value": entries.data,
    }


def _read_matrix(saved: Any) -> object:
    if not isinstance(saved, Mapping):
        return saved
    from scipy import sparse

    size = validate.integer("a matrix's size", saved["size"])
    return sparse.coo_array((saved["value"], (saved["row"], saved["column"])), shape=(size, size))
