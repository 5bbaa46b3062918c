"""A stand-in for a user's own model, whose functions a file cannot hold."""

from typing import Any, NoReturn

from psomh._typing import Floats
from psomh.models.definition import ModelDefinition
from psomh.posterior import Variable
from psomh.runtime.errors import NotApplicableError


def _refuse(what: str) -> NoReturn:
    raise NotApplicableError(
        f"this needs the model's {what}, which a saved fit does not hold. Build the model again "
        "and pass it: psomh.load(path, model=model)."
    )


class AbsentModel(ModelDefinition):
    """A user's own model without its functions."""

    def __init__(
        self, description: str, variables: dict[str, Variable], response: Floats | None
    ) -> None:
        self._description, self.variables, self._response = description, variables, response

    def __repr__(self) -> str:
        return self._description

    def observed(self) -> Floats:
        return _refuse("data") if self._response is None else self._response

    def _needs_functions(self, *arguments: Any, **options: Any) -> NoReturn:
        _refuse("functions")

    posterior = log_likelihood = simulate = log_prior = _needs_functions
    predict = with_rows = _needs_functions
