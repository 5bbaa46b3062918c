"""`psomh compare`."""

from argparse import Namespace

from psomh.cli import output
from psomh.results.verbs import compare, load

_OPTIONS = ("folds", "groups", "refits", "seed")


def run(arguments: Namespace) -> int:
    if len(set(arguments.files)) < max(len(arguments.files), 2):
        raise ValueError("compare needs two or more saved fits, each named once")
    fits = {path: load(path) for path in arguments.files}
    options = {name: getattr(arguments, name) for name in _OPTIONS}
    ranking = compare(fits, by=arguments.by, integrate=not arguments.no_integrate, **options)
    reliable = bool(ranking["reliable"].all())
    output.write_frames(arguments.format, {"ok": reliable, "by": arguments.by}, {"models": ranking})
    if not reliable:
        output.say("Verdict: NOT OK. This ranking cannot be trusted, for the reasons above.")
    return output.OK if reliable else output.UNTRUSTWORTHY
