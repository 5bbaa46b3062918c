"""A fit in ArviZ's schema."""

from datetime import UTC, datetime
from typing import TYPE_CHECKING, Any

import numpy as np

from psomh._typing import Seed, Values
from psomh._version import __version__
from psomh.results.run_editing import stats_by_draw
from psomh.runtime.errors import NotApplicableError
from psomh.runtime.extras import optional
from psomh.runtime.seeds import Seeds

if TYPE_CHECKING:
    from psomh.results.fit import Fit

_SAMPLE = ("chain", "draw")


def data_tree(fit: "Fit", log_likelihood: bool, predictive: bool, seed: Seed) -> Any:
    """The groups posterior, sample_stats and observed_data, and the larger ones if asked."""
    xarray = optional("xarray", "arviz")
    chains, draws = fit._columns.shape
    sample = {"chain": np.arange(chains), "draw": np.arange(draws)}
    attrs = _attributes(fit)
    arrays, coords = _posterior(fit)
    groups = {"posterior": xarray.Dataset(arrays, sample | coords, attrs)}
    if stats := stats_by_draw(fit):
        arrays = {name: (_numbered(name, array), array) for name, array in stats.items()}
        groups["sample_stats"] = xarray.Dataset(arrays, sample, attrs)
    for group, array in _by_row(fit, log_likelihood, predictive, seed).items():
        rows = {"row": np.arange(array.shape[-1])}
        if array.ndim == 2:
            rows, array = sample | rows, array.reshape(chains, draws, -1)
        groups[group] = xarray.Dataset({"y": (list(rows), array)}, rows, attrs)
    return xarray.DataTree.from_dict(groups)


def _attributes(fit: "Fit") -> dict[str, Any]:
    attrs = {
        "created_at": datetime.now(UTC).isoformat(),
        "inference_library": "psomh",
        "inference_library_version": fit.settings.get("version", __version__),
        "method": fit.method,
    }
    return attrs | ({"sampling_time": fit.stats["seconds"]} if "seconds" in fit.stats else {})


def _numbered(name: str, array: Any) -> list[str]:
    return [*_SAMPLE, *(f"{name}_dim_{k}" for k in range(array.ndim - 2))]


def _legal(name: str) -> str:
    """A slash would be read as a path between groups."""
    return name.replace("/", "_") + ("_" if name in _SAMPLE else "")


def _posterior(fit: "Fit") -> tuple[dict[str, Any], dict[str, Any]]:
    arrays: dict[str, Any] = {}
    coords: dict[str, list[str]] = {}
    for name, variable in fit._variables.items():
        dims = []
        for axis, given in variable.axes.items():
            dim, labels = _legal(axis), [str(label) for label in given]
            while dim in fit.draws or coords.setdefault(dim, labels) != labels:
                dim = f"{_legal(name)}_{dim}"
            dims.append(dim)
        arrays[_legal(name)] = ([*_SAMPLE, *dims], fit.draws[name])
    return arrays, coords


def _by_row(fit: "Fit", log_likelihood: bool, predictive: bool, seed: Seed) -> Values:
    model, groups = fit._definition, {}
    if log_likelihood:
        groups["log_likelihood"] = model.log_likelihood(fit._values(), slice(0, model.row_count()))
    if predictive:
        rng, rows = Seeds.from_user(seed).child("rows").generator(), slice(0, model.row_count())
        groups["posterior_predictive"] = model.simulate(fit._values(), rows, rng)
    try:
        return groups | {"observed_data": np.array(model.observed())}
    except NotApplicableError:
        return groups
