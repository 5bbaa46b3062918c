"""A `Model` whose `data` stay in Parquet files or in a Dask dataframe."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from psomh._core.custom.constrained_target import ConstrainedTarget, NanCounter
from psomh._core.target import Target
from psomh._typing import Floats, Saved, Table, Values
from psomh.models.custom import derivatives
from psomh.models.custom.custom_posterior import CustomPosterior
from psomh.models.custom.model_parts import ModelParts
from psomh.models.custom.own_density import DefinedByParts
from psomh.models.custom.partitioned_likelihood import (
    PartitionedLikelihood,
    PartitionReader,
    count_and_head,
    partition_arrays,
    require_independent_rows,
)
from psomh.models.custom.user_functions import DensityTerm
from psomh.models.definition import ModelDefinition
from psomh.posterior import Variable
from psomh.runtime import validate
from psomh.runtime.forks import cached_property
from psomh.tables import sources
from psomh.tables.partitions import refuse_whole_table

_MOST_HEADS = 32
"""The partitions whose first rows are tried together, to show terms that share a mean or a lag."""


def blank_columns(source: Table) -> Values:
    """Stand-ins for the columns of a source that is not in memory, to check names against."""
    if not sources.is_partitioned(source):
        raise ValueError(
            f"a Model reads only Parquet from a path, and {sources.paths_in(source)[0]!r} is not "
            "that. Read it into a data frame."
        )
    return {name: np.zeros(0) for name in sources.partition_columns(source)}


def why_not_partitioned(parts: ModelParts) -> str | None:
    """What makes these functions need all the rows at once, if anything does."""
    if parts.prior is None or parts.density is None:
        return "a Model over partitions needs a prior and a log_likelihood, given apart"
    needed = {*parts.density.names} & {*parts.data}
    if not needed:
        return "over partitions, log_likelihood must be a Python function that names its columns"
    if parts.gradient and not needed <= {*parts.gradient.names}:
        return "over partitions, gradient must take the columns that log_likelihood takes"
    for function in parts.derived.values():
        if used := {*function.names} & {*parts.data}:
            return f"{function.role} cannot take {min(used)!r}, which stays in its partitions"
    return None


def loaded_parts(parts: ModelParts, source: Table) -> ModelParts:
    """With all the data in memory."""
    with sources.loaded(source, dict.fromkeys(parts.data, "predictor"), gaps_allowed=True) as table:
        return replace(parts, data=partition_arrays(table, [*parts.data]))


@dataclass(frozen=True, eq=False)
class PartitionedParts(ModelParts):
    """Its `data` are a few of the rows, which show the columns' types."""

    likelihood: PartitionedLikelihood = field(kw_only=True)

    def density_term(self) -> DensityTerm:
        return self.likelihood.term()


def partitioned_parts(parts: ModelParts, source: Table) -> PartitionedParts:
    """One pass counts the rows, and another checks that each is scored by itself."""
    assert parts.density is not None
    tables, _ = sources.open_partitions(source, names := [*parts.data])
    found = {i: each for i, each in enumerate(tables.map(count_and_head, names)) if each[0]}
    if not found:
        raise ValueError("the data are empty")
    heads = [head for _, head in found.values()][:_MOST_HEADS]
    few = replace(parts, data={k: np.concatenate([head[k] for head in heads]) for k in names})
    reader = PartitionReader(parts.density, parts.gradient, names)
    likelihood = PartitionedLikelihood(
        tables.derived(reader), reader, {i: slice(0, count) for i, (count, _) in found.items()},
        few.density_term().has_gradient,
    )  # fmt: skip
    trial = _trial(few)
    require_independent_rows(parts.density, few.data, trial)
    likelihood.check_rows(trial)
    given = {name: getattr(few, name) for name in ModelParts.__dataclass_fields__}
    return PartitionedParts(**given, likelihood=likelihood)


@np.errstate(all="ignore")
def _trial(few: ModelParts) -> Floats:
    point = derivatives.general_point(few.target(NanCounter()), few.space, few.start)
    return few.space.constrain(point)


class PartitionedPosterior(CustomPosterior):
    parts: PartitionedParts

    def __init__(self, parts: PartitionedParts) -> None:
        super().__init__(parts)
        self.remote = parts.likelihood.partitions.remote

    def likelihood(self, rows: slice) -> Target:
        term = self.parts.likelihood.of_rows(rows).term()
        return ConstrainedTarget(self.space.bijector, [term], False, self.nans)


class PartitionedModel(DefinedByParts):
    """`plain` is the usual definition of the same `parts`, and answers what needs no rows.

    `load` gives the model with its table in memory, if that may be done for what needs every row.
    """

    parts: PartitionedParts

    def __init__(
        self, parts: PartitionedParts, plain: ModelDefinition,
        load: Callable[[], ModelDefinition] | None,
    ) -> None:  # fmt: skip
        self.parts, self.plain, self._load = parts, plain, load

    @cached_property
    def _whole(self) -> ModelDefinition:
        return refuse_whole_table() if self._load is None else self._load()

    def __repr__(self) -> str:
        return repr(self.plain)

    @cached_property
    def variables(self) -> dict[str, Variable]:  # type: ignore[override]
        return self.plain.variables

    def posterior(self) -> PartitionedPosterior:
        return PartitionedPosterior(self.parts)

    def cautions(self) -> list[str]:
        return self.plain.cautions()

    def row_count(self) -> int:
        return self.parts.likelihood.row_count()

    def observed(self) -> Floats:
        """The one column that is ever gathered, and only to compare or export fits."""
        if (response := self.parts.response) is None:
            return super().observed()
        return validate.float_array(f"data[{response!r}]", self.parts.likelihood.column(response))

    def discrete_response(self) -> bool:
        return self.plain.discrete_response()

    def log_likelihood(self, values: Values, rows: slice) -> Floats:
        return self.parts.likelihood.of_rows(rows).each(self.parts.space.join(values))

    def log_prior(self, values: Values) -> Floats:
        return self.plain.log_prior(values)

    def predict(
        self, values: Values, new: Table, kind: str, rng: np.random.Generator, **options: object
    ) -> Floats:
        return (self._whole if new is None else self.plain).predict(
            values, new, kind, rng, **options
        )

    def saved(self) -> Saved:
        return {"kind": "other", "y": None}

    def simulate(self, values: Values, rows: slice, rng: np.random.Generator) -> Floats:
        return self._whole.simulate(values, rows, rng)

    def with_rows(self, new: Table) -> ModelDefinition:
        return self._whole.with_rows(new)

    def without(self, held: Floats) -> ModelDefinition:
        return self._whole.without(held)

    def data_column(self, name: str) -> Floats:
        return self._whole.data_column(name)
