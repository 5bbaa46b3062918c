"""The library's messages, reworded so that they name the command's flags."""

import ast
import re
from collections.abc import Callable

_NUMBERS = "draws|chains|warmup|thin|target_ess|seed|threads|folds|refits|prob"
_CHOICES = "family|link|missing|method|kind|scale|average"
_COLUMNS = "offset|trials|weights"
_FAMILY = "zero_inflation|hurdle|dispersion|quantile"
_OTHERS = "levels|effects|checkpoint|variables|quantiles|times|by|at|data|adjacency|covariance"
_OTHERS += "|groups"
_FLAGS = f"{_NUMBERS}|{_CHOICES}|{_COLUMNS}|{_FAMILY}|{_OTHERS}"
# Not within a name, a flag, quoted text or a call: `C(x, levels=...)` is part of a formula.
_OUTSIDE = r"(?<![\w'\"`.\[(-])(?![^()]*\))"


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def _levels(match: re.Match[str]) -> str:
    """`levels={'arm': ['a', 'b']}` as `--levels arm=a,b`."""
    try:
        levels = ", ".join("..." if x is ... else str(x) for x in ast.literal_eval(match[2]))
    except (SyntaxError, ValueError):
        levels = "..."
    return f"--levels {match[1]}={levels.replace(', ', ',')}"


def _settings(match: re.Match[str]) -> str:
    """A list such as "thin and seed"."""
    names = match[0].split(" and ")
    return " and ".join(_flag(name) if re.fullmatch(_FLAGS, name) else name for name in names)


_REWORDINGS: list[tuple[str, str | Callable[[re.Match[str]], str]]] = [
    # Phrases whose advice differs for the command.
    (r"fewer draws or chains, or use keep=[^.]*", "fewer --draws or --chains"),
    (r"lower draws instead of thin", "lower --draws instead of --thin"),
    (r"\b(raise|ask for more) (draws|chains|warmup|thin)\b", r"\1 --\2"),
    (r"(?<=from a run with another ).*?(?=\. Repeat)", _settings),
    (r"Use psomh\.sample with its default method", "Leave out --method"),
    (r"Repeat that run's call", "Repeat that run's command"),
    (r"give trials and weights as arguments", "give trials and weights by flags"),
    (r"each key of levels=", "each column of --levels"),
    (
        r"(?<=\]\}), name the rows and columns of a DataFrame, or make .* in order",
        ", or add a header",
    ),
    (r"^the (\w+) family's link must", r"--link for the \1 family must"),
    (r"Use contrast\('.*'\)|use contrast\('.*'\)", lambda m: f"{m[0][:3]} --contrast"),
    (r"\bkind='(difference|\w*ratio)'", r"--contrast \1"),
    (r"^kind(?= must be one of 'difference')", "--contrast"),
    (r"\bat\[['\"](.+?)['\"]\]", r"--at \1"),
    (r"\brefits=(\d+)", r"--refits \1"),
    (r"\buse 'kfold'", "use --by kfold"),
    (r"^integrate=(?= is for)", "--no-integrate"),
    (r"a column's name, or a label for each row", "a column's name"),
    # Priors and methods.
    (r"each key of Priors\((\w+)=\)", r"the name in --prior \1[...]"),
    (r"Priors\((\w+)=\)", r"--prior \1"),
    (r"(?:psomh\.)?Method\('([\w-]+)', ([^()]*)\)", r'--method "\1(\2)"'),
    (r"\bpsomh\.(?=[A-Z])", ""),
    # An argument with or without a value.
    (r"\b(adjacency|covariance)=\{['\"](.+?)['\"]: \.\.\.\}", r"--\1 \2=FILE"),
    (r"\b(adjacency|covariance)=\{['\"](.+?)['\"]: '(.*?)'\}", r"--\1 \2=\3"),
    (r"\blevels=\{['\"](.+?)['\"]: (\[.*?\])\}", _levels),
    (r"\blevels\[['\"](.+?)['\"]\]", r"--levels \1"),
    (rf"{_OUTSIDE}({_FLAGS})=(['\"])(.*?)\2", lambda m: f"{_flag(m[1])} {m[3]}"),
    (rf"(?<![\w'\"`(-])({_FLAGS})=(?![\w'\"{{\[(])", lambda m: _flag(m[1])),
    # An argument as the subject. What follows it tells it from a column of the same name.
    (rf"^({_NUMBERS}|quantile)(?= must be [^,]*(?:, \S+)?, not \S+$)", lambda m: _flag(m[1])),
    (rf"^({_CHOICES})(?= must be one of )", lambda m: _flag(m[1])),
    (r"^(trials|weights)(?= must be (?:whole numbers, )?zero or more)", r"--\1"),
    (r"^variables(?= names | must name )", "--variables"),
    (r"^(?:each of )?quantiles(?= must )", "--quantiles"),
    (r"(?:^|(?<=, but ))checkpoint(?= .+ (?:is from|is in use|can no longer))", "--checkpoint"),
]


def with_flags(message: str) -> str:
    """`message`, with each Python argument that has a flag spelt as that flag."""
    for pattern, replacement in _REWORDINGS:
        message = re.sub(pattern, replacement, message)
    return message
