"""The joint normal prior of the fixed coefficients: the user's priors, and Zellner's for the rest.

By default, any orthonormal basis of the columns has independent coefficients of one width. That
is a statement about the linear predictor alone, so no change of origin, unit, order or contrast
that keeps the model the same can alter it.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_triangular

from psomh._typing import Floats, Saved
from psomh.distribution import Distribution
from psomh.latent.data_scales import ColumnMoments, ResponseScale
from psomh.models.glmm.terms.column_space import ColumnSpace
from psomh.priors import Normal, Priors, is_named, prior_for, read_distribution, saved_distribution
from psomh.runtime import validate

PRIOR_WIDTH = 2.5
"""The default sd of an orthonormal column's coefficient, in response scales, as in rstanarm."""
_SPANS_CONSTANT = 1e-6
"""If the columns leave less than this share of a constant unexplained, they are cell means."""
_UNCORRELATED = 1e-9
"""Balanced designs have correlations of zero, up to rounding."""


@dataclass(frozen=True)
class CoefficientPrior:
    marginals: list[Normal]
    centred: int | None
    """The intercept, if its prior is for the linear predictor at the means of the columns."""
    joint: Floats | None = None
    """The `whitener`, if the coefficients are correlated."""

    @property
    def means(self) -> Floats:
        return np.array([prior.mean for prior in self.marginals], dtype=np.float64)

    @property
    def sds(self) -> Floats:
        return np.array([prior.sd for prior in self.marginals], dtype=np.float64)

    @property
    def whitener(self) -> Floats:
        """W such that W (coefficients - `means`) is standard normal. Row j is for the jth."""
        return np.diag(1 / self.sds) if self.joint is None else self.joint

    def correlations(self) -> Floats:
        root = np.linalg.inv(self.whitener * self.sds)
        return root @ root.T

    def saved(self) -> Saved:
        marginals = [saved_distribution(each) for each in self.marginals]
        return {"coef": marginals, "centred": self.centred, "whitener": self.joint}

    @classmethod
    def read(cls, saved: Saved, moments: ColumnMoments) -> "CoefficientPrior":
        marginals, size = [read_distribution(p, Normal) for p in saved["coef"]], len(moments.sds)
        if (joint := saved.get("whitener")) is not None:
            joint = validate.float_array("the priors' whitener", joint, ndim=2, rows=size)
        if (
            len(marginals) != size
            or saved["centred"] not in (None, moments.intercept)
            or (joint is not None and not np.linalg.slogdet(joint)[0])
        ):
            raise ValueError("the priors do not match the coefficients")
        return cls(marginals, saved["centred"], joint)


def given_priors(
    priors: Priors, names: list[str], intercept: int | None
) -> tuple[list[Distribution | None], bool]:
    """The user's prior for each column, and whether the intercept's is at the others' means."""
    given = [_given_prior(priors, name, j == intercept) for j, name in enumerate(names)]
    if intercept is None and priors.intercept is not None:
        raise ValueError("Priors(intercept=) was given, but the model has no intercept")
    return given, intercept is not None and (not given[intercept] or priors.intercept is not None)


def coefficient_prior(
    given: Sequence[Normal | None], is_centred: bool, moments: ColumnMoments, space: ColumnSpace,
    response: ResponseScale,
) -> CoefficientPrior:  # fmt: skip
    """The `given` priors, with the default for the other coefficients given those."""
    centred = moments.intercept if is_centred else None
    if None not in given:
        return CoefficientPrior([prior for prior in given if prior], centred)
    constant = _constant(moments, space)
    if constant is None:  # the slopes must then carry the level too
        centre, whitener = np.zeros(len(given)), space.root / (PRIOR_WIDTH * response.size)
    else:
        centre, whitener = (
            constant * response.location,
            space.root / (PRIOR_WIDTH * response.scale),
        )
    if response.weakly_identified:
        whitener = _sharing_variance(whitener, constant, space.orthonormal.shape[1])
    return CoefficientPrior(*_completed(given, centre, whitener, centred))


def _given_prior(priors: Priors, name: str, is_intercept: bool) -> Distribution | None:
    """A prior given by name comes first, then `slopes` or `intercept`, and then `coef`."""
    argument, own = ("intercept", priors.intercept) if is_intercept else ("slopes", priors.slopes)
    if not is_named(priors.coef, name):
        return prior_for(own, name) or prior_for(priors.coef, name)
    if is_named(own, name) or (is_intercept and own is not None):
        raise ValueError(f"{name!r} has a prior in both Priors(coef=) and Priors({argument}=)")
    return prior_for(priors.coef, name)


def _constant(moments: ColumnMoments, space: ColumnSpace) -> Floats | None:
    """The coefficients of the centred columns that make a column of ones, if any do."""
    if moments.intercept is not None:
        return np.eye(len(moments.means))[moments.intercept]
    shares = moments.means @ space.orthonormal
    return space.orthonormal @ shares if shares @ shares > 1 - _SPANS_CONSTANT else None


def _sharing_variance(whitener: Floats, constant: Floats | None, rank: int) -> Floats:
    """The slopes share the variance that one alone would have, but each keeps an sd of 1.

    Where a likelihood levels off, many wide slopes would put most of the posterior out there.
    """
    narrowing = min(max(rank - (constant is not None), 1) ** 0.5, PRIOR_WIDTH)
    if constant is None:
        return narrowing * whitener
    level = whitener @ constant / np.linalg.norm(whitener @ constant)
    return narrowing * whitener - (narrowing - 1) * np.outer(level, level @ whitener)


def _completed(
    given: Sequence[Normal | None], centre: Floats, default: Floats, centred: int | None
) -> tuple[list[Normal], int | None, Floats | None]:
    """The `given` priors times the conditional of the others under the whitener `default`."""
    order = np.argsort([prior is not None for prior in given], kind="stable")
    own, back = [prior for prior in given if prior], np.argsort(order)
    rest = len(given) - len(own)
    # In a triangular whitener, the first rows are the first coefficients given the later ones.
    whitener = np.asarray(np.linalg.qr(default[:, order], mode="r"))
    whitener[rest:, rest:] = np.diag([1 / prior.sd for prior in own])
    root = solve_triangular(whitener, np.eye(len(given)))
    moves = [(p.mean - at) / p.sd for p, at in zip(own, centre[order[rest:]], strict=True)]
    means, sds = centre[order] + root[:, rest:] @ moves, np.hypot.reduce(root, axis=1)
    means[np.abs(means) < _UNCORRELATED * sds] = 0
    marginals = [
        p or Normal(float(means[j]), float(sds[j])) for p, j in zip(given, back, strict=True)
    ]
    correlated = (np.abs(np.triu(root, 1)) > _UNCORRELATED * sds[:, None]).any()
    return marginals, centred, whitener[np.ix_(back, back)] if correlated else None
