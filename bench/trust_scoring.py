"""Judges fits against known answers, for the studies of how often `ok` is wrong.

An error is the distance of an estimate from the truth, in Monte Carlo standard errors as ArviZ
computes them. Exact independent draws are judged in the same way, since they too are sometimes
far off: a fit has many estimates, and a standard error is itself an estimate.
"""

from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import arviz as az
import numpy as np

az.Numba.disable_numba()  # with numba, the MCSE of an sd in ArviZ 0.23 fails under NumPy 2.4

FAR, GROSS = 4, 8
"""Errors beyond which a fit counts as off, and as grossly off."""
QUANTILES = {"q05": 0.05, "q95": 0.95}

Truth = Mapping[str, float]
"""Any of "mean", "sd", "q05" and "q95". One that is left out, as if infinite, is not judged."""
Errors = dict[str, float]
"""Signed errors, by names such as "x sd"."""


def truth_on_grid(grid: np.ndarray, masses: np.ndarray) -> dict[str, float]:
    """The truth for a variable with these masses, in any unit, at the points of a rising grid."""
    masses = masses / masses.sum()
    mean, below = masses @ grid, np.cumsum(masses) - masses / 2
    quantiles = {name: np.interp(level, below, grid) for name, level in QUANTILES.items()}
    return {"mean": mean, "sd": np.sqrt(masses @ (grid - mean) ** 2), **quantiles}


def draws_on_grid(grid: np.ndarray, masses: np.ndarray, shape, rng) -> np.ndarray:
    """Independent draws of that variable."""
    return np.interp(rng.random(shape), (np.cumsum(masses) - masses / 2) / masses.sum(), grid)


def estimate(x: np.ndarray, statistic: str) -> tuple[float, float]:
    """One statistic of a `Truth`, from draws shaped (chain, draw), and its standard error."""
    if statistic in QUANTILES:
        level = QUANTILES[statistic]
        value, mcse = np.quantile(x, level), az.mcse(x, method="quantile", prob=level)
    else:
        value, mcse = (
            {"mean": x.mean(), "sd": x.std(ddof=1)}[statistic],
            az.mcse(x, method=statistic),
        )
    return np.float64(value), np.asarray(mcse).item()


def errors(draws: Mapping[str, np.ndarray], truths: Mapping[str, Truth]) -> Errors:
    """The error of each estimate in `truths`."""
    found = {}
    for name, truth in truths.items():
        for statistic, true in truth.items():
            value, mcse = estimate(np.asarray(draws[name], dtype=float), statistic)
            with np.errstate(divide="ignore", invalid="ignore"):
                error = (value - true) / mcse
            found[f"{name} {statistic}"] = np.inf if np.isnan(error) else float(error)
    return found


def worst(found: Errors) -> float:
    return max(map(abs, found.values()), default=0.0)


@dataclass
class Outcome:
    """What became of one case."""

    case: str
    """Enough to repeat it, such as its seed."""
    kind: str
    """Its row in the table."""
    ok: bool = False
    method: str = ""
    errors: Errors = field(default_factory=dict)
    exact_errors: list[Errors] = field(default_factory=list)
    """Those of one or more sets of exact independent draws, each shaped like the fit's."""
    crash: str = ""
    seconds: float = 0.0

    def __str__(self) -> str:
        if self.crash:
            return f"{self.case} {self.kind}: crashed with {self.crash}"
        name = max(self.errors, key=lambda each: abs(self.errors[each]))
        return (
            f"{self.case} {self.kind}: {self.method}, {'ok' if self.ok else 'warned'}, "
            f"{self.seconds:.2f} s; worst is {name}, {self.errors[name]:+.1f} errors"
        )


def _row(label: str, outcomes: Sequence[Outcome]) -> str:
    passed = [worst(each.errors) for each in outcomes if each.ok]
    # The same cases on both sides, so that the two rates differ only by the sampler.
    exact = [worst(found) for each in outcomes if each.ok for found in each.exact_errors]
    methods = Counter(each.method for each in outcomes if each.ok).most_common()

    def beyond(sizes: list[float], limit: float) -> str:
        count = sum(size > limit for size in sizes)
        return f"{count} ({count / max(len(sizes), 1):.1%})"

    cells = [
        label, len(outcomes), sum(bool(each.crash) for each in outcomes),
        f"{len(passed) / len(outcomes):.1%}", beyond(passed, FAR), beyond(exact, FAR),
        beyond(passed, GROSS), beyond(exact, GROSS), f"{max(passed, default=0):.1f}",
        f"{np.median([each.seconds for each in outcomes]):.2f}",
        ", ".join(f"{name} {count}" for name, count in methods),
    ]  # fmt: skip
    return f"| {' | '.join(map(str, cells))} |"


def table(outcomes: Sequence[Outcome]) -> str:
    """Markdown, with a row for each kind and one for all. A fit counts by its worst error."""
    heads = [
        "kind", "cases", "crashed", "ok", f"ok, over {FAR} off", f"exact, over {FAR} off",
        f"ok, over {GROSS} off", f"exact, over {GROSS} off", "worst ok", "median seconds",
        "methods of ok fits",
    ]  # fmt: skip
    kinds = defaultdict(list)
    for each in outcomes:
        kinds[each.kind].append(each)
    rows = [_row(kind, kinds[kind]) for kind in sorted(kinds)]
    return "\n".join(
        [f"| {' | '.join(heads)} |", "|---" * len(heads) + "|", *rows, _row("all", outcomes)]
    )
