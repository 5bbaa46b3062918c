"""Fits the quadratic at every mode that can be found, and weighs them on the exact posterior."""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import combinations

import numpy as np

from psomh._typing import Floats
from psomh.latent.level_profiles import log_excess_mass
from psomh.latent.observations import RowSums
from psomh.latent.quadratic import WELL_MEASURED, Quadratic, alternate
from psomh.latent.robust_start import robust_start
from psomh.latent.theta_search import other_theta_modes, scorer
from psomh.runtime.errors import ModeError

_NEGLIGIBLE_LOG_MASS = 12.0
"""A mode with less than e^-12 of the best one's mass would not be drawn once in a usual run."""
_DEEP_VALLEY = 4.0
"""A dip in log density that the tails of a proposal at one mode do not bridge."""
_UNDERRATED = 1.5
"""A quadratic that gives another mode this much less log mass than it has would starve it."""
_MOST_REFITS = 3
"""Each candidate for another mode of theta costs a whole fit."""
_ERROR_PER_EFFECT = 0.2
"""About the most by which a quadratic that was made elsewhere misjudges one effect's log mass."""
_WIDE_LOG_SD, _FAR = 2.0, 3.5
"""Far starts: the sds this much above their usual start, or else this far from their mode."""
_UNLIKE, _SWAP_MARGIN = 2.0, 100.0
"""Two log sds are swapped if they differ by the first. The swap only comes near a mode, so it may
lose the second in log density."""
_SAME_SIDE = 1.0
"""A search that comes this near a known mode in every logarithm is on its way there."""
_TALL_PASS = 2e5
"""Nanoseconds. With more rows than that, well measured effects get no far starts."""
_FACTOR_PROBES, _FACTOR_ERROR = 4, 0.01
"""Draws that test the factor, and an error in log density that moves an sd by about a hundredth."""


def fit_quadratic(data: RowSums) -> Quadratic:
    """The fit with the most mass, holding the others. Deterministic, so a model fits it once."""
    pinned_noise = data.layout.family.quadratic and not data.layout.family.parameters
    try:
        with np.errstate(all="ignore"):
            fit = _best_mode(data)
            if pinned_noise and data.pattern.exact and not _factor_error(data, fit) < _FACTOR_ERROR:
                raise np.linalg.LinAlgError
            return fit
    except np.linalg.LinAlgError:
        if pinned_noise:
            raise ModeError(
                "the Fixed residual sd is so small beside the other scales that the posterior is "
                "lost to rounding. For a negligible residual, use 1e-4 of the response's sd."
            ) from None
        if "dispersion" in data.layout.family.predictors:
            raise ModeError(
                "the modelled dispersion collapses, because the mean fits some rows exactly. Look "
                "for a group whose responses are all equal. Leave it out, or simplify dispersion=."
            ) from None
        raise ModeError(
            "the precision of the coefficients and effects is singular to rounding: the data fix "
            "some combination of them 1e8 times more closely than another, or overflow. Check "
            "the offset and the size of the counts, or use narrower priors."
        ) from None


def _factor_error(data: RowSums, fit: Quadratic) -> float:
    """The most by which the factor misjudges the log density of a few of its own draws.

    The rows' curvature can swamp the prior's in the factor, and still leave it positive definite.
    Products with the two parts, taken one at a time, do not suffer from that.
    """
    latent, errors = data.layout.latent, []
    normals = np.random.default_rng(0).standard_normal((_FACTOR_PROBES, latent))
    for z, x in zip(normals, fit.conditional.deviations(fit.theta, normals), strict=True):
        of_rows = x @ data.curvature_product(fit.point, fit.expansion, x)
        of_prior = -x @ data.layout.prior.gradient(np.concatenate([x, fit.theta]))[1][:latent]
        errors.append(abs(of_rows + of_prior - z @ z) / 2)
    return float(np.max(errors))


def _best_mode(data: RowSums) -> Quadratic:
    family, latent = data.layout.family, data.layout.latent
    fits = [alternate(data, data.layout.start())]

    def differ_in_x(first: Quadratic, second: Quadratic) -> bool:
        step = (second.point - first.point)[:latent]
        return not family.one_mode and data.reach(first.point, step) > 1

    def keep(new: Quadratic) -> None:
        if all(fit.mode.distance(new.theta) >= 1 or differ_in_x(fit, new) for fit in fits):
            fits[:] = sorted(
                (_weighed(data, fit) for fit in (*fits, new)), key=lambda f: -f.log_mass
            )

    def known(theta: Floats) -> bool:
        return any(np.abs(theta - fit.theta)[_scales(data)].max() < _SAME_SIDE for fit in fits)

    if not family.one_mode:
        with suppress(np.linalg.LinAlgError):
            keep(alternate(data, robust_start(data, fits[0].point)))
    for start in _starts_on_ridges(data, fits[0]):
        with suppress(np.linalg.LinAlgError, ModeError):
            keep(alternate(data, start))
    for start in _far_starts(data, fits[0]):
        with suppress(np.linalg.LinAlgError, ModeError):
            if not known(start[latent:]) and (new := alternate(data, start, known)).settled:
                keep(new)
    for start in [start for fit in fits for start in _swapped_starts(data, fit, fit.theta)]:
        with suppress(np.linalg.LinAlgError, ModeError):
            if not known(start[latent:]):
                keep(alternate(data, start))
    best, *others = fits
    others = [fit for fit in others if fit.log_mass > best.log_mass - _NEGLIGIBLE_LOG_MASS]
    elsewhere = tuple(fit for fit in others if differ_in_x(best, fit))
    separated = tuple(fit for fit in others if not differ_in_x(best, fit) and _separated(best, fit))
    return replace(best, theta_modes=separated, other_fits=elsewhere)


def _weighed(data: RowSums, fit: Quadratic) -> Quadratic:
    if fit.log_excess or data.layout.family.quadratic or data.in_memory() is None:
        return fit
    return replace(fit, log_excess=log_excess_mass(fit, data.layout))


def _scales(data: RowSums) -> list[int]:
    """The logs of the terms' sds and of the family's noise, counted within theta."""
    layout = data.layout
    return layout.log_sds + [layout.parameters.start - layout.latent][: len(layout.family.noise)]


def _trusted_scales(data: RowSums) -> list[int]:
    """Far from its anchor, only a quadratic family's marginal is right in the family's noise."""
    return _scales(data) if data.layout.family.quadratic else data.layout.log_sds


def _hopeful_starts(
    fit: Quadratic, thetas: list[Floats], drops: Floats, margin: float
) -> list[Floats]:
    """The fit's x with each of the few `thetas` that lose least, if that is under `margin`."""
    x = fit.point[: fit.conditional.latent]
    best = np.argsort(drops)[:_MOST_REFITS]
    return [np.concatenate([x, thetas[j]]) for j in best if drops[j] < margin]


def _starts_on_ridges(data: RowSums, fit: Quadratic) -> list[Floats]:
    """theta can have several modes: a term may take over from a predictor or a tight prior."""
    layout, exact = data.layout, data.layout.family.quadratic
    if not (axes := _trusted_scales(data)):
        return []
    score = scorer(fit.marginal)
    thetas = other_theta_modes(fit.marginal, fit.mode, axes)
    drops = score(fit.theta[None]) - score(np.array(thetas))
    margin = 3 * _NEGLIGIBLE_LOG_MASS + (0 if exact else _ERROR_PER_EFFECT * layout.latent)
    starts = _hopeful_starts(fit, thetas, drops, margin)
    if not data.pattern.exact:  # only the largest term's ridge is right, so the others borrow it
        starts += [start for theta in thetas for start in _swapped_starts(data, fit, theta)]
    return starts


def _far_starts(data: RowSums, fit: Quadratic) -> Iterator[Floats]:
    """Starts where the terms or the noise explain far more, or far less, than at this mode.

    A quadratic that was made here need not show a mode there at all.
    """
    layout = data.layout
    measured = fit.curvature_per_effect(layout) > WELL_MEASURED
    if layout.family.quadratic or (measured and data.cost > _TALL_PASS):
        return
    sds, usual = layout.latent + np.array(layout.log_sds, np.intp), layout.start()
    wide, narrow, noisy, quiet = np.tile(fit.point, (4, 1))
    wide[sds] = np.maximum(usual[sds] + _WIDE_LOG_SD, wide[sds])
    narrow[sds] -= _FAR
    for noise in layout.family.noise:
        at, more = layout.parameters.start, math.copysign(_FAR, noise.noise_power)
        wide[at], quiet[at] = wide[at] - more / 2, quiet[at] - more
        narrow[at], noisy[at] = narrow[at] + more / 2, noisy[at] + more
    if len(sds):
        yield from (wide, narrow)
    if layout.family.noise:
        yield from (noisy, quiet)


def _swapped_starts(data: RowSums, fit: Quadratic, theta: Floats) -> list[Floats]:
    """Starts where two standard deviations of unlike sizes in `theta` have changed places.

    One term may do another's work, or the residual's. No ridge leads there if both must move.
    """
    layout = data.layout
    usual = layout.start()[layout.latent :]
    sizes, thetas, absorbing = theta - usual, [], []
    for pair in map(list, combinations(_trusted_scales(data), 2)):
        if np.ptp(sizes[pair]) > _UNLIKE:
            thetas.append(theta.copy())
            thetas[-1][pair] = usual[pair] + sizes[pair[::-1]]
            # Such a term stands in for a coefficient, which an inexact factor may not show.
            absorbing.append(sizes[pair].max() > _WIDE_LOG_SD and not data.pattern.exact)
    if not thetas:
        return []
    score = scorer(fit.marginal)
    drops = np.where(absorbing, 0, score(fit.theta[None]) - score(np.array(thetas)))
    return _hopeful_starts(fit, thetas, drops, _SWAP_MARGIN)


def _separated(best: Quadratic, other: Quadratic) -> bool:
    """Whether a proposal that is fitted to `best` alone would seldom reach `other`."""
    heights = scorer(best.marginal)(np.linspace(best.theta, other.theta, 9))
    widening = np.log(other.root.diagonal() / best.root.diagonal()).sum()
    underrating = (other.log_mass - best.log_mass) - (heights[-1] - heights[0] + widening)
    valley = min(heights[0], heights[-1]) - heights.min()
    return bool(valley > _DEEP_VALLEY or underrating > _UNDERRATED)
