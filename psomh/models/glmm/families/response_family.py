"""What a mixed model asks of a family, beyond what the engine does."""

import copy
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple, Self, TypeAlias

import numpy as np
from numpy.typing import NDArray

from psomh._core.families.row_density import RowDensity
from psomh._typing import Floats, Ints, Saved, Values
from psomh.latent.design import require_draws
from psomh.latent.family import Family, KernelRecipe, Parameters, Summaries
from psomh.latent.rows import Rows
from psomh.models.definition import Categories
from psomh.models.glmm.families.links import MeanLink
from psomh.priors import ScalePrior
from psomh.runtime import validate

if TYPE_CHECKING:
    from scipy.stats.distributions import rv_frozen

ZERO, DISPERSION = "zero", "dispersion"
"""The second predictors. Their variables end in these names."""
RowTotal: TypeAlias = Callable[[Callable[[Rows], Floats]], Floats]
"""Makes a pass over all the rows: see `RowStore.total`."""


class FamilyDraws(dict[str, Floats]):
    """The family's parameters as columns. Only a family that reads one needs it to be there."""

    def __init__(self, values: Values) -> None:
        self._values = values

    def __missing__(self, name: str) -> Floats:
        require_draws(self._values, [name])
        return self._values[name][:, None]


class Margins(NamedTuple):
    """Linear functions of a row's predictors, through which alone its likelihood depends on them.

    The first axis of each array is the margin.
    """

    rows: Ints
    weights: Floats
    """On each of the predictors."""
    own: Floats
    """On each of the family's own locations, such as its cutpoints."""
    sides: Floats
    """As for `ResponseFamily.rising_sides`."""


class RowsAtMode(NamedTuple):
    """A model's rows, and what its quadratic approximation says of them."""

    rows: Rows
    eta: Floats
    """(predictor, row)"""
    parameters: Floats
    """The family's, as coordinates."""
    has_random_terms: bool
    columns: Floats
    """What the first predictor's coefficients multiply, centred."""
    covariance: Floats
    """Of those coefficients."""
    slopes: dict[int, str]
    """The names of all of them but the intercept, by their place."""


@dataclass(frozen=True)
class FamilyOptions:
    """All that a user has said of a family besides its name and link. Saved fits hold these."""

    zeros: str | None = None
    """The argument that models them: "zero_inflation" or "hurdle"."""
    dispersion: bool = False
    """Whether it has a predictor."""
    nonzero: bool = False
    """Whether the family's name truncates it at zero."""
    additions: tuple[str, ...] = ()
    """Those of `Rows.additions` that the formula gives."""
    known_scale: bool = False
    """Whether se() is all of the noise."""
    quantile: float | None = None


class ResponseFamily(Family):
    """Being a subclass in a module of `names._MODULES` registers a family."""

    spellings: tuple[str, ...] = ()
    """Other names that `family=` accepts."""
    links: tuple[MeanLink, ...]
    """The default first."""
    link: MeanLink
    wrappers: frozenset[str] = frozenset()
    """What it takes of "zero_inflation", "hurdle", "dispersion", "cens", "trunc" and "se"."""
    binary = False
    """Whether the response counts successes, and so may be given as two labels."""
    takes_trials = False
    discrete = False
    """Whether every response is a whole number."""
    lowest, highest = -math.inf, math.inf
    """The ends of its range. A count of successes ends at its trials instead."""
    has_scale = True
    """False if it models only the order of the responses, so that R2 is for a latent variable."""
    has_survival = False
    """Whether the response can be a time to an event, with a `survival` function."""
    categories: str | None = None
    """"ordered" or "unordered", if the response names a category."""
    learnt: Saved = {}
    """What it has taken from the data, such as its categories. Saved fits hold this."""

    def __init__(self, link: str | None = None, options: FamilyOptions | None = None) -> None:
        links = {each.name: each for each in self.links}
        chosen = validate.choice(f"the {self.name} family's link", link or next(iter(links)), links)
        self.link, self.options = links[chosen], options or FamilyOptions()

    def having_learnt(self, learnt: Saved) -> Self:
        """A copy with more in `learnt`. A subclass must check it, since it may come from a file."""
        family = copy.copy(self)
        family.learnt = {**self.learnt, **learnt}
        return family

    @property
    def base(self) -> "ResponseFamily":
        """The family without truncation and second predictors."""
        return self

    def fitted_to(self, summaries: Summaries, total: RowTotal) -> Self:
        """Having learnt whatever it needs from the `summary` of all the rows."""
        return self

    def under(self, priors: Sequence[ScalePrior]) -> Self:
        """With the coordinates that suit these priors of its parameters."""
        return self

    def suffix(self, predictor: int) -> str:
        """What ends the names of a predictor's variables."""
        return f"_{self.predictors[predictor]}" if predictor else ""

    @property
    def mean_suffixes(self) -> dict[int, str]:
        """The predictors that take the model's main terms, each with its `suffix`."""
        count = len(self.predictors) if self.categories == "unordered" else 1
        return {k: self.suffix(k) for k in range(count)}

    def category_axis(self) -> Categories | None:
        return None

    def point_masses(self, rows: Rows) -> NDArray[np.bool_] | None:
        """See `ModelDefinition.point_masses`."""
        return None if self.discrete or self.categories else np.zeros(len(rows), bool)

    def describe(self) -> str:
        return f"{self.name} family, {self.link.name} link"

    def describe_priors(self, priors: list[ScalePrior]) -> dict[str, str]:
        """The two sides of its lines in `print(model)`."""
        lines: dict[str, str] = {}
        for parameter, prior in zip(self.parameters, priors, strict=True):
            bound = f", above {parameter.lower:g}" if parameter.lower else ""
            lines |= {k: v + bound for k, v in prior.described(parameter.name).items()}
        return lines

    def check(self, rows: Rows, response: str) -> None:
        """Raise unless every response is possible. `response` is its name, for the message."""

    def cautions(self) -> list[str]:
        """Sentences on those of its variables that the data leave to the prior."""
        return []

    def cautions_at(self, mode: Callable[[], RowsAtMode]) -> list[str]:
        """Sentences on its own assumptions, if they can be judged at the mode. That is costly."""
        return []

    def rising_sides(self, rows: Rows, predictor: int) -> Floats | None:
        """1 for each row whose likelihood only rises with a predictor, and -1 if it only falls.

        0 for a row whose likelihood has a peak, NaN if it is flat, and None if all have peaks.
        """
        return None

    def margins(self, rows: Rows, predictors: list[int]) -> Margins | None:
        """For the search for separation among the mean's predictors, or in one other."""
        if (sides := self.rising_sides(rows, *predictors)) is None:
            return None
        own = np.empty((len(rows), 0))
        return Margins(np.arange(len(rows)), np.ones((len(rows), 1)), own, sides)

    def separation_cause(self, rows: Rows, predictor: int) -> str:
        """Why only the prior bounds some of a predictor's coefficients, and what to do."""
        advice = "Choose that prior with care, or merge levels."
        codes = rows.additions.get("censoring", np.zeros(len(rows)))
        if abs(codes[0]) == 1 and (codes == codes[0]).all():
            return f"every response is censored on the {'right' if codes[0] > 0 else 'left'}."
        if codes.any() and not self.discrete:
            return f"the predictors pick out rows that are all censored. {advice}"
        cause = "the predictors fit some responses perfectly (partial or complete separation)."
        return f"{cause} {advice}"

    def needs(self, kind: str) -> set[str]:
        """What a `kind` of prediction needs of new rows: "trials", and names of additions."""
        wanted = set() if kind not in ("mean", "response") else {"lb", "ub"}
        wanted |= {"se"} if kind == "response" else set()
        return wanted.intersection(self.options.additions) | (
            {"trials"} if kind == "response" else set()
        )

    def mean(self, eta: Floats, parameters: Parameters, rows: Rows) -> Floats:
        """The expected response per trial, shaped (draw, row), or (draw, row, category)."""
        with np.errstate(over="ignore", divide="ignore"):
            return self.link.inverse(eta[0])

    @property
    def mean_form(self) -> str | None:
        """ "linear" if the mean is a multiple of the first predictor, and "exponential" if of its
        exponential. Its average over normal effects then has a closed form."""
        return {"identity": "linear", "log": "exponential"}.get(self.link.name)

    def variance(self, eta: Floats, parameters: Parameters, rows: Rows) -> Floats:
        """That of the response per trial, shaped as the `mean` is."""
        raise NotImplementedError

    def link_variance(self, eta: Floats, parameters: Parameters, rows: Rows) -> Floats:
        """The variance of the noise on the scale of the first predictor, (draw, row).

        Unless a family knows it exactly, it follows Nakagawa, Johnson and Schielzeth (2017): that
        of a lognormal under a log link, and otherwise by the delta method.
        """
        variance = self.variance(eta, parameters, rows)
        if self.link.name == "log":
            return np.log1p(variance / np.square(self.mean(eta, parameters, rows)))
        return variance / np.square(self.link.derivative(eta[0]))

    def survival(self, eta: Floats, parameters: Parameters, time: float) -> Floats:
        """The chance of lasting beyond a positive time, whatever trunc() says: (draw, row)."""
        raise NotImplementedError

    def hazard_power(self, values: Values) -> Floats | float | None:
        """If hazards are proportional: what the first predictor is multiplied by in their log."""
        return None

    def parameters_by_row(self, eta: Floats, parameters: Parameters, rows: Rows) -> Parameters:
        """The variables that `base` expects, where one may differ from row to row."""
        return parameters

    def second_predictor(self, name: str, eta: Floats, parameters: Parameters) -> Floats:
        """The chance of an excess `ZERO`, or each row's `DISPERSION`, if it has that predictor."""
        raise NotImplementedError

    def simulate(
        self, eta: Floats, parameters: Parameters, rows: Rows, rng: np.random.Generator
    ) -> Floats:
        """Responses drawn at these predictors, shaped (draw, row). They are not censored."""
        raise NotImplementedError


class ScalarFamily(ResponseFamily):
    """A distribution of one number, which `CompositeFamily` can give any link and any wrapper.

    It serves by itself only where it has one of its own `kernels`, which are quicker.
    """

    kernels: Mapping[str, KernelRecipe] = {}
    """By the name of the link."""
    one_mode = True
    wrappers = frozenset({"zero_inflation", "hurdle", "cens", "trunc", "dispersion"})
    mass_at_zero = False
    density_cost = 10.0
    """See `KernelRecipe.row_cost`."""
    tail_cost = 600.0
    """The same for a censored row."""

    @property
    def kernel(self) -> KernelRecipe:
        return self.kernels[self.link.name]

    def point_masses(self, rows: Rows) -> NDArray[np.bool_] | None:
        has_mass = self.mass_at_zero or bool(self.options.zeros)
        return None if self.discrete else (rows.y == 0) & has_mass

    def require_inside(self, rows: Rows, response: str, rule: str) -> None:
        """For a continuous family: raise unless each response lies strictly within its range."""
        valid = (rows.y > self.lowest) & (rows.y < self.highest)
        hint = " (for zeros, use hurdle=)" * bool((rows.y[~valid][:1] == 0).any())
        validate.require(response, rows.y, valid, f"{rule} for the {self.name} family{hint}")

    def density(self) -> RowDensity:
        raise NotImplementedError

    def on_density_scale(self, y: Floats) -> Floats:
        """Responses, or the ends of intervals, as the `density` takes them."""
        return y

    def density_extra(self, rows: Rows) -> Floats | None:
        """The `density`'s second statistic, if it has one."""
        return rows.trials if self.takes_trials else None

    def density_constant(self, rows: Rows) -> Floats:
        """What the `density` leaves out of each row's log density."""
        return np.zeros(len(rows))

    def dispersion_from(self, log_values: Floats, parameters: Parameters) -> Parameters:
        """Its variable that measures the noise, given the coordinate of its first parameter."""
        return {next(iter(self.variables())): np.exp(log_values)}

    def distribution(self, eta: Floats, parameters: Parameters, rows: Rows) -> "rv_frozen":
        """In SciPy. This and the next three serve only to predict a truncated response."""
        raise NotImplementedError

    def size_biased(
        self, eta: Floats, parameters: Parameters, rows: Rows, order: int = 1
    ) -> "rv_frozen":
        """The distribution whose density is proportional to y^order times its own.

        For counts, y (y - 1) takes the place of the square.
        """
        raise NotImplementedError

    def partial_mean(
        self, eta: Floats, parameters: Parameters, rows: Rows, lower: Floats, upper: Floats
    ) -> Floats:
        """The part of `mean` that comes from responses over `lower` and up to `upper`."""
        share = chance_between(self.size_biased(eta, parameters, rows), lower, upper)
        return self.mean(eta, parameters, rows) * share

    def partial_square(
        self, eta: Floats, parameters: Parameters, rows: Rows, lower: Floats, upper: Floats
    ) -> Floats:
        """The same part of the mean of the square."""
        mean = self.mean(eta, parameters, rows)
        whole = self.variance(eta, parameters, rows) + np.square(mean)
        share = chance_between(self.size_biased(eta, parameters, rows, 2), lower, upper)
        if not self.discrete:
            return whole * share
        partial = self.partial_mean(eta, parameters, rows, lower, upper)
        pairs = np.where(rows.trials == 1, 0, share) if self.takes_trials else share
        return (whole - mean / rows.trials) * pairs + partial / rows.trials


def chance_between(distribution: "rv_frozen", lower: Floats, upper: Floats) -> Floats:
    """P(lower < Y <= upper), from whichever tail is the smaller."""
    above = distribution.sf(lower)
    if np.isinf(upper).all():
        return above
    from_below = distribution.cdf(upper) - distribution.cdf(lower)
    return np.where(above < 0.5, above - distribution.sf(upper), from_below)
