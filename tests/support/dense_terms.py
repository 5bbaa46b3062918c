"""Each structured term as a dense covariance among rows, written from its definition.

The first `FITTED` rows of `TABLE` are fitted. The others lie between and beyond them.
"""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import linalg
from scipy.interpolate import CubicSpline

FITTED, AREAS = 72, 12
PAIRS = [(0, 1), (1, 2), (2, 3), (0, 3), (3, 4), (4, 5), (1, 5), (6, 7), (7, 8), (8, 9), (7, 10)]
"""Two connected sets, and area 11 is an island. Area 4 has no rows."""


def _table():
    rng = np.random.default_rng(17)
    weeks = np.tile([0, 1, 2, 4, 5, 6], 12)
    old = {
        "x": rng.uniform(0, 10, FITTED).round(1),
        "z": rng.uniform(-1, 1, FITTED),
        "u": rng.integers(6, size=FITTED) / 2,
        "v": rng.integers(3, size=FITTED) * 0.7,
        "arm": np.tile(["a", "b"], FITTED // 2),
        "g": np.repeat([f"g{i:02}" for i in range(12)], 6),
        "week": weeks,
        "hour": weeks + rng.uniform(0, 0.9, FITTED),
        "day": np.append([0, 59], rng.integers(60, size=FITTED - 2)),
        "area": rng.choice(np.setdiff1d(np.arange(AREAS), 4), FITTED),
        "a": rng.integers(8, size=FITTED),
        "b": rng.integers(8, size=FITTED),
        "w": rng.uniform(0.2, 2, FITTED),
        "dose": rng.choice([1, 2, 4, 8], FITTED),
    }
    new = {
        "x": [-1.5, 3.33, 3.34, 10.8, 11.5, 12],
        "z": [0, 0.5, -0.5, 1.2, 0, 0.3],
        "u": [0.25, 1, 3, 3.5, -0.4, 1.2],
        "v": [0.3, 0.7, 1, 2, 0, 0.1],
        "arm": list("ababab"),
        "g": ["g00", "g00", "g00", "g03", "new", "new"],
        "week": [3, 7, 9, -2, 1, 2],
        "hour": [3.1, 3.4, 9, -2, 1, 1.5],
        "day": [-3, 30, 31, 60, 61, 70],
        "area": [4, 4, 0, 11, 7, 3],
        "a": [0, 8, 8, 9, 3, 3],
        "b": [1, 8, 2, 8, 3, 4],
        "w": [1, 2, 0.5, 1, 1, 0],
        "dose": [0, 1, 3, 6, 8, 20],
    }
    table = pd.concat([pd.DataFrame(old), pd.DataFrame(new)], ignore_index=True)
    signal = np.sin(table.x) + np.sin(table.day / 8) + np.cos(table.week + table.index // 6)
    return table.assign(y=3 + signal + rng.normal(0, 0.6, len(table)), one=1.0)


TABLE = _table()
OLD = slice(FITTED)
WIDE = 2.5 * TABLE.y[OLD].std(ddof=0)
"""The prior sd of whatever no penalty reaches."""


@cache
def _same(column):
    return 1.0 * (TABLE[column].to_numpy()[:, None] == TABLE[column].to_numpy())


@cache
def _gaps(*columns):
    points = TABLE[list(columns)].to_numpy(float)
    return np.linalg.norm(points[:, None] - points, axis=2)


@cache
def _margin(column, k, period=None):
    """Functions that are orthonormal over the distinct values, and their penalties."""
    x = TABLE[column].to_numpy()
    distinct = np.unique(x[OLD])
    low = distinct[0]
    if period:
        distinct = np.unique(np.round((distinct - low) % period, 9)) + low
        knots = np.quantile(np.append(distinct, low + period), np.linspace(0, 1, k))
        spline = CubicSpline(knots, np.eye(k - 1)[[*range(k - 1), 0]], bc_type="periodic")
        values = spline(x)
    else:
        knots = np.quantile(distinct, np.linspace(0, 1, k))
        spline, inside = CubicSpline(knots, np.eye(k), bc_type="natural"), x.clip(*knots[[0, -1]])
        values = spline(inside) + (x - inside)[:, None] * spline(inside, 1)
    nodes, weights = np.polynomial.legendre.leggauss(2)
    at = (knots[:-1, None] + np.diff(knots)[:, None] * (1 + nodes) / 2).ravel()
    bends = spline(at, 2) * np.sqrt(np.outer(np.diff(knots), weights).reshape(-1, 1))
    gram = spline(distinct).T @ spline(distinct) / len(distinct)
    penalties, axes = linalg.eigh(bends.T @ bends, gram)
    flat = [np.ones(len(x))] + [(x - distinct.mean()) / distinct.std()] * (not period)
    bent = penalties[len(flat) :]
    functions = np.column_stack([*flat, values @ axes[:, len(flat) :]])
    return functions, np.append(np.zeros(len(flat)), bent * np.sum(1 / bent))


def _penalised(functions, penalties, rows=None, line=True):
    rows = np.ones(len(TABLE), bool) if rows is None else rows
    centred = (functions - functions[OLD][rows[OLD]].mean(axis=0)) * rows[:, None]
    variances = np.where(penalties > 0, 1 / np.maximum(penalties, 1e-300), line * WIDE**2)
    return centred * variances @ centred.T


def _smooth(sd, k=10, period=None, **more):
    functions, penalties = _margin("x", k, period)
    return _penalised(functions, penalties / sd**2, **more)


def _tensor(sd):
    (first, a), (second, b) = _margin("x", 5), _margin("z", 4)
    products = (first[:, :, None] * second[:, None]).reshape(len(TABLE), -1)
    return _penalised(products, (a[:, None] / sd[0] ** 2 + b / sd[1] ** 2).ravel())


def _thin_plate(sd):
    bent, flat = _thin_plate_parts()
    return sd**2 * bent + WIDE**2 * flat


@cache
def _thin_plate_parts():
    """At full rank, so its generalised covariance is r^2 log r."""
    points, r = TABLE[["u", "v"]].to_numpy(), _gaps("u", "v")
    distinct = np.unique(points[OLD], True, axis=0)[1]
    plane = np.column_stack([np.ones(len(r)), points - points[distinct].mean(axis=0)])
    residual = np.eye(len(r))
    residual[:, distinct] -= plane @ np.linalg.pinv(plane[distinct])
    kernel = residual @ (r**2 * np.log(r + (r == 0))) @ residual.T
    known = kernel[np.ix_(distinct, distinct)]
    bent = kernel[:, distinct] @ np.linalg.pinv(known, 1e-10) @ kernel[distinct]
    flat = plane @ np.linalg.inv(plane[distinct].T @ plane[distinct] / len(distinct)) @ plane.T
    centring = np.eye(len(r)) - (np.arange(len(r)) < FITTED) / FITTED
    return [centring @ part @ centring.T for part in (bent / known.diagonal().mean(), flat)]


def _walk(column, order, sd, trend=True):
    bent, line = _walk_parts(column, order)
    return sd**2 * bent + (WIDE * trend) ** 2 * np.outer(line, line) * (order == 2)


@cache
def _walk_parts(column, order):
    """On every whole step, with the constraints on the fitted span."""
    t = TABLE[column].to_numpy()
    steps = np.arange(t.min(), t.max() + 1)
    fitted = (steps >= t[OLD].min()) & (steps <= t[OLD].max())
    differences = np.diff(np.eye(fitted.sum()), order, axis=0)
    scale = np.exp(np.log(np.linalg.pinv(differences.T @ differences, 1e-12).diagonal()).mean())
    ends = 1.0 * (steps == t[OLD].max()) - (steps == t[OLD].min())
    system = np.vstack([np.diff(np.eye(len(steps)), order, axis=0), *[fitted, ends][:order]])
    root = np.linalg.inv(system)[t - t.min(), :-order]
    line = (t - steps[fitted].mean()) / steps[fitted].std()
    return root @ root.T / scale, line


def _seasonal(sd, period=4):
    t = TABLE.day.to_numpy()
    count, first = np.ptp(t) + 1, -t.min()
    sums = sum(np.eye(count - period + 1, count, j) for j in range(period))
    root = np.linalg.inv(np.vstack([np.eye(period - 1, count, first), sums]))[t + first]
    pattern = (period * np.eye(period - 1) - 1) / (period - 1)
    return root @ linalg.block_diag(WIDE**2 * pattern, sd**2 * np.eye(len(sums))) @ root.T


def _toeplitz(sd, pacf, **derived):
    """Each further lag's correlation is the one that gives its partial correlation."""
    lags, by_lag = _gaps("week").astype(int), [1.0, pacf[0]]
    for partial in [*pacf[1:], *[0] * lags.max()]:
        known = np.array(by_lag[1:])
        slopes = np.linalg.solve(linalg.toeplitz(by_lag[:-1]), known)
        by_lag.append(slopes @ known[::-1] + partial * (1 - slopes @ known))
    assert np.allclose(derived.get("corr", by_lag[1:7]), by_lag[1:7])
    return sd**2 * np.array(by_lag)[lags] * _same("g")


@cache
def scaled_icar():
    """The covariance among the areas."""
    links = np.zeros((AREAS, AREAS))
    links[tuple(np.transpose(PAIRS))] = 1
    links += links.T
    parts = [np.linalg.pinv((np.diag(links.sum(1)) - links)[s, s]) for s in np.s_[:6, 6:11]]
    return linalg.block_diag(*(p / np.exp(np.log(p.diagonal()).mean()) for p in parts), 1)


def _by_area(matrix):
    return matrix[np.ix_(TABLE.area, TABLE.area)]


def _matern(r, cov):
    return {
        "exp_quad": np.exp(-(r**2) / 2),
        "exponential": np.exp(-r),
        "matern32": (1 + 3**0.5 * r) * np.exp(-(3**0.5) * r),
        "matern52": (1 + 5**0.5 * r + 5 * r**2 / 3) * np.exp(-(5**0.5) * r),
    }[cov]


def _process(cov, *columns):
    return lambda sd, lengthscale: sd**2 * _matern(_gaps(*columns) / lengthscale, cov)


def _members(sd, weighted=False):
    weights = np.column_stack([TABLE.w if weighted else TABLE.one, TABLE.one])
    weights /= weights.sum(axis=1, keepdims=True)
    design = np.eye(10)[TABLE.a] * weights[:, :1] + np.eye(10)[TABLE.b] * weights[:, 1:]
    return sd**2 * design @ design.T


def _monotonic(shares):
    rise = np.interp(TABLE.dose, [1, 2, 4, 8], np.append(0, np.cumsum(shares)))
    places = np.interp(TABLE.dose[OLD], [1, 2, 4, 8], np.linspace(0, 1, 4))
    rise -= rise[OLD].mean()
    return (WIDE / places.std()) ** 2 * np.outer(rise, rise)


RELATED = 0.5 ** np.abs(np.arange(AREAS)[:, None] - np.arange(AREAS)) * 3
SINGULAR = np.cov(np.random.default_rng(1).normal(size=(AREAS, 7)))
_MAP = {"adjacency": {"area": PAIRS}, "levels": {"area": range(AREAS)}}


class DenseTerm(NamedTuple):
    formula: str
    name: str
    covariance: Callable
    """Of the variables of theta, by their prefixes."""
    options: dict = {}
    fixed: tuple = ()
    """The names and columns of the coefficients after the intercept."""
    error: float = 1e-6
    """In a log density. A process has a jitter, or a basis that leaves something out."""


def _slope(name):
    return name, TABLE[name].to_numpy()


def _known(matrix, error=1e-6):
    options = {"covariance": {"area": matrix}, "levels": {"area": range(AREAS)}}
    return DenseTerm("(1|area)", "area", lambda sd: sd**2 * _by_area(matrix), options, error=error)


_ARMS = [(TABLE.arm == arm).to_numpy() for arm in "ab"]
_ARM = "arm[T.b]", _ARMS[1]
_MULTIPLIER = TABLE.w.to_numpy() / np.sqrt(np.mean(TABLE.w[OLD] ** 2))
TERMS = {
    "s": DenseTerm("s(x)", "s(x)", _smooth),
    "s beside its slope": DenseTerm(
        "x + s(x, k=7)", "s(x)", lambda sd: _smooth(sd, 7, line=False), fixed=(_slope("x"),)
    ),
    "cyclic": DenseTerm("s(x, bs='cc', period=6, k=8)", "s(x)", lambda sd: _smooth(sd, 8, 6)),
    "s by a factor": DenseTerm(
        "s(x, by=arm)", "s(x):arm",
        lambda sd: sum(_smooth(each, rows=rows) for each, rows in zip(sd, _ARMS, strict=True)),
        fixed=(_ARM,),
    ),
    "s by a number": DenseTerm(
        "s(x, by=w)", "s(x):w", lambda sd: _smooth(sd) * np.outer(_MULTIPLIER, _MULTIPLIER),
        fixed=(_slope("w"),),
    ),
    "te": DenseTerm("te(x, z, k=c(5, 4))", "te(x, z)", _tensor),
    "thin plate": DenseTerm("s(u, v, k=18)", "s(u, v)", _thin_plate),
    **{
        cov: DenseTerm(f"gp(u, v, cov='{cov}')", "gp(u, v)", _process(cov, "u", "v"), error=1e-3)
        for cov in ("exp_quad", "matern52", "matern32", "exponential")
    },
    "basis of waves": DenseTerm("gp(x, k=40)", "gp(x)", _process("exp_quad", "x"), error=0.03),
    "mo": DenseTerm("mo(dose)", "mo(dose)", _monotonic, error=1e-4),
    "rw1": DenseTerm("rw1(day)", "rw1(day)", lambda sd, **_: _walk("day", 1, sd)),
    "rw2": DenseTerm("rw2(day)", "rw2(day)", lambda sd, **_: _walk("day", 2, sd)),
    "rw2 beside its slope": DenseTerm(
        "week + rw2(week)", "rw2(week)", lambda sd, **_: _walk("week", 2, sd, False),
        fixed=(_slope("week"),),
    ),
    "rw1 by group": DenseTerm(
        "arm + rw1(week|arm)", "rw1(week|arm)",
        lambda sd, **_: _walk("week", 1, sd) * _same("arm"), fixed=(_ARM,),
    ),
    "rw2 by group": DenseTerm(
        "arm + rw2(week|arm)", "rw2(week|arm)",
        lambda sd, sd_trend: _walk("week", 2, sd, sd_trend / WIDE) * _same("arm"), fixed=(_ARM,),
    ),
    "seasonal": DenseTerm("seasonal(day, 4)", "seasonal(day)", _seasonal),
    "ar1": DenseTerm("ar1(day)", "ar1(day)", lambda sd, corr: sd**2 * corr ** _gaps("day")),
    "ar1 by group": DenseTerm(
        "ar1(week + 0|g)", "ar1(week|g)",
        lambda sd, corr: sd**2 * corr ** _gaps("week") * _same("g"),
    ),
    "ou": DenseTerm(
        "ou(hour|g)", "ou(hour|g)",
        lambda sd, lengthscale: sd**2 * np.exp(-_gaps("hour") / lengthscale) * _same("g"),
    ),
    "cs": DenseTerm(
        "cs(week|g)", "cs(week|g)",
        lambda sd, corr: sd**2 * (corr + (1 - corr) * _same("week")) * _same("g"),
    ),
    "toep": DenseTerm("toep(week|g)", "toep(week|g)", _toeplitz),
    "icar": DenseTerm("icar(area)", "icar(area)", lambda sd: sd**2 * _by_area(scaled_icar()), _MAP),
    "bym2": DenseTerm(
        "bym2(area)", "bym2(area)",
        lambda sd, mixing: sd**2 * _by_area(mixing * scaled_icar() + (1 - mixing) * np.eye(AREAS)),
        _MAP,
    ),
    "mm": DenseTerm("(1|mm(a, b))", "mm(a, b)", _members),
    "weighted mm": DenseTerm(
        "(1|mm(a, b, weights=cbind(w, one)))", "mm(a, b)", lambda sd: _members(sd, True)
    ),
    "covariance": _known(RELATED),
    "singular covariance": _known(SINGULAR, 1e-3),
}  # fmt: skip
COEFFICIENT_SD = 4.0


def predictor_covariance(case, **theta):
    """With a Normal(0, COEFFICIENT_SD) prior for every coefficient."""
    X = np.column_stack([np.ones(len(TABLE)), *(column[1] for column in case.fixed)])
    return COEFFICIENT_SD**2 * X @ X.T + case.covariance(**theta)
