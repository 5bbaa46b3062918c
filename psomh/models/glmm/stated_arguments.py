"""The saved form of `Specification.stated`: what a refit needs and cannot work out."""

from collections.abc import Mapping
from typing import Any

from psomh._typing import Saved
from psomh.priors import Distribution, Priors, read_distribution, saved_distribution


def saved_arguments(stated: Saved, priors: Priors | None) -> Saved:
    """`priors` are as the user gave them, or None if they are among those `stated`, or unknown."""
    entries: dict[str, Any] = {"levels": stated.get("levels", {})}
    if (priors := priors or stated.get("priors")) is not None:
        entries["priors"] = {
            argument: [[key, saved_distribution(prior)] for key, prior in _by_key(given).items()]
            for argument, given in vars(priors).items()
            if given is not None
        }
    return entries


def read_arguments(saved: Saved) -> Saved:
    """The inverse of `saved_arguments`. A refit puts them through the checks of new ones."""
    stated: dict[str, Any] = {"levels": dict(saved.get("levels", {}))}
    if "priors" in saved:
        arguments: dict[str, Any] = {}
        for argument, pairs in saved["priors"].items():
            by_key = {key: read_distribution(prior, Distribution) for key, prior in pairs}
            arguments[argument] = by_key.get(None, by_key)
        stated["priors"] = Priors(**arguments)
    return stated


def _by_key(given: Any) -> Mapping[str | None, Distribution]:
    return given if isinstance(given, Mapping) else {None: given}
