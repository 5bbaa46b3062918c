"""What reversible jump needs of a model: coefficients that can be 0, and their prior there."""

import math

import numpy as np
from numpy.typing import NDArray

from psomh._core.affine import Affine
from psomh._core.target import Target
from psomh._typing import Floats, Ints, Values
from psomh.models.definition import Posterior
from psomh.models.glmm.mixed_model import GLMM
from psomh.runtime.errors import NotApplicableError
from psomh.sampling.moves.blocks import variable_coordinates

_LOG_DISTANCES = np.linspace(-30, 30, 1201)


class InCoefficients(Posterior):
    """A mixed model's natural posterior, with the coefficients themselves as coordinates."""

    def __init__(self, natural: Posterior) -> None:
        self.inner, self.own = natural, natural.coordinates("coef")
        dim = natural.target.dim
        origin, *ends = natural.record(np.eye(dim + 1, dim, k=-1)[[0, *self.own + 1]])["coef"]
        self.root, self.centre = np.eye(dim), np.zeros(dim)
        self.root[np.ix_(self.own, self.own)] = inverse = np.linalg.inv((ends - origin).T)
        self.centre[self.own] = -inverse @ origin
        self.target = Affine(natural.target, self.centre, self.root)
        self.start = np.linalg.solve(self.root, natural.start - self.centre).astype(np.float64)

    @property
    def names(self) -> list[str]:
        return self.inner.names

    def record(self, points: Floats, rng: np.random.Generator | None = None) -> Values:
        values = self.inner.record(self.centre + points @ self.root.T, rng)
        return values | {"coef": points[:, self.own]}  # so that 0 is not rounded

    def locate(self, values: Values, rng: np.random.Generator) -> Floats:
        points = self.inner.locate(values, rng)
        points[:, self.own] = values["coef"]
        return points


def selectable(posterior: Posterior) -> dict[str, Ints]:
    """The variables that are their own coordinates, so that a coordinate of 0 means absent."""
    found = {}
    for name, own in variable_coordinates(posterior).items():
        if own[0] not in posterior.discrete:
            points = np.tile(posterior.start, (2, 1))
            points[:, own] = [np.full(len(own), -0.5), np.linspace(1, 2, len(own))]
            values = posterior.record(points).get(name, np.empty((2, 0)))
            if np.array_equal(values.reshape(2, -1), points[:, own]):
                found[name] = own
    return found


def coefficient_slabs(model: GLMM, optional: NDArray[np.bool_]) -> Floats:
    """The log prior density at 0 of the coefficients that the mask `optional` picks."""
    priors = model._priors
    if priors.centred is not None and optional[priors.centred]:
        raise NotApplicableError(
            "the default prior of the intercept depends on the other coefficients, so it cannot "
            "be left out: set its inclusion to 1, or give it a prior"
        )
    means, sds = np.array([(prior.mean, prior.sd) for prior in priors.coef])[optional].T
    return -0.5 * (means / sds) ** 2 - np.log(sds * math.sqrt(2 * math.pi))


@np.errstate(all="ignore")
def _log_density_at_zero(prior: Target, point: Floats, j: int) -> float:
    """Of coordinate j given the others, by the trapezium rule in the log of the distance."""
    distances = np.exp(_LOG_DISTANCES)
    points = np.tile(point, (2 * len(distances) + 1, 1))
    points[:, j] = [0, *distances, *-distances]
    values = prior.log_density(points)
    masses = np.exp(values[1:] - values[0]) * np.tile(distances, 2)
    return -np.log(np.nansum(masses) * (_LOG_DISTANCES[1] - _LOG_DISTANCES[0]))


def measured_slabs(posterior: Posterior, coordinates: Ints, name: str) -> Floats:
    """The log density at 0 that the model's prior gives each of `coordinates`."""
    try:
        prior = posterior.prior()
    except NotApplicableError:
        raise NotApplicableError(
            f"this needs the prior of {name}, which a single log density hides: give it as the "
            "setting slab, or give the model a prior and a log_likelihood"
        ) from None
    elsewhere = posterior.start + 0.37 * ~np.isin(range(prior.dim), list(posterior.discrete))
    first, second = (
        np.array([_log_density_at_zero(prior, point, j) for j in coordinates])
        for point in (posterior.start, elsewhere)
    )
    if not np.allclose(first, second, rtol=0, atol=1e-6):
        raise NotApplicableError(
            f"this needs the elements of {name} to have priors that depend on no other parameter"
        )
    return first
