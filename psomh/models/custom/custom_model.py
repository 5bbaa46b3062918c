"""A user's own model."""

import copy
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any

import numpy as np

from psomh._typing import Floats, Values
from psomh.models.custom.custom_data import columns, followed_by, response_name
from psomh.models.custom.custom_likelihood import Pointwise
from psomh.models.custom.custom_posterior import ModelPosterior
from psomh.models.custom.custom_prior import CustomPrior, DensityTerm
from psomh.models.custom.functions import Function
from psomh.models.custom.parameter_space import ParameterSpace, check_parameters, numbered
from psomh.models.custom.parameters import Parameter
from psomh.models.custom.starting_point import given_coordinates
from psomh.models.definition import BaseModel, ModelDefinition
from psomh.posterior import Variable, lacks
from psomh.runtime import validate


class CustomModel(ModelDefinition):
    """The arguments are those of `Model`."""

    def __init__(
        self,
        log_density: Any = None,
        parameters: Mapping[str, Parameter] | None = None,
        *,
        prior: Any = None,
        log_likelihood: Any = None,
        simulate: Callable[..., Any] | None = None,
        data: Any = None,
        response: str | None = None,
        gradient: Any = None,
        hessian: Callable[..., Any] | None = None,
        derived: Mapping[str, Callable[..., Any]] | None = None,
        batch: bool = False,
        start: Mapping[str, Any] | None = None,
    ) -> None:
        _check_pieces(log_density, prior, log_likelihood, simulate, gradient, hessian)
        declared, self._batch = check_parameters(parameters), bool(batch)
        self._prior = None if prior is None else CustomPrior(prior, declared, self._batch)
        self._space = self._prior.space if self._prior else ParameterSpace(declared)
        self._data = {} if data is None else columns("data", data)
        if shared := [name for name in self._data if name in declared or name == "rng"]:
            raise ValueError(f"data must not have an entry named {shared[0]!r}, which is taken")
        self._response = response_name(response, self._data)
        self._density = self._function("log_density", log_density)
        self._density = self._density or self._function("log_likelihood", log_likelihood)
        self._gradient = self._function("gradient", gradient)
        self._hessian = self._function("hessian", hessian)
        self._simulator = self._function("simulate", simulate, "rng")
        if self._simulator and "rng" not in self._simulator.names:
            raise TypeError("simulate must take an argument rng, the NumPy generator to draw from")
        self._derived = self._derived_functions({} if derived is None else derived)
        self._given_start = given_coordinates(self._space, {} if start is None else start)
        self._data = {name: x for name, x in self._data.items() if name in self._names_used()}

    def _function(self, role: str, function: Any, *extra: str) -> Function | None:
        if function is None:
            return None
        return Function(role, function, self._space, [*self._data, *extra], self._batch)

    def _derived_functions(self, derived: object) -> dict[str, Function]:
        if not isinstance(derived, Mapping):
            raise TypeError(f"derived must be a dict from names to functions, not {derived!r}")
        for name in derived:
            if not isinstance(name, str) or name in self._space.parameters:
                raise ValueError(f"derived must have names that no parameter has, not {name!r}")
        others = [*self._data, "rng"]
        return {
            name: Function(f"derived[{name!r}]", function, self._space, others, self._batch)
            for name, function in derived.items()
        }

    def _names_used(self) -> set[str | None]:
        functions = (self._density, self._gradient, self._hessian, self._simulator)
        given = [*filter(None, functions), *self._derived.values()]
        return {self._response, *(name for function in given for name in function.names)}

    def __repr__(self) -> str:
        parameters = ", ".join(f"{name}={p!r}" for name, p in self._space.parameters.items())
        return f"Model({parameters})"

    def _terms(self) -> list[DensityTerm]:
        """The summands of the log density. The user's own function is the last."""
        if self._density is None:
            lacks("a log_likelihood (a simulator alone suits approximate(method='abc'))")
        target = self._density.target(self._data, self._gradient, summed=bool(self._prior))
        return [
            *(self._prior.terms if self._prior else ()),
            DensityTerm(target, bool(self._gradient)),
        ]

    def _own_prior(self) -> CustomPrior:
        return self._prior or lacks("a prior apart from the likelihood")

    @cached_property
    def _start(self) -> Floats:
        return self.posterior().checked_start()

    @cached_property
    def _pointwise(self) -> Pointwise:
        if self._prior is None or self._density is None:
            lacks("a prior and a log_likelihood for each observation")
        trial = self.posterior().trial_values()
        return Pointwise(self._density, self._gradient, self._data, trial)

    @cached_property
    def variables(self) -> dict[str, Variable]:  # type: ignore[override]
        values = self.posterior().record(self._start[None]) if self._derived else {}
        derived = {name: numbered(name, values[name].shape[1:]) for name in self._derived}
        return self._space.variables | derived

    def posterior(self) -> ModelPosterior:
        return ModelPosterior(self)

    def observed(self) -> Floats:
        if self._response is None:
            lacks("the observed response (an entry of data, named by response)")
        return validate.float_array(f"data[{self._response!r}]", self._data[self._response])

    def row_count(self) -> int:
        return len(next(iter(self._data.values()))) if self._data else self._pointwise.count

    def log_likelihood(self, values: Values, rows: slice) -> Floats:
        return self._pointwise.each(self._space.join(values), rows)

    def log_prior(self, values: Values) -> Floats:
        return self._own_prior().log_density(self._space.join(values))

    def _replicates(self, values: Values, data: Values, rng: np.random.Generator) -> Floats:
        if self._simulator is None:
            lacks("a simulator")
        return self._simulator.each(self._space.join(values), {**data, "rng": rng}).astype(float)

    def simulate(self, values: Values, rows: slice, rng: np.random.Generator) -> Floats:
        replicates = self._replicates(values, self._data, rng)
        if replicates.shape[1:] != (shape := self.observed().shape):
            raise ValueError(
                f"simulate must return shape {shape}, as the response has, "
                f"not {replicates.shape[1:]}"
            )
        return replicates[:, rows]

    def predict(
        self, values: Values, new: Any, kind: str, rng: np.random.Generator, **options: Any
    ) -> Floats:
        if options:
            raise TypeError(f"predict takes no option {next(iter(options))!r} for a Model")
        if kind != "response":
            lacks(f"a {kind} to predict (a Model has kind='response', and derived quantities)")
        if new is None or self._simulator is None:
            return self._replicates(values, self._data, rng)
        wanted = [name for name in self._simulator.names if name in self._data]
        if not wanted:
            lacks("a simulator that takes data")
        return self._replicates(values, columns("new", new, wanted), rng)

    def with_rows(self, new: Any) -> "CustomModel":
        if self._density is None or not {*self._density.names} & {*self._data}:
            lacks("a density that takes its observations from data")
        model = copy.copy(self)
        model._data = columns("data", followed_by(self._data, new))
        for learned in ("_start", "_pointwise", "variables"):
            vars(model).pop(learned, None)
        return model


def _check_pieces(
    log_density: Any, prior: Any, log_likelihood: Any, simulate: Any, gradient: Any, hessian: Any
) -> None:
    if log_density is not None:
        if prior is not None or log_likelihood is not None:
            raise TypeError("give either log_density, or prior and log_likelihood, but not both")
    elif prior is None or (log_likelihood is None and simulate is None):
        raise TypeError("a Model needs log_density, or else prior with log_likelihood or simulate")
    elif hessian is not None:
        raise TypeError("hessian goes with log_density; with a prior, differences are used")
    elif gradient is not None and log_likelihood is None:
        raise TypeError("gradient needs log_density or log_likelihood")


class Model(BaseModel):
    """A posterior written in Python: one `log_density`, or a `prior` and a `log_likelihood`.

    Each function names the parameters and the entries of `data` that it needs as its arguments.
    Everything is on the user's scale: transforms and their Jacobians are automatic.

    Args:
        log_density: The log of prior times likelihood. It may also be a numba cfunc or a
            `scipy.LowLevelCallable`, `double f(int n, double *x)`, where `x` holds the
            parameters end to end.
        parameters: A `Real`, `Positive`, `Interval`, `Ordered`, `Simplex`, `Covariance` or
            `Discrete` for each name.
        prior: A frozen SciPy distribution for each name, or a function that returns the
            normalised log prior density.
        log_likelihood: Returns the log density of each observation.
        simulate: Returns a replicate of the response, drawn from its argument `rng`.
        data: A dict of arrays, or a data frame, with a row for each observation.
        response: The entry of `data` that is observed. By default "y", or the only one.
        gradient: Of `log_density`, or of the sum of `log_likelihood`: a dict by name, a tuple in
            the parameters' order, or a flat array. It is checked once against differences.
        hessian: Of `log_density`, as a matrix over the parameters end to end. Checked likewise.
        derived: Functions by name, whose results are recorded with the draws. They may take `rng`.
        batch: Every function takes many points at once, along a new first axis of each
            parameter, and returns its results along a first axis.
        start: Starting values for some or all parameters. By default they are searched for.
    """

    def __init__(
        self,
        log_density: Any = None,
        parameters: Mapping[str, Parameter] | None = None,
        *,
        prior: Any = None,
        log_likelihood: Any = None,
        simulate: Callable[..., Any] | None = None,
        data: Any = None,
        response: str | None = None,
        gradient: Any = None,
        hessian: Callable[..., Any] | None = None,
        derived: Mapping[str, Callable[..., Any]] | None = None,
        batch: bool = False,
        start: Mapping[str, Any] | None = None,
    ) -> None:
        super().__init__(
            CustomModel(
                log_density,
                parameters,
                prior=prior,
                log_likelihood=log_likelihood,
                simulate=simulate,
                data=data,
                response=response,
                gradient=gradient,
                hessian=hessian,
                derived=derived,
                batch=batch,
                start=start,
            )
        )
