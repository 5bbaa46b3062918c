"""One model for each of several imputed tables, whose variables mean the same in all."""

from collections.abc import Sequence
from typing import Any, NoReturn, cast

import numpy as np

from psomh._typing import Floats, Values
from psomh.models.definition import (
    BaseModel,
    ModelDefinition,
    definition_of,
    refuse_pooled,
    wrapped,
)
from psomh.models.glmm.mixed_model import MixedModel
from psomh.models.glmm.shared_terms import on_terms_of, stacked
from psomh.runtime.forks import cached_property


def one_model(models: BaseModel | Sequence[BaseModel]) -> BaseModel:
    """A user's model, or a list of them pooled. Mixed models get the first's priors and bases."""
    if not isinstance(models, list | tuple):
        return cast(BaseModel, models)
    if len(models) < 2:
        raise ValueError("a list of models must have one for each of at least two imputed tables")
    first, alike = definition_of(models[0]), [models[0]]
    for k, model in enumerate(models[1:], 1):
        own = definition_of(model)
        try:
            if type(own) is not type(first) or own.tables:
                raise ValueError("it is of another kind")
            if isinstance(first, MixedModel) and isinstance(own, MixedModel):
                model = wrapped(type(model), on_terms_of(first, own))
            elif _labels(own) != _labels(first):
                raise ValueError("it has other variables")
        except ValueError as error:
            raise ValueError(
                f"a list must hold the same model for each imputed table, but model {k} cannot be "
                f"pooled with model 0: {error}"
            ) from error
        alike.append(model)
    return BaseModel(PooledModel(alike))


def _labels(model: ModelDefinition) -> dict[str, list[str]]:
    return {name: variable.element_names(name) for name, variable in model.variables.items()}


class PooledModel(ModelDefinition):
    """Its draws are those of each table's model in turn, equally many of each."""

    def __init__(self, tables: Sequence[BaseModel]) -> None:
        self.tables, self.first = tables, definition_of(tables[0])
        self.variables, self.categories = self.first.variables, self.first.categories
        self.more_kinds = self.first.more_kinds

    def __repr__(self) -> str:
        head, _, rest = repr(self.first).partition("\n")
        return f"{head}, for each of {len(self.tables)} imputed tables\n{rest}".rstrip()

    @cached_property
    def stacked(self) -> ModelDefinition:
        """For a mixed model, one with the rows of every table in turn. It is never fitted."""
        models = [each for each in map(definition_of, self.tables) if isinstance(each, MixedModel)]
        return stacked(models) if models else self

    def row_count(self) -> int:
        return self.first.row_count()

    def response_name(self) -> str:
        return self.first.response_name()

    def fixed_quantities(self) -> list[str]:
        return self.first.fixed_quantities()

    def sample_prior(self, count: int, rng: np.random.Generator) -> Values:
        return self.first.sample_prior(count, rng)

    def full_formula(self) -> Any:
        return self.first.full_formula()

    def predict(
        self, values: Values, new: object, kind: str, rng: np.random.Generator, **options: Any
    ) -> Floats:
        """Without `new`, each draw predicts for the rows of the table that it came from."""
        if new is not None:
            return self.first.predict(values, new, kind, rng, **options)
        each = len(next(iter(values.values()))) // len(self.tables)
        found = []
        for k, model in enumerate(map(definition_of, self.tables)):
            own = type(values)((name, x[k * each : (k + 1) * each]) for name, x in values.items())
            found.append(model.predict(own, None, kind, rng, **options))
        return np.concatenate(found)

    def _refuse(self, *arguments: object, **options: object) -> NoReturn:
        refuse_pooled()

    posterior = observed = log_likelihood = simulate = log_prior = _refuse
    with_rows = without = unweighted = data_column = _refuse
