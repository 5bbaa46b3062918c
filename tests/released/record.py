"""Writes a release's folder: what it offered, for every later release to be tested against.

| In a folder | Holds | Recorded as |
|---|---|---|
| `objects.py` | Results, and their documented members | `interface.json`, with `psomh.__all__` |
| `methods.py` | Every method's name, aliases and settings | |
| `calls.py` | Calls that use each named choice, option and flag | `calls.json` |
| `saved.py` | Models, and the questions to ask of their fits | `fits/`, `fits.json` |
| | The manual's Python blocks | `programs/` |

To add a release, copy the `.py` files and `data/` of the newest folder to one named for the new
version, such as `v0_2_0`. Add what is new, and drop the fits and calls that would only repeat an
older folder's. Then, from `tests/` and with that release installed:

    python -m released.record CHECKOUT

CHECKOUT is the release's source tree, for its manual. The script refuses to go on if the folder
misses a method, a setting or a flag. The tests find the new folder by themselves.

A folder is never recorded again after its release. If a later release corrects a wrong result,
delete that one answer from the JSON, and give the reason in the commit. Everything here uses only
psomh's public names, so that no change of its internals calls for a change here.
"""

import inspect
import json
import re
import sys
import tempfile
from contextlib import chdir
from pathlib import Path

import psomh

from . import signatures
from .answers import ask, output, quiet
from .releases import HERE, module


def interface(objects):
    """A description of each public thing, under the expression that gives it."""
    expressions = ["psomh.__version__"]
    for name in psomh.__all__:
        thing = getattr(psomh, name)
        if name not in objects.NOT_CONSTRUCTED:
            expressions.append(f"psomh.{name}")
        if inspect.isclass(thing):
            members = inspect.getmembers(thing, inspect.ismethod)
            expressions += [f"psomh.{name}.{member}" for member, _ in members if member[0] != "_"]
    namespace = objects.namespace()
    for source, members in objects.MEMBERS.items():
        expressions += [f"{source}.{member}" for member in members.split()]
        thing = eval(source, namespace)
        inherited = dir(str) + dir(dict) + dir(tuple)
        public = {name for name in dir(thing) if name[0] != "_" and name not in inherited}
        if others := public - set(members.split()):
            print(f"Not recorded, of {source}: {', '.join(sorted(others))}")
    return {text: signatures.describe(eval(text, namespace)) for text in expressions}


def require_every_method(methods):
    """The error for an unknown name or setting lists the known ones."""

    def listed(verb, method, before):
        try:
            methods.run(verb, method)
        except (TypeError, ValueError) as error:
            return set(str(error).split(before)[1].strip(" .").split(", ")) - {"none"}

    for verb, table in methods.SETTINGS.items():
        _require(listed(verb, "?", "The methods are"), table, f"the methods of {verb}")
        for name, settings in table.items():
            known = listed(verb, psomh.Method(name, unknown=0), "Its settings are:")
            _require(known, settings, f"the settings of {name}")


def require_every_flag(calls):
    """Each flag and choice that a subcommand's help shows must be in one of its calls."""
    for name in re.findall(r"^    (\w+) ", output("--help"), re.MULTILINE):
        text, used = output(f"{name} --help"), " ".join(calls.QUESTIONS[f"psomh {name}"])
        flags = "\n".join(re.findall(r"^  (-\S.*?)(?:  |$)", text, re.MULTILINE))
        wanted = set(re.findall(r"(?<![\w-])--?[a-z][\w-]*", flags))
        for flag, choices in re.findall(r"(--[\w-]+) \{(.*?)\}", flags):
            wanted |= {f"{flag} {choice}" for choice in choices.split(",")}
        found = {words for words in wanted if re.search(rf"(?<![\w-]){words}(?![\w-])", used)}
        _require(wanted, found, f"the flags of psomh {name}")


def _require(wanted, found, what):
    if missing := set(wanted) - set(found):
        raise SystemExit(f"Missing from {what}: {', '.join(sorted(missing))}")


def write_programs(checkout, folder):
    """A program has the syntax tree of its page's blocks, end to end."""
    folder.mkdir()
    for page in [checkout / "README.md", *sorted(checkout.glob("docs/*.md"))]:
        text = page.read_text("utf-8")
        if blocks := re.findall(r"^```python\n(.*?)^```", text, re.DOTALL | re.MULTILINE):
            source = page.relative_to(checkout).as_posix()
            head = f"# The Python blocks of {source} in psomh {psomh.__version__}.\n"
            (folder / f"{page.stem}.py").write_text("\n".join([head, *blocks]), "utf-8")


def write_fits(saved):
    """Save each fit, and return the answers that it gives when it is opened."""
    saved.FITS.mkdir()
    answers = {}
    for name, case in saved.CASES.items():
        case.write(path := saved.FITS / f"{name}.psomh")
        namespace = saved.namespace(name, path)
        answers[name] = {text: ask(text, namespace) for text in case.questions(path)}
    return answers


def write_json(path, entries, depth):
    """One line for each entry at `depth`, so that an answer can be found and removed alone."""

    def text(value, level):
        if level == depth:
            return json.dumps(value, allow_nan=False)
        lines = (f"{' ' * level} {json.dumps(k)}: {text(v, level + 1)}" for k, v in value.items())
        return "{\n" + ",\n".join(lines) + f"\n{' ' * level}}}"

    path.write_text(text(entries, 0) + "\n", "utf-8")


def main(checkout):
    release = "v" + psomh.__version__.replace(".", "_")
    folder = HERE / release
    if not folder.is_dir():
        raise SystemExit(f"psomh is {psomh.__version__}, but there is no folder {release}.")
    if (folder / "fits").exists():
        raise SystemExit(f"{release} is recorded already.")
    calls, saved = module(release, "calls"), module(release, "saved")
    with tempfile.TemporaryDirectory() as scratch, chdir(scratch), quiet():
        require_every_method(module(release, "methods"))
        require_every_flag(calls)
        write_json(folder / "interface.json", interface(module(release, "objects")), 1)
        write_json(folder / "fits.json", write_fits(saved), 2)
        namespace = calls.namespace()
        answers = {
            topic: {text: ask(text, namespace) for text in questions}
            for topic, questions in calls.QUESTIONS.items()
        }
        write_json(folder / "calls.json", answers, 2)
    write_programs(checkout, folder / "programs")


if __name__ == "__main__":
    main(Path(sys.argv[1]).resolve())
