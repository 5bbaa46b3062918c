"""Fits to several imputed tables as one: an equal mixture of their posteriors."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from psomh._typing import Floats
from psomh.models.definition import BaseModel, refuse_pooled
from psomh.models.pooled_model import PooledModel
from psomh.results.fit_record import FitRecord, joined_chains
from psomh.results.sampler_report import Problem, SamplerReport
from psomh.runtime.validate import listing

_MOST_UNDERSTATED = 0.05
"""The share by which a finite number of tables may understate a variance, without a caution."""


def pooled(records: Sequence[FitRecord]) -> FitRecord:
    """The verdict is that of each table's own chains, which need not agree with another's."""
    first, reports = records[0], [record.report for record in records]
    if len({(record.chains, record.length, record.report.markov) for record in records}) > 1:
        raise ValueError("the tables' fits must have like chains of one length: name one method")
    rate = float(np.mean([report.acceptance_rate for report in reports]))
    report = SamplerReport(rate, markov=first.report.markov)
    if all("seconds" in each.stats for each in reports):
        report.stats["seconds"] = sum(each.stats["seconds"] for each in reports)
    whole = replace(
        joined_chains(records, report),
        model=BaseModel(PooledModel([record.model for record in records])),
        live=_EachTable() if all(record.live for record in records) else None,
        problems=_problems(records),
        table_runs=tuple(replace(record, draws={}) for record in records),
    )
    cautions = max((record.cautions for record in records), key=len)
    return replace(whole, cautions=[*cautions, *_too_few_tables(whole)])


def _problems(records: Sequence[FitRecord]) -> list[Problem]:
    """One of each kind, with the words of the first table that has it."""
    found: dict[str, dict[str, Problem]] = {}
    for k, record in enumerate(records):
        for problem in record.problems:
            found.setdefault(problem.kind, {}).setdefault(str(k), problem)
    problems = []
    for by_table in found.values():
        (table, problem), *others = by_table.items()
        also = f" So too in {listing([k for k, _ in others], 5)}." * bool(others)
        problems.append(replace(problem, message=f"In table {table}: {problem.message}{also}"))
    return sorted(problems, key=lambda each: each.kind == "short")


def _too_few_tables(record: FitRecord) -> list[str]:
    """The mixture has (m - 1) / m of the variance between m tables; Rubin's rules, (m + 1) / m."""
    count, columns = len(record.table_runs), record.quantities.main().varying()

    def share_between(series: Floats) -> Floats:
        means = series.reshape(len(series), count, -1).mean(axis=2)
        return np.nan_to_num(means.var(axis=1, ddof=1) / series.var(axis=(1, 2)))

    shares = np.minimum(np.concatenate(columns.map(share_between, record.threads)), 1)
    if 2 * (share := shares.max()) / count <= _MOST_UNDERSTATED:
        return []
    return [
        f"The gaps account for {share:.0%} of the variance of {columns.names[shares.argmax()]}, so "
        f"{count} tables give intervals that are too narrow. Impute at least "
        f"{10 * int(np.ceil(0.2 * share / _MOST_UNDERSTATED))}, with tables=."
    ]


@dataclass(frozen=True)
class _EachTable:
    """The live chains of all the tables."""

    def extend(self, earlier: FitRecord, draws: int) -> FitRecord:
        longer = [each.live.extend(each, draws) for each in earlier.by_table() if each.live]
        if any(each.live is None for each in longer):
            raise KeyboardInterrupt  # which a table's chains caught, and so fell behind
        return pooled(longer)

    def update(self, earlier: FitRecord, new_data: object) -> FitRecord:
        refuse_pooled("update")
