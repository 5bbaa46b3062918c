"""Estimates of how well a fit predicts: PSIS-LOO, WAIC, DIC and BPIC.

A row of weight w is w observations, of which one is left out at a time. A row that is less than one
observation is left out whole.
"""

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
from psomh.runtime import html_text, validate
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
        se: The standard error of `elpd`, over data sets.
        pareto_k: For "loo", the tail shape of each row's importance weights.
        warning: Why the estimate is in doubt, if it is.
    """

    name: str
    pointwise: Floats
    p: float
    se: float
    pareto_k: Floats | None = None
    warning: str = ""

    @property
    def elpd(self) -> float:
        """The estimate: the sum of `pointwise`."""
        return float(self.pointwise.sum())

    @property
    def deviance(self) -> float:
        """-2 elpd: the scale on which DIC and BPIC are usually quoted."""
        return -2 * self.elpd

    def __repr__(self) -> str:
        return (
            f"{self.name.upper()} on {len(self.pointwise):,} rows: elpd {self.elpd:.1f} "
            f"(se {self.se:.1f}), deviance {self.deviance:.1f}, p {self.p:.1f}. {self.warning}"
        ).strip()

    def _repr_html_(self) -> str:
        heading = html_text.paragraph(f"{self.name.upper()} on {len(self.pointwise):,} rows")
        numbers = {"elpd": self.elpd, "se": self.se, "deviance": self.deviance, "p": self.p}
        table = html_text.table([[*numbers], [f"{x:.1f}" for x in numbers.values()]], keys=0)
        doubt = self.warning and html_text.callout("warning", "Warning", [self.warning])
        return html_text.for_notebook(heading, table, doubt)


def total_error(pointwise: Floats, weights: Floats | None) -> float:
    """The standard error of a sum over observations, given each row's part of it."""
    if weights is None:
        weights = np.ones(len(pointwise))
    parts, weights = pointwise[weights > 0], weights[weights > 0]
    with np.errstate(invalid="ignore"):
        return math.sqrt(weights @ np.square(parts / weights - parts.sum() / weights.sum()))


def _summed(
    model: ModelAtDraws, name: str, elpd: Floats, p: Floats, pareto_k: Floats | None = None,
    warning: str = "",
) -> Criterion:  # fmt: skip
    """The criterion, from the `elpd` and `p` of one observation in each row."""
    pointwise = model.weights * elpd
    error = total_error(pointwise, model.weights)
    return Criterion(name, pointwise, float((model.weights * p).sum()), error, pareto_k, warning)


def criterion(record: FitRecord, name: str) -> Criterion:
    """One of `CRITERIA`. The caller gives its warning, if it has one."""
    validate.choice("name", name, CRITERIA)
    model = ModelAtDraws(record.definition, record.pooled_draws(), record.threads)
    if model.draws.count < 2:
        raise ValueError(f"{name} needs more than one draw")
    if name == "loo":
        return _loo(model, _efficiency(record))
    return _waic(model) if name == "waic" else _penalised_deviance(model, name)


def _map_log_likelihood(
    model: ModelAtDraws, reduce: Callable[[Floats, Floats], Result]
) -> list[Result]:
    """`reduce` of each block of log likelihoods, shaped (row, draw), and of its rows' weights."""

    def checked(block: Floats, rows: slice) -> Result:
        if not (valid := np.isfinite(block).all(axis=1)).all():
            row = rows.start + valid.argmin()
            raise ValueError(f"the log likelihood of row {row} is not finite at every draw")
        return reduce(block, model.weights[rows])

    return model.map_rows(model.log_likelihood, checked)


def _efficiency(record: FitRecord) -> float:
    """The mean effective sample size per draw, which sets the length of the Pareto tail."""
    if record.chains == 1 or not record.report.markov:
        return 1.0
    columns = record.quantities.estimated()
    mean = float(np.concatenate(columns.map(summary.chain_ess, record.threads)).mean())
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
    def reduce(block: Floats, weights: Floats) -> Values:
        ratios, k = smooth(-np.minimum(weights, 1)[:, None] * block, efficiency)
        elpd = log_sum_exp(ratios + block) - log_sum_exp(ratios)
        return {"elpd": elpd, "p": log_mean_density(block) - elpd, "k": k}

    table, limit = joined(_map_log_likelihood(model, reduce)), k_limit(model.draws.count)
    doubt = _doubt(
        table["k"] > limit,
        f"LOO is unreliable: Pareto k exceeds {limit:.2f}",
        "Each of these sways the fit; hold them out and use fit.check(new).",
    )
    return _summed(model, "loo", table["elpd"], table["p"], table["k"], doubt)


def _waic(model: ModelAtDraws) -> Criterion:
    def reduce(block: Floats, weights: Floats) -> Values:
        return {"fit": log_mean_density(block), "p": np.minimum(weights, 1) * block.var(axis=1)}

    table = joined(_map_log_likelihood(model, reduce))
    doubt = _doubt(
        table["p"] > _WAIC_VARIANCE_LIMIT,
        f"WAIC is unreliable: the variance of the log likelihood exceeds {_WAIC_VARIANCE_LIMIT}",
        "Use LOO.",
    )
    return _summed(model, "waic", table["fit"] - table["p"], table["p"], warning=doubt)


def _penalised_deviance(model: ModelAtDraws, name: str) -> Criterion:
    """Mean deviance plus p (DIC) or 2p (BPIC), where p is half the variance of the deviance.

    A row's part of p is its covariance with the whole, which needs a second pass.
    """
    total = _total_log_likelihood(model)
    total = (total - total.mean()) / (model.draws.count - 1)

    def reduce(block: Floats, _: Floats) -> Values:
        mean = block.mean(axis=1)
        return {"mean": mean, "p": 2 * (block - mean[:, None]) @ total}

    table, penalty = joined(_map_log_likelihood(model, reduce)), 0.5 if name == "dic" else 1
    return _summed(model, name, table["mean"] - penalty * table["p"], table["p"])


def _total_log_likelihood(model: ModelAtDraws) -> Floats:
    """That of all the observations, at each draw."""
    return np.asarray(sum(_map_log_likelihood(model, lambda block, weights: weights @ block)))


def mean_deviance(model: ModelAtDraws) -> float:
    """The average of -2 log likelihood over the draws."""
    if model.definition.may_give_no_mean:  # it may then be infinite
        parts = model.map_rows(model.log_likelihood, lambda block, _: block.mean(axis=1))
        return -2 * float(model.weights @ np.concatenate(parts))
    return -2 * float(_total_log_likelihood(model).mean())
