"""What every algorithm may ask of a posterior."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from typing import NoReturn

import numpy as np

from psomh._core.smc.label_ordering import Ordering
from psomh._core.target import Target
from psomh._typing import Floats, Ints, Values
from psomh.runtime.errors import NotApplicableError
from psomh.runtime.forks import cached_property

USUAL_COST = 2000.0
"""The nanoseconds that a density is taken to cost, if nothing is known of it."""


@dataclass(frozen=True)
class Variable:
    """A named array in a fit's draws."""

    axes: Mapping[str, Sequence[str]]
    """The labels along each axis, by the axis's name; empty for a scalar."""
    minor: bool = False
    """One of many, like group effects: left out of short summaries."""
    symmetric: bool = False
    """A square matrix whose upper triangle repeats the lower."""
    fixed: tuple[int, ...] = ()
    """Its elements, counted in C order, that the model holds constant."""

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(labels) for labels in self.axes.values())

    def element_names(self, name: str) -> list[str]:
        """`name[label]` for each element, in C order."""
        if not self.axes:
            return [name]
        return [f"{name}[{', '.join(labels)}]" for labels in product(*self.axes.values())]


def lacks(what: str) -> NoReturn:
    """Refuse a request that needs something the model does not have."""
    raise NotApplicableError(f"this needs {what}, which the model does not have")


class Posterior:
    """A model's posterior in one system of unconstrained coordinates.

    `target` scores prior times likelihood, with the Jacobian and every constant, so that its
    integral is the evidence. Methods that take `points` take one per row.
    """

    target: Target
    start: Floats
    """A point with a finite density."""
    cost = USUAL_COST
    """Nanoseconds for one density, roughly. It sizes blocks, so it must not come from a clock."""
    has_gradient = False
    """Whether a model without a `hessian` of its own has a gradient, and needs no differences."""
    remote = False
    """Whether other processes hold the data and score them, so that an executor has no use."""
    kinked = False
    """Whether the density has corners, over which its `hessian` is an average."""
    proper = False
    """Whether its prior is known to integrate to one, so that nothing need examine it."""
    improper = ""
    """A parameter whose prior is known not to."""
    whitened = False
    """Whether the posterior is already close to a standard normal around `start`."""
    discrete: Mapping[int, Floats] = {}
    """The coordinates that hold whole numbers, with the values that each may take."""
    orderings: Mapping[str, Ordering] = {}
    """For exchangeable labels, the rules by which they can be fixed, by name."""
    needs_sweeps = ""
    """If only the method "collapsed" can handle it, the reason."""

    @cached_property
    def gradient_cost(self) -> float:
        """As `cost`, for the density and its gradient together."""
        return 2 * self.cost

    def check_any_method(self, method: str) -> None:
        """Refuse every other method, if it `needs_sweeps`."""
        if self.needs_sweeps and method not in ("auto", "collapsed"):
            raise NotApplicableError(
                f"{method!r} does not apply, because {self.needs_sweeps}. Use psomh.sample with "
                "its default method."
            )

    @property
    def names(self) -> list[str]:
        """A name for each coordinate, for messages."""
        raise NotImplementedError

    def coordinates(self, name: str) -> Ints:
        """The coordinates that carry one variable."""
        lacks(f"coordinates that belong to {name!r} alone")

    def natural(self) -> "Posterior":
        """The same posterior, in coordinates that follow the variables and have a `prior`."""
        return self

    def without_funnels(self) -> "Posterior":
        """The same posterior, in `whitened` coordinates if the model has them."""
        return self

    def distant_modes(self) -> list[str]:
        """A sentence on each mode that the model knows of, and that no local method will reach."""
        return []

    def unvisited_modes(self, values: Values, rng: np.random.Generator) -> list[str]:
        """A sentence on the modes that the model knows of, and that these draws have missed."""
        return []

    def incidents(self) -> dict[str, object]:
        """What the density met since it was made, for a fit's `stats`; "warning" is shown."""
        return {}

    def forget_incidents(self) -> None:
        """Start that count again."""

    def record(self, points: Floats, rng: np.random.Generator | None = None) -> Values:
        """The model's variables on the user's scale.

        Variables that were integrated out are drawn from `rng`, or set to a typical value
        without it.
        """
        raise NotImplementedError

    def locate(self, values: Values, rng: np.random.Generator) -> Floats:
        """The inverse of `record`. Coordinates that are not recorded are drawn from `rng`."""
        raise NotImplementedError

    def noise(self, value: float) -> float:
        """The sd of the error in a log density of this size, if it is far beyond rounding."""
        return 0.0

    def hessian(self, point: Floats) -> Floats | None:
        """The Hessian of `target`, or None if it must be found by differences."""
        return None

    def prior(self) -> Target:
        """The normalised prior density of the coordinates."""
        lacks("a proper prior apart from the likelihood")

    def sample_prior(self, count: int, rng: np.random.Generator) -> Floats:
        """Points drawn from `prior`."""
        lacks("a prior that can be sampled")

    def scattered(self, count: int, rng: np.random.Generator) -> Floats:
        """Points over all that the prior allows, with NaN in coordinates of unknown extent."""
        try:
            return self.sample_prior(count, rng)
        except NotApplicableError:
            return np.full((count, len(self.start)), np.nan)

    def likelihood(self, rows: slice) -> Target:
        """The log likelihood of some observations. All of them, plus `prior`, give `target`."""
        lacks("a likelihood for each observation")
