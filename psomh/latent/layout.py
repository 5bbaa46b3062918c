"""A latent Gaussian model's unconstrained coordinates, and its prior in them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from psomh._core.latent.latent_prior import LatentPrior
from psomh._core.latent.precisions import Hyperprior
from psomh._typing import Floats, Ints, Values
from psomh.latent.data_scales import ResponseScale
from psomh.latent.family import LEVEL, Family, FamilyPoints
from psomh.latent.term import Term, TermPoints
from psomh.log_form import LogForm
from psomh.priors import ScalePrior
from psomh.runtime.forks import cached_property


@dataclass(frozen=True)
class PlacedTerm:
    """A term, its index in a layout, and the places of its coordinates within a point."""

    term: Term
    index: int
    x: slice
    theta: slice

    def owns(self, slot: Ints) -> bool:
        """Whether a slot of the design is one of this term's."""
        return bool(self.x.start <= slot[0] < self.x.stop)


class Layout:
    """A point is the `latent` effects x, and then the hyperparameters theta.

    x holds the dense terms, by predictor, and then the sparse ones. theta holds each term's
    hyperparameters in the same order, and last the family's `parameters`. Terms are sorted, so the
    order in which the user gave them never matters.
    """

    def __init__(
        self, family: Family, terms: Sequence[Term], parameter_priors: Sequence[ScalePrior],
        response: ResponseScale,
    ) -> None:  # fmt: skip
        self.family, self.response = family, response
        self.latent = sum(term.size for term in terms)
        self.placed: list[PlacedTerm] = []
        self.hyperpriors: list[LogForm] = []
        x = 0
        for term in sorted(terms, key=lambda t: (not t.dense, t.predictor, t.variable)):
            first = self.latent + len(self.hyperpriors)
            self.hyperpriors += term.hyperpriors()
            theta = slice(first, self.latent + len(self.hyperpriors))
            self.placed.append(PlacedTerm(term, len(self.placed), slice(x, x + term.size), theta))
            x += term.size
        self.dense = [each for each in self.placed if each.term.dense]
        self.sparse = [each for each in self.placed if not each.term.dense]
        self.dense_size = sum(each.term.size for each in self.dense)
        self.has_joint_mode = all(self.hyperpriors[j].c < 0 for j in self.log_sds)
        """Whether the priors keep every sd from zero, where the joint density is unbounded."""
        pairs = zip(family.parameters, parameter_priors, strict=True)
        self.hyperpriors += [prior.form.above(parameter.lower) for parameter, prior in pairs]
        self.dim = self.latent + len(self.hyperpriors)
        self.parameters = slice(self.dim - len(family.parameters), self.dim)

    @property
    def log_sds(self) -> list[int]:
        """The terms' log standard deviations, counted within theta."""
        return [p.theta.start - self.latent + j for p in self.placed for j in range(p.term.log_sds)]

    @cached_property
    def names(self) -> list[str]:
        return [
            *(name for each in self.placed for name in each.term.x_names()),
            *(name for each in self.placed for name in each.term.theta_names()),
            *(parameter.name for parameter in self.family.parameters),
        ]

    @cached_property
    def prior(self) -> LatentPrior:
        constant = sum(each.term.log_constant() for each in self.placed)
        constant += sum(form.constant for form in self.hyperpriors)
        return LatentPrior(
            self.latent,
            [each.term.precision() for each in self.placed],
            [m.shifted(each.x.start) for each in self.placed for m in each.term.matrices()],
            [Hyperprior(form) for form in self.hyperpriors],
            constant - 0.5 * self.latent * math.log(2 * math.pi),
        )

    def start(self) -> Floats:
        """A point from which to search for the mode."""
        parameters = [np.array([each.start(self.response)]) for each in self.family.parameters]
        return _joined([each.term.start() for each in self.placed], parameters)[0]

    def sample_prior(self, count: int, rng: np.random.Generator) -> Floats:
        forms = self.hyperpriors[self.parameters.start - self.latent :]
        with np.errstate(all="ignore"):
            terms = [each.term.sample_prior(count, rng) for each in self.placed]
            return _joined(terms, [form.sample(count, rng) for form in forms])

    def record(self, points: Floats, rng: np.random.Generator | None) -> Values:
        values: Values = {}
        with np.errstate(all="ignore"):
            for each in self.placed:
                own = TermPoints(points[:, each.x], points[:, each.theta])
                values |= each.term.record(own, rng)
            level = values.pop(LEVEL, None)
            return values | self.family.record(FamilyPoints(points[:, self.parameters], level))

    def locate(self, values: Values, rng: np.random.Generator | None) -> Floats:
        try:
            coordinates, level = self.family.locate(values)
            values = values if level is None else {**values, LEVEL: level}
            return _joined([each.term.locate(values, rng) for each in self.placed], [coordinates])
        except KeyError as missing:
            raise ValueError(f"this needs values of every variable, {missing} included") from None

    def log_prior(self, values: Values) -> Floats:
        """The prior density of the recorded variables, for `uncollapsed` terms."""
        points = self.locate(values, None)
        density = self.prior.log_density(points) + self.prior.offset
        for each in self.placed:
            density -= each.term.log_jacobian(points[:, each.theta])
        return density - self.family.log_jacobian(points[:, self.parameters])


def _joined(terms: list[TermPoints], parameters: list[Floats]) -> Floats:
    """Points in C order, which kernels need. A product with a sparse basis comes in the other."""
    columns = [*(t.x for t in terms), *(t.theta for t in terms), *parameters]
    return np.ascontiguousarray(np.column_stack(columns))
