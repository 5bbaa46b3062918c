"""From the arguments that choose a family to the family."""

import re
from dataclasses import asdict, replace

from psomh._typing import Saved
from psomh.models.glmm.families import amounts, categories, counts, cox, proportions, real_valued
from psomh.models.glmm.families.composite import CompositeFamily
from psomh.models.glmm.families.response_family import (
    FamilyOptions,
    ResponseFamily,
    ScalarFamily,
)
from psomh.runtime import validate

_MODULES = real_valued, proportions, counts, amounts, categories, cox
_PREFIXES = {"zero_inflated_": "zero_inflation", "hurdle_": "hurdle", "truncated_": None}
"""Of brms's and glmmTMB's names, with the argument that each stands for."""
_WRAPPERS = {"censoring": "cens", "upper": "cens", "lb": "trunc", "ub": "trunc", "se": "se"}
"""What a user calls each of `Rows.additions`."""
_LACKING = {
    "'ordinal', which is cumulative": ("sratio", "cratio", "acat"),
    "'beta' with hurdle=, which allows zeros but no ones": ("zero_one_inflated_beta", "ordbeta"),
    "'nbinom1' or 'negative_binomial'": ("compois", "com_poisson", "genpois", "geometric"),
    "'gamma' or 'lognormal'": ("inverse_gaussian", "frechet", "shifted_lognormal", "exgaussian"),
    "'student_t' or 'quantile'": ("skew_normal", "skewnormal"),
}
"""Families of brms and glmmTMB that psomh lacks, by the nearest that it has."""


def all_families() -> dict[str, type[ResponseFamily]]:
    """Every family, by name."""
    found = [
        item for module in _MODULES for item in vars(module).values() if isinstance(item, type)
    ]
    return {k.name: k for k in found if issubclass(k, ResponseFamily) and "name" in vars(k)}


def family_named(
    name: str, link: str | None = None, options: FamilyOptions | None = None
) -> ResponseFamily:
    """The family for a `family=` and a `link=` argument. It has yet to learn from the data."""
    families, options = all_families(), options or FamilyOptions()
    if isinstance(name, str):
        name, options = _without_prefix(re.sub("[-. ]", "_", name.lower()), options)
        name = next((own for own, kind in families.items() if name in kind.spellings), name)
        if nearest := next((text for text, lacking in _LACKING.items() if name in lacking), None):
            raise ValueError(
                f"psomh has no {name} family. The nearest is {nearest}; or write a Model."
            )
    if (name, link) == ("lognormal", "log"):
        raise ValueError(
            "the lognormal family's predictor is the mean of log y, which differs from glmmTMB's "
            "log of the mean by a constant: leave out link="
        )
    family = families[validate.choice("family", name, families)](link, options)
    wrappers = _checked_wrappers(family, families)
    if isinstance(family, ScalarFamily) and (wrappers or family.link.name not in family.kernels):
        return CompositeFamily(family)
    return family


def _without_prefix(name: str, options: FamilyOptions) -> tuple[str, FamilyOptions]:
    for prefix, zeros in _PREFIXES.items():
        if not name.startswith(prefix):
            continue
        if zeros is None and options.zeros:  # that is how glmmTMB states a hurdle
            return name.removeprefix(prefix), replace(options, zeros="hurdle", nonzero=True)
        if options.zeros not in (None, zeros):
            raise ValueError(f"the family {name!r} takes {zeros}=, not {options.zeros}=")
        return name.removeprefix(prefix), replace(options, zeros=zeros, nonzero=zeros is None)
    return name, options


def _checked_wrappers(
    family: ResponseFamily, families: dict[str, type[ResponseFamily]]
) -> set[str]:
    options = family.options
    wrappers = {_WRAPPERS[name] for name in options.additions} | {options.zeros or ""} - {""}
    wrappers |= {"dispersion"} if options.dispersion else set()
    if wrapper := min(wrappers - family.wrappers, default=None):
        spelt = f"{wrapper}()" if wrapper in _WRAPPERS.values() else f"{wrapper}="
        takers = ", ".join(name for name, kind in families.items() if wrapper in kind.wrappers)
        raise ValueError(f"the {family.name} family does not take {spelt}. These do: {takers}.")
    if options.nonzero and not (family.discrete and "trunc" in family.wrappers):
        raise ValueError(f"only counts are truncated by name, not {family.name}: use trunc()")
    if options.quantile is not None and not isinstance(family, real_valued.QuantileFamily):
        raise ValueError(f"quantile= is for the quantile family, not {family.name}")
    if options.zeros and "trunc" in wrappers:
        raise ValueError(
            f"trunc() cannot be combined with {options.zeros}=. For limits on what was recorded, "
            "use cens()."
        )
    if options.dispersion and options.known_scale:
        raise ValueError("se() leaves no noise for dispersion= to model: write se(..., sigma=TRUE)")
    return wrappers | ({"trunc"} if options.nonzero else set())


def saved_family(family: ResponseFamily) -> Saved:
    return {
        "family": family.name,
        "link": family.link.name,
        "family_options": asdict(family.options) | {"additions": list(family.options.additions)},
        "family_learnt": family.learnt,
    }


def read_family(saved: Saved) -> ResponseFamily:
    """The inverse of `saved_family`."""
    options = FamilyOptions(**saved.get("family_options", {}))
    flags = options.dispersion, options.nonzero, options.known_scale
    if options.zeros not in _PREFIXES.values() or not all(isinstance(x, bool) for x in flags):
        raise ValueError("the family's options are not valid")
    if options.known_scale and "se" not in options.additions:
        raise ValueError("the family's scale is known, but se() is not given")
    options = replace(options, additions=tuple(options.additions))
    family = family_named(saved["family"], saved["link"], options)
    return family.having_learnt(saved.get("family_learnt", {}))
