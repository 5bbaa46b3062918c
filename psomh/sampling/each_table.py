"""Sampling the model of each imputed table in turn, for one pooled fit."""

import os
from collections.abc import Callable
from dataclasses import replace

from psomh.results.diagnostics.verdict import checked, warn_of_cautions
from psomh.results.fit_record import FitRecord, RunSettings
from psomh.results.sampler_report import Problem
from psomh.results.table_pooling import pooled
from psomh.runtime.seeds import Seeds
from psomh.sampling.sampler import Job

_SEED_STRIDE = 1 << 128
"""Between the seeds of successive tables, so that no usual seed gives the streams of another."""


def sample_tables(
    run: Callable[..., FitRecord], job: Job, settings: RunSettings,
    checkpoint: str | os.PathLike[str] | None,
) -> FitRecord:  # fmt: skip
    """`run` fits one model. After Ctrl-C, the tables that were finished are pooled."""
    models, root = job.definition.tables, job.seeds.entropy
    records: list[FitRecord] = []
    try:
        for k, model in enumerate(models):
            own = replace(job, model=model, seeds=Seeds(root + k * _SEED_STRIDE))
            file = None if checkpoint is None else f"{os.fspath(checkpoint)}.{k}"
            record = run(own, settings.copy(), file, lambda cautions: None)
            if "interrupted" in record.problem_kinds:
                raise KeyboardInterrupt
            records.append(record)
            root = records[0].settings["seed"]  # which may have come from its checkpoint
    except KeyboardInterrupt:
        if len(records) < 2:
            raise
        message = f"The run was interrupted after {len(records)} of {len(models)} tables."
        records[-1].report.problems.insert(0, Problem("interrupted", message))
        records[-1] = replace(checked(records[-1]), live=None)
    longest = max(record.length for record in records)
    whole = pooled([_extended(record, longest) for record in records])
    warn_of_cautions(whole.cautions)
    for record in records:
        if "warning" in record.report.stats:
            whole.report.stats.setdefault("warning", record.report.stats["warning"])
    return whole


def _extended(record: FitRecord, length: int) -> FitRecord:
    """Every table must weigh the same, though `target_ess` gives some more draws than others."""
    if record.length == length or record.live is None:
        return record
    return record.live.extend(record, length - record.length)
