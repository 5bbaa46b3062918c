"""Each kind of model in a saved fit."""

import numpy as np

from psomh._typing import Saved
from psomh.models.definition import BaseModel, definition_of
from psomh.models.glmm.glmm import read_glmm
from psomh.models.mixture.normal_mixture import NormalMixture
from psomh.posterior import Variable
from psomh.priors import Normal, read_distribution
from psomh.results.storage.placeholder_models import AbsentModel
from psomh.runtime import validate


def model_entries(model: BaseModel) -> Saved:
    return {"description": repr(model), **definition_of(model).saved()}


def read_model(entries: Saved, variables: dict[str, Variable]) -> BaseModel:
    kind = validate.choice("the model's kind", entries["kind"], ("glmm", "mixture", "other"))
    if kind == "glmm":
        return read_glmm(entries)
    if kind == "other":
        y = None if entries["y"] is None else validate.float_array("y", entries["y"])
        return BaseModel(AbsentModel(str(entries["description"]), variables, y))
    if any(variable.shape != (entries["components"],) for variable in variables.values()):
        raise ValueError("the draws do not match the number of components")
    priors = {name: read_distribution(prior, Normal) for name, prior in entries["priors"].items()}
    return NormalMixture(entries["y"], entries["components"], priors=priors, order=entries["order"])


def require_same(model: BaseModel, saved: BaseModel) -> None:
    """Refuse a `model=` that differs from the saved one in any way that the file can show."""
    ours, theirs = (definition_of(each).observed_or_none() for each in (model, saved))
    if ours is not None and theirs is not None and not np.array_equal(ours, theirs):
        raise ValueError("model has other data than the model that was fitted")
    if not isinstance(definition_of(saved), AbsentModel) and repr(model) != repr(saved):
        raise ValueError(f"model differs from the model that was fitted, which is:\n{saved}")
