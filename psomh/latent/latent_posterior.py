"""A mixed model's posterior, in its two systems of coordinates."""

import numpy as np

from psomh._core.latent.row_likelihood import Joint, Likelihood
from psomh._core.latent.whitened_target import Whitened
from psomh._core.target import Target
from psomh._typing import Floats, Ints, Values
from psomh.latent.observations import Observations, Sums
from psomh.latent.quadratic import Quadratic
from psomh.models.definition import Posterior
from psomh.runtime.errors import NotApplicableError
from psomh.runtime.seeds import idle_stream

MAX_DENSE = 4000
"""The most parameters for which a full Hessian is formed."""
_NOTABLE_SHARE = 0.01


def _check_dense(dim: int) -> None:
    if dim > MAX_DENSE:
        raise NotApplicableError(
            f"this needs a full Hessian, which is limited to {MAX_DENSE} parameters, and the model "
            f"has {dim}. Use psomh.sample with its default method."
        )


def _named(names: list[str], variable: str) -> Ints:
    return np.flatnonzero([name == variable or name.startswith(f"{variable}[") for name in names])


def _gradient_change(target: Target, point: Floats, coordinate: int, step: float) -> Floats:
    """One column of the Hessian, by a central difference."""
    move = np.zeros(len(point))
    move[coordinate] = step
    return (target.gradient(point + move)[1] - target.gradient(point - move)[1]) / (2 * step)


class NaturalPosterior(Posterior):
    """In the coordinates of `Layout`: coefficients, effects and log scales."""

    def __init__(self, data: Sums, quadratic: Quadratic) -> None:
        self.data, self.layout, self.quadratic = data, data.layout, quadratic
        self.target = Joint(self.layout.prior, quadratic.likelihood, data.likelihood)
        self.start = quadratic.point.copy()
        self.cost = data.likelihood_cost + 5.0 * self.layout.dim
        self.remote = data.remote

    @property
    def names(self) -> list[str]:
        return self.layout.names

    def coordinates(self, name: str) -> Ints:
        return _named(self.names, name)

    def record(self, points: Floats, rng: np.random.Generator | None = None) -> Values:
        return self.layout.record(points, rng)

    def locate(self, values: Values, rng: np.random.Generator) -> Floats:
        return self.layout.locate(values, rng)

    def distant_modes(self) -> list[str]:
        fits = [self.quadratic, *self.quadratic.rivals]
        masses = np.array([fit.log_mass for fit in fits]) if self.quadratic.rivals else np.zeros(1)
        shares, messages = np.exp(masses - np.logaddexp.reduce(masses)), []
        for share, rival in zip(shares[1:], fits[1:], strict=True):
            at = self.layout.latent + int(np.abs(rival.theta - fits[0].theta).argmax())
            if share > _NOTABLE_SHARE:
                messages.append(
                    f"The posterior has another mode, with about {share:.0%} of its mass, where "
                    f"{self.names[at]} is {np.exp(rival.point[at] - self.start[at]):.2g} times as "
                    "large. Of the samplers, only 'nested' visits both."
                )
        return messages

    def without_funnels(self) -> "WhitenedPosterior":
        return WhitenedPosterior(self)

    def prior(self) -> Target:
        return self.layout.prior

    def sample_prior(self, count: int, rng: np.random.Generator) -> Floats:
        return self.layout.sample_prior(count, rng)

    def likelihood(self, rows: slice) -> Target:
        whole = rows == slice(None)
        return self.quadratic.likelihood if whole else self.data.of_rows(rows, self.start)

    def in_memory(self, what: str) -> tuple[Observations, Likelihood]:
        """The rows and their compiled likelihood, for a method that works on them directly."""
        likelihood = self.quadratic.likelihood
        if not (isinstance(self.data, Observations) and isinstance(likelihood, Likelihood)):
            raise NotApplicableError(f"{what} needs the rows in memory, and they are partitioned")
        return self.data, likelihood

    def hessian(self, point: Floats) -> Floats:
        """Analytic, but for a shape and correlated terms' scales: those difference the gradient."""
        layout, latent = self.layout, self.layout.latent
        _check_dense(layout.dim)
        lower = np.zeros((layout.dim, layout.dim))
        lower[:latent, :latent] = self.data.hessian(point)
        first, second, precision = layout.prior.precision(point)
        lower[first, second] -= precision
        pull = layout.prior.gradient(point)[1]
        differenced: list[int] = []
        for block in layout.blocks:
            at = block.theta.start
            if block.width > 1:
                differenced += range(at, block.theta.stop)
                continue
            lower[at, block.x] = -2 * pull[block.x]
            lower[at, at] = 2 * point[block.x] @ pull[block.x] + block.scales[0].curvature(
                point[at]
            )
        if self.data.family.quadratic and layout.dispersion_form is not None:
            score = self.quadratic.likelihood.gradient(point)[1]
            score[-1] += self.data.free_table[1].sum()  # leaves the sum of squares over sd^2
            lower[-1] = -2 * score
            lower[-1, -1] += layout.dispersion_form.curvature(point[-1])
        elif layout.dispersion:
            differenced.append(layout.dim - 1)
        hessian = lower + np.tril(lower, -1).T
        for at in differenced:
            hessian[at] = hessian[:, at] = _gradient_change(self.target, point, at, 1e-5)
        return hessian


class WhitenedPosterior(Posterior):
    """x standardised given theta, and theta standardised by its marginal.

    The density in these coordinates has no funnel, and a mode whatever the priors. That mode
    lies close to the marginal mode of the scales.
    """

    whitened = True
    target: Whitened

    def __init__(self, natural: NaturalPosterior) -> None:
        self._natural, fitted = natural, natural.quadratic
        self.target = Whitened(natural.target, fitted.conditional, fitted.theta, fitted.root)
        self.start = np.zeros(self.target.dim)
        self.cost = natural.cost + natural.data.pattern.cost
        self.remote = natural.remote

    @property
    def names(self) -> list[str]:
        names, order = self._natural.names, self._natural.data.pattern.elimination_order()
        return [names[i] for i in order] + names[len(order) :]

    def coordinates(self, name: str) -> Ints:
        return _named(self.names, name)

    def distant_modes(self) -> list[str]:
        return self._natural.distant_modes()

    def natural(self) -> NaturalPosterior:
        return self._natural

    def record(self, points: Floats, rng: np.random.Generator | None = None) -> Values:
        natural = self.target.to_natural(np.ascontiguousarray(points), idle_stream())
        return self._natural.record(natural, rng)

    def locate(self, values: Values, rng: np.random.Generator) -> Floats:
        return self.target.from_natural(self._natural.locate(values, rng), idle_stream())

    def hessian(self, point: Floats) -> Floats:
        _check_dense(len(point))
        columns = np.array(
            [_gradient_change(self.target, point, j, 1e-2) for j in range(len(point))]
        )
        return (columns + columns.T) / 2
