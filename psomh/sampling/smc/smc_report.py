"""What independent runs of particles say together, and whether to believe them."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from psomh._typing import Floats, Values
from psomh.numerics.importance_weights import log_sum_exp
from psomh.results.sampler_report import Problem, SamplerReport
from psomh.sampling.smc.genealogy import effective_size, evidence_variance
from psomh.sampling.smc.particle_population import EvidenceEstimate, ParticlePopulation

_LEAST_ESS, _RUNS_COUNTED = 100, 4  # for each run, up to this many: enough to estimate quantiles
_HEALTHY_ESS_SHARE = 0.1  # of all the particles: above it, a low ESS means only too few of them
# Weights have collapsed when their ESS is both this low and this small a share of what was aimed
# at. So few survivors cannot give the shape of the next proposals.
_COLLAPSED_ESS, _COLLAPSED_SHARE = 20, 0.2
_LARGEST_ERROR = 0.5  # of the log evidence: beyond it, estimates are too skewed for it to hold
_LARGEST_BRIDGE_ERROR = 0.2  # in one run: beyond it, particles and normal overlap too little
_NEARLY_NORMAL = 1.5  # the bridge's error times the root of the particles is 0 for an exact normal
_DISAGREEMENT = 4  # standard errors between the two estimates, which chance seldom gives
_LARGEST_DRIFT = 7.0  # resampled particles are dependent, so chance alone gives up to about 5
_UNMIXED_CORRELATION = 0.8  # with the start of the moves: copies of a particle are still alike


def report_runs(runs: Sequence[ParticlePopulation], rng: np.random.Generator) -> SamplerReport:
    """Pool the evidence, describe the tuning, and list the reasons for doubt."""
    last = [run.history.steps[-1] for run in runs]
    names, particles = [kind.name for kind in runs[0].tuner.types], len(runs) * len(runs[0].points)
    ess = sum(effective_size(run.history.ancestry, _recorded(run, rng)) for run in runs)
    sequential = _pooled([_sequential_evidence(run) for run in runs])
    bridged = _pooled([run.bridge_evidence for run in runs])
    stats: dict[str, object] = {
        "sequence": runs[0].sequence.name,
        "ess": ess,
        "kernel_share": {name: _mean(last, f"share_{name}") for name in names},
        "scale": {name: _mean(last, f"scale_{name}") for name in names},
        "sequential_evidence": sequential,
        "bridge_evidence": bridged,
        "history": _history_table(runs),
    }
    if runs[0].sequence.posterior.orderings:  # a mixture, whose `predictive_density` uses it
        stats["last_move"] = _last_move(runs, rng)
    problems = [Problem("particles", message) for message in _failures(runs)]
    if ess < _LEAST_ESS * min(len(runs), _RUNS_COUNTED):
        kind = "short" if ess > _HEALTHY_ESS_SHARE * particles else "particles"
        message = f"The particles are worth only {ess:.0f} independent draws: raise draws or moves."
        problems.append(Problem(kind, message))
    if bridged.se * math.sqrt(particles) < _NEARLY_NORMAL:
        # The bridge is then precise, and the last moves make up for any earlier lag.
        evidence, doubts = bridged, [*_unmixed(last, runs[0].settings.max_moves)]
    else:
        overlapping = bridged.se * math.sqrt(len(runs)) < _LARGEST_BRIDGE_ERROR
        evidence = bridged if overlapping and bridged.se < sequential.se else sequential
        steps = [step for run in runs for step in run.history.steps]
        doubts = [*_unmixed(steps, runs[0].settings.max_moves), *_disagreement(sequential, bridged)]
    problems += [Problem("particles", message) for message in doubts]
    acceptance = _mean(last, "acceptance")
    return SamplerReport(acceptance, stats, problems, evidence.value, evidence.se, markov=False)


def _mean(rows: Sequence[dict[str, float]], key: str) -> float:
    known = [row[key] for row in rows if not math.isnan(row[key])]
    return float(np.mean(known)) if known else math.nan


def _recorded(run: ParticlePopulation, rng: np.random.Generator) -> Floats:
    """A row for each element of each variable, and a column for each particle."""
    values = run.sequence.posterior.record(run.points, rng)
    return np.vstack([array.reshape(len(array), -1).T for array in values.values()], dtype=float)


def _history_table(runs: Sequence[ParticlePopulation]) -> Values:
    rows = [
        {"chain": chain, "step": step, **row}
        for chain, run in enumerate(runs)
        for step, row in enumerate(run.history.steps)
    ]
    types = dict.fromkeys(rows[0], float) | {"chain": int, "step": int, "moves": int}
    return {key: np.array([row[key] for row in rows], dtype) for key, dtype in types.items()}


def _last_move(runs: Sequence[ParticlePopulation], rng: np.random.Generator) -> Values:
    """Both ends of each particle's last move, with the chance of finishing at each."""
    points, shares = [], []
    for run in runs:
        move = run.last_move
        here = np.where(move.accepted, move.chances, 1 - move.chances)
        points += [run.points, move.others[here < 1]]
        shares += [here, 1 - here[here < 1]]
    values = runs[0].sequence.posterior.record(np.vstack(points), rng)
    share = np.concatenate(shares)
    return values | {"share": share / share.sum()}


def _sequential_evidence(run: ParticlePopulation) -> EvidenceEstimate:
    error = math.sqrt(evidence_variance(run.history.ancestry))
    return EvidenceEstimate(run.history.log_evidence, error)


def _pooled(estimates: Sequence[EvidenceEstimate]) -> EvidenceEstimate:
    """The log of the runs' mean evidence. Its error is from their own, or their wider scatter."""
    values, errors = np.array([e.value for e in estimates]), np.array([e.se for e in estimates])
    if not np.isfinite(values).all():
        return EvidenceEstimate(math.nan, math.inf)
    runs = len(values)
    variance = max(values.var(ddof=1) if runs > 1 else 0.0, np.mean(errors**2))
    return EvidenceEstimate(float(log_sum_exp(values)) - math.log(runs), math.sqrt(variance / runs))


def _failures(runs: Sequence[ParticlePopulation]) -> Iterator[str]:
    """Ways in which a run may have ended short of the posterior."""
    settings, (count, dim) = runs[0].settings, runs[0].points.shape
    if any(run.history.cut_short for run in runs):
        yield (
            f"The posterior was not reached in max_steps={settings.max_steps} steps, so the "
            "particles jumped the rest of the way: raise max_steps."
        )
    if count <= dim:
        yield f"{count} particles cannot span {dim} dimensions: raise draws well above {dim}."
    least = min(step["ess"] for run in runs for step in run.history.steps)
    if least < min(_COLLAPSED_ESS, _COLLAPSED_SHARE * settings.ess_threshold * count):
        yield f"The weights collapsed onto {least:.0f} of {count} particles: raise draws."
    if any(run.history.steps[-1]["drift"] > _LARGEST_DRIFT for run in runs):
        yield (
            "The particles were still drifting towards the posterior in their last moves: "
            f"raise {'moves' if settings.moves else 'max_moves'}."
        )


def _unmixed(steps: Sequence[dict[str, float]], max_moves: int) -> Iterator[str]:
    if count := sum(step["correlation"] > _UNMIXED_CORRELATION for step in steps):
        yield (
            f"In {count} steps, max_moves={max_moves} moves left the particles close to where "
            "they were: raise max_moves."
        )


def _disagreement(sequential: EvidenceEstimate, bridged: EvidenceEstimate) -> Iterator[str]:
    """A message if the two estimates differ, or the sequential one is too rough to tell."""
    gap = abs(sequential.value - bridged.value)
    if gap > max(_LARGEST_ERROR, _DISAGREEMENT * math.hypot(sequential.se, bridged.se)):
        finding = f"is {sequential.value:.2f} along the way but {bridged.value:.2f} at the end"
    elif sequential.se > _LARGEST_ERROR:
        finding = f"along the way has a standard error of {sequential.se:.2g}"
    else:
        return
    yield (
        f"The log evidence {finding}, so the particles may have missed part of the posterior: "
        "raise draws or ess_threshold."
    )
