"""Each kind of model in a saved fit."""

import numpy as np

from psomh._typing import Floats
from psomh.models.definition import BaseModel, Variable
from psomh.models.glmm.mixed_model import GLMM
from psomh.models.mixture.normal_mixture import NormalMixture
from psomh.priors import Normal
from psomh.results.storage.placeholder_models import AbsentModel
from psomh.results.storage.saved_glmm import glmm_entries, read_glmm
from psomh.results.storage.saved_priors import Entries, distribution_entries, read_distribution
from psomh.runtime import validate
from psomh.runtime.errors import NotApplicableError


def model_entries(model: BaseModel) -> Entries:
    entries = {"description": repr(model)}
    if isinstance(model, GLMM):
        return {"kind": "glmm", **entries, **glmm_entries(model)}
    if isinstance(model, NormalMixture):
        priors = {name: distribution_entries(prior) for name, prior in vars(model._priors).items()}
        parts = {"y": model._y, "components": model._components, "order": model._order}
        return {"kind": "mixture", **entries, **parts, "priors": priors}
    return {"kind": "other", **entries, "y": _response(model)}


def read_model(entries: Entries, variables: dict[str, Variable]) -> BaseModel:
    kind = validate.choice("the model's kind", entries["kind"], ("glmm", "mixture", "other"))
    if kind == "glmm":
        return read_glmm(entries)
    if kind == "other":
        y = None if entries["y"] is None else validate.float_array("y", entries["y"])
        return AbsentModel(str(entries["description"]), variables, y)
    if any(variable.shape != (entries["components"],) for variable in variables.values()):
        raise ValueError("the draws do not match the number of components")
    priors = {name: read_distribution(prior, Normal) for name, prior in entries["priors"].items()}
    return NormalMixture(entries["y"], entries["components"], priors=priors, order=entries["order"])


def require_same(model: BaseModel, saved: BaseModel) -> None:
    """Refuse a `model=` that differs from the saved one in any way that the file can show."""
    ours, theirs = _response(model), _response(saved)
    if ours is not None and theirs is not None and not np.array_equal(ours, theirs):
        raise ValueError("model has other data than the model that was fitted")
    if isinstance(saved, GLMM | NormalMixture) and repr(model) != repr(saved):
        raise ValueError(f"model differs from the model that was fitted, which is:\n{saved}")


def _response(model: BaseModel) -> Floats | None:
    try:
        return model._observed()
    except (NotApplicableError, TypeError):  # there is none, or it is not numeric
        return None
