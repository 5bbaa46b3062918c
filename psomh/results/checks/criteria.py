"""Estimates of how well a fit predicts: PSIS-LOO, WAIC, DIC and BPIC."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from psomh._typing import Floats, Values
from psomh.numerics.importance_weights import k_limit, log_sum_exp, smooth
from psomh.results import summary
from psomh.results.draw_matrix import ModelAtDraws, Result
from psomh.results.fit_record import FitRecord
from psomh.results.quantities import joined
from psomh.runtime import validate
from psomh.runtime.validate import listing

CRITERIA = ("loo", "waic", "dic", "bpic")
_WAIC_VARIANCE_LIMIT = 0.4
"""Of one row's log likelihood. ArviZ warns at the same value."""


@dataclass(frozen=True, repr=False, eq=False)
class Criterion:
    """An estimate of the expected log predictive density (elpd) of new data; higher is better.

    Attributes:
        name: "loo", "waic", "dic" or "bpic".
        pointwise: Each row's part of `elpd`.
        p: The effective number of parameters.
        pareto_k: For "loo", the tail shape of each row's importance weights.
        warning: Why the estimate is in doubt, if it is.
    """

    name: str
    pointwise: Floats
    p: float
    pareto_k: Floats | None = None
    warning: str = ""

    @property
    def elpd(self) -> float:
        """The estimate: the sum of `pointwise`."""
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


def criterion(record: FitRecord, name: str) -> Criterion:
    """One of `CRITERIA`. The caller gives its warning, if it has one."""
    validate.choice("name", name, CRITERIA)
    model = ModelAtDraws(record.definition, record.pooled_draws(), record.threads)
    if model.draws.count < 2:
        raise ValueError(f"{name} needs more than one draw")
    if name == "loo":
        return _loo(model, _efficiency(record))
    return _waic(model) if name == "waic" else _penalised_deviance(model, name)


def _map_log_likelihood(model: ModelAtDraws, reduce: Callable[[Floats], Result]) -> list[Result]:
    """`reduce` of each block of log likelihoods, shaped (row, draw)."""

    def checked(block: Floats, rows: slice) -> Result:
        if not (valid := np.isfinite(block).all(axis=1)).all():
            row = rows.start + valid.argmin()
            raise ValueError(f"the log likelihood of row {row} is not finite at every draw")
        return reduce(block)

    return model.map_rows(model.log_likelihood, checked)


def _efficiency(record: FitRecord) -> float:
    """The mean effective sample size per draw, which sets the length of the Pareto tail."""
    if record.chains == 1 or not record.report.markov:
        return 1.0
    mean = float(np.concatenate(record.quantities.map(summary.chain_ess, record.threads)).mean())
    return mean / (record.chains * record.length) if mean > 0 else 1.0


def log_mean_density(block: Floats) -> Floats:
    """Each row's log predictive density."""
    return log_sum_exp(block) - math.log(block.shape[1])


def _doubt(faulty: NDArray[np.bool_], symptom: str, remedy: str) -> str:
    rows = [str(row) for row in np.flatnonzero(faulty)]
    if not rows:
        return ""
    return f"{symptom} in {len(rows)} of {len(faulty)} rows ({listing(rows, 5)}). {remedy}"


def _loo(model: ModelAtDraws, efficiency: float) -> Criterion:
    def reduce(block: Floats) -> Values:
        weights, k = smooth(-block, efficiency)
        elpd = log_sum_exp(weights + block) - log_sum_exp(weights)
        return {"elpd": elpd, "p": log_mean_density(block) - elpd, "k": k}

    table, limit = joined(_map_log_likelihood(model, reduce)), k_limit(model.draws.count)
    doubt = _doubt(
        table["k"] > limit,
        f"LOO is unreliable: Pareto k exceeds {limit:.2f}",
        "Each of these sways the fit; hold them out and use fit.check(new).",
    )
    return Criterion("loo", table["elpd"], float(table["p"].sum()), table["k"], doubt)


def _waic(model: ModelAtDraws) -> Criterion:
    def reduce(block: Floats) -> Values:
        return {"fit": log_mean_density(block), "p": block.var(axis=1)}

    table = joined(_map_log_likelihood(model, reduce))
    doubt = _doubt(
        table["p"] > _WAIC_VARIANCE_LIMIT,
        f"WAIC is unreliable: the variance of the log likelihood exceeds {_WAIC_VARIANCE_LIMIT}",
        "Use LOO.",
    )
    return Criterion("waic", table["fit"] - table["p"], float(table["p"].sum()), warning=doubt)


def _penalised_deviance(model: ModelAtDraws, name: str) -> Criterion:
    """Mean deviance plus p (DIC) or 2p (BPIC), where p is half the variance of the deviance.

    A row's part of p is its covariance with the whole, which needs a second pass.
    """
    total = sum(_map_log_likelihood(model, lambda block: block.sum(axis=0)))
    total = (total - np.mean(total)) / (model.draws.count - 1)

    def reduce(block: Floats) -> Values:
        mean = block.mean(axis=1)
        return {"mean": mean, "p": 2 * (block - mean[:, None]) @ total}

    table, penalty = joined(_map_log_likelihood(model, reduce)), 0.5 if name == "dic" else 1
    return Criterion(name, table["mean"] - penalty * table["p"], float(table["p"].sum()))


def mean_deviance(model: ModelAtDraws) -> float:
    """The average of -2 log likelihood over the draws."""
    return -2 * float(sum(_map_log_likelihood(model, np.sum))) / model.draws.count
