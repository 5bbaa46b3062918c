"""One random term's coordinates and prior: its effects within x, and its scales within theta."""

import math
from collections.abc import Iterator

import numpy as np

from psomh._core.latent import covariance
from psomh._core.stream import Stream
from psomh._typing import Floats, Ints, Values
from psomh.models.glmm.default_priors import ScalePrior, TermPrior
from psomh.models.glmm.terms import Term
from psomh.priors import InverseGamma, LogForm

Entries = tuple[Ints, Ints, Floats]
"""Rows, columns and values within a lower triangle."""
_ANGLE = 2  # `Form` in _core/glmm/prior.pxd


class Block:
    """`levels` independent effects that share one standard deviation; theta is its logarithm.

    Subclasses have `width` correlated effects per level, or change the effects' coordinates.
    """

    width = 1
    x: slice
    theta: slice
    """Places within a point, which `Layout` assigns."""

    def __init__(self, name: str, term: Term, prior: TermPrior, typical_sds: Floats) -> None:
        self.name, self.term, self.prior, self.typical_sds = name, term, prior, typical_sds
        self.levels = len(term.labels) * len(term.names) // self.width
        self.scales = [scale.form for scale in prior.scales]

    @property
    def size(self) -> int:
        return self.levels * self.width

    @property
    def has_joint_mode(self) -> bool:
        """Whether the prior keeps the scales from zero, where the joint density is unbounded."""
        return all(form.c < 0 for form in self.scales)

    def forms(self) -> list[tuple[float, ...]]:
        """A row of the compiled prior's `forms` for each coordinate of theta."""
        return [form[:5] for form in self.scales]

    def entries(self) -> Iterator[Entries]:
        """The entries of the prior precision that belong to each slot, counted within the block."""
        first = np.arange(0, self.size, self.width)
        for i, j in zip(*np.tril_indices(self.width), strict=True):
            yield first + i, first + j, np.ones(self.levels)

    def added(self) -> Floats:
        """What the prior adds to each slot's sum of squares."""
        return np.zeros(self.width * (self.width + 1) // 2)

    def log_constant(self) -> float:
        return sum(form.constant for form in self.scales) - 0.5 * self.size * math.log(2 * math.pi)

    def start(self) -> Floats:
        return np.log(0.5 * self.typical_sds)

    def dense(self, term: Term) -> Floats:
        """The columns that multiply a basis term's coordinates, as (column, row)."""
        return np.asarray(term.values).T

    def slots(self, term: Term) -> list[tuple[Ints, Floats | None]]:
        """For a grouped term: the coordinates that each row touches, and their multipliers."""
        assert term.codes is not None
        first = self.x.start + term.codes * len(term.names)
        if term.values is None:
            return [(first, None)]
        return [(first + j, None if (v == 1).all() else v) for j, v in enumerate(term.values.T)]

    def elimination_order(self) -> Ints:
        return np.arange(self.x.start, self.x.stop)

    def effects(self, x: Floats) -> Floats:
        if self.term.codes is None or len(self.term.names) == 1:
            return x
        return x.reshape(len(x), len(self.term.labels), len(self.term.names))

    def record(self, x: Floats, theta: Floats, rng: np.random.Generator | None) -> Values:
        return {f"sd_{self.name}": np.exp(theta[:, 0]), f"effect_{self.name}": self.effects(x)}

    def locate(self, values: Values, rng: np.random.Generator | None) -> tuple[Floats, Floats]:
        effects = values[f"effect_{self.name}"]
        return effects.reshape(len(effects), -1), np.log(values[f"sd_{self.name}"])[:, None]

    def log_jacobian(self, theta: Floats) -> Floats:
        """Of the map from the coordinates to the recorded variables."""
        return theta[:, 0]

    def sample_prior(self, count: int, rng: np.random.Generator) -> tuple[Floats, Floats]:
        theta = sample_form(self.scales[0], count, rng)[:, None]
        return np.exp(theta) * rng.standard_normal((count, self.size)), theta


def sample_form(form: LogForm, count: int, rng: np.random.Generator) -> Floats:
    """Draws of a logarithm, by way of gamma variates whose own logarithms cannot underflow."""

    def log_gamma(shape: float) -> Floats:
        return np.log(rng.standard_gamma(shape + 1, count)) - rng.exponential(1 / shape, count)

    shape = form.a / form.c
    inner = log_gamma(shape) - (log_gamma(form.b - shape) if form.heavy else 0)
    return (inner - form.d) / form.c


class StructuredBlock(Block):
    """Effects with a known precision matrix, in the coordinates of its `Structure`."""

    def __init__(self, name: str, term: Term, prior: TermPrior, typical_sds: Floats) -> None:
        super().__init__(name, term, prior, typical_sds)
        assert term._structure is not None
        self.structure = term._structure
        self.levels = self.structure.size

    def entries(self) -> Iterator[Entries]:
        matrix = self.structure.precision.tocoo()
        lower = matrix.row >= matrix.col
        yield matrix.row[lower], matrix.col[lower], matrix.data[lower]

    def log_constant(self) -> float:
        return super().log_constant() + 0.5 * self.structure.log_det

    def slots(self, term: Term) -> list[tuple[Ints, Floats | None]]:
        scale = 1.0 if term.values is None else term.values[:, 0]
        return [
            (self.x.start + indices[term.codes], scale * values[term.codes])
            for indices, values in zip(*self.structure.slots(), strict=True)
        ]

    def elimination_order(self) -> Ints:
        return self.x.start + self.structure.elimination_order()

    def effects(self, x: Floats) -> Floats:
        return x @ self.structure.basis.T

    def locate(self, values: Values, rng: np.random.Generator | None) -> tuple[Floats, Floats]:
        effects, theta = super().locate(values, rng)
        return effects @ self.structure.basis, theta

    def sample_prior(self, count: int, rng: np.random.Generator) -> tuple[Floats, Floats]:
        scaled, theta = super().sample_prior(count, rng)
        return self.structure.colour(scaled), theta


def _record_covariance(name: str, factors: Floats) -> Values:
    sds = np.sqrt(np.einsum("dij,dij->di", factors, factors))
    rows = factors / sds[:, :, None]
    correlations = rows @ rows.transpose(0, 2, 1)
    np.einsum("dii->di", correlations)[:] = 1
    return {f"sd_{name}": sds, f"corr_{name}": correlations}


class CorrelatedBlock(Block):
    """Correlated effects at each level. theta is described in `_core/glmm/covariance.pyx`.

    Under LKJ(eta), a partial correlation z in column j has density (1 - z^2)^(p - 1), with
    p = eta + (width - 2 - j) / 2. An inverse-Wishart, with its Jacobian, is the same expression
    at eta = (1 - df - width) / 2, times sd^-df for each sd and its exponential term.
    """

    def __init__(self, name: str, term: Term, prior: TermPrior, typical_sds: Floats) -> None:
        self.width = len(term.names)
        super().__init__(name, term, prior, typical_sds)
        self.wishart = prior.covariance
        if self.wishart is not None:
            self.scales = [LogForm(False, -self.wishart.df, 0.0, -2.0, 0.0, 0.0)] * self.width
            self.powers = self._powers((1 - self.wishart.df - self.width) / 2)
        else:
            assert prior.correlation is not None
            self.powers = self._powers(prior.correlation.eta)

    def _powers(self, eta: float) -> Floats:
        return eta + (self.width - 2 - np.tril_indices(self.width, -1)[1]) / 2

    def forms(self) -> list[tuple[float, ...]]:
        return super().forms() + [(_ANGLE, power, 0, 0, 0) for power in self.powers]

    def added(self) -> Floats:
        if self.wishart is None:
            return super().added()
        return (np.asarray(self.wishart.scale) * (2 - np.eye(self.width)))[
            np.tril_indices(self.width)
        ]

    def log_constant(self) -> float:
        k, total = self.width, super().log_constant()
        if self.wishart is None:
            return total - sum(
                math.lgamma(0.5) + math.lgamma(p) - math.lgamma(p + 0.5) for p in self.powers
            )
        half = self.wishart.df / 2
        total += half * np.linalg.slogdet(np.asarray(self.wishart.scale))[1]
        total += k * (1 - half) * math.log(2) - k * (k - 1) / 4 * math.log(math.pi)
        return total - sum(math.lgamma(half - j / 2) for j in range(k))

    def start(self) -> Floats:
        return np.concatenate([super().start(), np.zeros(len(self.powers))])

    def record(self, x: Floats, theta: Floats, rng: np.random.Generator | None) -> Values:
        factors = covariance.factors(np.ascontiguousarray(theta), self.width)
        return {**_record_covariance(self.name, factors), f"effect_{self.name}": self.effects(x)}

    def locate(self, values: Values, rng: np.random.Generator | None) -> tuple[Floats, Floats]:
        effects = values[f"effect_{self.name}"]
        factors = np.linalg.cholesky(values[f"corr_{self.name}"])
        factors *= values[f"sd_{self.name}"][:, :, None]
        return effects.reshape(len(effects), -1), covariance.coordinates(factors)

    def log_jacobian(self, theta: Floats) -> Floats:
        log_cosh = np.log(np.cosh(theta[:, self.width :]))
        return theta[:, : self.width].sum(axis=1) - 2 * log_cosh @ self._powers(1)

    def sample_prior(self, count: int, rng: np.random.Generator) -> tuple[Floats, Floats]:
        if self.wishart is None:
            log_sds = [sample_form(form, count, rng) for form in self.scales]
            odds = (LogForm(True, 2 * p, 2 * p, 2.0, 0.0, 0.0) for p in self.powers)
            theta = np.column_stack([*log_sds, *(sample_form(form, count, rng) for form in odds)])
        else:
            scales = np.broadcast_to(self.wishart.scale, (count, self.width, self.width))
            factors = covariance.inverse_wishart(self.wishart.df, scales, Stream(rng))
            theta = covariance.coordinates(factors)
        z = rng.standard_normal((count, self.levels, self.width))
        x = z @ covariance.factors(theta, self.width).transpose(0, 2, 1)
        return x.reshape(count, -1), theta


class CollapsedBlock(Block):
    """A basis term whose inverse-Wishart(df, E) covariance is integrated out.

    That leaves a multivariate t: effects = chol(E) x, where x is iid normal and its variance is
    inverse-gamma((df - rank + 1) / 2, 1 / 2). The covariance is drawn afterwards, from
    inverse-Wishart(df + 1, E + effects effects').
    """

    def __init__(self, name: str, term: Term, prior: TermPrior, typical_sds: Floats) -> None:
        assert prior.covariance is not None
        self.df, self.scale = prior.covariance.df, np.asarray(prior.covariance.scale)
        self.root = np.linalg.cholesky(self.scale)
        mixing = ScalePrior(InverseGamma((self.df - len(self.root) + 1) / 2, 0.5), squared=True)
        typical = 1 / np.linalg.norm(self.root.T / typical_sds).reshape(1)
        super().__init__(name, term, TermPrior((mixing,)), typical)

    def dense(self, term: Term) -> Floats:
        return self.root.T @ np.asarray(term.values).T

    def record(self, x: Floats, theta: Floats, rng: np.random.Generator | None) -> Values:
        effects = x @ self.root.T
        scales = self.scale + effects[:, :, None] * effects[:, None, :]
        factors: Floats
        if rng is None:
            factors = np.asarray(np.linalg.cholesky(scales / (self.df + self.size + 2)))  # the mode
        else:
            factors = covariance.inverse_wishart(self.df + 1, scales, Stream(rng))
        return {**_record_covariance(self.name, factors), f"effect_{self.name}": effects}

    def locate(self, values: Values, rng: np.random.Generator | None) -> tuple[Floats, Floats]:
        assert rng is not None
        x = np.linalg.solve(self.root, values[f"effect_{self.name}"].T).T
        variances = 0.5 * (1 + (x**2).sum(axis=1)) / rng.standard_gamma((self.df + 1) / 2, len(x))
        return x, 0.5 * np.log(variances)[:, None]


def block_kind(term: Term, collapse: bool) -> type[Block]:
    """The block for a term. `collapse` integrates out the covariance of a full basis term."""
    if term._correlated:
        return CollapsedBlock if collapse and term.codes is None else CorrelatedBlock
    return Block if term._structure is None else StructuredBlock
