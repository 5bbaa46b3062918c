"""Estimates with their rank-normalised diagnostics (Vehtari et al., 2021).

Every `series` is shaped (column, chain, draw).
"""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from psomh._core.diagnostics.effective_size import effective_size, normal_scores, r_hat, score_table
from psomh._typing import Floats, Values
from psomh.runtime import validate

QUANTILES = (0.05, 0.5, 0.95)
_TAILS = (0.05, 0.95)
"""The quantiles whose ESS is the tail ESS."""
_LEAST_DRAWS = 4
"""Each half of a chain needs two draws to have a variance."""
_DIAGNOSTICS = ("mcse_mean", "mcse_sd", "ess_bulk", "ess_tail", "r_hat")
_score_table = lru_cache(maxsize=1)(score_table)


def split(series: Floats) -> Floats:
    """Each chain as two, without the middle draw of an odd number."""
    columns, chains, draws = series.shape
    if draws % 2:
        series = np.delete(series, draws // 2, axis=2)
    return np.ascontiguousarray(series, dtype=np.float64).reshape(columns, 2 * chains, draws // 2)


def scores(series: Floats) -> Floats:
    """Three arrays: normal scores, those of the distances from the median, and sorted draws."""
    rows = series.reshape(len(series), -1)
    return normal_scores(rows, _score_table(rows.shape[1])).reshape(3, *series.shape)


def tail_indicators(series: Floats) -> list[Floats]:
    """Whether each draw is at or below the 5% quantile, and the 95% quantile."""
    rows = series.reshape(len(series), -1)
    cuts = np.quantile(rows, _TAILS, axis=1, method="lower")
    return [(series <= cut[:, None, None]).astype(np.float64) for cut in cuts]


def quantile_levels(quantiles: Sequence[float]) -> dict[str, float]:
    """A user's `quantiles` argument, by column name."""
    given = np.atleast_1d(np.asarray(quantiles, dtype=object))
    levels = [validate.number("quantiles", level, 0, 1, "[]") for level in given]
    return {f"q{100 * level:g}": level for level in levels}


def estimates(rows: Floats, levels: dict[str, float]) -> Values:
    """The mean, sd and quantiles of each row."""
    sd = rows.std(axis=1, ddof=1) if rows.shape[1] > 1 else np.full(len(rows), np.nan)
    quantiles = np.quantile(np.sort(rows, axis=1), list(levels.values()), axis=1)
    return {"mean": rows.mean(axis=1), "sd": sd, **dict(zip(levels, quantiles, strict=True))}


def chain_ess(series: Floats) -> Floats:
    """The effective sample size of the mean of Markov chains."""
    return effective_size(split(series))


def run_ess(series: Floats, claimed: float) -> Floats:
    """The same for independent runs of particles, from the scatter of the runs' means.

    A few runs can agree by luck and one has no scatter, so the sampler's `claimed` ESS is a cap.
    """
    _, runs, particles = series.shape
    if runs == 1:
        return np.full(len(series), claimed, dtype=np.float64)
    scatter = series.mean(axis=2).var(axis=1, ddof=1)
    return np.fmin(runs * np.fmin(series.var(axis=(1, 2)) / scatter, particles), claimed)


def bulk_ess(series: Floats, particle_ess: float | None) -> Floats:
    """The `ess_bulk` of `diagnostics` alone."""
    if series.shape[2] < _LEAST_DRAWS:
        return np.full(len(series), np.nan)
    if particle_ess is None:
        return effective_size(scores(split(series))[0])
    return run_ess(scores(series)[0], particle_ess)


def diagnostics(series: Floats, particle_ess: float | None) -> Values:
    """MCSE, ESS and R-hat. `particle_ess` is None for chains, else the sampler's own ESS."""
    if series.shape[2] < _LEAST_DRAWS:
        return {name: np.full(len(series), np.nan) for name in _DIAGNOSTICS}

    def ess(values: Floats) -> Floats:
        return chain_ess(values) if particle_ess is None else run_ess(values, particle_ess)

    bulk, folded, _ = scores(split(series) if particle_ess is None else series)
    squares = np.square(series - series.mean(axis=(1, 2), keepdims=True))
    variance, size = squares.mean(axis=(1, 2)), series[0].size
    error_of_variance = np.sqrt(squares.var(axis=(1, 2)) / ess(squares))
    values = (
        np.sqrt(variance * size / (size - 1) / ess(series)),
        np.where(variance > 0, error_of_variance / (2 * np.sqrt(variance)), 0),
        effective_size(bulk) if particle_ess is None else ess(bulk),
        np.minimum(*map(ess, tail_indicators(series))),
        np.fmax(r_hat(bulk), r_hat(folded)),
    )
    broken = np.isnan(series).any(axis=(1, 2))
    return {k: np.where(broken, np.nan, v) for k, v in zip(_DIAGNOSTICS, values, strict=True)}


def over_tables(series: Floats, particle_ess: Sequence[float | None]) -> Values:
    """`diagnostics` of the chains of several imputed tables, with a `particle_ess` for each.

    R-hat is that of the worst table. The tables are a sample too, so an ESS is the sum of theirs
    or what the scatter between them allows, whichever is less, and the errors follow from it.
    """
    count = len(particle_ess)
    runs = map(np.ascontiguousarray, np.split(series, count, 1))
    own = [diagnostics(*pair) for pair in zip(runs, particle_ess, strict=True)]
    found = {name: np.array([each[name] for each in own]) for name in _DIAGNOSTICS}
    tables = series.reshape(len(series), count, -1)

    def ess(name: str, values: Floats) -> Floats:
        return np.minimum(found[name].sum(axis=0), run_ess(values, np.inf))

    def error(name: str, estimates: Floats) -> Floats:
        within = np.square(found[name]).mean(axis=0)
        return np.sqrt(np.maximum(within, estimates.var(axis=1, ddof=1)) / count)

    variances = np.square(tables - tables.mean(axis=(1, 2), keepdims=True)).mean(axis=2)
    sd = np.sqrt(variances.mean(axis=1, keepdims=True))
    return {
        "mcse_mean": error("mcse_mean", tables.mean(axis=2)),
        "mcse_sd": error("mcse_sd", np.where(sd > 0, variances / (2 * sd), 0)),
        "ess_bulk": ess("ess_bulk", scores(tables)[0]),
        "ess_tail": np.minimum(*(ess("ess_tail", each) for each in tail_indicators(tables))),
        "r_hat": np.fmax.reduce(found["r_hat"]),
    }
