"""A fit in ArviZ's schema."""

from contextlib import suppress
from datetime import UTC, datetime
from typing import TYPE_CHECKING

import numpy as np

from psomh._typing import Floats, Seed, Values
from psomh._version import __version__
from psomh.results import draw_densities
from psomh.results.fit_record import FitRecord
from psomh.runtime.errors import NotApplicableError, warn
from psomh.runtime.extras import optional
from psomh.runtime.seeds import Seeds
from psomh.runtime.shown_names import unused_name

if TYPE_CHECKING:
    from xarray import DataTree

_SAMPLE = ("chain", "draw")
_LARGEST_EXACT = 2.0**53  # a float holds every whole number up to this


def data_tree(
    record: FitRecord, log_likelihood: bool, predictive: bool, seed: Seed, log_posterior: bool
) -> "DataTree":
    """The groups posterior, sample_stats and observed_data, and the larger ones if asked."""
    xarray = optional("xarray", "arviz")
    chains, draws = record.chains, record.length
    sample = {"chain": np.arange(chains), "draw": np.arange(draws)}
    attrs = {
        "created_at": datetime.now(UTC).isoformat(),
        "inference_library": "psomh",
        "inference_library_version": record.settings.get("version", __version__),
        "method": record.method,
    }
    if record.table_runs:
        warn("ArviZ's R-hat will compare chains of different imputed tables. Use fit.summary.")
    if "seconds" in record.report.stats:
        attrs["sampling_time"] = record.report.stats["seconds"]
    arrays, coords = _posterior(record)
    groups = {"posterior": xarray.Dataset(arrays, sample | coords, attrs)}
    heights = {"lp": draw_densities.log_posterior(record)} if log_posterior else {}
    if stats := record.stats_by_draw() | heights:
        arrays = {name: (_dimensions(name, array), array) for name, array in stats.items()}
        groups["sample_stats"] = xarray.Dataset(arrays, sample, attrs)
    for group, array in _by_row(record, log_likelihood, predictive, seed).items():
        axes = {} if group == "observed_data" else dict(sample)
        array = array.reshape(chains, draws, *array.shape[1:]) if axes else array
        axes["row"] = np.arange(array.shape[len(axes)])
        if array.ndim > len(axes) and (categories := record.definition.categories):
            axes["category"] = np.array(categories.labels)
        groups[group] = xarray.Dataset({"y": (list(axes), array)}, axes, attrs)
    return xarray.DataTree.from_dict(groups)


def _dimensions(name: str, array: Floats) -> list[str]:
    return [*_SAMPLE, *(f"{name}_dim_{k}" for k in range(array.ndim - 2))]


def _legal(name: str) -> str:
    """A name without slashes, which xarray reads as paths, and other than "chain" and "draw"."""
    return name.replace("/", "_") + ("_" if name in _SAMPLE else "")


def _posterior(record: FitRecord) -> tuple[dict[str, object], dict[str, list[str]]]:
    """Each variable as (dimensions, draws), and the labels along each dimension."""
    arrays: dict[str, object] = {}
    coords: dict[str, list[str]] = {}
    names = {name: name for name in record.draws if _legal(name) == name}
    for name in [name for name in record.draws if name not in names]:
        names[name] = unused_name(_legal(name), names.values())  # as for the categories a/b and a_b
    for name, variable in record.variables.items():
        dims = []
        for axis, given in variable.axes.items():
            dim, labels = _legal(axis), [str(label) for label in given]
            while dim in names.values() or coords.setdefault(dim, labels) != labels:
                dim = f"{_legal(name)}_{dim}"
            dims.append(dim)
        arrays[names[name]] = ([*_SAMPLE, *dims], record.draws[name])
    return arrays, coords


def _by_row(record: FitRecord, log_likelihood: bool, predictive: bool, seed: Seed) -> Values:
    model, draws, groups = record.definition, record.pooled_draws(), {}
    if log_likelihood:
        groups["log_likelihood"] = model.log_likelihood(draws, slice(0, model.row_count()))
        if (weights := model.weights()) is not None and (weights > 1).any():
            warn(
                "Each row's log likelihood is multiplied by its weight, so ArviZ's loo and waic "
                "leave out all of a row's observations together. fit.criterion() leaves out one."
            )
    if predictive:
        rng, rows = Seeds.from_user(seed).child("rows").generator(), slice(0, model.row_count())
        groups["posterior_predictive"] = model.simulate(draws, rows, rng)
    with suppress(NotApplicableError):
        groups["observed_data"] = np.array(model.observed())
    # ArviZ tells counts from measurements by their type, and would smooth them as floats.
    replicates = groups.get("posterior_predictive")
    if model.discrete_response() if replicates is None else _are_whole(replicates):
        for group in ("posterior_predictive", "observed_data"):
            if group in groups and _are_whole(groups[group]):
                groups[group] = groups[group].astype(np.int64)
    return groups


def _are_whole(values: Floats) -> bool:
    """Whether they are whole numbers, and small enough that not every float would be."""
    return bool((np.abs(values) <= _LARGEST_EXACT).all() and (values == np.floor(values)).all())
