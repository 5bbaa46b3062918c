"""Flags as the library's objects: priors, methods and dialects. Nothing in a flag is run."""

import ast
import os
import re
from argparse import Namespace
from collections.abc import Sequence
from dataclasses import fields
from typing import Any

from psomh.models.glmm.glmm import GLMM, parts_of
from psomh.models.glmm.mixed_model import prior_keys
from psomh.priors import DISTRIBUTIONS, Priors
from psomh.runtime import validate
from psomh.runtime.method_table import Method
from psomh.tables.files.sheet import Dialect

_CALL = re.compile(r"\s*([\w+-]+)\s*(\(.*\))?\s*")
_PRIOR = re.compile(r"\s*(\w+)\s*(?:\[(.+?)\])?\s*[=~](.+)")
_KINDS = [field.name for field in fields(Priors)]
ParsedPriors = dict[str, dict[str | None, object]]
"""Distributions by the argument of `Priors`, and then by key. The key None stands for all."""


def paths(word: str) -> list[str]:
    """As `read_table` takes them: none for "-", which is standard input."""
    return [] if word == "-" else [word]


def dialect(flags: Namespace) -> Dialect:
    return Dialect(flags.encoding, flags.separator, flags.decimal, flags.sheet, flags.na, "--")


def files_by_column(flag: str, texts: Sequence[str], takers: Sequence[str]) -> dict[str, str]:
    """From "area=map.csv", or from "map.csv" if only one column could take it."""
    found: dict[str, str] = {}
    names = list(dict.fromkeys(takers))
    for text in texts:
        if not names:
            term = "icar(area) or bym2(area)" if flag == "--adjacency" else "(1|group)"
            raise ValueError(f"{flag} was given, but the formula has no term like {term}")
        name, equals, path = text.partition("=")
        if not equals or (name not in names and os.path.exists(text)):
            if len(names) > 1:
                listed = " or ".join(f"{flag} {each}={text}" for each in names)
                raise ValueError(f"{flag} {text} could be for several columns: write {listed}")
            name, path = names[0], text
        if validate.choice(f"the column in {flag}", name, names) in found:
            raise ValueError(f"{flag} is given twice for {name}")
        if not path:
            raise ValueError(f"{flag} {text} names no file")
        found[name] = path
    return found


def parse_method(text: str) -> str | Method:
    """A name, or a name with settings such as "imh(proposal_df=30)"."""
    name, values, settings = _call("--method", text)
    if values:
        raise ValueError(f"--method takes settings by name, as in {name}(setting=1), not {text!r}")
    return Method(name, **settings) if settings else name


def parse_priors(texts: Sequence[str]) -> ParsedPriors:
    """Priors such as "sd[state]=HalfNormal(2)"."""
    priors: ParsedPriors = {}
    for text in texts:
        if not (match := _PRIOR.fullmatch(text)):
            raise ValueError(
                f"--prior must read like 'slopes=Normal(0, 10)' or 'sd[group]=HalfNormal(2)', "
                f"not {text!r}"
            )
        by_key = priors.setdefault(validate.choice("the left of --prior", match[1], _KINDS), {})
        if match[2] in by_key:
            raise ValueError(f"--prior {text!r} repeats an earlier one")
        by_key[match[2]] = _distribution(match[3])
    return priors


def priors_for(model: GLMM, parsed: ParsedPriors) -> Priors:
    """The model's priors. One for all of a kind, as in "sd=...", covers what named ones leave."""
    keys = prior_keys(parts_of(model), of_mean=True)
    # A coefficient's prior by name comes first, then that of slopes or intercept, then coef's.
    taken = {"slopes": {*parsed.get("coef", {})}, "coef": {*parsed.get("slopes", {})}}
    if None in taken["coef"]:
        taken["coef"] |= {*keys["slopes"]}
    if "intercept" in parsed:
        taken["coef"] |= {*keys["coef"]} - {*keys["slopes"]}
    arguments: dict[str, Any] = {}
    for kind, by_key in parsed.items():
        named = {key: prior for key, prior in by_key.items() if key is not None}
        left = [key for key in keys.get(kind, []) if key not in taken.get(kind, ())]
        rest = dict.fromkeys(left, by_key[None]) if None in by_key else {}
        arguments[kind] = rest | named if named else by_key[None]
    return Priors(**arguments)


def _distribution(text: str) -> object:
    spelt, values, settings = _call("--prior", text)
    names = {name.casefold(): name for name in DISTRIBUTIONS}
    name = names.get(re.sub("[-_]", "", spelt.casefold()), spelt)
    kind = DISTRIBUTIONS[validate.choice("the distribution in --prior", name, DISTRIBUTIONS)]
    try:
        return kind(*values, **settings)
    except TypeError:
        takes = ", ".join(kind.__dataclass_fields__)
        raise ValueError(f"{name} takes the numbers ({takes}), not {text.strip()!r}") from None


def _call(flag: str, text: str) -> tuple[str, list[Any], dict[str, Any]]:
    """A name with arguments that are literals."""
    try:
        match = _CALL.fullmatch(text)
        call = match and ast.parse(f"f{match[2] or '()'}", mode="eval").body
        if match and isinstance(call, ast.Call) and isinstance(call.func, ast.Name):
            settings = {str(each.arg): ast.literal_eval(each.value) for each in call.keywords}
            return match[1], [ast.literal_eval(value) for value in call.args], settings
    except (SyntaxError, ValueError, TypeError, RecursionError, MemoryError):
        pass
    raise ValueError(f"{flag} takes a name with constants in brackets, not {text.strip()[:80]!r}")
