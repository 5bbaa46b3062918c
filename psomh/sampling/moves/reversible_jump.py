"""Green's reversible jump, for choosing which coefficients are in a model."""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import ArrayLike

from psomh._core.affine import Affine
from psomh._core.moves.line_moves import BirthOrDeathStep
from psomh._core.stream import Stream
from psomh._core.target import Target
from psomh._typing import Floats, Ints, Values
from psomh.latent.latent_posterior import LatentPosterior, latent_structure
from psomh.models.definition import ModelDefinition
from psomh.posterior import Posterior
from psomh.runtime import validate
from psomh.runtime.errors import NotApplicableError
from psomh.sampling.adaptation.tuned_chain import TunedMove
from psomh.sampling.move_kernel import MoveKernel
from psomh.sampling.moves.componentwise import ComponentwiseHitAndRun
from psomh.sampling.moves.move_sampler import MoveContext, MoveSetup, variable_coordinates
from psomh.sampling.moves.size_prior import SizePrior, size_log_odds
from psomh.sampling.sampler import Count, Job, Rate

_LOG_DISTANCES = np.linspace(-30, 30, 1201)
"""Nodes for integrating a prior whose scale is unknown: fine, and over 26 orders of magnitude."""
_ARBITRARY_SHIFT, _SAME_DENSITY = 0.37, 1e-6
"""A prior that depends on other parameters will change, by more than rounding, when they shift."""


class _Slab(Protocol):
    def logpdf(self, x: Floats, /) -> Floats: ...


class _Selection(NamedTuple):
    """The prior of which coordinates are in. See `BirthOrDeathStep`."""

    log_odds: Floats
    size_odds: Floats
    zeros: Floats
    coupling: Floats


class _CoefficientPosterior(Posterior):
    """A latent Gaussian posterior, in coordinates where each coefficient of `term` is one."""

    def __init__(self, natural: LatentPosterior, select: str | None) -> None:
        terms = {p.term.variable: p.term for p in natural.layout.placed if p.term.selectable}
        if not terms:
            raise NotApplicableError(
                "'rj' cannot select among the slopes of an ordinal model, or beside StudentT or "
                "Laplace priors"
            )
        self.term = terms[validate.choice("select", select or "coef", terms)]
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


def _selectable(posterior: Posterior) -> dict[str, Ints]:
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


def _measured_slabs(posterior: Posterior, coordinates: Ints, name: str) -> Floats:
    """The log density at 0 that the model's prior gives each of `coordinates`."""
    try:
        prior = posterior.prior()
    except NotApplicableError:
        raise NotApplicableError(
            f"this needs the prior of {name}, which a single log density hides: give it as the "
            "setting slab, or give the model a prior and a log_likelihood"
        ) from None
    continuous = ~np.isin(range(prior.dim), list(posterior.discrete))
    elsewhere = posterior.start + _ARBITRARY_SHIFT * continuous
    first, second = (
        np.array([_log_density_at_zero(prior, point, j) for j in coordinates])
        for point in (posterior.start, elsewhere)
    )
    if not np.allclose(first, second, rtol=0, atol=_SAME_DENSITY):
        raise NotApplicableError(
            f"this needs the elements of {name} to have priors that depend on no other parameter"
        )
    return first


def _jump_directions(context: MoveContext, log_odds: Floats) -> Floats:
    """A direction for each coordinate. An optional one takes along those that are always in.

    Without that, a predictor that is not centred could not enter: the intercept must make way.
    """
    optional = np.flatnonzero(np.isfinite(log_odds))
    always = np.setdiff1d(np.arange(context.dim), [*optional, *context.discrete])
    directions = np.eye(context.dim)
    if len(always):
        given, regression = context.given_others(always)
        directions[np.ix_(optional, always)] = regression[:, optional].T
        directions[np.ix_(always, always)] = given.factor.T
    return directions


@dataclass(frozen=True, kw_only=True)
class ReversibleJump(ComponentwiseHitAndRun):
    """Each sweep offers every coefficient a birth or a death, and those in a hit-and-run step."""

    select: str | None = None
    """The parameter whose elements may be 0; by default, the first unconstrained array."""
    inclusion: ArrayLike | None = None
    """The prior chance that each is in: by default one half, and 1 for an "Intercept"."""
    max_size: Count | None = None
    size_prior: SizePrior | None = None
    """Of the number of optional elements that are in. `inclusion` then only tells which."""
    slab: _Slab | None = None
    """The prior that a single log density gives each element, as a frozen SciPy distribution."""
    target_rate: Rate | None = 0.44

    why_not_in_block = "it needs the model's prior"

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.slab is not None and not hasattr(self.slab, "logpdf"):
            raise TypeError(f"slab must be a frozen SciPy distribution, not {self.slab!r}")

    def _chosen(self, model: ModelDefinition, posterior: Posterior) -> tuple[str, Ints]:
        found = _selectable(posterior)
        if isinstance(posterior, _CoefficientPosterior):
            found = {name: own for name, own in found.items() if name == posterior.term.variable}
        if not found:
            raise NotApplicableError("this needs an unconstrained parameter, which can be 0")
        default = next((name for name in found if model.variables[name].shape), next(iter(found)))
        name = validate.choice("select", self.select or default, found)
        return name, found[name]

    def _chances(self, names: list[str]) -> Floats:
        if self.inclusion is None:
            return np.array([1 if name.endswith("[Intercept]") else 0.5 for name in names])
        chances = validate.float_array("inclusion", self.inclusion).ravel()
        if len(chances) not in (1, len(names)):
            raise ValueError(f"inclusion must have 1 or {len(names)} values, not {len(chances)}")
        validate.require("inclusion", chances, (chances > 0) & (chances <= 1), "be in (0, 1]")
        return np.broadcast_to(chances, len(names))

    def _selection(self, model: ModelDefinition, posterior: Posterior) -> _Selection:
        name, own = self._chosen(model, posterior)
        chances = self._chances([posterior.names[j] for j in own])
        optional = chances < 1
        zeros, coupling = np.empty(0), np.empty((0, 0))
        if isinstance(posterior, _CoefficientPosterior):
            slab = posterior.term.slab(np.flatnonzero(optional))
            at_zero = -0.5 * (slab.means / slab.sds) ** 2 - np.log(slab.sds * np.sqrt(2 * np.pi))
            if slab.correlations is not None:
                zeros, coupling = (
                    -slab.means / slab.sds,
                    np.asarray(np.linalg.inv(slab.correlations)),
                )
        elif self.slab is not None:
            at_zero = np.ravel(self.slab.logpdf(np.zeros(model.variables[name].shape)))[optional]
        else:
            at_zero = _measured_slabs(posterior, own[optional], name)
        if not np.isfinite(at_zero).all():
            raise NotApplicableError(
                f"this needs the prior of {name} to be finite and positive at 0"
            )
        log_odds = np.full(posterior.target.dim, np.inf)
        # With an element left out, the log density still counts the slab at 0, and should not.
        each = np.log(chances[optional] / (1 - chances[optional]))
        log_odds[own[optional]] = each + at_zero
        size_odds = size_log_odds(self.size_prior, each, self.max_size)
        return _Selection(log_odds, size_odds, zeros, coupling)

    def jumps(self, prior: _Selection, context: MoveContext, rng: np.random.Generator) -> TunedMove:
        directions = _jump_directions(context, prior.log_odds)
        slopes = directions @ context.precision
        scales = self.scale * self.length / np.sqrt(np.sum(slopes * directions, axis=1))
        step = BirthOrDeathStep(
            self.step(context), self.target_rate or 0, prior.log_odds, prior.size_odds,
            context.centre, slopes, prior.zeros, prior.coupling,
        )  # fmt: skip
        return self.sweep(context, step, scales, directions)

    def prepare(self, job: Job) -> MoveKernel:
        posterior = job.posterior
        if latent := latent_structure(posterior):
            posterior = _CoefficientPosterior(latent, self.select)
        prior = self._selection(job.definition, posterior)
        return MoveKernel(_SelectionSetup(self, job, posterior, prior))


class _SelectionSetup(MoveSetup):
    """Starts each chain within the limit on the model's size."""

    def __init__(
        self, sampler: ReversibleJump, job: Job, posterior: Posterior, prior: _Selection
    ) -> None:
        super().__init__(sampler, job, posterior, partial(sampler.jumps, prior))
        self.optional = np.flatnonzero(np.isfinite(prior.log_odds))
        self.most = np.count_nonzero(prior.size_odds > -np.inf)

    def first_points(self, number: int, stream: Stream) -> Floats:
        points = super().first_points(number, stream)
        points[0, stream.generator.permutation(self.optional)[self.most :]] = 0
        return points
