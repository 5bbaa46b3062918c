"""Finds priors that the data contradict.

A posterior can hide a conflict: if an intercept is held near zero, the groups' effects take its
place. So a prior that may matter is compared with a second approximation, under default priors.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from psomh._typing import Floats, Ints
from psomh.latent.layout import Layout
from psomh.latent.quadratic import Quadratic
from psomh.log_form import LogForm
from psomh.models.glmm.terms.fixed_term import FixedTerm
from psomh.models.glmm.terms.shrunk_term import ShrunkTerm
from psomh.priors import ScalePrior
from psomh.runtime.forks import cached_property

_CONFLICT = 4.0
"""Standard deviations between a prior and the data. Chance gives more once in 16,000."""
_SCALE_CONFLICT = 5.0
"""The same for the log of a scale, whose likelihood has heavier tails than a normal's."""
_SUSPECT = 1.5
"""Effects that absorb a conflict hold it to the root of the number of groups, which may be 3."""
_HARMLESS = 0.5
"""A default prior is not reported if it moves an estimate by less than this many of its sds."""
_UNMOVED = 1e-12
"""The squared shift, in prior sds, that rounding gives a coefficient with no data."""
_GRID = np.linspace(-_SCALE_CONFLICT, _SCALE_CONFLICT, 41)


class Conflict(NamedTuple):
    name: str
    prior: str
    estimate: float

    def __str__(self) -> str:
        return f"{self.name} has {self.prior} but the data say about {self.estimate:.3g}"


@dataclass(frozen=True)
class Estimates:
    """The coefficients and the logs of the scales, by a model's quadratic approximation."""

    layout: Layout
    quadratic: Quadratic
    fixed: FixedTerm

    def of_predictor(self, predictor: int) -> "Estimates":
        """With those of that predictor's coefficients that have normal priors."""
        return replace(self, fixed=self._placed(predictor)[0].normal_part)

    def _placed(self, predictor: int) -> tuple[FixedTerm | ShrunkTerm, slice]:
        return next(
            (each.term, each.x)
            for each in self.layout.dense
            if isinstance(each.term, FixedTerm | ShrunkTerm) and each.term.predictor == predictor
        )

    def coefficients(self, centred: bool) -> Floats:
        """Perhaps with the intercept at the means of the predictors."""
        return self._values(self.quadratic.point[None, self._own], centred)[0]

    def covariance(self, centred: bool, whitener: Floats) -> Floats:
        """Of `whitener` times the `coefficients`."""
        origin, *ends = self._values(np.eye(self.fixed.size + 1, self.fixed.size, k=-1), centred)
        return self._spread(self._own, (ends - origin) @ whitener.T)

    def whole_covariance(self) -> Floats:
        """Of all the predictor's coefficients, shrunk ones included, with the intercept centred."""
        term, own = self._placed(self.fixed.predictor)
        values = term.coefficients(np.eye(term.size + 1, term.size, k=-1))
        moments = (term.fixed if isinstance(term, ShrunkTerm) else term).moments
        return self._spread(own, (values[1:] - values[0]) @ moments.centring.T)

    def _spread(self, own: slice, slopes: Floats) -> Floats:
        drifts = self.quadratic.drifts(own)
        return slopes.T @ (self.quadratic.covariance(own) + drifts @ drifts.T) @ slopes

    @property
    def _own(self) -> slice:
        first = self._placed(self.fixed.predictor)[1].start
        return slice(first, first + self.fixed.size)

    def _values(self, x: Floats, centred: bool) -> Floats:
        values = self.fixed.coefficients(x)
        return values @ self.fixed.moments.centring.T if centred else values

    def log_scales(self, variable: str) -> tuple[Floats, Floats]:
        """The logs of a positive variable's elements, and their sds."""
        values = self._along_theta[variable]
        logs = np.log(values.reshape(len(values), -1))
        return logs[0], np.linalg.norm(logs[1:] - logs[0], axis=0)

    @cached_property
    def _along_theta(self) -> dict[str, Floats]:
        points = np.tile(self.quadratic.point, (len(self.quadratic.theta) + 1, 1))
        points[1:, self.layout.latent :] += self.quadratic.root.T
        return self.layout.record(points, None)


def coefficient_conflicts(
    own: Estimates, by_default: Callable[[], Estimates] | None
) -> Iterator[Conflict]:
    """Singly, or else together. `by_default` is None if `own` has the default priors."""
    prior, size = own.fixed.prior, own.fixed.size
    if not size:
        return
    centred, whitener = prior.centred is not None, prior.whitener
    values = own.coefficients(centred)
    if by_default is None:
        at_fault: Ints = np.flatnonzero(np.abs(values - prior.means) > _CONFLICT * prior.sds)
    else:
        # The shift from prior to posterior has the prior's variance less the posterior's.
        squares = np.square(whitener @ (values - prior.means))
        expected = 1 - own.covariance(centred, whitener).diagonal()
        if (squares <= _SUSPECT**2 * expected + _UNMOVED).all():
            return
        values = by_default().coefficients(centred)
        spread = np.eye(size) + by_default().covariance(centred, whitener)
        at_fault = _outlying(whitener @ (values - prior.means), spread)
    if not len(at_fault):
        return
    # Many rare events put an intercept far out in its default prior, and overwhelm that prior.
    reference = own if by_default is None else by_default()
    errors = np.sqrt(reference.covariance(centred, np.eye(size)).diagonal())
    harmless = np.abs(values - prior.means) * errors < _HARMLESS * prior.sds**2
    names = own.fixed.x_names()
    for j in map(int, at_fault):
        if harmless[j] and prior.marginals[j] == reference.fixed.prior.marginals[j]:
            continue
        yield Conflict(names[j], own.fixed.stated_prior(j), values[j])


def _outlying(shifts: Floats, covariance: Floats) -> Ints:
    """Those too far from zero alone, or else the main parts of too large a chi-square."""
    if len(alone := np.flatnonzero(np.square(shifts) > _CONFLICT**2 * covariance.diagonal())):
        return alone
    parts, df = shifts * np.linalg.solve(covariance, shifts), len(shifts)
    # Wilson and Hilferty's cube root makes a chi-square nearly normal.
    if np.cbrt(parts.sum() / df) < 1 - 2 / (9 * df) + _CONFLICT * np.sqrt(2 / (9 * df)):
        return alone
    return np.flatnonzero(parts >= parts.mean())


def scale_conflicts(
    own: Estimates, by_default: Callable[[], Estimates], variable: str, names: list[str],
    priors: list[ScalePrior],
) -> Iterator[Conflict]:  # fmt: skip
    """The same for the elements of a positive variable, where the prior also moves the answer."""
    logs, errors = own.log_scales(variable)
    for j, (name, prior) in enumerate(zip(names, priors, strict=True)):
        if prior.is_fixed:  # it is the user's premise, and no estimate
            continue
        if _deviance(prior.form, logs[j] + errors[j] * _GRID).max() < _SCALE_CONFLICT**2:
            continue
        value, error = (each[j] for each in by_default().log_scales(variable))
        least = (_deviance(prior.form, value + error * _GRID) + _GRID**2).min()
        if least > _SCALE_CONFLICT**2 and abs(value - logs[j]) > error:
            stated = f"{prior.prior}{' on its square' * prior.squared}"
            yield Conflict(name, stated, float(np.exp(value)))


def _deviance(form: LogForm, logs: Floats) -> Floats:
    """Twice the fall in the log prior from its peak: for a normal, the squared z score."""
    return 2 * (form.log_density(np.array(form.peak)) - form.log_density(logs))
