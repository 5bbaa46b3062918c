"""A user's own model."""

import sys
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from psomh._typing import Floats, Table, Values
from psomh.models.custom import partitioned_model
from psomh.models.custom.custom_data import columns, entries, followed_by, response_name
from psomh.models.custom.custom_posterior import CustomPosterior
from psomh.models.custom.custom_prior import CustomPrior
from psomh.models.custom.imported.program_layout import ProgramLayout
from psomh.models.custom.imported.program_model import ProgramModel
from psomh.models.custom.model_parts import ModelParts, given_coordinates
from psomh.models.custom.own_density import DefinedByParts
from psomh.models.custom.parameter_space import ParameterSpace, numbered
from psomh.models.custom.parameters import Parameter
from psomh.models.custom.user_functions import JointFunction, PythonOrCompiled, UserFunction
from psomh.models.definition import BaseModel, ModelDefinition, wrapped
from psomh.posterior import Variable, lacks
from psomh.runtime import validate
from psomh.runtime.extras import optional
from psomh.runtime.forks import cached_property
from psomh.runtime.threads import with_serial_blas
from psomh.tables import sources
from psomh.tables.row_alignment import indexes_of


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
        prior: For each name a frozen SciPy distribution, or one such as `psomh.Gamma`. Or a
            function that returns the normalised log prior density.
        log_likelihood: Returns the log density of each observation.
        simulate: Returns a replicate of the response, drawn from its argument `rng`.
        data: A dict of arrays, or a data frame, with a row for each observation. Parquet (a file,
            several, a folder or a pattern) and a Dask dataframe are read a part at a time, and
            `log_likelihood` is summed over the parts.
        response: The entry of `data` that is observed. By default "y", or the only one.
        gradient: Of `log_density`, or of the sum of `log_likelihood`: a dict by name, a tuple in
            the parameters' order, or a flat array. It is checked once against differences.
            True says that the function itself returns (value, gradient).
        hessian: Of `log_density`, as a matrix over the parameters end to end. Checked likewise.
        derived: Functions by name, whose results are recorded with the draws. They may take `rng`.
        batch: Every function takes many points at once, along a new first axis of each
            parameter, and returns its results along a first axis.
        start: Starting values for some or all parameters. By default they are searched for.

    Example:
        >>> model = psomh.Model(lambda rate: 3 * np.log(rate) - rate, {"rate": psomh.Positive()})
        >>> psomh.sample(model, seed=1).draws["rate"].shape
        (4, 1000)
    """

    @with_serial_blas
    def __init__(
        self,
        log_density: PythonOrCompiled | None = None,
        parameters: Mapping[str, Parameter] | None = None,
        *,
        prior: Mapping[str, object] | PythonOrCompiled | None = None,
        log_likelihood: PythonOrCompiled | None = None,
        simulate: Callable[..., ArrayLike] | None = None,
        data: Table = None,
        response: str | None = None,
        gradient: PythonOrCompiled | bool | None = None,
        hessian: Callable[..., ArrayLike] | None = None,
        derived: Mapping[str, Callable[..., ArrayLike]] | None = None,
        batch: bool = False,
        start: Mapping[str, ArrayLike] | None = None,
    ) -> None:
        super().__init__(_defined(
            UserFunction, log_density, parameters, prior=prior, log_likelihood=log_likelihood,
            simulate=simulate, data=data, response=response, gradient=gradient, hessian=hessian,
            derived=derived, batch=bool(batch), start=start,
        ))  # fmt: skip

    @classmethod
    @with_serial_blas
    def from_pymc(cls, model: object = None) -> Self:
        """A PyMC model, compiled once so that it runs on every thread. It needs `psomh[pymc]`.

        Fits have its names, coordinates and deterministics. Its observed variables give the rows
        for LOO and for checks. Its data are copied, so `pm.set_data` needs a new call.

        Args:
            model: A `pymc.Model`. By default, the one whose `with` block this is in.

        Returns:
            The model.

        Example:
            >>> import pymc as pm
            >>> with pm.Model() as counts:
            ...     y = pm.Poisson("y", pm.Exponential("rate", 1), observed=[2, 3, 4])
            >>> psomh.sample(psomh.Model.from_pymc(counts), seed=1).draws["rate"].shape
            (4, 1000)
        """
        pymc = optional("pymc", "pymc")
        from psomh.models.custom.imported.pymc_program import PyMCProgram

        model = pymc.Model.get_context(error_if_none=False) if model is None else model
        return wrapped(cls, ProgramModel(ProgramLayout(PyMCProgram(model))))

    @classmethod
    @with_serial_blas
    def from_jax(
        cls,
        log_density: Callable[..., object] | None = None,
        parameters: Mapping[str, Parameter] | None = None,
        *,
        prior: Mapping[str, object] | Callable[..., object] | None = None,
        log_likelihood: Callable[..., object] | None = None,
        simulate: Callable[..., ArrayLike] | None = None,
        data: Table = None,
        response: str | None = None,
        derived: Mapping[str, Callable[..., ArrayLike]] | None = None,
        start: Mapping[str, ArrayLike] | None = None,
    ) -> Self:
        """A posterior written in JAX, or a NumPyro model. It needs `psomh[jax]`.

        The functions are compiled, differentiated and mapped over batches of proposals, in double
        precision. Your own setting of `jax_enable_x64` does not change.

        Args:
            log_density: As for `Model`, though it may also take the parameters as one dict.
                Without `parameters`, a NumPyro model.
            data: As for `Model`. For a NumPyro model, its arguments by name.
            parameters, prior, log_likelihood, simulate, response, derived, start: As for `Model`.
                A function that takes `rng` gets NumPy arrays, and is not compiled.

        Returns:
            The model.

        Example:
            >>> import jax.numpy as jnp
            >>> gamma = lambda rate: 3 * jnp.log(rate) - rate
            >>> model = psomh.Model.from_jax(gamma, {"rate": psomh.Positive()})
            >>> psomh.sample(model, seed=1).draws["rate"].shape
            (4, 1000)
        """
        optional("jax", "jax")
        from psomh.models.custom.jax_functions import JaxFunction

        pieces: dict[str, Any] = {
            "prior": prior, "log_likelihood": log_likelihood, "simulate": simulate,
            "response": response, "derived": derived, "start": start,
        }  # fmt: skip
        if parameters is not None or log_density is None:
            definition = _defined(JaxFunction, log_density, parameters, data=data, **pieces)
            return wrapped(cls, definition)
        if given := [name for name, piece in pieces.items() if piece is not None]:
            raise TypeError(f"{given[0]} needs parameters; a NumPyro model takes only data")
        if "numpyro" not in sys.modules or not callable(log_density):
            raise TypeError("from_jax needs parameters, unless it is given a NumPyro model")
        from psomh.models.custom.imported.numpyro_program import NumPyroProgram

        arguments = (
            data if isinstance(data, Mapping) else {} if data is None else entries("data", data)
        )
        return wrapped(cls, ProgramModel(ProgramLayout(NumPyroProgram(log_density, {**arguments}))))


def _defined(
    kind: type[UserFunction], log_density: Any, parameters: object, *, prior: Any,
    log_likelihood: Any, simulate: Any, data: Table, response: str | None, derived: Any,
    start: object, gradient: Any = None, hessian: Any = None, batch: bool = False,
) -> ModelDefinition:  # fmt: skip
    """The arguments of `Model`, checked. `kind` is the class that calls the user's functions."""
    gradient = None if gradient is False else gradient
    _check_pieces(log_density, prior, log_likelihood, simulate, gradient, hessian)
    space = ParameterSpace(parameters)
    own_prior = None if prior is None else CustomPrior(prior, space, batch, kind)
    space = own_prior.space if own_prior else space
    source = data if data is not None and not sources.is_in_memory(data) else None
    data = data if source is None else partitioned_model.blank_columns(source)
    table, data = data, {} if data is None else columns("data", data)
    indexes = indexes_of(table if isinstance(table, Mapping) else {"data": table})
    if shared := [name for name in data if name in space.parameters or name == "rng"]:
        raise ValueError(f"data must not have an entry named {shared[0]!r}, which is taken")
    response = response_name(response, data)
    used = {response}  # other entries of the data are dropped, so new rows need not have them

    def function(role: str, given: Any, how: type[UserFunction], *extra: str) -> UserFunction:
        checked = how(role, given, space, [*data, *extra], batch)
        used.update(checked.names)
        if checked.traced and "rng" in checked.names:
            return UserFunction(role, given, space, [*data, *extra], batch)
        return checked

    def if_given(
        role: str, given: Any, how: type[UserFunction], *extra: str
    ) -> UserFunction | None:
        return None if given is None else function(role, given, how, *extra)

    scoring = JointFunction if gradient is True else kind
    density = if_given("log_density", log_density, scoring)
    density = density or if_given("log_likelihood", log_likelihood, scoring)
    slope = if_given("gradient", None if gradient is True else gradient, kind)
    curvature = if_given("hessian", hessian, kind)
    simulator = if_given("simulate", simulate, kind, "rng")
    if simulator and "rng" not in simulator.names:
        raise TypeError("simulate must take an argument rng, the NumPy generator to draw from")
    _check_derived(derived := {} if derived is None else derived, space)
    quantities = {n: function(f"derived[{n!r}]", f, kind, "rng") for n, f in derived.items()}
    parts = ModelParts(
        space, {name: array for name, array in data.items() if name in used}, response,
        own_prior, density, gradient=slope, hessian=curvature, simulator=simulator,
        derived=quantities, given_start=given_coordinates(space, start),
        index=next(iter(indexes.values()), None),
    )  # fmt: skip
    return CustomModel(parts) if source is None else _over_partitions(parts, source)


def _over_partitions(parts: ModelParts, source: Table) -> ModelDefinition:
    """Release 0.1.0 loaded a Dask frame whole, so one still is whenever something needs that."""
    load, is_dask = partial(_loaded, parts, source), sources.is_dask(source)
    if (reason := partitioned_model.why_not_partitioned(parts)) is not None:
        if is_dask or sources.is_one_file(source):
            return load()
        raise ValueError(f"{reason}. Change that, or read the table into memory.")
    try:
        spread = partitioned_model.partitioned_parts(parts, source)
    except Exception:  # the user's function may need rows that it was not given
        if not is_dask:
            raise
        return load()
    return partitioned_model.PartitionedModel(
        spread, CustomModel(spread), load if is_dask else None
    )


def _loaded(parts: ModelParts, source: Table) -> "CustomModel":
    return CustomModel(partitioned_model.loaded_parts(parts, source))


def _check_pieces(
    log_density: object, prior: object, log_likelihood: object, simulate: object, gradient: object,
    hessian: object,
) -> None:  # fmt: skip
    if log_density is not None:
        if prior is not None or log_likelihood is not None:
            raise TypeError("give either log_density, or prior and log_likelihood, but not both")
    elif prior is None or (log_likelihood is None and simulate is None):
        raise TypeError("a Model needs log_density, or else prior with log_likelihood or simulate")
    elif hessian is not None:
        raise TypeError("hessian goes with log_density; with a prior, differences are used")
    elif gradient is not None and log_likelihood is None:
        raise TypeError("gradient needs log_density or log_likelihood")


def _check_derived(derived: object, space: ParameterSpace) -> None:
    if not isinstance(derived, Mapping):
        raise TypeError(f"derived must be a dict from names to functions, not {derived!r}")
    for name in derived:
        if not isinstance(name, str) or name in space.parameters:
            raise ValueError(f"derived must have names that no parameter has, not {name!r}")


class CustomModel(DefinedByParts):
    """The definition inside a `Model`."""

    def __init__(self, parts: ModelParts) -> None:
        self.parts, self.space, self.data = parts, parts.space, parts.data

    def __repr__(self) -> str:
        return f"Model({', '.join(f'{n}={p!r}' for n, p in self.space.parameters.items())})"

    @cached_property
    def variables(self) -> dict[str, Variable]:  # type: ignore[override]
        derived = self.parts.derived
        values = self.posterior().record(self.parts.start[None]) if derived else {}
        return self.space.variables | {n: numbered(n, values[n].shape[1:]) for n in derived}

    def posterior(self) -> CustomPosterior:
        return CustomPosterior(self.parts)

    def cautions(self) -> list[str]:
        return [caution] if (caution := self.parts.noise.caution) else []

    def observed(self) -> Floats:
        if (response := self.parts.response) is None:
            lacks("the observed response (an entry of data, named by response)")
        return validate.float_array(f"data[{response!r}]", self.data[response])

    def discrete_response(self) -> bool:
        response = self.parts.response
        return response is not None and self.data[response].dtype.kind in "biu"

    def row_count(self) -> int:
        return len(next(iter(self.data.values()))) if self.data else self.parts.pointwise.count

    def log_likelihood(self, values: Values, rows: slice) -> Floats:
        return self.parts.pointwise.each(self.space.join(values), rows)

    def log_prior(self, values: Values) -> Floats:
        return self.parts.required_prior().log_density(self.space.join(values))

    def _replicates(self, values: Values, data: Values, rng: np.random.Generator) -> Floats:
        simulator = self.parts.simulator or lacks("a simulator")
        return simulator.each(self.space.join(values), {**data, "rng": rng}).astype(float)

    def simulate(self, values: Values, rows: slice, rng: np.random.Generator) -> Floats:
        replicates = self._replicates(values, self.data, rng)
        if replicates.shape[1:] != (shape := self.observed().shape):
            raise ValueError(
                f"simulate must return shape {shape}, as the response has, "
                f"not {replicates.shape[1:]}"
            )
        return replicates[:, rows]

    def predict(
        self, values: Values, new: Table, kind: str, rng: np.random.Generator, **options: object
    ) -> Floats:
        if options:
            raise TypeError(f"predict takes no option {next(iter(options))!r} for a Model")
        if kind != "response":
            lacks(f"a {kind} to predict (a Model has kind='response', and derived quantities)")
        if new is None or self.parts.simulator is None:
            return self._replicates(values, self.data, rng)
        wanted = [name for name in self.parts.simulator.names if name in self.data]
        if not wanted:
            lacks("a simulator that takes data")
        return self._replicates(values, columns("new", new, wanted), rng)

    def without(self, held: Floats) -> "CustomModel":
        parts = self.parts
        if not parts.pointwise.separable:
            lacks("a log_likelihood that scores each row of data by itself")
        data = {name: array[held == 0] for name, array in self.data.items()}
        return CustomModel(replace(parts, data=data, gradient=parts.pointwise.gradient_by_rows))

    def row_index(self) -> object:
        return self.parts.index

    def data_column(self, name: str) -> Floats:
        return self.data[name] if name in self.data else super().data_column(name)

    def with_rows(self, new: Table) -> "CustomModel":
        if self.parts.density is None or not {*self.parts.density.names} & {*self.data}:
            lacks("a density that takes its observations from data")
        return CustomModel(replace(self.parts, data=columns("data", followed_by(self.data, new))))
