"""The result of every criterion, and the sums and sentences that they share."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from psomh._typing import Floats, Ints
from psomh.numerics.importance_weights import log_sum_exp
from psomh.runtime import html_text
from psomh.runtime.validate import listing

PSIS, INTEGRATED, REFIT = "psis", "integrated", "refit"
LEAST_DRAWS = 200
"""With fewer, some rows look hard by chance alone, and the only remedy is more draws."""
_TREATMENT_WORDS = {INTEGRATED: "with effects integrated out:", REFIT: "refitted:"}


@dataclass(frozen=True, repr=False, eq=False)
class Criterion:
    """An estimate of the expected log predictive density (elpd) of new data; higher is better.

    Attributes:
        name: "loo", "kfold", "logo", "waic", "dic" or "bpic".
        pointwise: Each row's part of `elpd`. If `joint`, rows share their group's by weight.
        p: The effective number of parameters. It is NaN if whole groups were held out.
        se: The standard error of `elpd`, over data sets.
        pareto_k: For "loo", the tail shape of each row's importance weights; 0 if it was refitted.
        warning: Why the estimate is in doubt, if it is.
        treatment: For "loo", how each row was scored: "psis", "integrated" or "refit".
        folds: For "kfold" and "logo", each row's fold from 0; -1 if its weight was shared out.
        joint: Whether the rows of each held-out group were scored together, not one by one.
    """

    name: str
    pointwise: Floats
    p: float
    se: float
    pareto_k: Floats | None = None
    warning: str = ""
    treatment: NDArray[np.str_] | None = None
    folds: Ints | None = None
    joint: bool = False

    @property
    def elpd(self) -> float:
        """The estimate: the sum of `pointwise`."""
        return float(self.pointwise.sum())

    @property
    def deviance(self) -> float:
        """-2 elpd: the scale on which DIC and BPIC are usually quoted."""
        return -2 * self.elpd

    def __repr__(self) -> str:
        p = "" if math.isnan(self.p) else f", p {self.p:.1f}"
        head = (
            f"{self._heading()}: elpd {self.elpd:.1f} (se {self.se:.1f}), "
            f"deviance {self.deviance:.1f}{p}."
        )
        return " ".join(filter(None, [head, self._remedies(), self.warning]))

    def _repr_html_(self) -> str:
        heading = html_text.paragraph(self._heading())
        numbers = {"elpd": self.elpd, "se": self.se, "deviance": self.deviance}
        numbers |= {} if math.isnan(self.p) else {"p": self.p}
        table = html_text.table([[*numbers], [f"{x:.1f}" for x in numbers.values()]], keys=0)
        remedies = self._remedies() and html_text.paragraph(self._remedies())
        warning = self.warning and html_text.callout("warning", "Warning", [self.warning])
        return html_text.for_notebook(heading, table, remedies, warning)

    def _heading(self) -> str:
        how = ", each group scored jointly" if self.joint else ", each scored by itself"
        how = "" if self.folds is None else how
        return f"{self.name.upper()} on {len(self.pointwise):,} rows{how}"

    def _remedies(self) -> str:
        done = [
            f"{words} {count:,}"
            for name, words in _TREATMENT_WORDS.items()
            if (count := np.count_nonzero(self.treatment == name))
        ]
        return f"Rows {'; '.join(done)}." if done else ""


def log_mean_density(block: Floats) -> Floats:
    """Each row's log predictive density, from log likelihoods shaped (row, draw)."""
    return log_sum_exp(block) - math.log(block.shape[1])


def total_error(pointwise: Floats, weights: Floats | None, groups: Ints | None = None) -> float:
    """The standard error of a sum over observations, given each row's part of it.

    With `groups`, those are the independent units, and their sizes are taken as given.
    """
    if weights is None:
        weights = np.ones(len(pointwise))
    counted = weights > 0
    parts, weights = pointwise[counted], weights[counted]
    with np.errstate(invalid="ignore"):
        excess = parts / weights - parts.sum() / weights.sum()
        if groups is None:
            return math.sqrt(weights @ np.square(excess))
        return float(np.linalg.norm(np.bincount(groups[counted], weights * excess)))


def summed(name: str, weights: Floats, elpd: Floats, p: Floats) -> Criterion:
    """The criterion, from the `elpd` and `p` of one observation in each row."""
    pointwise = weights * elpd
    return Criterion(name, pointwise, float((weights * p).sum()), total_error(pointwise, weights))


def doubt(faulty: NDArray[np.bool_], symptom: str, remedy: str) -> str:
    """A sentence that names the `faulty` rows, or nothing if there are none."""
    rows = [str(row) for row in np.flatnonzero(faulty)]
    if not rows:
        return ""
    return f"{symptom} in {len(rows)} of {len(faulty)} rows ({listing(rows, 5)}). {remedy}"


def require_finite(valid: NDArray[np.bool_], first_row: int) -> None:
    if not valid.all():
        row = first_row + valid.argmin()
        raise ValueError(f"the log likelihood of row {row} is not finite at every draw")
