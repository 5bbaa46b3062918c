"""Finds priors that the data contradict.

A posterior can hide a conflict: if an intercept is held near zero, the groups' effects take its
place. So a prior that may matter is compared with a second approximation, under default priors.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from psomh._typing import Floats
from psomh.latent.layout import Layout
from psomh.latent.quadratic import Quadratic
from psomh.latent.term import TermPoints
from psomh.models.glmm.terms.fixed_term import FixedTerm
from psomh.priors import LogForm, ScalePrior

_CONFLICT = 4.0
"""Standard deviations between a prior and the data. Chance gives more once in 16,000."""
_SCALE_CONFLICT = 5.0
"""The same for the log of a scale, whose likelihood has heavier tails than a normal's."""
_SUSPECT = 1.5
"""Effects that absorb a conflict hold it to the root of the number of groups, which may be 3."""
_GRID = np.linspace(-_SCALE_CONFLICT, _SCALE_CONFLICT, 41)


@dataclass(frozen=True)
class Estimates:
    """The coefficients and the logs of the scales, by a model's quadratic approximation."""

    layout: Layout
    quadratic: Quadratic
    fixed: FixedTerm

    def coefficients(self, centred: bool, spread: bool = True) -> tuple[Floats, Floats]:
        """Their values and sds, perhaps with the intercept at the means of the predictors."""
        own = next(each.x for each in self.layout.placed if each.term is self.fixed)
        x = self.quadratic.point[None, own]
        if spread:
            x = np.vstack([x, x + self.quadratic.effect_deviations()[:, own]])
        values = self.fixed.record(TermPoints(x, x[:, :0]), None)[self.fixed.variable]
        return _first_and_spread(values @ self.fixed.moments.centring.T if centred else values)

    def log_scales(self, variable: str) -> tuple[Floats, Floats]:
        """The logs of a positive variable's elements, and their sds."""
        values = self._along_theta[variable]
        return _first_and_spread(np.log(values.reshape(len(values), -1)))

    @cached_property
    def _along_theta(self) -> dict[str, Floats]:
        points = np.tile(self.quadratic.point, (len(self.quadratic.theta) + 1, 1))
        points[1:, self.layout.latent :] += self.quadratic.root.T
        return self.layout.record(points, None)


def _first_and_spread(values: Floats) -> tuple[Floats, Floats]:
    return values[0], np.linalg.norm(values[1:] - values[0], axis=0)


def coefficient_conflicts(
    own: Estimates, by_default: Callable[[], Estimates] | None
) -> Iterator[tuple[str, str, float]]:
    """The name, the prior and the data's value. `by_default` is None if `own` has the defaults."""
    prior = own.fixed.prior
    centred, means, sds = prior.centred is not None, prior.means, prior.sds
    values, errors = own.coefficients(centred, spread=by_default is not None)
    if by_default is not None:
        # Prior less posterior variance is that of the shift. Doubling allows for rough errors.
        if (np.square(values - means) <= _SUSPECT**2 * (sds**2 - 2 * errors**2)).all():
            return
        values, errors = by_default().coefficients(centred)
    names = own.fixed.x_names()
    for j in np.flatnonzero(np.abs(values - means) > _CONFLICT * np.hypot(sds, errors)):
        yield names[j], own.fixed.stated_prior(int(j)), values[j]


def scale_conflicts(
    own: Estimates, by_default: Callable[[], Estimates], variable: str, names: list[str],
    priors: list[ScalePrior],
) -> Iterator[tuple[str, str, float]]:  # fmt: skip
    """The same for the elements of a positive variable, where the prior also moves the answer."""
    logs, errors = own.log_scales(variable)
    for j, (name, prior) in enumerate(zip(names, priors, strict=True)):
        if _deviance(prior.form, logs[j] + errors[j] * _GRID).max() < _SCALE_CONFLICT**2:
            continue
        value, error = (each[j] for each in by_default().log_scales(variable))
        least = (_deviance(prior.form, value + error * _GRID) + _GRID**2).min()
        if least > _SCALE_CONFLICT**2 and abs(value - logs[j]) > error:
            yield name, f"{prior.prior}{' on its square' * prior.squared}", float(np.exp(value))


def _deviance(form: LogForm, logs: Floats) -> Floats:
    """Twice the fall in the log prior from its peak: for a normal, the squared z score."""
    return 2 * (form.log_density(np.array(form.peak)) - form.log_density(logs))
