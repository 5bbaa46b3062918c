"""A formula model whose rows stay in their partitions."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any, NoReturn

import numpy as np

from psomh._typing import Floats, Values
from psomh.latent.partitioned_sums import PartitionedSums
from psomh.models.glmm import partition_survey
from psomh.models.glmm.data_scales import DataScales
from psomh.models.glmm.families import family_named
from psomh.models.glmm.formula_source import check_order, new_design, with_precision
from psomh.models.glmm.mixed_model import GLMM
from psomh.priors import Priors
from psomh.runtime.errors import NotApplicableError, warn
from psomh.tables.partitions import open_partitions


class PartitionedGLMM(GLMM):
    """`_rows` is empty: it carries only the terms and their levels."""

    def __init__(
        self, formula: str, data: Any, *, family: str, link: str | None, priors: Priors | None,
        missing: str, effects: Any, levels: Mapping[str, Any] | None,
        precision: Mapping[str, Any] | None, **arguments: Any,
    ) -> None:  # fmt: skip
        import pandas as pd

        for name, value in {"effects": effects, **arguments}.items():
            if not isinstance(value, str | None):
                raise TypeError(f"with partitioned data, {name} can only come from their columns")
        self._family = family_named(family, link)
        self._design = design = new_design(formula, self._family, missing, arguments)
        self._tables = open_partitions(data, partition_survey.needed_columns(design))
        shown = [part for part in self._tables.map(partition_survey.witnesses, design) if len(part)]
        if not shown:
            raise ValueError("the data are empty")
        frame = design.read(pd.concat(shown, ignore_index=True))
        design.learn(frame, levels or {})
        rows = design.rows(frame)
        for name, matrix in (precision or {}).items():
            check_order(design, frame, name, levels or {})
            rows = with_precision(rows, name, matrix)
        summaries = self._tables.map(partition_survey.summarise, design, self._family)
        if not sum(summary.weight for summary in summaries):
            raise ValueError("the weights or the trials are all zero, which leaves no data")
        self._counts = [summary.rows for summary in summaries]
        self._check_terms(rows)
        self._rows, self._names = rows.take(np.arange(0)), design.names
        self._columns = DataScales.merged(
            np.array([summary.weight for summary in summaries if summary.weight]),
            [summary.columns for summary in summaries if summary.columns],
            self._family.location_and_scale(
                np.array([s.response for s in summaries if s.response])
            ),
        )
        self._set_priors(priors)
        design.dropped = sum(summary.dropped for summary in summaries)
        if design.dropped:
            total = design.dropped + self._row_count()
            warn(f"dropped {design.dropped:,} of {total:,} rows for missing values")

    @cached_property
    def _observations(self) -> PartitionedSums:
        return PartitionedSums(
            self._tables, self._counts, self._design, self._rows, self._family, self._layout
        )

    def _row_count(self) -> int:
        return sum(self._counts)

    def _not_in_memory(self, *_: Any, **__: Any) -> NoReturn:
        raise NotApplicableError(
            "this needs the model's rows in memory, and they are partitioned. Pass a table of "
            "rows to predict, or fit a sample of the data."
        )

    _observed = _log_likelihood = _simulate = _with_rows = _not_in_memory

    def _predict(
        self, values: Values, new: Any, kind: str, rng: np.random.Generator, **options: Any
    ) -> Floats:
        if new is None:
            self._not_in_memory()
        return super()._predict(values, new, kind, rng, **options)
