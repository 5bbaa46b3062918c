"""The declaration of a family: all that the engine knows of a response distribution."""

import copy
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import NamedTuple, Self, TypeAlias

import numpy as np

from psomh._core.latent.family_kernel import FamilyKernel
from psomh._core.latent.row_likelihood import NO_TABLE, ParameterTable
from psomh._typing import Floats, Ints, Values
from psomh.latent.data_scales import ResponseScale, check_size, pooled_moments
from psomh.latent.family_parameters import FamilyParameter
from psomh.latent.rows import Rows
from psomh.posterior import Variable

LEVEL = "the absorbed intercept"
"""Its key among a point's values, between the term that has it and the family that reports it."""
UNITLESS = ResponseScale(0.0, 1.0)

Parameters: TypeAlias = Mapping[str, Floats]
"""Draws of a family's variables by name, each with an axis for rows after that of the draws."""
Summary: TypeAlias = dict[str, float | Floats]
Summaries: TypeAlias = Mapping[str, Floats]
"""The entries of `Family.summary` by name, each with a first axis for the parts of the data."""


@dataclass(frozen=True)
class Link:
    """The map between the mean response and the first linear predictor.

    Default priors are scaled to a typical linear predictor. The base class suits a link that
    leaves it without units, such as the logit.
    """

    name: str
    inverse: Callable[[Floats], Floats]
    limit: float = math.inf
    """The largest size of predictor at which the inverse neither overflows nor underflows."""
    bounded: bool = False
    """Whether some predictors give no valid mean. The likelihood is zero there."""

    def summary(self, response: Floats, rows: Rows) -> Summary:
        """What `response_scale` needs to know of one part of the data."""
        counts = rows.weights * rows.trials
        return {"weight": counts.sum(), "offset": float(pooled_moments(counts, rows.offset, 0)[0])}

    def response_scale(self, summaries: Summaries) -> ResponseScale:
        """It must not depend on how the data were split, and must undo a shift of the offset."""
        offset, _ = pooled_moments(summaries["weight"], summaries["offset"], 0)
        return ResponseScale(0.0 - float(offset), 1.0)


class KernelRecipe(NamedTuple):
    """Makes a family's kernel for any rows."""

    kind: type[FamilyKernel]
    row_cost: float = 2.0
    """Nanoseconds for a row's value: about 2 for each vectorised exp or log."""
    settings: tuple[object, ...] = ()

    def __call__(self, statistics: Floats | list[Floats], base: Floats) -> FamilyKernel:
        return self.kind(statistics, base, *self.settings)


class FamilyPoints(NamedTuple):
    """What a family's variables hold, with a row for each draw."""

    coordinates: Floats
    level: Floats | None = None
    """The intercept, if the family `absorbs_intercept`."""


class Family:
    """A response distribution with one of its links.

    A row's log density is its kernel's value at the row's `statistics`, plus the kernel's
    parameter term at its `parameter_statistic`, plus its `constant`. Every default here is safe
    for any family. Linear predictors `eta` are shaped (predictor, draw, row).
    """

    name: str
    link: Link
    predictors: tuple[str, ...] = ("mean",)
    """A term says which of these it adds to. The link and the offset belong to the first."""
    parameters: tuple[FamilyParameter, ...] = ()
    """One that measures the noise comes first."""
    pools = False
    """Whether rows with equal predictors may be replaced by one, with their statistics added.

    That is true only if the kernel's value is linear in the statistics, as in an exponential
    family, or if `parameter_table` makes up the difference.
    """
    one_mode = False
    """Whether no row is ever written off as an outlier, as under any log-concave likelihood.

    The search for other modes of the effects is then skipped.
    """
    quadratic = False
    """Whether it is normal in its one predictor, with the residual sd as its one parameter.

    If that sd is pinned it has none, and its "unit variance" is the pinned one.
    """
    rough_curvature = False
    """Whether its kernel's stand-in for the curvature needs rescaling to be right on average."""
    kinked = False
    """Whether its log density has a corner."""
    absorbs_intercept = False
    """Whether its variables, such as cutpoints, stand for the first predictor's intercept."""
    scale_predictor: int | None = None
    """The predictor that is the log of the residual scale, if any."""
    response = UNITLESS
    rows_per_effect = 1.0
    """These two are set by `scaled_to`. Only proposals use them."""

    # The likelihood

    @property
    def kernel(self) -> KernelRecipe:
        raise NotImplementedError

    def statistics(self, rows: Rows) -> list[Floats]:
        """What the kernel needs of each row at unit weight: n, y and any more.

        The engine multiplies n by the row's weight. If the family `pools`, it multiplies them all.
        """
        return [np.ones(len(rows)), rows.y]

    def row_order(self, statistics: Floats) -> Ints:
        """The order in which its kernel is quickest. By default, that gives runs of equal n."""
        return np.argsort(statistics[0], kind="stable")

    def parameter_statistic(self, rows: Rows) -> Floats:
        """What the kernel's parameter term needs of each row."""
        return np.zeros(len(rows))

    def parameter_table(self, rows: Rows, cell: Ints) -> ParameterTable:
        """Weighted parameter statistics that stand for all the rows, which pool by `cell`."""
        if not self.parameters:
            return NO_TABLE
        distinct, which = np.unique(self.parameter_statistic(rows), return_inverse=True)
        return ParameterTable(distinct, np.bincount(which, rows.weights).astype(np.float64))

    def constant(self, rows: Rows) -> Floats:
        """The part of each row's log density that depends on the data alone."""
        return np.zeros(len(rows))

    def unpinned(self, coordinates: Floats) -> tuple["Family", Floats]:
        """The family with all of its parameters, `Fixed` ones included, and their coordinates."""
        return self, coordinates

    # Its variables. By default they are its parameters.

    def variables(self) -> dict[str, Variable]:
        return {each.name: Variable({}) for each in self.parameters}

    def record(self, points: FamilyPoints) -> Values:
        columns = zip(self.parameters, points.coordinates.T, strict=True)
        return {each.name: each.lower + np.exp(column) for each, column in columns}

    def locate(self, values: Values) -> FamilyPoints:
        """The inverse of `record`."""
        coordinates = np.empty((len(next(iter(values.values()))), len(self.parameters)))
        for j, each in enumerate(self.parameters):
            coordinates[:, j] = np.log(values[each.name] - each.lower)
        return FamilyPoints(coordinates)

    def log_jacobian(self, coordinates: Floats) -> Floats:
        """Of `record`."""
        return coordinates.sum(axis=1)

    # Scales

    def summary(self, rows: Rows) -> Summary:
        """See `Link.summary`."""
        check_size("the response", rows.y)
        return self.link.summary(rows.y, rows)

    def response_scale(self, summaries: Summaries) -> ResponseScale:
        """See `Link.response_scale`."""
        return self.link.response_scale(summaries)

    def predictor_scale(self, predictor: int, response: ResponseScale) -> ResponseScale:
        """What the default priors of a predictor's terms are scaled to."""
        return UNITLESS if predictor else response

    def scaled_to(self, response: ResponseScale, rows_per_effect: float) -> Self:
        family = copy.copy(self)
        family.response, family.rows_per_effect = response, rows_per_effect
        return family

    @property
    def noise(self) -> tuple[FamilyParameter, ...]:
        """The parameter that measures the noise, or nothing."""
        return tuple(each for each in self.parameters[:1] if each.noise_power)

    @property
    def noise_powers(self) -> Floats:
        return np.array([each.noise_power for each in self.parameters])

    def units(self, coordinates: Floats) -> Floats:
        """For each predictor, in a column: the distance over which a row's curvature changes."""
        units = np.ones((len(self.predictors), 1))
        units[0] = math.prod(p.unit(t) for p, t in zip(self.parameters, coordinates, strict=True))
        return units
