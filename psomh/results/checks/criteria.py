"""Estimates of how well a fit predicts: PSIS-LOO, WAIC, DIC and BPIC."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from psomh._typing import Floats, Values
from psomh.models.definition import ModelDefinition, definition_of
from psomh.numerics.importance_weights import k_limit, log_sum_exp, smooth
from psomh.results import summary
from psomh.results.draw_matrix import Draws, joined, map_rows
from psomh.results.quantities import listing
from psomh.runtime import validate

if TYPE_CHECKING:
    from psomh.results.fit import Fit

CRITERIA = ("loo", "waic", "dic", "bpic")


@dataclass(frozen=True, repr=False, eq=False)
class Criterion:
    """An estimate of the expected log predictive density (elpd) of new data; higher is better."""

    name: str
    pointwise: Floats
    """Each row's part of `elpd`."""
    p: float
    """The effective number of parameters."""
    pareto_k: Floats | None = None
    """Each row's tail shape, for "loo"."""
    warning: str = ""
    """Why the estimate is in doubt, if it is."""

    @property
    def elpd(self) -> float:
        return float(self.pointwise.sum())

    @property
    def se(self) -> float:
        """The standard error of `elpd`, over data sets."""
        return total_error(self.pointwise)

    @property
    def deviance(self) -> float:
        """-2 elpd: the scale on which DIC and BPIC are usually quoted."""
        return -2 * self.elpd

    def __repr__(self) -> str:
        return (
            f"{self.name.upper()} on {len(self.pointwise):,} rows: elpd {self.elpd:.1f} "
            f"(se {self.se:.1f}), deviance {self.deviance:.1f}, p {self.p:.1f}. {self.warning}"
        ).strip()


def total_error(pointwise: Floats) -> float:
    """The standard error of a sum over rows."""
    with np.errstate(invalid="ignore"):
        return math.sqrt(len(pointwise) * pointwise.var())


def criterion(fit: "Fit", name: str) -> Criterion:
    """One of `CRITERIA`. The caller gives its warning, if it has one."""
    validate.choice("name", name, CRITERIA)
    rows = _Rows(definition_of(fit.model), fit._values(), fit._threads)
    if rows.draws.count < 2:
        raise ValueError(f"{name} needs more than one draw")
    if name == "loo":
        return _loo(rows, _efficiency(fit))
    return _waic(rows) if name == "waic" else _penalised_deviance(rows, name)


@dataclass
class _Rows:
    model: ModelDefinition
    draws: Draws
    threads: int

    def map(self, reduce: Callable[[Floats], Any]) -> list[Any]:
        """`reduce` of each block of log likelihoods, shaped (row, draw)."""

        def checked(block: Floats, rows: slice) -> Any:
            if not (valid := np.isfinite(block).all(axis=1)).all():
                row = rows.start + valid.argmin()
                raise ValueError(f"the log likelihood of row {row} is not finite at every draw")
            return reduce(block)

        return map_rows(
            lambda rows: self.model.log_likelihood(self.draws, rows),
            checked,
            range(self.model.row_count()),
            self.draws.count,
            self.threads,
        )


def _efficiency(fit: "Fit") -> float:
    """The mean effective sample size per draw, which sets the length of the Pareto tail."""
    chains, draws = fit._columns.shape
    if chains == 1 or not fit._report.markov:
        return 1.0
    mean = float(np.concatenate(fit._columns.map(summary.chain_ess, fit._threads)).mean())
    return mean / (chains * draws) if mean > 0 else 1.0


def log_mean_density(block: Floats) -> Floats:
    """Each row's log predictive density."""
    return log_sum_exp(block) - math.log(block.shape[1])


def _doubt(faulty: Any, symptom: str, remedy: str) -> str:
    rows = [str(row) for row in np.flatnonzero(faulty)]
    if not rows:
        return ""
    return f"{symptom} in {len(rows)} of {len(faulty)} rows ({listing(rows, 5)}). {remedy}"


def _loo(rows: _Rows, efficiency: float) -> Criterion:
    def reduce(block: Floats) -> Values:
        weights, k = smooth(-block, efficiency)
        elpd = log_sum_exp(weights + block) - log_sum_exp(weights)
        return {"elpd": elpd, "p": log_mean_density(block) - elpd, "k": k}

    table, limit = joined(rows.map(reduce)), k_limit(rows.draws.count)
    doubt = _doubt(
        table["k"] > limit,
        f"LOO is unreliable: Pareto k exceeds {limit:.2f}",
        "Each of these sways the fit; hold them out and use fit.check(new).",
    )
    return Criterion("loo", table["elpd"], float(table["p"].sum()), table["k"], doubt)


def _waic(rows: _Rows) -> Criterion:
    table = joined(rows.map(lambda b: {"fit": log_mean_density(b), "p": b.var(axis=1)}))
    doubt = _doubt(
        table["p"] > 0.4,
        "WAIC is unreliable: the variance of the log likelihood exceeds 0.4",
        "Use LOO.",
    )
    return Criterion("waic", table["fit"] - table["p"], float(table["p"].sum()), warning=doubt)


def _penalised_deviance(rows: _Rows, name: str) -> Criterion:
    """Mean deviance plus p (DIC) or 2p (BPIC), where p is half the variance of the deviance.

    A row's part of p is its covariance with the whole, which needs a second pass.
    """
    total = sum(rows.map(lambda block: block.sum(axis=0)))
    total = (total - np.mean(total)) / (rows.draws.count - 1)

    def reduce(block: Floats) -> Values:
        mean = block.mean(axis=1)
        return {"mean": mean, "p": 2 * (block - mean[:, None]) @ total}

    table, penalty = joined(rows.map(reduce)), 0.5 if name == "dic" else 1
    return Criterion(name, table["mean"] - penalty * table["p"], float(table["p"].sum()))


def mean_deviance(model: ModelDefinition, draws: Draws, threads: int) -> float:
    """The average of -2 log likelihood over any draws."""
    return -2 * float(sum(_Rows(model, draws, threads).map(np.sum))) / draws.count
