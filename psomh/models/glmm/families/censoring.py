"""What cens() and trunc() say of each row's response, as intervals that are open below."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from psomh._typing import Floats
from psomh.latent.rows import CENSORING, Rows
from psomh.runtime import validate

LEFT, NONE, RIGHT, INTERVAL = (CENSORING[name] for name in ("left", "none", "right", "interval"))


class Ranges(NamedTuple):
    """For each row, the values over `lower` and up to `upper`."""

    lower: Floats
    upper: Floats

    def within(self, other: "Ranges") -> "Ranges":
        return Ranges(np.maximum(self.lower, other.lower), np.minimum(self.upper, other.upper))

    def hold(self, y: Floats | float) -> NDArray[np.bool_]:
        return (self.lower < y) & (y <= self.upper)


def censoring_codes(rows: Rows) -> Floats:
    return rows.additions.get("censoring", np.zeros(len(rows)))


def event_count(rows: Rows) -> float:
    """The weight of the rows that are not censored on the right."""
    return float(rows.weights @ (censoring_codes(rows) != RIGHT))


def censored_ranges(rows: Rows) -> Ranges:
    """They are empty for the rows that are not censored."""
    codes, end = censoring_codes(rows), rows.additions.get("upper", rows.y)
    upper = np.where(codes == RIGHT, np.inf, np.where(codes == INTERVAL, end, rows.y))
    return Ranges(np.where(codes == LEFT, -np.inf, rows.y), upper)


def allowed_ranges(rows: Rows, discrete: bool) -> Ranges:
    """trunc() includes both of its bounds."""
    lowest = rows.additions.get("lb", np.full(len(rows), -np.inf))
    highest = rows.additions.get("ub", np.full(len(rows), np.inf))
    if discrete:
        return Ranges(np.ceil(lowest) - 1, np.floor(highest))
    return Ranges(lowest, highest)


def check_ends(rows: Rows) -> None:
    """Raise unless the additions make sense, whatever the family."""
    additions, codes = rows.additions, censoring_codes(rows)
    between = codes == INTERVAL
    known = np.isin(codes, [*CENSORING.values()])
    validate.require("the censoring code", codes, known, "be -1, 0, 1 or 2")
    for name, never in {"lb": np.inf, "ub": -np.inf}.items():
        if (bound := additions.get(name)) is not None:
            valid = ~np.isnan(bound) & (bound != never)
            validate.require(f"{name} in trunc()", bound, valid, f"be a number or {-never}")
    if between.any() and "upper" not in additions:
        raise ValueError(
            f"row {between.argmax()} is censored to an interval, which needs its upper end: "
            "write lower | cens(code, upper)"
        )
    if between.any():
        rule = "be above the response where that is censored to an interval"
        valid = ~between | (additions["upper"] > rows.y)
        validate.require("the upper end in cens()", additions["upper"], valid, rule)
    if "lb" in additions and "ub" in additions:
        valid = additions["lb"] < additions["ub"]
        validate.require("lb in trunc()", additions["lb"], valid, "be below ub")
    if "se" in additions:
        valid = np.isfinite(additions["se"]) & (additions["se"] > 0)
        validate.require("se()", additions["se"], valid, "be positive")


def recensored(replicates: Floats, rows: Rows, everyone: Rows, rng: np.random.Generator) -> Floats:
    """Simulated responses, (draw, row), as they would have been recorded.

    A censored row keeps its limit. Any other draws one beyond its own response, from the
    Kaplan-Meier estimate of the limits in `everyone` (Davison and Hinkley's conditional bootstrap).
    A row that was censored to an interval falls back to the nearest end of any interval.
    """
    codes, every_code = censoring_codes(rows), censoring_codes(everyone)
    for side in np.intersect1d(every_code, [LEFT, RIGHT]):  # a left side is mirrored
        times, chances = _kaplan_meier(side * everyone.y, every_code == side, everyone.weights)
        own = side * rows.y
        passed = np.append(1.0, chances)[np.searchsorted(times, own)]
        drawn = np.searchsorted(-chances, -passed * rng.random(replicates.shape), side="right")
        limits = np.where(codes == side, own, np.append(times, np.inf)[drawn])
        replicates = side * np.minimum(side * replicates, limits)
    if (between := every_code == INTERVAL).any():
        ends = np.union1d(everyone.y[between], everyone.additions["upper"][between])
        ends = ends[np.isfinite(ends)]
        floors = ends[np.maximum(np.searchsorted(ends, replicates) - 1, 0)]
        replicates = np.where(codes == INTERVAL, floors, replicates)
    return replicates


def _kaplan_meier(
    times: Floats, ended: NDArray[np.bool_], weights: Floats
) -> tuple[Floats, Floats]:
    """The distinct times, and the chance of lasting beyond each. At a tie, the others go first."""
    distinct, which = np.unique(times, return_inverse=True)
    ending = np.bincount(which, weights * ended)
    later = np.append(np.cumsum(np.bincount(which, weights)[:0:-1])[::-1], 0)
    lasting = np.where(ending > 0, later / np.fmax(later + ending, 1e-300), 1.0)
    return distinct, np.cumprod(lasting, dtype=np.float64)
