"""Builds the bounded Taylor polynomial that spares most proposals a pass over the rows."""

import math
from dataclasses import dataclass

import numpy as np

from psomh._core.glmm import families as kernels
from psomh._core.glmm.envelope import Envelope, add_cubic
from psomh._core.glmm.likelihood import Likelihood
from psomh._typing import Floats
from psomh.models.glmm.sparsity import dense_pattern

Bounded = tuple[Envelope, float]
"""An envelope, and the nanoseconds that a proposal takes with it."""
BOUNDED_KERNELS = (kernels.Poisson, kernels.Logit)
MOST_LATENT = 200
_MOST_CUBIC = 128
_RIDGE = 1e-8
_CHUNK = 1 << 16
_NO_SHIFT = np.zeros(1), np.ones(1)


@dataclass(frozen=True)
class Polynomial:
    """Sums over rows of the log likelihood and its derivatives at the anchor."""

    value: float
    score: Floats
    curvature: Floats
    cubic: Floats | None

    def __add__(self, other: "Polynomial") -> "Polynomial":
        cubic = None if self.cubic is None or other.cubic is None else self.cubic + other.cubic
        return Polynomial(
            self.value + other.value,
            self.score + other.score,
            self.curvature + other.curvature,
            cubic,
        )


def expand(likelihood: Likelihood, cubic: bool, share: Floats | float = 1.0) -> Polynomial:
    """The polynomial of the rows whose `share` is one."""
    family, design, size = likelihood.family, likelihood.design, likelihood.design.dim
    value, score, weight = family.average(family.base, *_NO_SHIFT, 0.0) * share
    lower = design.gram(weight, dense_pattern(size)).reshape(size, size)
    terms = None
    if cubic:
        third = -weight / 6
        if isinstance(family, kernels.Logit):
            third *= -np.tanh(family.base / 2)
        terms = np.zeros((size * (size + 1) // 2, size))
        for start in range(0, design.rows, _CHUNK):
            add_cubic(design, third, start, start + _CHUNK, terms)
    curvature = lower + np.tril(lower, -1).T
    return Polynomial(float(value.sum()), design.transposed_product(score), curvature, terms)


class Metric:
    """The curvature M, made regular. A row a moves by at most sqrt(a' inverse(M) a * d' M d)."""

    def __init__(self, curvature: Floats) -> None:
        sizes = np.sqrt(curvature.diagonal())
        self.matrix = curvature + _RIDGE * np.diag(sizes**2)
        sizes = np.maximum(sizes, 1e-100)  # a row with no weight yet gets a vast leverage
        scaled = curvature / sizes / sizes[:, None] + _RIDGE * np.eye(len(sizes))
        self.probes = np.linalg.inv(np.linalg.cholesky(scaled)) / sizes

    def leverages(self, likelihood: Likelihood) -> Floats:
        """a' inverse(M) a for each row, a little enlarged to cover rounding."""
        design = likelihood.design
        parts = [
            design.take(slice(start, start + _CHUNK)).squared_products(self.probes)
            for start in range(0, design.rows, _CHUNK)
        ]
        return 1.001 * np.concatenate([np.zeros(0), *parts])


@dataclass(frozen=True)
class Plan:
    """How to bound a likelihood, and the nanoseconds that each proposal will then take."""

    cost: float
    cubic: bool = False
    leverage: float = math.inf
    """Rows with a greater leverage are always evaluated exactly."""


def best_plan(
    options: list[tuple[float, float]], latent: int, row_cost: float, proposals: int
) -> Plan | None:
    """The cheapest plan, if it beats plain evaluation. An option is a leverage and the share
    of rows above it; `row_cost` is that of one pass over all rows."""
    plans = []
    for leverage, share in options:
        reach = min(math.sqrt(leverage * latent), 10)  # d' M d is about `latent`
        for cubic in (False, True)[: 1 + (latent <= _MOST_CUBIC)]:
            error = math.exp(reach) * latent * reach / 6 * (reach / 4 if cubic else 1)
            doubts = min(3 * error, 1.2)  # a threshold falls near a margin about this often
            own = 0.2 * latent**2 + cubic * (0.04 * latent**3 + 100 * row_cost / proposals)
            plans.append(Plan(own + (share + doubts) * row_cost, cubic, leverage))
    best = min(plans, key=lambda plan: plan.cost)
    return best if best.cost < 0.7 * row_cost else None


def envelope(
    dim: int, anchor: Floats, terms: Polynomial, metric: Floats, exact: Likelihood | None
) -> Envelope:
    return Envelope(
        dim, anchor, terms.value, terms.score, terms.curvature, metric, terms.cubic, exact
    )


def bound_rows(
    likelihood: Likelihood, anchor: Floats, row_cost: float, proposals: int
) -> Bounded | None:
    """An envelope for rows in memory and its cost, if one would pay for itself."""
    latent, rows = likelihood.design.dim, likelihood.design.rows
    if type(likelihood.family) not in BOUNDED_KERNELS or latent > min(MOST_LATENT, proposals / 4):
        return None
    weight = likelihood.family.average(likelihood.family.base, *_NO_SHIFT, 0.0)[2].sum()
    # Leverages times weights sum to the rank, so the largest can be no smaller than this.
    if not weight > 0 or not best_plan([(latent / weight, 0)], latent, row_cost, proposals):
        return None
    whole = expand(likelihood, False)
    metric = Metric(whole.curvature)
    leverages = metric.leverages(likelihood)
    shares = [0, *(4.0**-k for k in range(1, 8))]
    places = [rows - 1 - int(share * rows) for share in shares]
    options = list(zip(np.partition(leverages, places)[places], shares, strict=True))
    if (plan := best_plan(options, latent, row_cost, proposals)) is None:
        return None
    beyond = leverages > plan.leverage
    exact = likelihood.take(np.flatnonzero(beyond)) if beyond.any() else None
    terms = expand(likelihood, plan.cubic, 1.0 * ~beyond) if plan.cubic or exact else whole
    return envelope(likelihood.dim, anchor, terms, plan.leverage * metric.matrix, exact), plan.cost
