"""Stand-ins for the parts of a model that a file cannot hold."""

from typing import Any, NoReturn

import numpy as np

from psomh._typing import Floats, Values
from psomh.models.definition import BaseModel, Variable
from psomh.models.glmm.mixed_model import GLMM
from psomh.runtime.errors import NotApplicableError


def _refuse(what: str) -> NoReturn:
    raise NotApplicableError(
        f"this needs the model's {what}, which a saved fit does not hold. Build the model again "
        "and pass it: psomh.load(path, model=model)."
    )


class AbsentModel(BaseModel):
    """A user's own model without its functions."""

    def __init__(
        self, description: str, variables: dict[str, Variable], response: Floats | None
    ) -> None:
        self._description, self._variables, self._response = description, variables, response

    def __repr__(self) -> str:
        return self._description

    def _observed(self) -> Floats:
        return _refuse("data") if self._response is None else self._response

    def _needs_functions(self, *arguments: Any, **options: Any) -> NoReturn:
        _refuse("functions")

    _posterior = _log_likelihood = _simulate = _log_prior = _needs_functions
    _predict = _with_rows = _needs_functions


class RowlessGLMM(GLMM):
    """A mixed model whose rows stayed in their partitions. It predicts for new rows."""

    _description: str

    def __repr__(self) -> str:
        return self._description

    def _needs_rows(self, *arguments: Any, **options: Any) -> NoReturn:
        _refuse("rows")

    _observed = _row_count = _log_likelihood = _simulate = _with_rows = _needs_rows
    _posterior = _natural = with_priors = _needs_rows
    _observations = property(_needs_rows)

    def _predict(
        self, values: Values, new: Any, kind: str, rng: np.random.Generator, **options: Any
    ) -> Floats:
        if new is None:
            self._needs_rows()
        return super()._predict(values, new, kind, rng, **options)
