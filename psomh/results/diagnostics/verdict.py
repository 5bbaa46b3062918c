"""The automatic check: screen every column cheaply, then examine the worst few exactly.

Among thousands of healthy columns some R-hat exceeds 1.01 by chance. So each limit allows for
the size of the column's variable, and R-hat must also exceed what its autocorrelation explains.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from psomh._core.diagnostics.effective_size import effective_size, normal_quantile, r_hat
from psomh._core.diagnostics.screening import FIELDS, screen
from psomh._typing import Floats, Ints, Values
from psomh.results import summary
from psomh.results.fit_record import FitRecord
from psomh.results.quantities import Quantities, VariableSlice
from psomh.results.sampler_report import Problem
from psomh.runtime.errors import ConvergenceWarning, warn
from psomh.runtime.threads import parallel_map
from psomh.runtime.validate import listing

_Mask = NDArray[np.bool_]

_ESS_PER_CHAIN, _IDEAL_R_HAT = 100, 1.01
"""The limits that Vehtari et al. (2021) advise, for four chains."""
HIGH_R_HAT, _HIGH_R_HAT_OF_ONE_CHAIN = 1.05, 1.1
"""Above these a fit fails even if chance could explain it. Two half chains give a noisier R-hat."""
_HEALTHY_EFFICIENCY = 0.1
"""With this many effective draws per draw, a low ESS is the fault of the run's length."""
_FALSE_ALARM = 0.001
"""The chance allowed that a healthy run fails on R-hat."""
_LEAST_DRAWS = 20
"""Shorter chains, and shorter runs of equal draws, tell too little to judge."""
_BATCHES = 64
"""Batch means over all chains, from which the screen guesses each column's ESS."""
_SUSPECT_HALF_SHARE, _SUSPECT_RUN_SHARE = 0.012, 0.05
"""The share of the variance between half chains, or between runs of particles, that makes a
column a suspect. R-hat² is about one plus that share, so these are about half of what fails."""
_SUSPECTS = 2
"""The columns examined exactly for each symptom. One that fails is enough to fail the fit."""
_TASK_NUMBERS = 1 << 20
"""The draws that one thread screens at a time. Fewer than this do not repay starting threads."""


def needed_ess(chains: int) -> int:
    """The effective sample size that a fit must reach."""
    return _ESS_PER_CHAIN * min(chains, 4)


def checked(record: FitRecord) -> FitRecord:
    """The record with its `problems`: the sampler's and the draws', with mere shortness last."""
    columns, markov = record.quantities.estimated(), record.report.markov
    found = [] if columns.fixed.all() else _problems_of_draws(columns, markov, record.threads)
    problems = sorted([*record.report.problems, *found], key=lambda each: each.kind == "short")
    return replace(record, problems=problems)


def warn_of_problems(record: FitRecord) -> None:
    """Give one ConvergenceWarning that lists the problems, if there are any."""
    if causes := " ".join(problem.message for problem in record.problems):
        message = f"The draws from {record.method!r} cannot be trusted. {causes} See fit.advice()."
        warn(message, ConvergenceWarning)


def warn_of_cautions(cautions: list[str]) -> None:
    """Give a PsomhWarning for each way in which the priors decide the answer."""
    for caution in cautions:
        warn(caution)


def _problems_of_draws(columns: Quantities, markov: bool, threads: int) -> list[Problem]:
    chains, draws = columns.shape
    if draws < _LEAST_DRAWS:
        return [Problem("short", f"{draws} draws per chain are too few to check.")]
    with np.errstate(all="ignore"):
        seen = _screen(columns, threads)
        if len(broken := np.flatnonzero(~np.isfinite(seen["variation"]))):
            names = _names(columns, broken)
            return [Problem("nonfinite", f"Draws of {listing(names)} are NaN or infinite.", names)]
        # Constant within rounding, as the diagonal of a correlation matrix is, in every chain.
        starts = 1.0 * np.hstack([part.flat[:, 0, part.elements] for part in columns.parts])
        first = starts[0]
        constant = (np.abs(starts - first) <= 1e-14 * np.abs(first)).all(axis=0)
        constant &= seen["variation"] <= 1e-15 * np.abs(first)
        limits = _Limits.of(columns)
        if frozen := _frozen(columns, constant, first):
            return frozen
        if not markov:
            apart = _worst(seen["chain_share"] / _SUSPECT_RUN_SHARE, constant)
            return _disagreeing_runs(columns, apart, limits)
        # The ESS is about batches / batch_share. Less than twice its limit makes a suspect.
        batches = 2 * chains * _batches_per_half(chains, draws)
        slow = _worst(2 * limits.ess * seen["batch_share"] / batches, constant)
        excess = seen["half_share"] - 2 / draws  # beyond the share that independent draws give
        apart = _worst((excess > _SUSPECT_HALF_SHARE) * (1 + excess / limits.chance), constant)
        return _stuck(columns, seen, constant) + _mixing(columns, np.union1d(slow, apart), limits)


def _batches_per_half(chains: int, draws: int) -> int:
    return min(math.ceil(_BATCHES / (2 * chains)), draws // 2)


def _screen(columns: Quantities, threads: int) -> Values:
    chains, draws = columns.shape
    tasks = columns.blocks(max(_TASK_NUMBERS // (chains * draws), 16))

    def scan(part: VariableSlice, _: object) -> Floats:
        block = part.flat[:, :, part.elements[0] : part.elements[-1] + 1]
        if block.dtype != np.float64 or block.strides[2] != block.itemsize:
            block = np.ascontiguousarray(block, dtype=np.float64)
        return screen(block, _batches_per_half(chains, draws))[:, part.elements - part.elements[0]]

    large = len(columns) * chains * draws > _TASK_NUMBERS
    results = parallel_map(scan, tasks, threads if large else 1)
    return dict(zip(FIELDS, np.concatenate(results, axis=1), strict=True))


@dataclass(frozen=True)
class _Limits:
    """What each column must meet."""

    allowance: Floats
    """A factor on the ESS asked for, since the least of a long variable's estimates runs low."""
    ess: Floats
    deviate: Floats
    """The normal quantile of `_FALSE_ALARM`, shared among the variables and their elements."""
    chance: Floats
    """How far chance alone can inflate the variance between half chains."""

    @classmethod
    def of(cls, columns: Quantities) -> "_Limits":
        chains, sizes = columns.shape[0], columns.sizes
        tests = [2 * len(sizes) * size for size in sizes]
        deviate = np.repeat([-normal_quantile(_FALSE_ALARM / count) for count in tests], sizes)
        allowance = 1 / (1 + 0.1 * np.log(np.repeat(sizes, sizes)))
        chance = _chi_square_ratio(deviate, 2 * chains - 1)
        return cls(allowance, needed_ess(chains) * allowance, deviate, chance)


def _chi_square_ratio(deviate: Floats, df: int) -> Floats:
    """Wilson and Hilferty's quantile of a chi-square over its degrees of freedom."""
    return (1 - 2 / (9 * df) + deviate * math.sqrt(2 / (9 * df))) ** 3


def _names(columns: Quantities, indices: Ints) -> tuple[str, ...]:
    return tuple(columns.take(indices).names)


def _worst(score: Floats, exempt: _Mask, count: int = _SUSPECTS) -> Ints:
    """The columns with the highest scores above 1."""
    flagged = np.flatnonzero((score > 1) & ~exempt)
    return flagged[np.argsort(-score[flagged], kind="stable")[:count]]


def _frozen(columns: Quantities, constant: _Mask, first: Floats) -> list[Problem]:
    """A problem if every variable is constant, or if one is and its values are not whole."""
    if not constant.any():
        return []
    ends = np.cumsum(columns.sizes)[:-1]
    fractional = np.abs(first - np.round(first)) > 1e-12
    frozen = [
        indices
        for indices in np.split(np.arange(len(columns)), ends)
        if constant[indices].all() and (constant.all() or fractional[indices].any())
    ]
    if not frozen:
        return []
    names = _names(columns, np.concatenate(frozen))
    return [Problem("stuck", f"The chains are stuck: {listing(names)} never moved.", names)]


def _stuck(columns: Quantities, seen: Values, constant: _Mask) -> list[Problem]:
    """A problem if a run of equal draws is long, and far longer than the column's other runs."""
    chains, draws = columns.shape
    total, longest = chains * draws, seen["longest"]
    # A run of length L adds about L² / total to the autocorrelation time.
    matters = max(math.sqrt(total), _LEAST_DRAWS)
    if longest.max() < min(matters, draws):
        return []
    rate = (seen["repeats"] - longest + 2) / (total - longest + 3)
    expected = math.log(total) / -np.log(rate)
    score = np.where(longest == draws, 2, longest / np.maximum(matters, 3 * expected))
    real = [part.flat.dtype.kind == "f" for part in columns.parts]
    counts = ~np.repeat(real, columns.sizes)
    for index in _worst(score, constant | counts, 4 * _SUSPECTS):
        column = columns.take([index])
        series = column.series()[0]
        chain, start, length = _longest_run(series)
        value = series[chain, start]
        # An atom, like the zero of an excluded coefficient, is left and visited again.
        if np.count_nonzero((series[:, 1:] == value) & (series[:, :-1] != value)) > (start > 0):
            continue
        message = (
            f"Chain {chain} is stuck: {column.names[0]} kept one value for {length} of {draws} "
            f"draws, from draw {start}."
        )
        return [Problem("stuck", message, tuple(column.names))]
    return []


def _longest_run(series: Floats) -> tuple[int, int, int]:
    """The chain, first draw and length of the longest run of equal draws."""
    starts = np.flatnonzero(np.diff(series, axis=1, prepend=np.nan) != 0)
    lengths = np.diff(starts, append=series.size)
    chain, start = divmod(int(starts[lengths.argmax()]), series.shape[1])
    return chain, start, int(lengths.max())


def _r_hat_by_chance(ess: Floats, chance: Floats) -> Floats:
    """The R-hat that half chains of this ESS can reach by chance. A small ESS is overestimated."""
    return np.sqrt(1 + chance / ess * (1 + 25 / ess))


def _mixing(columns: Quantities, suspects: Ints, limits: _Limits) -> list[Problem]:
    """The problems of R-hat and ESS among the suspects, by the exact diagnostics."""
    if not len(suspects):
        return []
    chains, draws = columns.shape
    series = summary.split(columns.take(suspects).series())
    bulk, folded, _ = summary.scores(series)
    # Differences between chains are R-hat's to judge, so they are left out of these sizes.
    ess_bulk, ess_folded, *ess_tails = (
        effective_size(values, pooled=False)
        for values in (bulk, folded, *summary.tail_indicators(series))
    )
    by_bulk, by_folded = r_hat(bulk), r_hat(folded)
    worst = np.fmax(by_bulk, by_folded)
    chance = limits.chance[suspects]
    beyond_chance = (by_bulk > _r_hat_by_chance(ess_bulk / (2 * chains), chance)) | (
        by_folded > _r_hat_by_chance(ess_folded / (2 * chains), chance)
    )
    high = worst > (HIGH_R_HAT if chains > 1 else _HIGH_R_HAT_OF_ONE_CHAIN)
    ess = np.minimum(ess_bulk, np.minimum(*ess_tails))
    low = ess < limits.ess[suspects]
    healthy = ess_bulk >= _HEALTHY_EFFICIENCY * limits.allowance[suspects] * chains * draws
    apart = ((worst > _IDEAL_R_HAT) & beyond_chance) | (high & ~healthy)
    problems = []
    if apart.any():
        names = _names(columns, suspects[apart][np.argsort(-worst[apart])])
        message = (
            f"The {'chains' if chains > 1 else 'halves of the chain'} disagree: R-hat is "
            f"{worst[apart].max():.3f} for {names[0]}, and should be under {_IDEAL_R_HAT}."
        )
        problems.append(Problem("rhat", message, names))
    if (few := low | (high & ~apart)).any():
        reported = summary.diagnostics(columns.take(suspects[few]).series(), None)
        sizes = np.fmin(reported["ess_bulk"], reported["ess_tail"])
        names = _names(columns, suspects[few][np.argsort(sizes)])
        short = healthy[few].all()
        message = (
            f"{'The run is too short' if short else 'The chains mix slowly'}: {names[0]} has an "
            f"effective sample size of {sizes.min():.0f} from {chains * draws} draws, and needs "
            f"{needed_ess(chains)}."
        )
        problems.append(Problem("short" if short else "ess", message, names))
    return problems


def _disagreeing_runs(columns: Quantities, suspects: Ints, limits: _Limits) -> list[Problem]:
    runs, particles = columns.shape
    if runs == 1 or not len(suspects):
        return []
    bulk, folded, _ = summary.scores(columns.take(suspects).series())
    worst = np.fmax(r_hat(bulk), r_hat(folded))
    if not (apart := worst > HIGH_R_HAT).any():
        return []
    names = _names(columns, suspects[apart][np.argsort(-worst[apart])])
    chance = _chi_square_ratio(limits.deviate[suspects], runs - 1) / particles
    kind = "rhat" if (worst**2 - 1 > chance)[apart].any() else "short"
    message = (
        f"The independent runs disagree: R-hat is {worst[apart].max():.3f} for {names[0]}, and "
        f"should be under {HIGH_R_HAT}."
    )
    return [Problem(kind, message, names)]
