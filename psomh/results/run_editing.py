"""New fits from old: thinned, without their start, or side by side."""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations
from typing import TYPE_CHECKING, Any

import numpy as np

from psomh._typing import Values
from psomh.models.definition import ModelDefinition
from psomh.numerics.importance_weights import log_sum_exp
from psomh.results.sampler_report import SamplerReport
from psomh.runtime import validate

if TYPE_CHECKING:
    from psomh.results.fit import Fit


def _thinning(fit: "Fit") -> int:
    return int(fit.settings.get("thin", 1))


def stats_by_draw(fit: "Fit") -> Values:
    """The statistics of the iterations that were kept. A divergence in between counts too."""
    (chains, draws), thin = fit._columns.shape, _thinning(fit)
    kept = {}
    for name, array in fit.sample_stats.items():
        if array[:, ::thin].shape[:2] == (chains, draws):
            starts = np.arange(0, array.shape[1], thin)
            diverged = name == "diverging"
            kept[name] = np.logical_or.reduceat(array, starts, 1) if diverged else array[:, ::thin]
    return kept


def _changed(fit: "Fit", draws: Values, **changes: Any) -> "Fit":
    parts: dict[str, Any] = {
        "method": fit.method,
        "report": replace(fit._report, stats=dict(fit.stats)),
        "sample_stats": fit.sample_stats,
        "settings": fit.settings,
        "threads": fit._threads,
    }
    return type(fit)(fit.model, draws, **(parts | changes))


def thinned(fit: "Fit", step: int) -> "Fit":
    step = validate.integer("step", step)
    draws = {name: array[:, ::step].copy() for name, array in fit.draws.items()}
    result = _changed(fit, draws, settings=fit.settings | {"thin": step * _thinning(fit)})
    # Thinning shortens a stuck stretch, but not its share of the draws.
    if not any(problem.kind == "stuck" for problem in result._problems):
        result._problems[:0] = [problem for problem in fit._problems if problem.kind == "stuck"]
    return result


def without_start(fit: "Fit", count: int) -> "Fit":
    have = fit._columns.shape[1]
    if validate.integer("draws", count, minimum=0) >= have:
        raise ValueError(f"draws must be fewer than the {have} in each chain, not {count}")
    skipped = count * _thinning(fit)
    return _changed(
        fit,
        {name: array[:, count:].copy() for name, array in fit.draws.items()},
        sample_stats={name: array[:, skipped:].copy() for name, array in fit.sample_stats.items()},
        sampling=fit._sampling,
    )


def _same_model(first: ModelDefinition, second: ModelDefinition) -> bool:
    """Two objects, as from two processes, are one model if their densities agree."""
    if first is second:
        return True
    if type(first) is not type(second) or first.variables.keys() != second.variables.keys():
        return False
    one, other = first.posterior(), second.posterior()
    if one.names != other.names:
        return False
    points = np.array([one.start, one.start + 0.1 * np.cos(np.arange(len(one.start)))])
    heights = [p.target.log_density(points) + p.target.offset for p in (one, other)]
    return bool(np.allclose(heights[0], heights[1], rtol=1e-9, atol=1e-6, equal_nan=True))


def _require_compatible(first: "Fit", other: "Fit") -> None:
    if not _same_model(first._definition, other._definition):
        raise ValueError("fits must be of one model, with the same data and priors")
    if first.draws.keys() != other.draws.keys():
        raise ValueError("fits must keep the same variables")
    if (lengths := [fit._columns.shape[1] for fit in (first, other)])[0] != lengths[1]:
        raise ValueError(
            f"fits must have chains of one length, not {lengths[0]} and {lengths[1]}: "
            "extend one, or discard the start of the other"
        )
    if first._report.markov != other._report.markov:
        raise ValueError("fits must be all of Markov chains, or all of particles")
    if all(np.array_equal(first.draws[name][0], other.draws[name][0]) for name in first.draws):
        raise ValueError("fits repeat a chain: sample them with different seeds")


def _pooled_report(fits: Sequence["Fit"]) -> SamplerReport:
    chains = np.array([fit._columns.shape[0] for fit in fits])
    shares, reports = chains / chains.sum(), [fit._report for fit in fits]
    report = SamplerReport(
        acceptance_rate=float(shares @ [r.acceptance_rate for r in reports]),
        problems=list(dict.fromkeys(p for r in reports for p in r.problems)),
        markov=reports[0].markov,
    )
    if all("seconds" in fit.stats for fit in fits):
        report.stats["seconds"] = sum(fit.stats["seconds"] for fit in fits)
    if all(r.log_evidence is not None for r in reports):
        # Each estimate of the evidence itself is unbiased, so those are what is averaged.
        terms = np.log(shares) + [fit.log_evidence for fit in fits]
        report.log_evidence = float(log_sum_exp(terms))
        errors = np.exp(terms - report.log_evidence) * [fit.log_evidence_se for fit in fits]
        report.log_evidence_se = math.hypot(*errors)
    return report


def combined(fits: Sequence["Fit"]) -> "Fit":
    first = fits[0]
    for fit in fits:
        if not isinstance(fit, type(first)):
            raise TypeError(f"others must be psomh.Fit objects, not {type(fit).__name__}")
    for pair in combinations(fits, 2):
        _require_compatible(*pair)
    stats = [stats_by_draw(fit) for fit in fits]
    shared = [name for name in stats[0] if all(name in each for each in stats)]
    return _changed(
        first,
        {name: np.concatenate([fit.draws[name] for fit in fits]) for name in first.draws},
        method="+".join(dict.fromkeys(fit.method for fit in fits)),
        report=_pooled_report(fits),
        sample_stats={name: np.concatenate([each[name] for each in stats]) for name in shared},
        settings=first.settings | {"thin": 1},
    )
