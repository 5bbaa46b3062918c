"""A scalar family under any link, and wrapped in censoring, truncation and second predictors."""

import copy
import math
from collections import ChainMap
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from psomh._core.families.composite_kernel import CompositeKernel
from psomh._core.families.link_maps import LinkMap
from psomh._core.families.row_density import RowDensity
from psomh._core.families.row_events import Event
from psomh._typing import Floats, Ints, Saved, Values
from psomh.latent.data_scales import ResponseScale
from psomh.latent.family import (
    UNITLESS,
    FamilyPoints,
    KernelRecipe,
    Parameters,
    Summaries,
    Summary,
)
from psomh.latent.family_parameters import ResidualScale
from psomh.latent.rows import Rows
from psomh.models.glmm.families import censoring, truncation
from psomh.models.glmm.families.censoring import Ranges
from psomh.models.glmm.families.links import LOGIT
from psomh.models.glmm.families.response_family import (
    DISPERSION,
    ZERO,
    ResponseFamily,
    RowTotal,
    ScalarFamily,
)
from psomh.posterior import Variable
from psomh.priors import ScalePrior
from psomh.runtime import validate

_INSIDE = 0.5
"""A response that every continuous family allows. It stands in for one that is never used."""
_NO_WEIGHT = 1e-200
"""A part of the data with only such responses has this share of its weight in default priors."""
_TRUNCATION_WIDENING = 4.0
"""A normal's tail beyond three sds has about a quarter of its sd."""
_WRAPPER_COST = 4.0
"""Nanoseconds in each row for a link, or for a second predictor."""
_DISPERSION_UNIT = 0.5
"""A row's curvature goes as the square of a scale, so its log has half the usual unit."""


class Barrier(NamedTuple):
    """It keeps proposals off the limits of the first predictor."""

    lowest: float
    highest: float
    width: float
    weight: float


class CompositeParts(NamedTuple):
    """The settings of a `CompositeKernel`."""

    density: RowDensity
    link: LinkMap | None
    statistics: list[str]
    predictors: tuple[str, ...]
    free_dispersion: bool
    kinked: bool
    barrier: Barrier


class _RowEvents(NamedTuple):
    """What each row shows of the wrapped family's response."""

    events: Floats
    observed: Ranges
    allowed: Ranges
    may_be_zero: NDArray[np.bool_]


class CompositeFamily(ResponseFamily):
    """An excess zero, or else a draw from `base` that is truncated and perhaps censored.

    A hurdle is the same with zero truncated away.
    """

    rough_curvature = True

    def __init__(self, base: ScalarFamily) -> None:
        self._base, self.options, self.name, self.link = base, base.options, base.name, base.link
        self.binary, self.takes_trials, self.discrete = (
            base.binary,
            base.takes_trials,
            base.discrete,
        )
        self.one_mode, self.learnt, options = base.one_mode, base.learnt, base.options
        self.kinked, self.has_survival = base.kinked, base.has_survival
        self.predictors = (
            "mean",
            *[DISPERSION] * options.dispersion,
            *[ZERO] * bool(options.zeros),
        )
        self._free = bool(base.parameters) and not (options.dispersion or options.known_scale)
        self.parameters = base.parameters[0 if self._free else 1 :]
        self._reporter = copy.copy(base)
        self._reporter.parameters = self.parameters
        self._on_response_scale = any(isinstance(p, ResidualScale) for p in base.parameters)
        self.scale_predictor = 1 if options.dispersion and self._on_response_scale else None
        self._nonzero = base.mass_at_zero and (options.nonzero or options.zeros == "hurdle")
        self._censored = "censoring" in options.additions
        self._bounded = not {"lb", "ub"}.isdisjoint(options.additions)

    @property
    def base(self) -> ScalarFamily:
        return self._base

    def having_learnt(self, learnt: Saved) -> Self:
        return type(self)(self.base.having_learnt(learnt))

    def fitted_to(self, summaries: Summaries, total: RowTotal) -> Self:
        return type(self)(self.base.fitted_to(summaries, total))

    def under(self, priors: Sequence[ScalePrior]) -> Self:
        return self if (base := self.base.under(priors)) is self.base else type(self)(base)

    def describe(self) -> str:
        wrappers = {
            "censored": self._censored,
            "truncated": self._bounded or (self.options.nonzero and not self.options.zeros),
            "zero-inflated": self.options.zeros == "zero_inflation",
            "hurdle": self.options.zeros == "hurdle",
        }
        return " ".join([*filter(wrappers.get, wrappers), self.base.describe()])

    # What the rows show

    def _allowed(self, rows: Rows) -> Ranges:
        lower, upper = censoring.allowed_ranges(rows, self.discrete)
        return Ranges(np.maximum(lower, 0) if self._nonzero else lower, upper)

    def _events(self, ranges: Ranges, rows: Rows) -> Floats:
        """An end that lies outside the family's range is no limit."""
        base, (lower, upper) = self.base, ranges
        below = base.lowest - 0.5 * base.mass_at_zero
        highest = rows.trials if self.takes_trials else base.highest
        no_floor, no_ceiling = lower <= below, upper >= highest
        cases = {
            Event.IMPOSSIBLE: (upper <= lower) | (upper <= below) | (lower >= highest),
            Event.CERTAIN: no_floor & no_ceiling,
            Event.NONZERO: no_ceiling & (lower == 0) & base.mass_at_zero,
            Event.ABOVE: no_ceiling,
            Event.BELOW: no_floor,
        }
        return np.select([*cases.values()], [*map(float, cases)], float(Event.BETWEEN))

    def _row_events(self, rows: Rows) -> _RowEvents:
        exact, allowed = censoring.censoring_codes(rows) == censoring.NONE, self._allowed(rows)
        ranges, is_zero = censoring.censored_ranges(rows), rows.y == 0
        ranges = Ranges(*np.floor(ranges)) if self.discrete else ranges
        possible = allowed.hold(rows.y) | ((rows.y == allowed.lower) & (not self.discrete))
        if self.options.zeros and not self.base.mass_at_zero:
            possible &= ~is_zero
        observed = ranges.within(allowed)
        events = np.where(possible, float(Event.EXACT), float(Event.IMPOSSIBLE))
        if self._censored:
            events = np.where(exact, events, self._events(observed, rows))
        may_be_zero = np.where(exact, is_zero, ranges.hold(0)) & bool(self.options.zeros)
        return _RowEvents(events, observed, allowed, may_be_zero)

    def _unused(self, rows: Rows) -> NDArray[np.bool_]:
        """The responses that are rightly at the edge of a continuous family's range."""
        censored = censoring.censoring_codes(rows) != censoring.NONE
        edge = censored & ((rows.y == self.base.lowest) | (rows.y == self.base.highest))
        return (edge | ((rows.y == 0) & bool(self.options.zeros))) & (not self.base.mass_at_zero)

    def _for_base(self, rows: Rows) -> Rows:
        return replace(rows, y=np.where(self._unused(rows), _INSIDE, rows.y))

    def check(self, rows: Rows, response: str) -> None:
        self.base.check(self._for_base(rows), response)
        censoring.check_ends(rows)
        known = self._row_events(rows)
        valid = (known.events != Event.IMPOSSIBLE) | known.may_be_zero | (rows.trials == 0)
        exact = censoring.censoring_codes(rows) == censoring.NONE
        if self.options.nonzero and not self.options.zeros:
            rule = "not be zero in a truncated count (for zeros, use hurdle=)"
            validate.require(response, rows.y, valid | ~exact | (rows.y != 0), rule)
        validate.require(response, rows.y, valid | ~exact, "lie within the bounds of trunc()")
        rule = f"leave room for a {self.name} response on the side where it is censored"
        validate.require(response, rows.y, valid, rule + ", within trunc()" * self._bounded)

    def rising_sides(self, rows: Rows, predictor: int) -> Floats | None:
        known, name = self._row_events(rows), self.predictors[predictor]
        if name == ZERO:
            return np.where(known.may_be_zero, 1.0, -1.0)
        if name == DISPERSION or self.link.bounded:
            return None
        own = self.base.rising_sides(rows, 0)
        own = np.zeros(len(rows)) if own is None else own
        own = np.where(self.discrete & (rows.y == known.allowed.lower + 1), -1, own)
        cases = [known.events == each for each in (Event.EXACT, Event.BETWEEN, Event.BELOW)]
        cases.append(np.isin(known.events, [Event.ABOVE, Event.NONZERO]))
        return np.select(cases, [own, 0, -1, 1], np.nan)

    def separation_cause(self, rows: Rows, predictor: int) -> str:
        if self.options.zeros and not rows.y.any():
            return "every response is zero."
        if self.predictors[predictor] != ZERO:
            return super().separation_cause(rows, predictor)
        if not self._row_events(rows).may_be_zero.any():
            return f"no response is zero. Leave out {self.options.zeros}=."
        return (
            "the predictors pick out rows that have no zeros, or only zeros. Choose that prior "
            f"with care, or simplify {self.options.zeros}=."
        )

    def point_masses(self, rows: Rows) -> NDArray[np.bool_] | None:
        return self.base.point_masses(rows)

    # The likelihood

    def _statistic_names(self) -> list[str]:
        events = {
            "observed": self._censored or (self.options.zeros and self._excludes_zero),
            "allowed": self._bounded or self._nonzero,
        }
        optional = {"may_be_zero": self.options.zeros, "variance": "se" in self.options.additions}
        names = ["n", "y", "extra", *filter(optional.get, optional)]
        return names + [
            f"{e}{end}" for e in filter(events.get, events) for end in ("", " >", " <=")
        ]

    @property
    def _excludes_zero(self) -> bool:
        return self._nonzero or not self.base.mass_at_zero

    @property
    def kernel(self) -> KernelRecipe:
        base = self.base.scaled_to(self.response, self.rows_per_effect)
        parts = CompositeParts(
            base.density(), self.link.location_map, self._statistic_names(), self.predictors,
            self._free, base.kinked, self._barrier(),
        )  # fmt: skip
        cost = base.density_cost * (1 + self._nonzero)
        cost += base.tail_cost * (self._bounded + self._censored / 2)
        cost += _WRAPPER_COST * (len(self.predictors) - 1 + (parts.link is not None))
        return KernelRecipe(CompositeKernel, cost, (parts,))

    def statistics(self, rows: Rows) -> list[Floats]:
        known, own, ones = self._row_events(rows), self._for_base(rows), np.ones(len(rows))
        extra = self.base.density_extra(own)
        limits = self._events(known.allowed, rows)
        found = {
            "n": ones,
            "y": self.base.on_density_scale(own.y),
            "extra": ones if extra is None else extra,
            "may_be_zero": 1.0 * known.may_be_zero,
            "variance": np.square(rows.additions.get("se", ones)),
            "observed": known.events,
            "allowed": np.where(known.events == Event.IMPOSSIBLE, float(Event.CERTAIN), limits),
        }
        with np.errstate(all="ignore"):  # an end that is no limit is never read
            for name, ranges in {"observed": known.observed, "allowed": known.allowed}.items():
                for mark, end in zip((" >", " <="), ranges, strict=True):
                    scaled = self.base.on_density_scale(end)
                    found[name + mark] = np.where(np.isfinite(scaled), scaled, 0)
        return [found[name] for name in self._statistic_names()]

    def _barrier(self) -> Barrier:
        """A barrier is about as wide as an effect is uncertain, and rows share its weight."""
        share = max(self.rows_per_effect, 1) ** -0.5
        width = 2 * share * self.link.unit(self.response)
        return Barrier(*self.link.walls, width, share * self.link.bounded)

    def row_order(self, statistics: Floats) -> Ints:
        """Rows of one kind come together, and then those with like responses."""
        by_name = dict(zip(self._statistic_names(), statistics, strict=True))
        return np.lexsort(
            [by_name[k] for k in ("y", "allowed", "observed", "may_be_zero") if k in by_name]
        )

    def constant(self, rows: Rows) -> Floats:
        exact = self._row_events(rows).events == Event.EXACT
        return np.where(exact, self.base.density_constant(self._for_base(rows)), 0)

    # Variables and scales

    def variables(self) -> dict[str, Variable]:
        return self._reporter.variables() if self.parameters else {}

    def record(self, points: FamilyPoints) -> Values:
        return self._reporter.record(points)

    def locate(self, values: Values) -> FamilyPoints:
        return self._reporter.locate(values)

    def log_jacobian(self, coordinates: Floats) -> Floats:
        return self._reporter.log_jacobian(coordinates)

    def describe_priors(self, priors: list[ScalePrior]) -> dict[str, str]:
        return self._reporter.describe_priors(priors)

    def summary(self, rows: Rows) -> Summary:
        codes, end = censoring.censoring_codes(rows), rows.additions.get("upper", rows.y)
        closed = (codes == censoring.INTERVAL) & (end < math.inf)
        with np.errstate(all="ignore"):
            widths = self.base.on_density_scale(end) - self.base.on_density_scale(rows.y)
        variances = np.where(closed & np.isfinite(widths), widths**2 / 12, 0)
        variances += np.square(rows.additions.get("se", 0))
        middles = replace(rows, y=np.where(closed, (rows.y + end) / 2, rows.y))
        used = ~self._unused(middles)
        weights = rows.weights * (used if used.any() else _NO_WEIGHT)
        return self.base.summary(replace(self._for_base(middles), weights=weights)) | {
            "measured": weights @ (closed | (codes == censoring.NONE)),
            "unrecorded_variance": weights @ variances,
            "all": weights.sum(),
        }

    def response_scale(self, summaries: Summaries) -> ResponseScale:
        """The recorded responses can spread far less than the noise does, or not at all."""
        scale = self.base.response_scale(summaries)
        if not (self._on_response_scale and self.options.additions):
            return scale
        raw, total = scale.without_link, summaries["all"].sum()
        sd = math.hypot(raw.scale, math.sqrt(summaries["unrecorded_variance"].sum() / total))
        sd *= math.sqrt((total + 1) / (summaries["measured"].sum() + 1))
        raw = replace(raw, scale=sd * (_TRUNCATION_WIDENING if self._bounded else 1))
        return raw if scale.raw is None else replace(scale, raw=raw)

    def predictor_scale(self, predictor: int, response: ResponseScale) -> ResponseScale:
        if self.predictors[predictor] == DISPERSION:
            level = self.base.parameters[0].start(response)
            return ResponseScale(level, 1.0, weakly_identified=self.discrete)
        mixed = self.options.zeros == "zero_inflation" and self.base.mass_at_zero
        return replace(UNITLESS, weakly_identified=mixed) if predictor else response

    def units(self, coordinates: Floats) -> Floats:
        units = super().units(coordinates)
        if self.link.location_map is not None:
            units[0] = self.link.unit(self.response)
        elif self._on_response_scale and (not self._free or "se" in self.options.additions):
            units[0] = self.response.scale
        units[1 : 1 + self.options.dispersion] = _DISPERSION_UNIT
        return units

    # Prediction

    def needs(self, kind: str) -> set[str]:
        truncated = kind in ("mean", "response") and (self._bounded or self._nonzero)
        more = {"trials", *{"se"}.intersection(self.options.additions)} if truncated else set()
        return super().needs(kind) | more

    def second_predictor(self, name: str, eta: Floats, parameters: Parameters) -> Floats:
        own = eta[self.predictors.index(name)]
        with np.errstate(over="ignore"):
            if name == ZERO:
                return LOGIT.inverse(own)
            return next(iter(self.base.dispersion_from(own, parameters).values()))

    def parameters_by_row(self, eta: Floats, parameters: Parameters, rows: Rows) -> Parameters:
        own: dict[str, Floats] = {}
        if self.options.dispersion:
            own[next(iter(self.base.variables()))] = self.second_predictor(
                DISPERSION, eta, parameters
            )
        if "se" in rows.additions:
            known = self.options.known_scale
            unknown = 0 if known else ChainMap(own, parameters)["sd_residual"]  # type: ignore[arg-type]
            own["sd_residual"] = np.hypot(rows.additions["se"][None], unknown)
        return ChainMap(own, parameters)  # type: ignore[arg-type]

    def mean(self, eta: Floats, parameters: Parameters, rows: Rows) -> Floats:
        own = self.parameters_by_row(eta, parameters, rows)
        if self._bounded or self._nonzero:
            mean = truncation.truncated_mean(self.base, eta[:1], own, rows, self._allowed(rows))
        else:
            mean = self.base.mean(eta, own, rows)
        return mean * self.second_predictor(ZERO, -eta, own) if self.options.zeros else mean

    @property
    def mean_form(self) -> str | None:
        return None if self._bounded or self._nonzero else self.base.mean_form

    def variance(self, eta: Floats, parameters: Parameters, rows: Rows) -> Floats:
        own = self.parameters_by_row(eta, parameters, rows)
        if self._bounded or self._nonzero:
            within = self.base, eta[:1], own, rows, self._allowed(rows)
            variance, mean = (
                truncation.truncated_variance(*within),
                truncation.truncated_mean(*within),
            )
        else:
            variance, mean = self.base.variance(eta, own, rows), self.base.mean(eta, own, rows)
        if not self.options.zeros:
            return variance
        zero, other = (self.second_predictor(ZERO, sign * eta, own) for sign in (1, -1))
        return other * (variance + zero * np.square(mean))

    def link_variance(self, eta: Floats, parameters: Parameters, rows: Rows) -> Floats:
        return self.base.link_variance(eta, self.parameters_by_row(eta, parameters, rows), rows)

    def survival(self, eta: Floats, parameters: Parameters, time: float) -> Floats:
        own = dict(self.base.dispersion_from(eta[1], parameters)) if self.options.dispersion else {}
        chance = self.base.survival(eta, own or parameters, time)
        return (
            chance * self.second_predictor(ZERO, -eta, parameters) if self.options.zeros else chance
        )

    def hazard_power(self, values: Values) -> Floats | float | None:
        return None if self.predictors[1:] else self.base.hazard_power(values)

    def simulate(
        self, eta: Floats, parameters: Parameters, rows: Rows, rng: np.random.Generator
    ) -> Floats:
        """It is NaN where a bounded link gives no valid mean."""
        own, first, valid = (
            self.parameters_by_row(eta, parameters, rows),
            eta[:1],
            np.ones((), bool),
        )
        if self.link.bounded:
            valid = self.link.admits(eta[0])
            first = np.where(valid, first, self.link.admitted)
        drawn = self.base.simulate(first, own, rows, rng)
        if self._bounded or self._nonzero:
            truncation.draw_within(self.base, first, own, rows, self._allowed(rows), drawn, rng)
        if self.options.zeros:
            drawn[rng.random(drawn.shape) < self.second_predictor(ZERO, eta, own)] = 0
        return np.where(valid, drawn, np.nan)
