"""Builds the bounded Taylor polynomial that spares most proposals a pass over the rows."""

import math
from dataclasses import dataclass
from functools import reduce

import numpy as np

from psomh._core.latent.design_matrix import DesignMatrix
from psomh._core.latent.row_likelihood import NO_TABLE, RowLikelihood
from psomh._core.latent.taylor_envelope import Envelope, add_cubic
from psomh._typing import Floats
from psomh.latent.observations import Observations, RowSums
from psomh.latent.sparsity import dense_pattern

_MOST_LATENT, _MOST_CUBIC = 200, 128
"""Beyond these sizes of x, the quadratic and the cubic terms no longer fit in the cache."""
_EXACT_ROWS = (0, *4 ** np.arange(8))
"""The numbers of rows with the largest leverages that a plan may set apart."""
_RIDGE = 1e-8
"""Added to the curvature's unit diagonal, so that collinear columns have finite leverages."""
_CHUNK = 1 << 16
"""Rows in one compiled call, so that Ctrl-C is noticed between them."""
_LEAST_SAVING = 0.3
"""The costs are rough, so a plan must promise to save this share of plain evaluation."""


@dataclass(frozen=True)
class _Polynomial:
    """Sums over rows of the log likelihood and its derivatives at the anchor."""

    weight: float
    value: float
    score: Floats
    curvature: Floats
    cubic: Floats | float

    def plus(self, other: "_Polynomial") -> "_Polynomial":
        return _Polynomial(*(vars(self)[name] + vars(other)[name] for name in vars(self)))


@dataclass(frozen=True)
class _Plan:
    """How to bound a likelihood, and the nanoseconds that each proposal will then take."""

    cost: float
    cubic: bool
    leverage: float
    """Rows with a greater leverage are always evaluated exactly."""
    exact_rows: int


def bound_likelihood(data: RowSums, anchor: Floats, proposals: int) -> Envelope | None:
    """An envelope, if that many proposals would repay making it."""
    latent = data.layout.latent
    bounded = data.layout.family.kernel.kind.third_derivative_ratio is not None
    if not bounded or latent > min(_MOST_LATENT, proposals / 4):
        return None
    if _best_plan(data, proposals, {0: 0.0}) is None:
        return None
    whole = reduce(_Polynomial.plus, data.each(_expand, anchor))
    # Leverages times weights sum to the rank, so the largest can be no smaller than this.
    if not whole.weight > 0 or not _best_plan(data, proposals, {0: latent / whole.weight}):
        return None
    metric, probes = _metric(whole.curvature)
    largest = np.sort(np.concatenate(data.each(_largest_leverages, probes)))[::-1]
    counts = [count for count in _EXACT_ROWS if count < len(largest)]
    if (plan := _best_plan(data, proposals, {c: float(largest[c]) for c in counts})) is None:
        return None
    exact = None
    if plan.cubic or plan.exact_rows:
        polynomials, parts = zip(*data.each(_split, anchor, probes, plan), strict=True)
        whole, exact = reduce(_Polynomial.plus, polynomials), _joined(parts, anchor[:latent])
    terms = whole.value, whole.score, whole.curvature, plan.leverage * metric
    cubic = np.asarray(whole.cubic) if plan.cubic else None
    return Envelope(data.layout.dim, anchor[:latent], *terms, cubic, exact)


def _best_plan(data: RowSums, proposals: int, leverages: dict[int, float]) -> _Plan | None:
    """The cheapest plan, if it beats plain evaluation.

    `leverages` gives the largest that is left, by the number of rows set apart.
    """
    latent, plans = data.layout.latent, []
    for count, leverage in leverages.items():
        reach = min(math.sqrt(leverage * latent), 10)  # d' M d is about `latent`
        for cubic in (False, True)[: 1 + (latent <= _MOST_CUBIC)]:
            error = math.exp(reach) * latent * reach / 6 * (reach / 4 if cubic else 1)
            doubts = min(3 * error, 1.2)  # a threshold falls near a margin about this often
            # Nanoseconds for the polynomial's terms, and for making the cubic in the first place.
            own = 0.15 * latent**2 + cubic * (0.012 * latent**3 + 100 * data.cost / proposals)
            share = count / max(data.pooled_rows, 1)
            plans.append(_Plan(own + (share + doubts) * data.cost, cubic, leverage, count))
    best = min(plans, key=lambda plan: plan.cost)
    return best if best.cost < (1 - _LEAST_SAVING) * data.cost else None


def _metric(curvature: Floats) -> tuple[Floats, Floats]:
    """The curvature M, made regular, and rows whose cross-product is its inverse.

    A row a of the design moves by at most the root of a' inverse(M) a, its leverage, times d' M d.
    """
    sizes = np.maximum(np.sqrt(curvature.diagonal()), 1e-100)
    scaled = curvature / sizes / sizes[:, None] + _RIDGE * np.eye(len(sizes))
    return scaled * sizes * sizes[:, None], np.linalg.inv(np.linalg.cholesky(scaled)) / sizes


def _leverages(design: DesignMatrix, probes: Floats) -> Floats:
    """A little enlarged, to cover rounding."""
    chunks = (design.take(slice(i, i + _CHUNK)) for i in range(0, design.rows, _CHUNK))
    return 1.001 * np.concatenate([np.zeros(0), *(c.squared_products(probes)[0] for c in chunks)])


def _largest_leverages(data: Observations, probes: Floats) -> Floats:
    leverages = _leverages(data.design, probes)
    first = len(leverages) - _EXACT_ROWS[-1] - 1
    return np.partition(leverages, first)[first:].copy() if first > 0 else leverages


def _expand(
    data: Observations, anchor: Floats, cubic: bool = False, included: Floats | float = 1.0
) -> _Polynomial:
    kernel, design, size = data.kernel_at(anchor), data.design, data.design.dim
    value, score, weight = (part * included for part in kernel.at_base(np.zeros(0)))
    lower = design.gram(weight, dense_pattern(size)).reshape(size, size)
    terms = np.zeros((size * (size + 1) // 2, size) if cubic else ())
    if cubic:
        assert kernel.third_derivative_ratio is not None
        third = weight[0, 0] * kernel.third_derivative_ratio() / 6
        for start in range(0, design.rows, _CHUNK):
            add_cubic(design, third, start, start + _CHUNK, terms)
    curvature = lower + np.tril(lower, -1).T
    return _Polynomial(
        weight.sum(), value.sum(), design.transposed_product(score), curvature, terms
    )


def _split(
    data: Observations, anchor: Floats, probes: Floats, plan: _Plan
) -> tuple[_Polynomial, RowLikelihood]:
    """The polynomial of the rows within the plan's leverage, and the likelihood of the rest."""
    beyond = np.zeros(data.pooled_rows, dtype=bool)
    if plan.exact_rows:
        beyond = _leverages(data.design, probes) > plan.leverage
    rest = data.by_rows(anchor).take(np.flatnonzero(beyond))
    return _expand(data, anchor, plan.cubic, 1.0 * ~beyond), rest


def _joined(parts: tuple[RowLikelihood, ...], anchor: Floats) -> RowLikelihood | None:
    if not sum(part.design.rows for part in parts):
        return None
    designs, families = [part.design for part in parts], [part.family for part in parts]
    design = DesignMatrix(
        len(anchor),
        np.hstack([d.dense for d in designs]),
        np.hstack([d.indices for d in designs]),
        np.hstack([_all_values(d) for d in designs]),
        designs[0].column_starts,
        designs[0].slot_predictors,
    )
    family = families[0].for_rows(
        np.hstack([f.statistics for f in families]), np.hstack([f.base for f in families])
    )
    return RowLikelihood(parts[0].dim, design, family, anchor, 0, NO_TABLE, 0.0)


def _all_values(design: DesignMatrix) -> Floats:
    """Parts may differ in which slots multiply by one, so every slot is given its values."""
    ones = np.ones((len(design.indices) - len(design.values), design.rows))
    return np.concatenate([ones, design.values])
