"""The classic convergence diagnostics, which agree with R's coda where it has them.

A test of single chains takes `chains`, one per row, and gives some statistics of each. A test of
all chains together takes `series`, shaped (column, chain, draw).
"""

import inspect
import math
from collections.abc import Callable, Mapping, Sequence
from itertools import pairwise
from typing import TYPE_CHECKING

import numpy as np

from psomh._core.diagnostics.effective_size import autocovariance, effective_size, normal_quantile
from psomh._typing import Floats, Ints, Values
from psomh.results import summary
from psomh.results.fit_record import FitRecord
from psomh.results.kernel_density import hellinger
from psomh.results.quantities import Names, Quantities, frame
from psomh.runtime import validate

if TYPE_CHECKING:
    from pandas import DataFrame

_LEAST_DRAWS = 40
"""The tests cut a chain into tenths, each of which needs a few draws."""
_BURN_IN_TOLERANCE = 0.001
"""Raftery and Lewis's burn-in ends when the indicator is this close to its limit, as in coda."""


def long_run_variance(chains: Floats) -> Floats:
    """The spectral density at zero of the autoregression that AIC picks (Levinson-Durbin)."""
    count, n = chains.shape
    most = min(n - 2, int(10 * math.log10(n)))
    lags = autocovariance(chains)[:, : most + 1]
    noise, coefficients = lags[:, 0], np.zeros((count, 0))
    best, result = n * np.log(noise), noise * n / (n - 1)
    for order in range(1, most + 1):
        predicted = (coefficients * lags[:, order - 1 : 0 : -1]).sum(axis=1)
        partial_lag = ((lags[:, order] - predicted) / noise)[:, None]
        coefficients = np.hstack([coefficients - partial_lag * coefficients[:, ::-1], partial_lag])
        noise = noise * (1 - partial_lag[:, 0] ** 2)
        aic = n * np.log(noise) + 2 * order
        spectrum = noise * n / (n - order - 1) / (1 - coefficients.sum(axis=1)) ** 2
        result, best = np.where(aic < best, spectrum, result), np.fmin(aic, best)
    return result


def geweke(chains: Floats, *, first: float = 0.1, last: float = 0.5) -> Values:
    """A z test that the start and the end of a chain have one mean."""
    from scipy.special import ndtr

    validate.number("first", first, 0, 1)
    validate.number("last", last, 0, 1 - first + 1e-12, "(]")
    span = chains.shape[1] - 1
    ends = chains[:, : math.ceil(first * span) + 1], chains[:, math.floor(span - last * span) :]
    error = np.sqrt(sum(long_run_variance(end) / end.shape[1] for end in ends))
    z = (ends[0].mean(axis=1) - ends[1].mean(axis=1)) / error
    return {"z": z, "p_value": 2 * ndtr(-np.abs(z))}


def _cramer_von_mises_tail(statistic: Floats) -> Floats:
    """Anderson and Darling's (1952) series. The tail beyond 8 is below rounding."""
    from scipy.special import binom, kv

    q, k = np.minimum(statistic, 8)[..., None], np.arange(16)
    u = (4 * k + 1) ** 2 / (16 * q)
    terms = binom(k - 0.5, k) * np.sqrt((4 * k + 1) / q) * np.exp(-u) * kv(0.25, u)
    return np.clip(1 - terms.sum(axis=-1) / np.pi, 0, 1)


def heidelberger(chains: Floats, *, level: float = 0.05, precision: float = 0.1) -> Values:
    """Drop tenths of a chain, up to four, until it passes for stationary; then judge its mean."""
    validate.number("level", level, 0, 1)
    validate.number("precision", precision, 0)
    n = chains.shape[1]
    scale = long_run_variance(chains[:, math.ceil(n / 2) - 1 :])
    trials = []
    for start in (math.ceil(tenths * n / 10) for tenths in range(5)):
        kept = chains[:, start:]
        mean, size = kept.mean(axis=1), n - start
        bridge = np.cumsum(kept - mean[:, None], axis=1)
        p_value = _cramer_von_mises_tail(np.square(bridge).mean(axis=1) / (size * scale))
        halfwidth = 1.96 * np.sqrt(long_run_variance(kept) / size)
        trials.append([p_value, np.full(len(kept), start), mean, halfwidth])
    table = np.array(trials)
    passed = table[:, 0] > level
    stationary = passed.any(axis=0)
    chosen = table[np.where(stationary, passed.argmax(axis=0), -1), :, np.arange(len(chains))].T
    burn_in, mean, halfwidth = np.where(stationary, chosen[1:], np.nan)
    return {
        "stationary": stationary,
        "burn_in": burn_in,
        "p_value": chosen[0],
        "mean": mean,
        "halfwidth": halfwidth,
        "precise": halfwidth <= precision * np.abs(mean),
    }


def _first_order(below: Ints) -> bool:
    """Whether BIC prefers a first-order Markov chain to a second-order one."""
    triples = 4 * below[:-2] + 2 * below[1:-1] + below[2:]
    seen = np.bincount(triples, minlength=8).reshape(2, 2, 2)
    fitted = seen.sum(2, keepdims=True) * seen.sum(0) / seen.sum((0, 2), keepdims=True)
    return bool(2 * np.nansum(seen * np.log(seen / fitted)) < 2 * math.log(len(triples)))


def _two_state_run(below: Ints, scale: float) -> tuple[float, float]:
    """The burn-in, and the draws after it, that a chain of indicators needs."""
    thin = next((k for k in range(1, len(below) // 4) if _first_order(below[::k])), np.nan)
    if math.isnan(thin):
        return thin, thin
    states = below[:: int(thin)]
    moves = np.bincount(2 * states[:-1] + states[1:], minlength=4).reshape(2, 2)
    alpha, beta = moves[0, 1] / moves[0].sum(), moves[1, 0] / moves[1].sum()
    gap = _BURN_IN_TOLERANCE * (alpha + beta) / max(alpha, beta)
    burn_in = np.log(gap) / np.log(abs(1 - alpha - beta))
    kept = (2 - alpha - beta) * alpha * beta / (alpha + beta) ** 3 * scale
    return thin * np.ceil(burn_in), thin * np.ceil(kept)


def raftery(
    chains: Floats, *, quantile: float = 0.025, accuracy: float = 0.005, prob: float = 0.95
) -> Values:
    """The draws needed to place a quantile within `accuracy`, with probability `prob`."""
    validate.number("quantile", quantile, 0, 1)
    z = normal_quantile((1 + validate.number("prob", prob, 0, 1)) / 2)
    scale = (z / validate.number("accuracy", accuracy, 0, 1)) ** 2
    least = math.ceil(quantile * (1 - quantile) * scale)
    if least > chains.shape[1]:
        raise ValueError(
            f"accuracy={accuracy} needs at least {least} draws per chain, not {chains.shape[1]}: "
            "extend the fit or ask for less accuracy"
        )
    below = (chains <= np.quantile(chains, quantile, axis=1)[:, None]).astype(np.intp)
    burn_in, kept = np.array([_two_state_run(row, scale) for row in below]).T
    total = burn_in + kept
    minimum = np.full(len(chains), least)
    return {"burn_in": burn_in, "total": total, "minimum": minimum, "dependence": total / least}


def _edges(draws: int, batches: int) -> list[int]:
    if validate.integer("batches", batches, minimum=2) > draws // 2:
        raise ValueError(f"batches must be at most half the draws, {draws // 2}, not {batches}")
    return [draws * k // batches for k in range(batches + 1)]


def batch_distances(chains: Floats, *, batches: int = 10) -> Values:
    """Hellinger distances between consecutive batches, and the last place one exceeds 0.5."""
    edges = _edges(chains.shape[1], batches)
    pieces = np.split(chains, edges[1:-1], axis=1)
    distances = np.array([list(map(hellinger, a, b)) for a, b in pairwise(pieces)])
    burn_in = np.where(distances > 0.5, np.array(edges[1:-1])[:, None], 0).max(axis=0)
    return {f"{k}-{k + 1}": row for k, row in enumerate(distances, 1)} | {"burn_in": burn_in}


def gelfand(chains: Floats, *, batches: int = 5) -> Values:
    """The Hellinger distance of a chain's first so many draws from the whole of it."""
    ends = _edges(chains.shape[1], batches)[1:-1]
    return {f"first_{n}": np.array([hellinger(row[:n], row) for row in chains]) for n in ends}


def kolmogorov_smirnov(chains: Floats) -> Values:
    """Whether a chain's halves have one distribution. The p-value allows for autocorrelation."""
    from scipy.special import kolmogorov

    halves = summary.split(chains[:, None])
    distances = []
    for pair in np.sort(halves, axis=2):
        first, second = (np.searchsorted(half, pair.ravel(), side="right") for half in pair)
        distances.append(np.abs(first - second).max() / pair.shape[1])
    ess = np.minimum(effective_size(summary.scores(halves)[0], pooled=False), halves[0].size)
    distance = np.array(distances)
    return {"distance": distance, "p_value": kolmogorov(distance * np.sqrt(ess / 4))}


def autocorrelation_time(series: Floats) -> Values:
    """Draws per effective draw, by Geyer's sequence and by coda's autoregressive spectrum."""
    chains = series.reshape(-1, series.shape[2])
    efficiency = chains.var(axis=1, ddof=1) / long_run_variance(chains)
    return {
        "time": series[0].size / summary.chain_ess(series),
        "spectral_time": 1 / efficiency.reshape(series.shape[:2]).mean(axis=1),
    }


def batch_means(series: Floats, *, size: int | None = None) -> Values:
    """The MCSE of the mean, from batches of `size` draws: by default, the root of their number."""
    count, chains, draws = series.shape
    size = math.isqrt(draws) if size is None else validate.integer("size", size)
    if chains * (draws // size) < 2:
        raise ValueError(f"size={size} leaves fewer than two batches")
    means = series[:, :, : draws - draws % size].reshape(count, -1, size).mean(axis=2)
    error = np.sqrt(means.var(axis=1, ddof=1) * size / (chains * draws))
    return {"mcse": error, "share_of_sd": error / series.std(axis=(1, 2), ddof=1)}


def cumulative(
    chains: Floats, *, batches: int = 20, quantiles: Sequence[float] = summary.QUANTILES
) -> Values:
    """The mean, sd and quantiles of a chain's first so many `draws`: several rows for a chain."""
    ends, levels = _edges(chains.shape[1], batches)[1:], summary.quantile_levels(quantiles)
    steps = [summary.estimates(chains[:, :end], levels) for end in ends]
    table = {key: np.column_stack([step[key] for step in steps]).ravel() for key in steps[0]}
    return table | {"draws": np.tile(ends, len(chains))}


def multivariate_r_hat(columns: Quantities) -> float:
    """Brooks and Gelman's (1998) bound on the R-hat of every linear combination."""
    chains, draws = columns.shape
    if chains < 2:
        raise ValueError("multivariate R-hat needs at least two chains")
    if len(columns) > chains * draws // 10:
        raise ValueError(
            f"multivariate R-hat needs ten draws for each of the {len(columns)} parameters: "
            "name fewer variables"
        )
    series = columns.series()
    if not np.isfinite(series).all():
        return math.nan
    series -= series.mean(axis=(1, 2), keepdims=True)
    series /= np.maximum(series.std(axis=(1, 2), keepdims=True), np.finfo(float).tiny)
    means = series.mean(axis=2)
    within = (series - means[:, :, None]).reshape(len(series), -1)
    variances, axes = np.linalg.eigh(within @ within.T / (chains * (draws - 1)))
    # Constants and sums that are fixed, as in a simplex, vary neither within nor between chains.
    whitened = axes.T @ means / np.sqrt(np.maximum(variances, 1e-12))[:, None]
    ratio = np.linalg.norm(whitened, 2) ** 2 / (chains - 1)
    return math.sqrt(1 - 1 / draws + (1 + 1 / chains) * ratio)


_OF_EACH_CHAIN: dict[str, Callable[..., Values]] = {
    "geweke": geweke,
    "heidelberger": heidelberger,
    "raftery": raftery,
    "hellinger": batch_distances,
    "ks": kolmogorov_smirnov,
    "gelfand": gelfand,
    "cumulative": cumulative,
}
_OF_ALL_CHAINS: dict[str, Callable[..., Values]] = {
    "autocorrelation": autocorrelation_time,
    "batch-means": batch_means,
}
TESTS = {**_OF_EACH_CHAIN, **_OF_ALL_CHAINS, "multivariate-rhat": multivariate_r_hat}


def diagnose(
    record: FitRecord, name: str, variables: Names, settings: Mapping[str, object]
) -> "DataFrame":
    """The table of one of `TESTS`, whose keyword arguments are its settings."""
    import pandas as pd

    record.require_one_table("a test of the chains")
    if name != "multivariate-rhat":
        record.require_markov(f"test {name!r}")
    columns = record.quantities.select(variables).estimated()
    known = inspect.getfullargspec(TESTS[validate.choice("test", name, TESTS)]).kwonlyargs
    if unknown := sorted(settings.keys() - known):
        raise TypeError(
            f"test {name!r} has no setting {unknown[0]!r}. "
            f"Its settings are: {', '.join(known) or 'none'}."
        )
    if record.length < _LEAST_DRAWS:
        raise ValueError(f"test {name!r} needs at least {_LEAST_DRAWS} draws per chain")
    if name == "multivariate-rhat":
        return frame({"r_hat": [multivariate_r_hat(columns)]}, ["all"])
    if name in _OF_ALL_CHAINS:
        table = columns.table(lambda s: _OF_ALL_CHAINS[name](s, **settings), record.threads)
        return frame(table, columns.names)
    test = _OF_EACH_CHAIN[name]
    table = columns.table(lambda s: test(s.reshape(-1, record.length), **settings), record.threads)
    levels = {"parameter": columns.names, "chain": range(record.chains)}
    if "draws" in table:
        levels["draws"] = np.unique(table.pop("draws")).tolist()
    return pd.DataFrame(table, pd.MultiIndex.from_product(levels.values(), names=list(levels)))
