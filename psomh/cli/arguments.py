"""The command's flags. A command's own module is imported only once they have been parsed."""

import argparse
import sys
from collections.abc import Callable
from typing import NoReturn

from psomh._version import __version__
from psomh.runtime.validate import suggestion

_STATUSES = "Exit status: 0 success, 2 bad input, 3 a fit that cannot be trusted, 130 Ctrl-C."
_SCALES = ("zero", "dispersion", "survival")
"""The kinds of prediction that only some families have."""


class _Parser(argparse.ArgumentParser):
    """A parser that gives an error in two lines, without the whole usage."""

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message}\nSee {self.prog} --help.\n")


def parse(words: list[str] | None) -> argparse.Namespace:
    # Abbreviations are off, because a flag added later would change what they mean.
    about = "Exact Bayesian posteriors for mixed models."
    parser = _Parser("psomh", description=about, epilog=_STATUSES, allow_abbrev=False)
    parser.add_argument("--version", action="version", version=f"psomh {__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND")
    for name, (add_flags, purpose) in _COMMANDS.items():
        command = commands.add_parser(
            name, help=purpose, description=purpose, epilog=_STATUSES, allow_abbrev=False
        )
        add_flags(command)
    arguments, unknown = parser.parse_known_args(words)
    if arguments.command is None:
        parser.print_help(sys.stderr)
        parser.exit(2)
    if arguments.command == "effects":  # argparse takes no predictors after a flag
        while unknown and not unknown[0].startswith("-"):
            arguments.predictors = [*arguments.predictors, unknown.pop(0)]
    if unknown:
        flags = [f"--{name.replace('_', '-')}" for name in vars(arguments)]
        quote = " Quote the formula." * (arguments.command == "fit")
        hint = suggestion(unknown[0], flags) if unknown[0][:2] == "--" else quote
        commands.choices[arguments.command].error(f"{unknown[0]!r} is not expected.{hint}")
    return arguments


def _fit(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "data",
        metavar="DATA",
        help="text, Excel, Parquet, Feather, Stata, SPSS, SAS or RDS; - reads stdin",
    )
    parser.add_argument("formula", metavar="FORMULA", help='such as "y ~ x + (1|group)"')
    parser.add_argument("-o", "--out", metavar="FILE", help="save the fit here")
    _model_flags(parser.add_argument_group("the model").add_argument)
    _sampling_flags(parser.add_argument_group("sampling").add_argument)
    _summary_flags(parser)
    _dialect_flags(parser)


def _model_flags(add: Callable[..., object]) -> None:
    add(
        "--family", default="gaussian",
        help="such as gaussian (the default), bernoulli or poisson; a wrong name lists them all",
    )  # fmt: skip
    add("--link", help="such as probit or identity, if not the family's usual one")
    add("--zero-inflation", metavar="FORMULA", help="the log odds of an excess zero, as in '~ x'")
    add("--hurdle", metavar="FORMULA", help="the log odds of any zero")
    add("--dispersion", metavar="FORMULA", help="the log of the scale, shape or dispersion")
    add("--quantile", type=float, metavar="P", help="for the quantile family (default: 0.5)")
    add(
        "--prior", action="append", default=[],
        help="such as 'slopes=Normal(0, 10)' or 'sd[group]=HalfNormal(2)'; may be repeated",
    )  # fmt: skip
    add("--offset", metavar="COLUMN", help="added to the linear predictor")
    add("--trials", metavar="COLUMN", help="the trials behind each binomial count")
    add("--weights", metavar="COLUMN", help="each row counts as this many observations")
    add(
        "--levels", metavar="COLUMN=A,B", type=_levels, action="append", default=[],
        help="a column's levels, with the reference, failure or lowest first; may be repeated",
    )  # fmt: skip
    for flag, text in {
        "--adjacency": "for icar() or bym2(): pairs of areas, a matrix, or a .gal or INLA graph",
        "--covariance": "a known covariance among a group's levels: a matrix, or its entries",
    }.items():
        add(
            flag,
            metavar="[COLUMN=]FILE",
            action="append",
            default=[],
            help=f"{text}; may be repeated",
        )
    add("--missing", choices=("raise", "drop"), default="raise", help="what to do with gaps")


def _sampling_flags(add: Callable[..., object]) -> None:
    add("--method", default="auto", help="a sampler, such as nuts or 'imh(proposal_df=30)'")
    add("--draws", type=int, metavar="N", help="kept from each chain (default: 1000)")
    add("--chains", type=int, metavar="N", help="independent chains (default: 4)")
    add("--warmup", type=int, metavar="N", help="discarded (default: what the method needs)")
    add("--thin", type=int, metavar="N", help="keep one iteration in N")
    add("--target-ess", type=float, metavar="N", help="go on until every bulk ESS reaches N")
    add("--seed", type=int, metavar="N", help="one seed gives the same draws")
    add("--threads", type=int, metavar="N", help="default: every core that may be used")
    add("--checkpoint", metavar="FILE", help="keep the run's state here, and resume from it")
    add("--progress", action=argparse.BooleanOptionalAction, help="default: in a terminal")


def _summary(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", metavar="FILE", help="a saved fit")
    _summary_flags(parser)


def _predict(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("file", metavar="FILE", help="a saved fit")
    add("new", metavar="NEW", help="the rows to predict, in any format that fit reads")
    add(
        "--kind", choices=("mean", "link", "response", *_SCALES), default="mean",
        help="the expected response (the default), the linear predictor, new observations, "
        "what a second predictor models, or the chance of surviving beyond --times",
    )  # fmt: skip
    add("--times", nargs="+", type=float, metavar="T", help="for --kind survival")
    add("--id", nargs="+", default=[], metavar="COLUMN", help="columns of NEW to print as well")
    add("--effects", nargs="+", metavar="TERM", help="random terms: all (the default), or none")
    add("--offset", metavar="COLUMN", help="default: the column that the fit used")
    add("--trials", metavar="COLUMN", help="for --kind response; default: as in the fit")
    add("--seed", type=int, default=0, metavar="N", help="for new groups and responses")
    _table_flags(parser.add_argument_group("output").add_argument)
    _dialect_flags(parser)


def _effects(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("file", metavar="FILE", help="a saved fit")
    add("predictors", nargs="*", metavar="PREDICTOR", help="columns to set to each of their values")
    instead = parser.add_mutually_exclusive_group().add_argument
    instead(
        "--contrast", nargs="?", const="difference", metavar="KIND",
        help="compare the values: difference (the default), ratio, odds_ratio or hazard_ratio",
    )  # fmt: skip
    instead("--slope", action="store_true", help="give the change per unit of the predictor")
    add(
        "--versus", choices=("first", "previous", "pairwise"), help="for --contrast; default: first"
    )
    add("--by", nargs="+", metavar="COLUMN", help="average each subgroup of rows apart")
    add(
        "--at", metavar="COLUMN=A,B", type=_levels, action="append", default=[],
        help="values to set a predictor to; may be repeated",
    )  # fmt: skip
    add("--scale", choices=("response", "link", *_SCALES), help="default: response")
    add(
        "--average", choices=("rows", "typical", "population"), default="rows",
        help="over the rows in their own groups (the default), for a typical group, or over the "
        "population of groups",
    )  # fmt: skip
    add("--times", nargs="+", type=float, metavar="T", help="give the chance of surviving each")
    add("--data", metavar="ROWS", help="a file of rows to average over; default: the fit's own")
    add("--draws", type=int, metavar="N", help="use at most this many, for speed")
    _table_flags(parser.add_argument_group("output").add_argument)
    _dialect_flags(parser)


def _check(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("file", metavar="FILE", help="a saved fit")
    add("new", nargs="?", metavar="NEW", help="held-out rows to check; default: the fit's own")
    add(
        "--discrepancies", nargs="*", metavar="NAME",
        help="statistics to test, such as skewness; default: mean sd min max, and zeros for counts",
    )  # fmt: skip
    add("--prob", type=float, default=0.95, metavar="P", help="of the intervals (default: 0.95)")
    add(
        "--draws", type=int, default=4000, metavar="N", help="use at most this many (default: 4000)"
    )
    add("--seed", type=int, default=0, metavar="N", help="for the replicates")
    add = parser.add_argument_group("output").add_argument
    _format_flag(add)
    add("--rows", action="store_true", help="print a line for each row instead")
    _dialect_flags(parser)


def _compare(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("files", nargs="+", metavar="FILE", help="saved fits of the same data")
    add(
        "--by", choices=("loo", "kfold", "logo", "waic", "dic", "bpic", "evidence"), default="loo",
        help="leave out each row (the default), each fold or each group; or another criterion",
    )  # fmt: skip
    add(
        "--folds", type=lambda text: int(text) if text.lstrip("-").isdecimal() else text,
        metavar="N", help="for kfold: a number (default: 10), or a column that a model uses",
    )  # fmt: skip
    add("--groups", metavar="COLUMN", help="for logo and kfold: hold out whole groups")
    add("--refits", type=int, metavar="N", help="the most refits of each model")
    add("--no-integrate", action="store_true", help="for loo: leave a row's own effects as drawn")
    add("--seed", type=int, default=0, metavar="N", help="for random folds and refits")
    _format_flag(add)


def _report(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", metavar="FILE", help="a saved fit")
    parser.add_argument(
        "-o", "--out", metavar="PAGE", help="default: standard output, or FILE.html in a terminal"
    )
    parser.add_argument("--title", metavar="TEXT", help="default: the name of the file")
    parser.add_argument(
        "--prob", type=float, default=0.95, metavar="P", help="of every interval; default: 0.95"
    )


def _demo(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--seed", type=int, default=1, metavar="N", help="for the data and the fit")
    _format_flag(parser.add_argument)


def _format_flag(add: Callable[..., object]) -> None:
    add("--format", choices=("table", "csv", "json"), default="table", help="default: table")


def _table_flags(add: Callable[..., object]) -> None:
    _format_flag(add)
    add("--quantiles", nargs="+", type=float, metavar="P", help="default: 0.05 0.5 0.95")


def _summary_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("output").add_argument
    _table_flags(add)
    add("--variables", nargs="+", metavar="NAME", help="only these, such as coef or 'coef[x]'")
    add("--all", action="store_true", help="put the group effects in the table too")


def _dialect_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("reading, where the file leaves doubt").add_argument
    add("--encoding", help="such as cp1250 or shift_jis")
    add("--separator", "--sep", "--delimiter", type=_separator, help="one character, or tab")
    add("--decimal", choices=(".", ","), metavar="MARK", help="the decimal mark: . or ,")
    add("--sheet", metavar="NAME", help="the sheet of a workbook, or the frame of an .RData file")
    add(
        "--na", action="append", metavar="TEXT",
        help="text or a number that marks a gap, instead of NA, NULL and the like; may be repeated",
    )  # fmt: skip


def _levels(text: str) -> tuple[str, list[str]]:
    name, equals, levels = text.partition("=")
    if not equals:
        raise argparse.ArgumentTypeError(f"must read like dose=low,high, not {text!r}")
    return name.strip(), [level.strip() for level in levels.split(",")]


def _separator(text: str) -> str:
    character = "\t" if text in ("tab", r"\t") else text
    if len(character) != 1 or character in '"\r\n':
        raise argparse.ArgumentTypeError(f"must be one character or 'tab', not {text!r}")
    return character


_COMMANDS = {
    "fit": (_fit, "Fit a mixed model to a table."),
    "summary": (_summary, "Print the estimates of a saved fit."),
    "predict": (_predict, "Predict new rows from a saved fit."),
    "effects": (_effects, "Print what a predictor does to the response: averages or contrasts."),
    "check": (_check, "Set a saved fit's data, or held-out rows, beside replicates of them."),
    "compare": (_compare, "Rank saved fits of the same data by how well they predict."),
    "report": (_report, "Write a saved fit as one HTML page: verdict, effects and checks."),
    "demo": (_demo, "Fit simulated spatial counts, and print the estimates beside the truth."),
}
