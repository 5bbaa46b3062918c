"""What independent runs of particles say together, and whether to believe them."""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from psomh._typing import Floats, Values
from psomh.numerics.importance_weights import log_sum_exp
from psomh.results.sampler_report import Problem, SamplerReport
from psomh.sampling.smc.genealogy import effective_size, evidence_variance
from psomh.sampling.smc.particle_population import ParticlePopulation

_LEAST_ESS = 100
_LEAST_SURVIVORS = 20
_LARGEST_ERROR = 0.5
"""Of the log evidence. Beyond it the runs' estimates are too skewed for the error to hold."""
_LARGEST_BRIDGE_ERROR = 0.2
_NEARLY_NORMAL = 1.5
"""The bridge's standard error, times the root of the number of particles."""
_LARGEST_DRIFT = 7.0
"""Resampled particles are not independent, so chance alone gives a drift of up to about 5."""
_UNMIXED = 0.8
_COUNTS = ("chain", "step", "moves")


class EvidenceEstimate(NamedTuple):
    """A log evidence and its standard error."""

    value: float
    se: float


def report_runs(
    runs: Sequence[ParticlePopulation], rng: np.random.Generator, keep_proposals: bool
) -> SamplerReport:
    """Pool the evidence, describe the tuning, and list the reasons for doubt."""
    last = [run.record.history[-1] for run in runs]
    names = [kind.name for kind in runs[0].tuner.types]
    sequential = _pooled([_sequential(run) for run in runs])
    bridged = _pooled([run.bridge for run in runs])
    stats: dict[str, Any] = {
        "sequence": runs[0].sequence.name,
        "ess": sum(effective_size(run.record.generations, _columns(run, rng)) for run in runs),
        "kernel_share": {name: _mean(last, f"share_{name}") for name in names},
        "scale": {name: _mean(last, f"scale_{name}") for name in names},
        "sequential_evidence": sequential,
        "bridge_evidence": bridged,
        "history": _history(runs),
    }
    if keep_proposals:
        stats["last_move"] = _last_move(runs, rng)
    problems = [*_failures(runs, stats["history"]), *_too_few(runs, stats["ess"])]
    if bridged.se * math.sqrt(len(runs) * len(runs[0].points)) < _NEARLY_NORMAL:
        # The bridge is then precise, and the last moves make up for any earlier lag.
        value, error = bridged
        problems += _unmixed(last, runs[0].rules.max_moves)
    else:
        overlapping = bridged.se * math.sqrt(len(runs)) < _LARGEST_BRIDGE_ERROR
        value, error = bridged if overlapping and bridged.se < sequential.se else sequential
        every_step = [step for run in runs for step in run.record.history]
        problems += _unmixed(every_step, runs[0].rules.max_moves)
        problems += _evidence_doubts(sequential, bridged)
    return SamplerReport(_mean(last, "acceptance"), stats, problems, value, error, markov=False)


def _mean(rows: Sequence[dict[str, float]], key: str) -> float:
    known = [row[key] for row in rows if not math.isnan(row[key])]
    return float(np.mean(known)) if known else math.nan


def _columns(run: ParticlePopulation, rng: np.random.Generator) -> Floats:
    """A row for each recorded number."""
    values = run.sequence.posterior.record(run.points, rng)
    return np.vstack([array.reshape(len(array), -1).T for array in values.values()], dtype=float)


def _history(runs: Sequence[ParticlePopulation]) -> Values:
    rows = [
        {"chain": chain, "step": step, **row}
        for chain, run in enumerate(runs)
        for step, row in enumerate(run.record.history)
    ]
    return {
        key: np.array([row[key] for row in rows], int if key in _COUNTS else float)
        for key in rows[0]
    }


def _last_move(runs: Sequence[ParticlePopulation], rng: np.random.Generator) -> Values:
    """Both ends of each particle's last move, with the chance of finishing at each."""
    points, shares = [], []
    for run in runs:
        move = run.last_move
        here = np.where(move.accepted, move.chances, 1 - move.chances)
        points += [run.points, move.others[here < 1]]
        shares += [here, 1 - here[here < 1]]
    share = np.concatenate(shares)
    return runs[0].sequence.posterior.record(np.vstack(points), rng) | {
        "share": share / share.sum()
    }


def _sequential(run: ParticlePopulation) -> EvidenceEstimate:
    return EvidenceEstimate(
        run.record.log_evidence, math.sqrt(evidence_variance(run.record.generations))
    )


def _pooled(estimates: Sequence[tuple[float, float]]) -> EvidenceEstimate:
    """The log of the runs' mean evidence, and the larger of its two standard errors."""
    values, errors = np.array(estimates).T
    if not np.isfinite(values).all():
        return EvidenceEstimate(math.nan, math.inf)
    runs = len(values)
    variance = max(values.var(ddof=1) if runs > 1 else 0.0, np.mean(errors**2))
    return EvidenceEstimate(float(log_sum_exp(values)) - math.log(runs), math.sqrt(variance / runs))


def _failures(runs: Sequence[ParticlePopulation], history: Values) -> Iterator[Problem]:
    """Ways in which a run may have ended short of the posterior."""
    rules, (count, dim) = runs[0].rules, runs[0].points.shape
    if any(run.record.cut_short for run in runs):
        yield Problem(
            "particles",
            f"The posterior was not reached in max_steps={rules.max_steps} steps, so the "
            "particles jumped the rest of the way: raise max_steps.",
        )
    if count <= dim:
        yield Problem(
            "particles",
            f"{count} particles cannot span {dim} dimensions: raise draws well above {dim}.",
        )
    if (least := history["ess"].min()) < min(_LEAST_SURVIVORS, 0.2 * rules.ess_threshold * count):
        yield Problem(
            "particles",
            f"The weights collapsed onto {least:.0f} of {count} particles: raise draws.",
        )
    if any(run.record.history[-1]["drift"] > _LARGEST_DRIFT for run in runs):
        yield Problem(
            "particles",
            "The particles were still drifting towards the posterior in their last moves: "
            f"raise {'moves' if rules.moves else 'max_moves'}.",
        )


def _unmixed(steps: Sequence[dict[str, float]], max_moves: int) -> Iterator[Problem]:
    if count := sum(step["correlation"] > _UNMIXED for step in steps):
        yield Problem(
            "particles",
            f"In {count} steps, max_moves={max_moves} moves left the particles close to where "
            "they were: raise max_moves.",
        )


def _too_few(runs: Sequence[ParticlePopulation], ess: float) -> Iterator[Problem]:
    if ess < _LEAST_ESS * min(len(runs), 4):
        healthy = ess > 0.1 * len(runs) * len(runs[0].points)
        yield Problem(
            "short" if healthy else "particles",
            f"The particles are worth only {ess:.0f} independent draws: raise draws or moves.",
        )


def _evidence_doubts(sequential: EvidenceEstimate, bridged: EvidenceEstimate) -> Iterator[Problem]:
    gap = abs(sequential.value - bridged.value)
    if gap > max(_LARGEST_ERROR, 4 * math.hypot(sequential.se, bridged.se)):
        finding = f"is {sequential.value:.2f} along the way but {bridged.value:.2f} at the end"
    elif sequential.se > _LARGEST_ERROR:
        finding = f"along the way has a standard error of {sequential.se:.2g}"
    else:
        return
    yield Problem(
        "particles",
        f"The log evidence {finding}, so the particles may have missed part of the posterior: "
        "raise draws or ess_threshold.",
    )
