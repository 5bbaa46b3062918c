"""A latent Gaussian model's unconstrained coordinates, and its prior in them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from psomh._core.latent.latent_prior import LatentPrior
from psomh._core.latent.pinned_kernels import PinnedPrecision
from psomh._core.latent.precisions import Hyperprior, Precision
from psomh._typing import Floats, Ints, Values
from psomh.latent.constants import Constants, find_constants
from psomh.latent.data_scales import ResponseScale
from psomh.latent.family import LEVEL, Family, FamilyPoints
from psomh.latent.pins import PinnedFamily, Pins
from psomh.latent.term import Term, TermPoints
from psomh.log_form import LogForm
from psomh.priors import ScalePrior
from psomh.runtime.errors import NotApplicableError
from psomh.runtime.forks import cached_property

_SAME_COORDINATE = 1e-6
"""A draw that is this near a pinned coordinate is at it, even if it has passed through a file."""


@dataclass(frozen=True)
class PlacedTerm:
    """A term, its index in a layout, and the places of its coordinates within a point."""

    term: Term
    index: int
    x: slice
    theta: slice
    """Without the coordinates that are pinned, which the `term` itself knows nothing of."""
    pins: Pins

    @property
    def log_sds(self) -> int:
        """The number of coordinates at the start of `theta` that are log standard deviations."""
        return int((self.pins.free < self.term.log_sds).sum())

    def precision(self) -> Precision:
        """As a function of `theta`."""
        whole, pins = self.term.precision(), self.pins
        return PinnedPrecision(whole, pins.values, pins.free) if pins.pinned else whole

    def owns(self, slot: Ints) -> bool:
        """Whether a slot of the design is one of this term's."""
        return bool(self.x.start <= slot[0] < self.x.stop)


class Layout:
    """A point is the `latent` effects x, and then the hyperparameters theta.

    x holds the dense terms, by predictor, and then the sparse ones. theta holds each term's
    hyperparameters in the same order, and last the family's `parameters`. Terms are sorted, so the
    order in which the user gave them never matters.

    A hyperparameter whose prior is `Fixed` is pinned: only a *whole* point has its coordinate. So
    theta may be empty, and `family` has only the parameters that are free.
    """

    def __init__(
        self, family: Family, terms: Sequence[Term], parameter_priors: Sequence[ScalePrior],
        response: ResponseScale,
    ) -> None:  # fmt: skip
        self.response = response
        self.latent = sum(term.size for term in terms)
        self.placed: list[PlacedTerm] = []
        self.hyperpriors: list[LogForm] = []
        x, forms = 0, []
        for term in sorted(terms, key=lambda t: (not t.dense, t.predictor, t.variable)):
            first = self.latent + len(self.hyperpriors)
            forms += (own := term.hyperpriors())
            self.hyperpriors += (pins := Pins(own)).free_forms
            theta = slice(first, self.latent + len(self.hyperpriors))
            effects = slice(x, x + term.size)
            self.placed.append(PlacedTerm(term, len(self.placed), effects, theta, pins))
            x += term.size
        self.dense = [each for each in self.placed if each.term.dense]
        self.sparse = [each for each in self.placed if not each.term.dense]
        self.dense_size = sum(each.term.size for each in self.dense)
        self.has_joint_mode = all(self.hyperpriors[j].c < 0 for j in self.log_sds) and not any(
            term.has_funnel for term in terms
        )
        """Whether the priors keep every sd from zero, where the joint density is unbounded."""
        # Beside a pinned sd, it is unbounded as a correlation goes to one.
        self.has_joint_mode &= not any(
            each.pins.pinned and len(each.pins.free) > each.log_sds for each in self.placed
        )
        pairs = zip(family.parameters, parameter_priors, strict=True)
        pins = Pins(own := [prior.form.above(parameter.lower) for parameter, prior in pairs])
        self.hyperpriors += pins.free_forms
        self.family = PinnedFamily(family, pins) if pins.pinned else family
        self._whole_family, self._pins = family, Pins(forms + own)
        self.dim = self.latent + len(self.hyperpriors)
        self.parameters = slice(self.dim - len(self.family.parameters), self.dim)

    @property
    def terms_have_theta(self) -> bool:
        """Whether any term has a hyperparameter that is free."""
        return self.parameters.start > self.latent

    @property
    def log_sds(self) -> list[int]:
        """The terms' log standard deviations, counted within theta."""
        return [p.theta.start - self.latent + j for p in self.placed for j in range(p.log_sds)]

    @property
    def sweepable(self) -> bool:
        return all(each.term.sweepable for each in self.placed)

    def require_sweepable(self, what: str) -> None:
        for each in self.placed:
            if not each.term.sweepable:
                raise NotApplicableError(
                    f"{what} moves each term's scales with its effects held, which is too slow for "
                    f"{each.term.name}. Use the default method."
                )

    @cached_property
    def names(self) -> list[str]:
        effects = [name for each in self.placed for name in each.term.x_names()]
        return effects + [self._theta_names[j] for j in self._pins.free]

    @cached_property
    def _theta_names(self) -> list[str]:
        of_terms = [name for each in self.placed for name in each.term.theta_names()]
        return of_terms + [parameter.name for parameter in self._whole_family.parameters]

    @property
    def pinned_names(self) -> list[str]:
        return [self._theta_names[j] for j in self._pins.pinned]

    @cached_property
    def constants(self) -> Constants:
        """What the pinned coordinates are among the variables."""
        if not self._pins.pinned:
            return Constants([], 0.0)
        pinned = {self.latent + j: form for j, form in self._pins.pinned.items()}
        start = self._whole(self.start()[None])[0]
        return find_constants(lambda whole: self._record_whole(whole, None), start, pinned)

    @cached_property
    def prior(self) -> LatentPrior:
        constant = sum(each.term.log_constant() for each in self.placed)
        constant += sum(form.constant for form in self.hyperpriors)
        return LatentPrior(
            self.latent,
            [each.precision() for each in self.placed],
            [m.shifted(each.x.start) for each in self.placed for m in each.term.matrices()],
            [Hyperprior(form) for form in self.hyperpriors],
            constant - 0.5 * self.latent * math.log(2 * math.pi),
        )

    def start(self) -> Floats:
        """A point from which to search for the mode."""
        parameters = [np.array([p.start(self.response)]) for p in self._whole_family.parameters]
        return self._free(_joined([each.term.start() for each in self.placed], parameters))[0]

    def sample_prior(self, count: int, rng: np.random.Generator) -> Floats:
        forms = self.hyperpriors[self.parameters.start - self.latent :]
        with np.errstate(all="ignore"):
            terms = [each.term.sample_prior(count, rng) for each in self.placed]
            pairs = zip(self.placed, terms, strict=True)
            terms = [TermPoints(own.x, own.theta[:, each.pins.free]) for each, own in pairs]
            return _joined(terms, [form.sample(count, rng) for form in forms])

    def record(self, points: Floats, rng: np.random.Generator | None) -> Values:
        values = self._record_whole(self._whole(points), rng)
        for name, element, value in self.constants.elements:
            values[name] = np.array(values[name], order="C")
            values[name].reshape(len(points), -1)[:, element] = value
        return values

    def locate(self, values: Values, rng: np.random.Generator | None) -> Floats:
        return self._free(self._locate_whole(values, rng))

    def log_prior(self, values: Values) -> Floats:
        """The prior density of the recorded variables that are free, for `uncollapsed` terms."""
        whole = self._locate_whole(values, None)
        density = self.prior.log_density(self._free(whole)) + self.prior.offset
        *thetas, parameters = self._whole_thetas(whole)
        for each, theta in zip(self.placed, thetas, strict=True):
            density -= each.term.log_jacobian(theta)
        density -= self._whole_family.log_jacobian(parameters) - self.constants.log_jacobian
        for j, form in self._pins.pinned.items():
            elsewhere = np.abs(whole[:, self.latent + j] - form.coordinate) > _SAME_COORDINATE
            density[elsewhere] = -np.inf
        return density

    # Whole points

    def _whole(self, points: Floats) -> Floats:
        if not self._pins.pinned:
            return points
        return np.hstack([points[:, : self.latent], self._pins.filled(points[:, self.latent :])])

    def _free(self, whole: Floats) -> Floats:
        if not self._pins.pinned:
            return whole
        pinned = self.latent + np.array(list(self._pins.pinned))
        return np.ascontiguousarray(np.delete(whole, pinned, axis=1))

    def _whole_thetas(self, whole: Floats) -> list[Floats]:
        """Each term's, and last the family's parameters."""
        ends = np.cumsum([len(each.pins.values) for each in self.placed])
        return np.split(whole[:, self.latent :], ends, axis=1)

    def _record_whole(self, whole: Floats, rng: np.random.Generator | None) -> Values:
        values: Values = {}
        *thetas, parameters = self._whole_thetas(whole)
        with np.errstate(all="ignore"):
            for each, theta in zip(self.placed, thetas, strict=True):
                values |= each.term.record(TermPoints(whole[:, each.x], theta), rng)
            level = values.pop(LEVEL, None)
            return values | self._whole_family.record(FamilyPoints(parameters, level))

    def _locate_whole(self, values: Values, rng: np.random.Generator | None) -> Floats:
        try:
            coordinates, level = self._whole_family.locate(values)
            values = values if level is None else {**values, LEVEL: level}
            return _joined([each.term.locate(values, rng) for each in self.placed], [coordinates])
        except KeyError as missing:
            raise ValueError(f"this needs values of every variable, {missing} included") from None


def _joined(terms: list[TermPoints], parameters: list[Floats]) -> Floats:
    """Points in C order, which kernels need. A product with a sparse basis comes in the other."""
    columns = [*(t.x for t in terms), *(t.theta for t in terms), *parameters]
    return np.ascontiguousarray(np.column_stack(columns))
