"""A latent Gaussian model's posterior, in its two systems of coordinates."""

import numpy as np

from psomh._core.composite_targets import ProductTarget
from psomh._core.latent.row_likelihood import RowLikelihood
from psomh._core.latent.whitened_target import Whitened
from psomh._core.target import Target
from psomh._typing import Floats, Ints, Values
from psomh.latent.effect_modes import NOTABLE_SHARE, effect_modes
from psomh.latent.layout import Layout
from psomh.latent.observations import RowSums
from psomh.latent.quadratic import Quadratic
from psomh.latent.quadratic_search import fit_quadratic
from psomh.numerics.finite_differences import changes
from psomh.posterior import Posterior
from psomh.runtime.errors import NotApplicableError
from psomh.runtime.seeds import idle_stream

MAX_DENSE = 4000
"""The most parameters for which a full Hessian is formed."""
_MODE_DRAWS = 1000
"""Enough to show visits to a mode with a hundredth of the mass."""
_SURE_VISITS = 50
"""A mode that should get this many draws gets some, even if its mass is overrated tenfold."""
_MOST_MESSAGES = 3
_THETA_STEP, _WHITENED_STEP = 1e-5, 1e-2
"""For differences of the gradient. The whitened one holds a difference itself, so it is noisier."""
_COORDINATE_COST = 5.0
"""Nanoseconds of the prior, for each coordinate."""


def _check_dense(dim: int) -> None:
    if dim > MAX_DENSE:
        raise NotApplicableError(
            f"this needs a full Hessian, which is limited to {MAX_DENSE} parameters, and the model "
            f"has {dim}. Use psomh.sample with its default method."
        )


def _named_coordinates(names: list[str], variable: str) -> Ints:
    return np.flatnonzero([name == variable or name.startswith(f"{variable}[") for name in names])


def _hessian_rows(target: Target, point: Floats, which: slice, step: float) -> Floats:
    steps = step * np.eye(len(point))[which]
    return changes(lambda x: target.gradient(x)[1], point, steps).reshape(steps.shape) / step


class AnchoredTarget(ProductTarget):
    """Likelihood times prior, where the likelihood can be anchored again at any point."""

    def __init__(self, data: RowSums, likelihood: Target, prior: Target) -> None:
        super().__init__(likelihood, prior)
        self.data, self.likelihood, self.prior = data, likelihood, prior

    def __reduce__(self) -> tuple[type, tuple[RowSums, Target, Target]]:
        return AnchoredTarget, (self.data, self.likelihood, self.prior)

    def recentred(self, point: Floats) -> Target:
        return AnchoredTarget(self.data, self.data.likelihood(np.asarray(point)), self.prior)


class LayoutPosterior(Posterior):
    """In the coordinates of its `layout`."""

    layout: Layout

    @property
    def names(self) -> list[str]:
        return self.layout.names

    def coordinates(self, name: str) -> Ints:
        return _named_coordinates(self.names, name)

    def record(self, points: Floats, rng: np.random.Generator | None = None) -> Values:
        return self.layout.record(points, rng)

    def locate(self, values: Values, rng: np.random.Generator) -> Floats:
        return self.layout.locate(values, rng)

    def sample_prior(self, count: int, rng: np.random.Generator) -> Floats:
        return self.layout.sample_prior(count, rng)


class LatentPosterior(LayoutPosterior):
    """With its quadratic. Samplers that use the model's structure start from this."""

    proper = True

    correction: Target | None = None
    """The `prior` over that of the layout, if they differ."""

    def __init__(self, data: RowSums, quadratic: Quadratic) -> None:
        self.data, self.layout, self.quadratic = data, data.layout, quadratic
        self.target = AnchoredTarget(data, quadratic.likelihood, self.prior())
        self.start = quadratic.point.copy()
        self.cost = data.likelihood_cost + _COORDINATE_COST * self.layout.dim
        self.remote = data.remote

    def distant_modes(self) -> list[str]:
        messages = []
        for other, share in self.quadratic.shares(self.quadratic.theta_modes):
            at = self.layout.latent + int(np.abs(other.theta - self.quadratic.theta).argmax())
            if share > NOTABLE_SHARE:
                messages.append(
                    f"The posterior has another mode, with about {share:.0%} of its mass, where "
                    f"{self.names[at]} is {np.exp(other.point[at] - self.start[at]):.2g} times as "
                    "large. Only 'nested' and 'quadrature' visit both."
                )
        return messages

    def unvisited_modes(self, values: Values, rng: np.random.Generator) -> list[str]:
        quadratic, messages = self.quadratic, []
        modes = [] if self.layout.family.one_mode else effect_modes(self.data, quadratic)
        whole = len(values) == len(self.record(self.start[None]))  # keep= left nothing out
        if (modes or quadratic.theta_modes) and whole:
            some = {name: x[:: max(len(x) // _MODE_DRAWS, 1)] for name, x in values.items()}
            points = self.locate(some, rng)
            shifts = (points - self.start)[:, : self.layout.latent].copy()
            modes = [mode for mode in modes if not mode.visited(shifts)]
            shares = [share for _, share in quadratic.shares(quadratic.theta_modes)]
            visits = np.bincount(quadratic.nearest_mode(points), minlength=1 + len(shares))
            expected = len(points) * np.array([1 - sum(shares), *shares])
            if ((visits == 0) & (expected > _SURE_VISITS)).any():
                messages = ["The scales have several modes, and the draws do not show them all."]
        unseen = "the draws do not show" if whole else "cannot be checked unless keep= is left out"
        return messages + [
            f"Some rows disagree with others, so {mode.subject} has another mode, with about "
            f"{mode.share:.0%} of the mass, which {unseen}."
            for mode in list({mode.subject: mode for mode in modes}.values())[:_MOST_MESSAGES]
        ]

    def check_method(self, method: str) -> None:
        """Refuse a method that would take the layout's prior for the `prior`, if they differ."""

    def without_funnels(self) -> "WhitenedPosterior":
        return WhitenedPosterior(self)

    def prior(self) -> Target:
        return self.layout.prior

    def likelihood(self, rows: slice) -> Target:
        whole = rows == slice(None)
        return self.quadratic.likelihood if whole else self.data.of_rows(rows, self.start)

    def factorised(self) -> "LatentPosterior | None":
        """With an exact factor of the effects' precision, which may mean fitting it again."""
        if (data := self.data.factorised()) is None:
            return None
        return self if data is self.data else LatentPosterior(data, fit_quadratic(data))

    def compiled_rows(self, what: str) -> RowLikelihood:
        """The likelihood of the rows in memory, for a method that works on them directly."""
        likelihood = self.quadratic.likelihood
        if self.data.in_memory() is None or not isinstance(likelihood, RowLikelihood):
            raise NotApplicableError(f"{what} needs the rows in memory, and they are partitioned")
        return likelihood

    def hessian(self, point: Floats) -> Floats:
        """Exact in x. The rows of theta are differences of the gradient."""
        layout, latent = self.layout, self.layout.latent
        _check_dense(layout.dim)
        hessian = np.zeros((layout.dim, layout.dim))
        hessian[:latent, :latent] = self.data.hessian(point) - layout.prior.dense_precision(point)
        of_terms = slice(latent, layout.parameters.start)
        for target, which in ((layout.prior, of_terms), (self.target, layout.parameters)):
            hessian[which] = _hessian_rows(target, point, which, _THETA_STEP)
        return np.tril(hessian) + np.tril(hessian, -1).T


class WhitenedPosterior(Posterior):
    """x standardised given theta, and theta standardised by its marginal.

    The density in these coordinates has no funnel, and a mode whatever the priors. That mode
    lies close to the marginal mode of the scales.
    """

    whitened = True
    target: Whitened

    def __init__(self, natural: LatentPosterior) -> None:
        self._natural, fitted = natural, natural.quadratic
        self.target = Whitened(
            natural.target, fitted.conditional, fitted.theta, fitted.root, fitted.marginal.batched
        )
        self.start = np.zeros(self.target.dim)
        self.cost = natural.cost + natural.data.pattern.cost
        self.remote, self.kinked = natural.remote, natural.kinked or natural.layout.family.kinked

    @property
    def names(self) -> list[str]:
        names, order = self._natural.names, self._natural.data.pattern.elimination_order()
        return [names[i] for i in order] + names[len(order) :]

    def coordinates(self, name: str) -> Ints:
        return _named_coordinates(self.names, name)

    def distant_modes(self) -> list[str]:
        return self._natural.distant_modes()

    def natural(self) -> LatentPosterior:
        return self._natural

    def record(self, points: Floats, rng: np.random.Generator | None = None) -> Values:
        natural = self.target.to_natural(np.ascontiguousarray(points), idle_stream())
        return self._natural.record(natural, rng)

    def locate(self, values: Values, rng: np.random.Generator) -> Floats:
        return self.target.from_natural(self._natural.locate(values, rng), idle_stream())

    def hessian(self, point: Floats) -> Floats:
        _check_dense(len(point))
        step = 1.0 if self.kinked else _WHITENED_STEP  # an sd, which averages over the corners
        rows = _hessian_rows(self.target, point, slice(None), step)
        return (rows + rows.T) / 2


def latent_structure(posterior: Posterior) -> LatentPosterior | None:
    """The posterior as a latent Gaussian model, if it is one."""
    natural = posterior.natural()
    return natural if isinstance(natural, LatentPosterior) else None
