"""Random effects with a full covariance matrix among each level's columns."""

import math
from collections.abc import Sequence

import numpy as np

from psomh._core.latent import covariance
from psomh._core.latent.precisions import CovariancePrecision, Precision, ScaledPrecision
from psomh._core.stream import Stream
from psomh._typing import Floats, Saved, Values
from psomh.latent.data_scales import ColumnMoments
from psomh.latent.rows import TermRows
from psomh.latent.term import DenseDesign, DesignSlot, Term, TermPoints
from psomh.log_form import LogForm
from psomh.models.glmm.terms.random_term import IndependentTerm
from psomh.posterior import Variable
from psomh.priors import (
    LKJ,
    InverseGamma,
    InverseWishart,
    Priors,
    ScalePrior,
    is_named,
    prior_for,
    read_distribution,
    saved_distribution,
)
from psomh.runtime import validate
from psomh.runtime.forks import cached_property

_NOTHING = 1e-12
"""Less than this share of a column is rounding."""


class CorrelatedTerm(IndependentTerm):
    """theta holds log sds and then angles, as `psomh._core.latent.covariance` describes.

    Under LKJ(eta), a partial correlation z in column j has density (1 - z^2)^(p - 1), with
    p = eta + (columns - 2 - j) / 2. An inverse-Wishart, with its Jacobian, is the same expression
    at eta = (1 - df - columns) / 2, times sd^-df for each sd and an exponential factor.

    `degrees` has each column's degree as a polynomial in the numeric predictors. A shift of a
    predictor adds lower degrees to a column, so the default prior is for what is left of each
    column once those are projected out. For a plain slope, that is centring.
    """

    lkj: LKJ | None = None
    centring: Floats | None = None
    """B, if the prior, x and theta are for the columns times B. The effects are then B x."""
    wishart: InverseWishart | None = None
    """If there is one, it takes the place of `sd_priors` and `lkj`."""

    def __init__(
        self, labels: list[str] | None, names: list[str], degrees: Sequence[int] = ()
    ) -> None:
        super().__init__(labels, names, True, "full")
        self.degrees = list(degrees) or [0] * self.columns
        self.log_sds = self.independent_width = self.columns

    @property
    def corr_variable(self) -> str:
        return f"corr_{self.name}"

    def variables(self) -> dict[str, Variable]:
        columns = {f"{self.name}_column": self.names}
        square = {**columns, f"{self.name}_column_2": self.names}
        return {
            self.sd_variable: Variable(columns, minor=self.dense),
            self.corr_variable: Variable(square, minor=self.dense, symmetric=True),
            self.variable: super().variables()[self.variable],
        }

    def theta_names(self) -> list[str]:
        return [self.sd_variable] * self.columns + [self.corr_variable] * len(self._powers(1))

    def _correlate(self, z: Floats, values: Values) -> Floats:
        return z @ self._correlation_roots(values).swapaxes(1, 2)

    def _correlation_roots(self, values: Values) -> Floats:
        """Unlike Cholesky factors, these exist for a correlation that rounds to 1."""
        spectrum, axes = np.linalg.eigh(values[self.corr_variable])
        return axes * np.sqrt(spectrum.clip(0))[:, None]

    def slots(self, rows: TermRows) -> list[DesignSlot]:
        if self.centring is not None:
            rows = TermRows(rows.codes, rows.matrix @ self.centring)
        return super().slots(rows)

    def level_axes(self) -> list[tuple[int, Floats]]:
        """A slope may turn about the centre, or about zero."""
        if self.centring is None:
            return super().level_axes()
        return [*super().level_axes(), *enumerate(np.linalg.inv(self.centring).T)]

    def measure(self, rows: TermRows, shares: Floats) -> ColumnMoments:
        moments = super().measure(rows, shares)
        return moments if self.dense else ColumnMoments.of(rows.matrix, shares, moments.means)

    def column_sizes(self) -> Floats:
        if self.centring is None or self.moments.root is None:
            return super().column_sizes()
        return np.linalg.norm(self.moments.root @ self.centring, axis=0)

    def default_centring(self) -> Floats | None:
        """The `centring` of the default prior, or None if it would change nothing."""
        if self.moments.root is None:
            return None
        sizes = np.where(self.moments.sds > 0, self.moments.sds, 1)
        root, degrees = self.moments.root / sizes, np.array(self.degrees)
        centring = np.eye(self.columns)
        for j in np.argsort(degrees, kind="stable"):
            lower = centring[:, degrees < degrees[j]]
            left = centring[:, j] - lower @ np.linalg.lstsq(root @ lower, root[:, j], _NOTHING)[0]
            if np.linalg.norm(root @ left) > _NOTHING:
                centring[:, j] = left
        changes = np.abs(centring - np.eye(self.columns)).max() > _NOTHING
        return centring * sizes / sizes[:, None] if changes else None

    def prior_keys(self) -> dict[str, list[str]]:
        scales, whole = [self.name, *self._column_keys], [self.name]
        return {"sd": scales, "variance": scales, "correlation": whole, "covariance": whole}

    @property
    def _column_keys(self) -> list[str]:
        return [f"{self.name}[{column}]" for column in self.names]

    def choose_prior(self, priors: Priors) -> None:
        parts = priors.sd, priors.variance, priors.correlation
        by_column = [any(is_named(part, key) for part in parts) for key in self._column_keys]
        separate = any(is_named(part, self.name) for part in parts) or any(by_column)
        if separate and is_named(priors.covariance, self.name):
            raise ValueError(
                f"term {self.name!r} has a prior for its covariance and for a part of it"
            )
        scales = priors.sd, priors.variance, priors.covariance
        stated = any(prior_for(each, self.name) for each in scales) or any(by_column)
        self.centring = None if stated else self.default_centring()
        if (wishart := prior_for(priors.covariance, self.name)) and not separate:
            self._take_wishart(wishart)
        else:
            super().choose_prior(priors)
            for j in np.flatnonzero(by_column):
                self.sd_priors[j] = ScalePrior.of_sd(priors, self._column_keys[j], typical=1.0)
            given = prior_for(priors.correlation, self.name) or LKJ()
            if not isinstance(given, LKJ):
                raise ValueError(
                    f"the correlations of term {self.name!r} take LKJ, not {given}. Name the terms "
                    "that each prior of correlation= is for."
                )
            self.lkj, self.wishart = given, None

    def _take_wishart(self, prior: InverseWishart) -> None:
        scale, size = np.asarray(prior.scale), self.columns
        if prior.df <= size - 1 or scale.shape not in ((), (size, size)):
            raise ValueError(
                f"term {self.name!r} has {size} correlated effects, so its InverseWishart needs df "
                f"above {size - 1} and a scale of shape {(size, size)}, not {prior}"
            )
        self.wishart = InverseWishart(prior.df, scale if scale.ndim else scale * np.eye(size))
        self.sd_priors, self.lkj = [], None

    def describe_prior(self) -> dict[str, str]:
        if self.wishart is not None:
            return {f"covariance of {self.name}": str(self.wishart)}
        lines = super().describe_prior() | {self.corr_variable: str(self.lkj)}
        if self.centring is None:
            return lines
        only_centred = sorted(self.degrees) == [0] + [1] * (self.columns - 1)
        how = "centred at their means" if only_centred else "orthogonal to those of lower degree"
        return {label: f"{prior}, for columns {how}" for label, prior in lines.items()}

    def scale_priors(self) -> list[ScalePrior]:
        if self.wishart is not None and not self.dense:  # the marginals of an inverse-Wishart
            shape, scales = (self.wishart.df - self.columns + 1) / 2, np.diag(self.wishart.scale)
            return [ScalePrior(InverseGamma(shape, each / 2), squared=True) for each in scales]
        return self.sd_priors if self.centring is None else []

    def _powers(self, eta: float) -> Floats:
        """p for each partial correlation."""
        return eta + (self.columns - 2 - np.tril_indices(self.columns, -1)[1]) / 2

    def precision(self) -> Precision:
        df, scale = 0.0, np.zeros((self.columns, self.columns))
        if self.wishart is not None:
            df, scale = self.wishart.df, np.asarray(self.wishart.scale)
        return CovariancePrecision(self.columns, len(self.labels), df, scale)

    def hyperpriors(self) -> list[LogForm]:
        if self.wishart is None:
            assert self.lkj is not None
            return super().hyperpriors() + [
                _angle_form(p, True) for p in self._powers(self.lkj.eta)
            ]
        log_sd = LogForm(heavy=False, a=-self.wishart.df, b=0.0, c=-2.0, d=0.0, constant=0.0)
        powers = self._powers((1 - self.wishart.df - self.columns) / 2)
        return [log_sd] * self.columns + [_angle_form(p, False) for p in powers]

    def log_constant(self) -> float:
        if self.wishart is None:
            return 0.0
        k, half = self.columns, self.wishart.df / 2
        total = half * np.linalg.slogdet(np.asarray(self.wishart.scale))[1]
        total += k * (1 - half) * math.log(2) - k * (k - 1) / 4 * math.log(math.pi)
        return total - sum(math.lgamma(half - j / 2) for j in range(k))

    def sample_prior(self, count: int, rng: np.random.Generator) -> TermPoints:
        if self.wishart is None:
            theta = np.column_stack([form.sample(count, rng) for form in self.hyperpriors()])
        else:
            scales = np.broadcast_to(self.wishart.scale, (count, self.columns, self.columns))
            factors = covariance.inverse_wishart(self.wishart.df, scales, Stream(rng))
            theta = covariance.coordinates(factors)
        z = rng.standard_normal((count, len(self.labels), self.columns))
        x = z @ covariance.factors(theta, self.columns).transpose(0, 2, 1)
        return TermPoints(x.reshape(count, -1), theta)

    def record(self, points: TermPoints, rng: np.random.Generator | None) -> Values:
        factors = covariance.factors(np.ascontiguousarray(points.theta), self.columns)
        if self.centring is None:
            return self._values(factors, self.effects(points.x))
        by_level = covariance.transformed_levels(points.x, np.ascontiguousarray(self.centring))
        return self._values(self.centring @ factors, self.effects(by_level))

    def _values(self, factors: Floats, effects: Floats) -> Values:
        sds = np.sqrt(np.einsum("dij,dij->di", factors, factors))
        rows = factors / sds[:, :, None]
        correlations = rows @ rows.transpose(0, 2, 1)
        np.einsum("dii->di", correlations)[:] = 1
        return {self.sd_variable: sds, self.corr_variable: correlations, self.variable: effects}

    def locate(self, values: Values, rng: np.random.Generator | None) -> TermPoints:
        effects, sds = values[self.variable], values[self.sd_variable][:, :, None]
        if self.centring is None:
            factors = np.linalg.cholesky(values[self.corr_variable]) * sds
        else:
            inverse = np.linalg.inv(self.centring)
            effects, roots = effects @ inverse.T, inverse @ (self._correlation_roots(values) * sds)
            factors = np.asarray(np.linalg.qr(roots.swapaxes(1, 2), mode="r")).swapaxes(1, 2)
            factors = np.ascontiguousarray(
                factors * np.sign(np.einsum("dii->di", factors))[:, None]
            )
        return TermPoints(effects.reshape(len(effects), -1), covariance.coordinates(factors))

    def log_jacobian(self, theta: Floats) -> Floats:
        log_sds, log_cosh = theta[:, : self.columns], np.log(np.cosh(theta[:, self.columns :]))
        total = log_sds.sum(axis=1) - 2 * log_cosh @ self._powers(1)
        if self.centring is None:
            return total
        # Centring keeps volumes among covariances, and k sds stretch those by their product^k.
        factors = self.centring @ covariance.factors(np.ascontiguousarray(theta), self.columns)
        return total + self.columns * (log_sds - np.log(np.linalg.norm(factors, axis=2))).sum(
            axis=1
        )

    def saved(self, rows: TermRows) -> Saved:
        return {**self.saved_design(rows), "degrees": self.degrees}

    def saved_prior(self) -> Saved:
        joint = {"correlation": self.lkj, "covariance": self.wishart}
        saved = {k: saved_distribution(v) for k, v in joint.items()}
        return {**super().saved_prior(), **saved, "centring": self.centring}

    def read_prior(self, saved: Saved) -> None:
        if (centring := saved.get("centring")) is not None:
            centring = validate.float_array("centring", centring, ndim=2, rows=self.columns)
            if self.dense or not np.isclose(np.linalg.det(centring), 1):
                raise ValueError(f"the priors do not match the term {self.name!r}")
        self.centring = centring
        if saved["covariance"] is None:
            super().read_prior(saved)
            self.lkj, self.wishart = read_distribution(saved["correlation"], LKJ), None
        else:
            self._take_wishart(read_distribution(saved["covariance"], InverseWishart))


def _angle_form(p: float, normalised: bool) -> LogForm:
    """(1 - tanh(t)^2)^p, which is 4^p exp(2 p t) / (1 + exp(2 t))^(2 p)."""
    constant = p * math.log(4)
    if normalised:
        constant -= math.lgamma(0.5) + math.lgamma(p) - math.lgamma(p + 0.5)
    return LogForm(heavy=True, a=2 * p, b=2 * p, c=2.0, d=0.0, constant=constant)


class CollapsedBasisTerm(CorrelatedTerm):
    """A basis whose inverse-Wishart(df, E) covariance is integrated out.

    That leaves a multivariate t: effects = chol(E) x, where x is iid normal and its variance is
    inverse-gamma((df - rank + 1) / 2, 1 / 2). theta is the log of that sd. The covariance is drawn
    afterwards, from inverse-Wishart(df + 1, E + effects effects').
    """

    wishart: InverseWishart

    def __init__(self, names: list[str]) -> None:
        super().__init__(None, names)
        self.log_sds = self.independent_width = 1

    def uncollapsed(self) -> Term:
        term = CorrelatedTerm(None, self.names).named(self.name, self.predictor)
        return term.with_prior(self.response, self.moments, Priors(covariance=self.wishart))

    @cached_property
    def _root(self) -> Floats:
        return np.linalg.cholesky(np.asarray(self.wishart.scale))

    def theta_names(self) -> list[str]:
        return [self.sd_variable]

    def dense_design(self, rows: TermRows) -> DenseDesign:
        return DenseDesign(self._root.T @ rows.matrix.T)

    def typical_sds(self) -> Floats:
        sizes = np.where(self.moments.sds > 0, self.moments.sds, 1)
        return 1 / np.linalg.norm(self._root.T * sizes / self.response.scale).reshape(1)

    def prior_keys(self) -> dict[str, list[str]]:
        return {"covariance": [self.name]}

    def choose_prior(self, priors: Priors) -> None:
        given = prior_for(priors.covariance, self.name)
        self._take_wishart(given or InverseWishart(self.columns + 1))

    def read_prior(self, saved: Saved) -> None:
        self._take_wishart(read_distribution(saved["covariance"], InverseWishart))

    def precision(self) -> Precision:
        return ScaledPrecision(self.size)

    def hyperpriors(self) -> list[LogForm]:
        mixing = InverseGamma((self.wishart.df - self.columns + 1) / 2, 0.5)
        return [ScalePrior(mixing, squared=True).form]

    def log_constant(self) -> float:
        return 0.0

    sample_prior = IndependentTerm.sample_prior

    def record(self, points: TermPoints, rng: np.random.Generator | None) -> Values:
        effects, df = points.x @ self._root.T, self.wishart.df + 1
        scales = np.asarray(self.wishart.scale) + effects[:, :, None] * effects[:, None, :]
        if rng is None:  # the mode
            return self._values(np.linalg.cholesky(scales / (df + self.size + 1)), effects)
        return self._values(covariance.inverse_wishart(df, scales, Stream(rng)), effects)

    def locate(self, values: Values, rng: np.random.Generator | None) -> TermPoints:
        assert rng is not None
        x = np.asarray(np.linalg.solve(self._root, values[self.variable].T).T, np.float64)
        gammas = rng.standard_gamma((self.wishart.df + 1) / 2, len(x))
        return TermPoints(x, 0.5 * np.log(0.5 * (1 + (x**2).sum(axis=1)) / gammas)[:, None])
