"""What reversible jump needs of a model: coefficients that can be 0, and their prior there."""

import numpy as np

from psomh._core.affine import Affine
from psomh._core.target import Target
from psomh._typing import Floats, Ints, Values
from psomh.latent.latent_posterior import LatentPosterior
from psomh.posterior import Posterior
from psomh.runtime.errors import NotApplicableError
from psomh.sampling.moves.blocks import variable_coordinates

_LOG_DISTANCES = np.linspace(-30, 30, 1201)


class InCoefficients(Posterior):
    """A latent Gaussian posterior, with its `term` of coefficients as their own coordinates."""

    def __init__(self, natural: LatentPosterior) -> None:
        self.term = next(each.term for each in natural.layout.placed if each.term.selectable)
        self.inner, self.own = natural, natural.coordinates(self.term.variable)
        dim = natural.target.dim
        origin, *ends = natural.record(np.eye(dim + 1, dim, k=-1)[[0, *self.own + 1]])[
            self.term.variable
        ]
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
        return values | {self.term.variable: points[:, self.own]}  # so that 0 is not rounded

    def locate(self, values: Values, rng: np.random.Generator) -> Floats:
        points = self.inner.locate(values, rng)
        points[:, self.own] = values[self.term.variable]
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
