"""The posterior of a model with one random intercept, by quadrature. psomh is not imported.

Its parameters are a level (the linear predictor at the mean of x), the log sd of the groups, and at
most one more: a slope, or the log of the family's shape or residual sd.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.polynomial.hermite_e import hermegauss
from scipy import special
from scipy.interpolate import CubicSpline

LogDensity = Callable[[np.ndarray], np.ndarray]

_SMALL_SD = 0.03
"""Below this, a group is summed by Gauss-Hermite nodes. Above it, on a grid that is finer still."""
_TOTALS = 5 * np.sinh(np.arange(-4.6, 4.6, 0.005))
"""A group's level plus its effect, about the data's own level: 0.025 apart there, out to 250."""
_AGREEMENT = 0.03
"""In posterior sds. If every second node agrees this well, the whole grid is far closer."""


def _binomial(log_cdf, log_sf):
    def density(y, n, eta, _):
        return y * log_cdf(eta) + (n - y) * log_sf(eta)

    return density


def _negative_binomial(y, _, eta, shape):
    odds = eta - np.log(shape)
    size = -special.betaln(y + 1, shape) - np.log(y + shape)
    return size + y * odds - (y + shape) * np.logaddexp(0, odds)


def _gamma(y, _, eta, shape):
    return shape * (np.log(shape * y) - eta - y * np.exp(-eta)) - special.gammaln(shape)


def _beta(y, _, eta, shape):
    a, b = shape * special.expit(eta), shape * special.expit(-eta)
    return a * np.log(y) + b * np.log1p(-y) - special.betaln(a, b)


ROW_DENSITIES = {
    "logit": _binomial(special.log_expit, lambda eta: special.log_expit(-eta)),
    "probit": _binomial(special.log_ndtr, lambda eta: special.log_ndtr(-eta)),
    "cloglog": _binomial(lambda eta: np.log(-np.expm1(-np.exp(eta))), lambda eta: -np.exp(eta)),
    "poisson": lambda y, _, eta, __: y * eta - np.exp(eta),
    "negative_binomial": _negative_binomial,
    "gamma": _gamma,
    "beta": _beta,
}
"""Up to terms in the data alone."""


@dataclass
class Problem:
    """Rows, and log priors on the scales on which the parameters are judged."""

    likelihood: str
    """A key of `ROW_DENSITIES`, or "gaussian"."""
    y: np.ndarray
    trials: np.ndarray
    offset: np.ndarray
    x: np.ndarray
    """Centred; all zeros if there is no slope."""
    group: np.ndarray
    level: float
    """Near the data's own level, and so the middle of the first grid."""
    priors: dict[str, LogDensity]
    """For "level", and for those that the model has of "log sd", "slope" and "log shape"."""


def _distinct_groups(problem: Problem):
    """The distinct rows; how often each occurs in each distinct group; and those groups' counts."""
    table = np.c_[problem.y, problem.trials, problem.offset, problem.x]
    rows, row = np.unique(table, axis=0, return_inverse=True)
    tally = np.zeros((problem.group.max() + 1, len(rows)))
    np.add.at(tally, (problem.group, row), 1)
    return rows.T[:, :, None], *np.unique(tally, axis=0, return_counts=True)


def _log_likelihood(problem: Problem, levels, sds, thirds) -> np.ndarray:
    """Shaped (level, sd, third)."""
    (y, trials, offset, x), tally, counts = _distinct_groups(problem)
    result = np.empty((len(levels), len(sds), len(thirds)))
    if problem.likelihood == "gaussian":
        sizes, noise = tally.sum(axis=1), np.exp(2 * thirds)
        means = tally @ y[:, 0] / sizes
        within = (tally * (y.T - means[:, None]) ** 2).sum(axis=1)
        result[:] = -0.5 * (counts @ within / noise + counts @ (sizes - 1) * np.log(noise))
        for count, size, mean in zip(counts, sizes, means, strict=True):
            variance = sds[:, None] ** 2 + noise / size
            result -= (
                0.5 * count * ((mean - levels[:, None, None]) ** 2 / variance + np.log(variance))
            )
        return result
    small, totals, (nodes, masses) = sds < _SMALL_SD, problem.level + _TOTALS, hermegauss(5)
    near = levels[:, None, None] + sds[small, None] * nodes
    kernel = -0.5 * ((totals - levels[:, None, None]) / sds[~small, None]) ** 2
    kernel = np.exp(np.maximum(kernel - kernel.max(axis=2, keepdims=True), -300)) * np.gradient(
        totals
    )
    below, above = (
        special.ndtr(sign * (end - levels[:, None]) / sds[~small])
        for sign, end in [(1, totals[0]), (-1, totals[-1])]
    )
    kernel *= ((1 - below - above) / kernel.sum(axis=2))[..., None]
    kernel[..., 0] += below  # the likelihood is flat, or nothing, beyond the grid's ends
    kernel[..., -1] += above
    kernel = kernel.reshape(-1, len(totals))
    for k, third in enumerate(thirds):
        eta = offset + third * x + np.concatenate([totals, near.ravel()])
        rows = ROW_DENSITIES[problem.likelihood](y, trials, eta, np.exp(min(third, 300)))
        logs = tally @ np.fmax(rows, -1e30)
        tops = logs.max(axis=1)
        far, close = np.split(np.exp(np.maximum(logs - tops[:, None], -300)), [len(totals)], axis=1)
        close = close.reshape(len(counts), -1, len(nodes)) @ (masses / masses.sum())
        result[:, small, k] = (counts @ np.log(close)).reshape(len(levels), -1)
        result[:, ~small, k] = (counts @ np.log(far @ kernel.T)).reshape(len(levels), -1)
        result[:, :, k] += counts @ tops
    return result


def _quantiles(grid, masses, levels):
    return np.interp(levels, (np.cumsum(masses) - masses / 2) / masses.sum(), grid)


def _moments(grid, masses):
    mean = masses @ grid / masses.sum()
    return np.array([mean, np.sqrt(masses @ (grid - mean) ** 2 / masses.sum())])


def marginals(problem: Problem) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """For each parameter, a fine grid and the posterior's masses on it.

    Each grid is even in the inverse sinh of the distance from its middle. It is moved onto the
    posterior, and then made finer until its odd and even nodes agree.
    """
    names = ["level", "log sd", "slope" if "slope" in problem.priors else "log shape"]
    used = [axis for axis, name in enumerate(names) if name in problem.priors]
    middles, scales, sizes = (
        np.array([problem.level, -1.0, 0.0]),
        np.array([0.3, 1.0, 0.7]),
        [25, 25, 13],
    )
    reaches = np.array([60.0, 22.0, 22.0])
    for attempt in range(8):
        even = [
            np.linspace(-1, 1, n) * np.arcsinh(r / s)
            for n, r, s in zip(sizes, reaches, scales, strict=True)
        ]
        grids = [m + s * np.sinh(u) for m, s, u in zip(middles, scales, even, strict=True)]
        grids = [grid if axis in used else np.array([-30.0]) for axis, grid in enumerate(grids)]
        with np.errstate(all="ignore"):
            logs = _log_likelihood(problem, grids[0], np.exp(grids[1]), grids[2])
            for axis in used:
                own = problem.priors[names[axis]](grids[axis]) + np.log(np.cosh(even[axis]))
                logs += np.expand_dims(own, [other for other in range(3) if other != axis])
        joint, settled = np.exp(np.fmax(logs - np.nanmax(logs), -600)), attempt > 0
        masses = {axis: joint.sum(axis=tuple({0, 1, 2} - {axis})) for axis in used}
        for axis in used:
            half = np.take(joint, range(0, sizes[axis], 2), axis)
            for other in used:
                whole = _moments(grids[other], masses[other])
                nodes = grids[other][:: 1 + (other == axis)]
                gap = np.abs(
                    _moments(nodes, half.sum(axis=tuple({0, 1, 2} - {other}))) - whole
                ).max()
                if not gap < _AGREEMENT * whole[1]:
                    sizes[axis], settled = int(sizes[axis] * 1.5) | 1, False
                    break
        if settled:
            return {names[a]: _refined(even[a], masses[a], middles[a], scales[a]) for a in used}
        for axis in used:
            low, middles[axis], high = _quantiles(grids[axis], masses[axis], [0.25, 0.5, 0.75])
            scales[axis], held = 0.6 * (high - low), np.flatnonzero(masses[axis] > 1e-12)
            ends = grids[axis][np.clip([held[0] - 1, held[-1] + 1], 0, len(grids[axis]) - 1)]
            reaches[axis] = np.abs(ends - middles[axis]).max()
    raise ArithmeticError("the grids did not settle")


def _refined(even, masses, middle, scale):
    fine = np.linspace(even[0], even[-1], 4000)
    roots = CubicSpline(even, masses**0.25)(fine)  # smoother than the masses, and tamer than logs
    return middle + scale * np.sinh(fine), np.maximum(roots, 0) ** 4
