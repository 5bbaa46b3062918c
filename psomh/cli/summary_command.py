"""`psomh summary`."""

from argparse import Namespace
from typing import Any

from psomh.cli import output
from psomh.results.display import _method_line
from psomh.results.fit import Fit
from psomh.results.quantities import Quantities
from psomh.results.storage.saved_fit import load
from psomh.results.summary import QUANTILES, quantile_levels


def run(arguments: Namespace) -> int:
    fit = load(arguments.file)
    show(fit, arguments)
    return output.judge(fit)


def levels(arguments: Namespace) -> dict[str, float]:
    """The quantiles that were asked for, by column name."""
    return quantile_levels(arguments.quantiles or QUANTILES)


def show(fit: Fit, arguments: Namespace) -> None:
    """A table for people leaves out the group effects. CSV and JSON have everything."""
    columns = fit._columns.select(arguments.variables)
    brief = arguments.format == "table" and not (arguments.variables or arguments.all)
    shown = columns.main() if brief else columns
    output.write(estimates(fit, shown, levels(arguments)), arguments.format, fit, "parameters")
    if hidden := len(columns) - len(shown):
        output.say(f"{hidden:,} effects are not shown: add --all.")


def timing(fit: Fit) -> str:
    """How a new fit was made, with the seed that repeats it."""
    return f"{_method_line(fit)}, seed {fit.settings['seed']}"


def estimates(fit: Fit, columns: Quantities, quantiles: dict[str, float]) -> dict[str, Any]:
    return {"parameter": columns.names, **fit._table(columns, quantiles)}
