"""New fits from old: thinned, without their start, or with their chains pooled."""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations

import numpy as np

from psomh.models.definition import ModelDefinition
from psomh.numerics.importance_weights import log_sum_exp
from psomh.results.checks.evidence import evidence_of
from psomh.results.diagnostics.verdict import checked
from psomh.results.fit_record import FitRecord, joined_chains
from psomh.results.sampler_report import SamplerReport
from psomh.results.table_pooling import pooled
from psomh.runtime import validate


def _sliced(record: FitRecord, kept: slice) -> FitRecord:
    """A copy with part of each chain, which shares neither draws nor `stats` with the original."""
    draws = {name: array[:, kept].copy() for name, array in record.draws.items()}
    report = replace(record.report, stats=dict(record.report.stats))
    return checked(replace(record, draws=draws, report=report))


def thinned(record: FitRecord, step: int) -> FitRecord:
    if record.table_runs:
        return pooled([thinned(table, step) for table in record.by_table()])
    step = validate.integer("step", step)
    result = _sliced(record, slice(None, None, step))
    if "stuck" not in result.problem_kinds:
        # Thinning shortens a stuck stretch, but not its share of the draws.
        result.problems[:0] = [problem for problem in record.problems if problem.kind == "stuck"]
    return replace(result, settings=record.settings | {"thin": step * record.thin}, live=None)


def without_start(record: FitRecord, count: int) -> FitRecord:
    if record.table_runs:
        return pooled([without_start(table, count) for table in record.by_table()])
    record.require_markov("discard")
    if validate.integer("draws", count, minimum=0) >= record.length:
        raise ValueError(f"draws must be fewer than the {record.length} in each chain, not {count}")
    stats = {name: x[:, count * record.thin :].copy() for name, x in record.sample_stats.items()}
    return replace(_sliced(record, slice(count, None)), sample_stats=stats)


def combined(records: Sequence[FitRecord]) -> FitRecord:
    for record in records:
        record.require_one_table("combine")
    for pair in combinations(records, 2):
        _require_compatible(*pair)
    return checked(joined_chains(records, _pooled_report(records)))


def _same_model(first: ModelDefinition, second: ModelDefinition) -> bool:
    """Two objects, as from two processes, are one model if their densities agree at two points."""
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


def _require_compatible(first: FitRecord, other: FitRecord) -> None:
    if not _same_model(first.definition, other.definition):
        raise ValueError("fits must be of one model, with the same data and priors")
    if first.draws.keys() != other.draws.keys():
        raise ValueError("fits must keep the same variables")
    if first.length != other.length:
        raise ValueError(
            f"fits must have chains of one length, not {first.length} and {other.length}: "
            "extend one, or discard the start of the other"
        )
    if first.report.markov != other.report.markov:
        raise ValueError("fits must be all of Markov chains, or all of particles")
    # Two versions or processors give one seed's draws only to rounding.
    if all(np.allclose(x[0], other.draws[name][0], 1e-9, 0) for name, x in first.draws.items()):
        raise ValueError("fits repeat a chain: sample them with different seeds")


def _pooled_report(records: Sequence[FitRecord]) -> SamplerReport:
    chains = np.array([record.chains for record in records])
    shares, reports = chains / chains.sum(), [record.report for record in records]
    report = SamplerReport(
        acceptance_rate=float(shares @ [r.acceptance_rate for r in reports]),
        problems=list(dict.fromkeys(p for r in reports for p in r.problems)),
        markov=reports[0].markov,
    )
    if all("seconds" in r.stats for r in reports):
        report.stats["seconds"] = sum(r.stats["seconds"] for r in reports)
    if all(r.log_evidence is not None for r in reports):
        # An estimate of the evidence is unbiased and its log is not, so the former are averaged.
        estimates = [evidence_of(record) for record in records]
        terms = np.log(shares) + [each.log_value for each in estimates]
        report.log_evidence = float(log_sum_exp(terms))
        errors = np.exp(terms - report.log_evidence) * [each.se for each in estimates]
        report.log_evidence_se = math.hypot(*errors)
    return report
