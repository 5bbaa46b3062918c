"""Random densities whose answers are known, for bench/trust_own.py. None of this uses psomh.

Each function of `SHAPES` draws a `Density` in standard units. Its marginals are closed forms, or
mixtures of normals on a grid of one variable, or sums over a grid of two.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import optimize, special, stats
from trust_scoring import QUANTILES, truth_on_grid


@dataclass
class Density:
    """Of a vector. A positive element is judged in logs, and so are its truth and exact draws."""

    log_density: Callable
    """Of points, one per row."""
    supports: list[str]
    """For each element: "real", "positive" or "unit"."""
    truths: list[dict]
    exact: Callable
    """Takes a count, and gives that many independent draws as rows."""
    analytic: bool = True
    """Whether it takes complex points, which give its exact gradient."""
    walled: bool = False
    """Whether it is zero for some real elements below 0, so that it needs a start."""


def log_uniform(rng, low, high, size=None):
    return np.exp(rng.uniform(np.log(low), np.log(high), size))


def truth_of(frozen, moments=np.inf):
    """An estimate is judged only if the `moments` that exist give it a standard error."""
    truth = {name: frozen.ppf(level) for name, level in QUANTILES.items()}
    if moments > 2:
        truth["mean"] = frozen.mean()
    if moments > 4:
        truth["sd"] = frozen.std()
    return truth


def log_truth_of(frozen):
    grid = np.linspace(*np.log(frozen.ppf([1e-11, 1 - 1e-11])), 20_001)
    return truth_on_grid(grid, frozen.pdf(np.exp(grid)) * np.exp(grid))


def mixed_normals(masses, means, sds):
    """The truths of the columns, each normal given a row that is drawn by `masses`."""
    masses, truths = masses / masses.sum(), []
    for centres, widths in zip(*(each.T for each in np.broadcast_arrays(means, sds)), strict=True):
        mean = masses @ centres
        sd = np.sqrt(masses @ (widths**2 + (centres - mean) ** 2))

        def excess(x, level, centres=centres, widths=widths):
            return masses @ special.ndtr((x - centres) / widths) - level

        ends = mean - 5 * sd, mean + 5 * sd
        quantiles = {k: optimize.brentq(excess, *ends, (level,)) for k, level in QUANTILES.items()}
        truths.append({"mean": mean, "sd": sd, **quantiles})
    return truths


def scale_and_normals(rng, log_density, logs, masses, means, sds):
    """A positive scale with `masses` on a grid of its `logs`, then normals given that scale."""
    means, sds = np.broadcast_arrays(means, sds)

    def exact(count):  # only the marginals are judged, so the normals are drawn apart
        rows = rng.choice(len(logs), count, p=masses / masses.sum())
        return np.column_stack([logs[rows], rng.normal(means[rows], sds[rows])])

    truths = [truth_on_grid(logs, masses), *mixed_normals(masses, means, sds)]
    return Density(log_density, ["positive"] + ["real"] * means.shape[1], truths, exact)


def rotation(rng, dim):
    """Half of the shapes lie along the axes."""
    return np.linalg.qr(rng.normal(size=(dim, dim)))[0] if rng.random() < 0.5 else np.eye(dim)


def independent(rng, parts):
    """`parts` are (support, SciPy distribution, its log density up to a constant, truth)."""
    supports, frozen, densities, truths = map(list, zip(*parts, strict=True))

    def exact(count):
        columns = [each.rvs(count, random_state=rng) for each in frozen]
        pairs = zip(columns, supports, strict=True)
        return np.column_stack([np.log(x) if s == "positive" else x for x, s in pairs])

    def log_density(x):
        return sum(density(x[:, j]) for j, density in enumerate(densities))

    return Density(log_density, supports, truths, exact, analytic=False)


def normal(rng):
    dim = rng.integers(1, 21)
    root = rng.normal(size=(dim, dim + 1)) / np.sqrt(dim)
    covariance = root @ root.T
    precision = np.linalg.inv(covariance)
    return Density(
        lambda x: -((x @ precision) * x).sum(1) / 2,
        ["real"] * dim,
        [truth_of(stats.norm(0, sd)) for sd in np.sqrt(covariance.diagonal())],
        lambda count: rng.normal(size=(count, dim + 1)) @ root.T,
    )


def skewed(rng):
    def part():
        a = log_uniform(rng, 0.4, 8)
        support, frozen, density = [
            ("positive", stats.gamma(a), lambda x: (a - 1) * np.log(x) - x),
            ("positive", stats.invgamma(a), lambda x: -(a + 1) * np.log(x) - 1 / x),
            ("real", stats.skewnorm(2 * a), lambda x: special.log_ndtr(2 * a * x) - x * x / 2),
            ("real", stats.gumbel_r(), lambda x: -x - np.exp(-x)),
        ][rng.integers(4)]
        return support, frozen, density, (truth_of if support == "real" else log_truth_of)(frozen)

    return independent(rng, [part() for _ in range(rng.integers(1, 9))])


def bounded(rng):
    """Betas on a stated interval, and normals cut by a wall of which the model is not told."""

    def part():
        (a, b), wall = log_uniform(rng, 0.5, 10, 2), rng.uniform(-2, -0.3)
        support, frozen, density = [
            ("unit", stats.beta(a, b), lambda x: (a - 1) * np.log(x) + (b - 1) * np.log1p(-x)),
            ("real", stats.truncnorm(wall, 50), lambda x: np.where(x > wall, -x * x / 2, -np.inf)),
        ][int(rng.random() < 0.25)]
        return support, frozen, density, truth_of(frozen)

    return replace(independent(rng, [part() for _ in range(rng.integers(1, 7))]), walled=True)


def heavy_tailed(rng):
    """Student's t, in each coordinate apart or in all together."""
    dim, df, shared = rng.integers(1, 11), log_uniform(rng, 1.5, 12), rng.random() < 0.4

    def log_density(x):
        if shared:
            return -(df + dim) / 2 * np.log(1 + (x * x).sum(1) / df)
        return -(df + 1) / 2 * np.log(1 + x * x / df).sum(1)

    def exact(count):
        spreads = np.sqrt(df / rng.chisquare(df, (count, 1 if shared else dim)))
        return spreads * rng.normal(size=(count, dim))

    return Density(log_density, ["real"] * dim, [truth_of(stats.t(df), df)] * dim, exact)


def banana(rng):
    """A normal, with some coordinates bent by the square of the first."""
    dim = rng.integers(2, 11)
    bends, turn = np.zeros(dim), rotation(rng, dim)
    bent = min(rng.integers(1, 3), dim - 1)
    bends[1 : 1 + bent] = log_uniform(rng, 0.1, 4, bent)

    def log_density(x):
        z = x @ turn.T
        z = z - (z[:, :1] ** 2 - 1) * bends
        return -(z * z).sum(1) / 2

    def exact(count):
        z = rng.normal(size=(count, dim))
        return (z + (z[:, :1] ** 2 - 1) * bends) @ turn

    u = np.linspace(-8, 8, 16_001)[:, None]
    means = (u * np.eye(dim)[0] + (u * u - 1) * bends) @ turn
    sds = np.maximum(np.linalg.norm(turn[1:], axis=0), 1e-3)  # no narrower than the grid
    truths = mixed_normals(np.exp(-(u[:, 0] ** 2) / 2), means, sds)
    return Density(log_density, ["real"] * dim, truths, exact)


def cone(rng):
    """Normals whose sd is a gamma variable, or a log density that falls with the distance."""
    dim, a = rng.integers(1, 8), log_uniform(rng, 2, 20)
    logs = np.linspace(-12, 5, 8001)
    scales = np.exp(logs)
    if rng.random() < 0.7:

        def log_density(x):
            s = x[:, 0]
            return (a - 1 - dim) * np.log(s) - s - (x[:, 1:] ** 2).sum(1) / (2 * s * s)

        masses = stats.gamma.pdf(scales, a) * scales
        return scale_and_normals(rng, log_density, logs, masses, np.zeros(dim), scales[:, None])
    variance = stats.chi2(dim + 1)  # normals with this variance have the density exp(-|x|)
    return Density(
        lambda x: -np.sqrt((x * x).sum(1)),
        ["real"] * dim,
        mixed_normals(variance.pdf(scales) * scales, np.zeros(dim), np.sqrt(scales)[:, None]),
        lambda count: np.sqrt(rng.chisquare(dim + 1, (count, 1))) * rng.normal(size=(count, dim)),
        analytic=False,
    )


def funnel(rng):
    """Normals whose sd is lognormal. Neal's has nine of them, and a spread of 1.5."""
    dim, spread = rng.integers(1, 10), log_uniform(rng, 0.2, 1.5)

    def log_density(x):
        v = np.log(x[:, 0])
        return -((v / spread) ** 2 + (x[:, 1:] ** 2).sum(1) * np.exp(-2 * v)) / 2 - (dim + 1) * v

    logs = spread * np.linspace(-10, 10, 8001)
    masses, sds = stats.norm.pdf(logs, 0, spread), np.exp(logs)[:, None]
    return scale_and_normals(rng, log_density, logs, masses, np.zeros(dim), sds)


def multimodal(rng):
    dim, count = rng.integers(1, 7), rng.integers(2, 5)
    masses = rng.dirichlet(np.full(count, 3))
    means = rng.normal(0, rng.uniform(2, 6) / np.sqrt(dim), (count, dim))
    sds = log_uniform(rng, 0.5, 1.5, (count, dim))
    constants = np.log(masses) - np.log(sds).sum(1)

    def log_density(x):
        return np.logaddexp.reduce(constants - (((x[:, None] - means) / sds) ** 2).sum(2) / 2, 1)

    def exact(size):
        rows = rng.choice(count, size, p=masses)
        return rng.normal(means[rows], sds[rows])

    return Density(log_density, ["real"] * dim, mixed_normals(masses, means, sds), exact, False)


def regression(rng):
    """Few rows, with flat priors on the coefficients and the log of the sd."""
    columns, spare = rng.integers(1, 9), rng.integers(5, 30)
    X = rng.normal(size=(columns + spare, columns)) + rng.normal(size=columns)
    y = X.sum(1) + rng.normal(size=len(X))

    def log_density(x):
        squares = ((y - x[:, 1:] @ X.T) ** 2).sum(1)
        return -squares / (2 * x[:, 0] ** 2) - (len(y) + 1) * np.log(x[:, 0])

    best, residual = np.linalg.lstsq(X, y)[:2]
    logs = np.linspace(-4, 8, 12_001)
    heights = -spare * logs - residual / 2 * np.exp(-2 * logs)
    sds = np.exp(logs)[:, None] * np.sqrt(np.linalg.inv(X.T @ X).diagonal())
    return scale_and_normals(rng, log_density, logs, np.exp(heights - heights.max()), best, sds)


def hierarchical(rng):
    """Noisy measurements of effects with a half-normal sd, in centred or non-centred form."""
    groups, centred = rng.integers(3, 10), rng.random() < 0.5
    noise = log_uniform(rng, 0.2, 1.5) * log_uniform(rng, 0.7, 1.4, groups)
    y = rng.normal(0, np.hypot(1, noise))

    def log_density(x):
        tau, given = x[:, :1], x[:, 1:]
        effects, z = (given, given / tau) if centred else (tau * given, given)
        squares = (((y - effects) / noise) ** 2 + z * z).sum(1) + x[:, 0] ** 2 / 4
        return -squares / 2 - centred * groups * np.log(x[:, 0])

    logs = np.linspace(-22, 3, 12_501)
    tau = np.exp(logs)[:, None]
    total = np.hypot(tau, noise)
    masses = np.exp(stats.norm.logpdf(y, 0, total).sum(1) + logs - tau[:, 0] ** 2 / 8)
    unit = 1 if centred else tau
    means, sds = y * (tau / total) ** 2 / unit, tau * noise / total / unit
    return scale_and_normals(rng, log_density, logs, masses, means, sds)


def on_a_grid(rng, log_density, supports):
    """Two parameters, on a grid that is narrowed to where the mass is."""
    logged, ends = np.array(supports) == "positive", np.array([[-25.0, 25.0]] * 2)
    for size in (200, 200, 600):
        axes = [np.linspace(*each, size) for each in ends]
        points = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, 2)
        heights = log_density(np.where(logged, np.exp(points), points)) + points @ logged
        held, cell = points[heights > heights.max() - 22], np.ptp(ends, axis=1) / (size - 1)
        ends = np.column_stack([held.min(0) - 2 * cell, held.max(0) + 2 * cell])
    masses = np.exp(heights - heights.max())
    truths = [truth_on_grid(axes[j], masses.reshape(size, size).sum(1 - j)) for j in range(2)]

    def exact(count):
        rows = rng.choice(len(points), count, p=masses / masses.sum())
        return points[rows] + cell * rng.uniform(-0.5, 0.5, (count, 2))

    return Density(log_density, supports, truths, exact, analytic=False)


def small_likelihood(rng):
    """A logistic regression, a saturation curve or a decay, from a few rows."""
    rows, kind = rng.integers(5, 16), rng.integers(3)
    t = rng.uniform(0, 2, rows)
    if kind == 0:
        y = rng.random(rows) < special.expit(rng.normal() + 2 * rng.normal() * t)

        def logistic(x):
            eta = x[:, :1] + x[:, 1:] * t
            return (y * eta - np.logaddexp(0, eta)).sum(1) - (x * x).sum(1) / 50

        return on_a_grid(rng, logistic, ["real", "real"])

    def curve(height, rate):
        return height * t / (rate + t) if kind == 1 else height * np.exp(-rate * t)

    noise = log_uniform(rng, 0.05, 0.4)
    y = rng.normal(curve(1, log_uniform(rng, 0.3, 3)), noise)

    def nonlinear(x):
        prior = -(np.log(x) + np.log(x) ** 2 / 4.5).sum(1)
        return prior - (((y - curve(x[:, :1], x[:, 1:])) / noise) ** 2).sum(1) / 2

    return on_a_grid(rng, nonlinear, ["positive", "positive"])


SHAPES = [
    normal, skewed, bounded, heavy_tailed, banana, cone, funnel, multimodal, regression,
    hierarchical, small_likelihood,
]  # fmt: skip
