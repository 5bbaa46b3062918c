"""Sampling another model as a fit's own was sampled."""

import inspect
from collections.abc import Mapping
from importlib import import_module
from typing import Any

from psomh.models.definition import BaseModel, definition_of
from psomh.models.glmm.mixed_model import MixedModel
from psomh.results.fit_record import FitRecord
from psomh.runtime import validate
from psomh.runtime.errors import NotApplicableError
from psomh.runtime.method_table import Method


def _sample() -> Any:
    """It lies above this folder, so it is reached by name, as in the tables of methods."""
    return import_module("psomh.sampling.sample").sample


def sampled_like(record: FitRecord, model: BaseModel, **options: Any) -> Any:
    """A `Fit` of `model`, by the run's own settings wherever `options` give no others."""
    settings = record.settings
    method = settings.get("method", "auto")
    if isinstance(method, Method) and model is not record.model:
        # A mode belongs to the model that it was found for.
        method = Method(method.name, **{k: v for k, v in method.settings.items() if k != "mode"})
    left_out = record.definition.variables.keys() - record.draws.keys()
    keep = [name for name in definition_of(model).variables if name not in left_out]
    own = {name: settings.get(name) for name in ("warmup", "target_ess", "seed")}
    own |= {"method": method, "draws": record.length, "chains": record.chains}
    own |= {"thin": record.thin, "keep": keep, "threads": record.threads}
    return _sample()(model, **own | options)


def refit(record: FitRecord, changes: Mapping[str, Any]) -> Any:
    """`changes` are arguments of `GLMM.from_formula` and of `sample`."""
    from psomh.models.glmm.rebuilding import MODEL_ARGUMENTS, rebuilt

    record.require_one_table("refit")
    run_arguments = [*inspect.signature(_sample()).parameters][1:]
    for name in changes.keys() - {*MODEL_ARGUMENTS, *run_arguments}:
        hint = validate.suggestion(name, [*MODEL_ARGUMENTS, *run_arguments])
        raise TypeError(
            f"refit takes the arguments of from_formula and sample, not {name!r}.{hint}"
        )
    model = record.model
    if of_model := {name: value for name, value in changes.items() if name in MODEL_ARGUMENTS}:
        if not isinstance(definition := record.definition, MixedModel):
            raise NotApplicableError(
                f"only a GLMM can be refitted with another {next(iter(of_model))}. Build the "
                "model again, and sample that."
            )
        model = rebuilt(definition, of_model)
    return sampled_like(record, model, **{k: v for k, v in changes.items() if k in run_arguments})
