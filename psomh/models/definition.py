"""What every algorithm and every check may ask of a model.

A user holds a `BaseModel`, whose names are public for ever. The package works on the
`ModelDefinition` inside it, which is free to change.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, NoReturn, TypeVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

from psomh._typing import Floats, Ints, Saved, Values
from psomh.models import given_values
from psomh.posterior import Posterior, Variable, lacks
from psomh.runtime import html_text
from psomh.runtime.errors import NotApplicableError
from psomh.runtime.threads import with_serial_blas

if TYPE_CHECKING:
    from psomh.latent.row_integrals import RowIntegrals
    from psomh.models.formula.formula_design import FormulaDesign
    from psomh.models.propriety import Propriety

_BLOCK_NUMBERS = 1 << 21
"""The log likelihoods of rows that are held at once, while they are summed: 16 MB."""


class Categories(NamedTuple):
    """Those of a response. Predictions and multinomial counts have them on their last axis."""

    labels: list[str]
    values: Floats | None
    """The number that stands for each in a response, or None if a response counts them all."""
    ordered: bool

    def counts(self, responses: Floats) -> Floats:
        """The responses with a last axis of categories."""
        return responses if self.values is None else 1.0 * (responses[..., None] == self.values)


class ModelDefinition:
    """An immutable model. A method that it cannot offer raises `NotApplicableError`.

    `values` hold each variable on the user's scale with one leading axis of draws, and results
    per observation are shaped (draw, row).
    """

    variables: dict[str, Variable]
    """Every variable of a fit, in the order of a summary."""
    more_kinds: tuple[str, ...] = ()
    """What `predict` offers besides "link", "mean" and "response"."""
    categories: Categories | None = None
    may_give_no_mean = False
    """Whether a draw can be impossible for some rows, whose replicates are then NaN."""
    thread_safe = False
    """Whether threads may score its rows at once. A user's own functions need not allow that."""
    quick_to_refit = False
    """Whether LOO may refit it without being asked to."""
    tables: "Sequence[BaseModel]" = ()
    """The model of each imputed table, if it pools several."""

    def posterior(self) -> Posterior:
        """The posterior, in the coordinates that suit general algorithms."""
        raise NotImplementedError

    def data_warnings(self) -> list[str]:
        """Sentences on what makes this posterior hard, for when a fit has failed."""
        return []

    def cautions(self) -> list[str]:
        """Sentences on where the priors decide the answer, however good the draws are."""
        return []

    def evidence_caveat(self) -> str:
        """Why the integral of its density is not its evidence, if it is not."""
        return ""

    def with_saved_priors(self, saved: Saved) -> "ModelDefinition | None":
        """This model with the priors of a `saved` one, if only their defaults differ."""
        return None

    def observed(self) -> Floats:
        """The response, one value for each observation, or a count of each of its `categories`."""
        lacks("the observed response")

    def response_name(self) -> str:
        """For the axes of plots."""
        return "response"

    def trials(self) -> Floats | None:
        """Of each row, if the response counts successes and its predicted mean is their chance."""
        return None

    def censoring(self) -> Values:
        """What must agree, besides `observed`, for two models to be of the same data."""
        return {}

    def point_masses(self) -> NDArray[np.bool_] | None:
        """Of a continuous response: the rows whose likelihood is a probability, not a density."""
        return None

    def discrete_response(self) -> bool:
        """Whether the response is known to be a count. It is held as floats all the same."""
        return False

    def row_count(self) -> int:
        """The number of observations."""
        return len(self.observed())

    def weights(self) -> Floats | None:
        """The number of observations that each row stands for; None if rows take no weights."""
        return None

    def unweighted(self, rows: Ints) -> "ModelDefinition":
        """The same parameters and priors with only `rows`, which may repeat, each of weight 1."""
        lacks("weights for its rows")

    def log_likelihood(self, values: Values, rows: slice) -> Floats:
        """The log density of each row, constants included, times the row's weight."""
        lacks("a likelihood for each observation")

    def simulate(self, values: Values, rows: slice, rng: np.random.Generator) -> Floats:
        """Replicates of the response."""
        lacks("a simulator")

    def log_prior(self, values: Values) -> Floats:
        """The log prior density of each draw, on the user's scale."""
        lacks("a prior apart from the likelihood")

    def total_log_likelihood(self, values: Values) -> Floats:
        """That of all the rows together, at each draw."""
        count, rows = len(next(iter(values.values()))), self.row_count()
        step, total = max(_BLOCK_NUMBERS // count, 1), np.zeros(count)
        for first in range(0, rows, step):
            total += self.log_likelihood(values, slice(first, min(first + step, rows))).sum(axis=1)
        return total

    def log_joint(self, values: Values) -> Floats:
        """Log prior plus log likelihood at each draw, on the user's scale."""
        return self.log_prior(values) + self.total_log_likelihood(values)

    def in_range(self, values: Values) -> NDArray[np.bool_]:
        """False for draws that break a constraint, and whose `log_joint` may not show it."""
        return np.ones(len(next(iter(values.values()))), bool)

    def joint_gradient(self, values: Values) -> Values:
        """That of `log_joint` at one draw, without the axis of draws."""
        return given_values.differenced(self.log_joint, values, self.variables)

    def fixed_quantities(self) -> list[str]:
        """The names of those that have a constant in place of a prior."""
        return []

    def sample_prior(self, count: int, rng: np.random.Generator) -> Values:
        """Draws from the prior."""
        posterior = self.posterior()
        return posterior.record(posterior.sample_prior(count, rng), rng)

    def predict(
        self, values: Values, new: object, kind: str, rng: np.random.Generator, **options: Any
    ) -> Floats:
        """Predictions for the rows of `new`, or for the model's own rows if it is None."""
        lacks("a way to predict")

    def with_rows(self, new: object) -> "ModelDefinition":
        """The same parameters and priors, with the observations in `new` after the model's own."""
        lacks("a way to take more data")

    def with_held_out_rows(self, new: object) -> "ModelDefinition":
        """`with_rows`, where the new rows are only to be scored, and so may be of unseen groups."""
        return self.with_rows(new)

    def held_out_log_likelihood(
        self, values: Values, rows: slice, rng: np.random.Generator
    ) -> Floats:
        """`log_likelihood` for rows of weight 1, with any unseen group's effects integrated out."""
        return self.log_likelihood(values, rows)

    def redrawn_log_likelihoods(
        self, values: Values, fitted: Floats, rows: Ints, rng: np.random.Generator
    ) -> Iterator[Floats]:
        """The total of `rows` at each draw, again and again with fresh effects for their groups.

        Only groups without any weight in `fitted` get them. If there are none, it yields nothing.
        """
        return iter(())

    def left_to_prior(self, held: Floats) -> NDArray[np.bool_]:
        """The rows that need a coefficient of which the model `without(held)` has no data."""
        return np.zeros(len(held), bool)

    def row_index(self) -> Any:
        """The pandas index of its data, if they had one."""
        return None

    def row_integrals(self, values: Values, fitted: Floats) -> "RowIntegrals | None":
        """For draws that were made with the rows' weights `fitted`. None without normal effects."""
        return None

    def without(self, held: Floats) -> "ModelDefinition":
        """The same parameters and priors, with each row's weight lowered by `held`."""
        lacks("a way to leave rows out")

    def groupings(self) -> dict[str, Ints]:
        """Each row's group, for each factor by which the model has group effects."""
        return {}

    def data_column(self, name: str) -> NDArray[Any]:
        """A column of the table that it was built from, with a number or a code for a label."""
        lacks(f"a column {name!r}")

    def observed_or_none(self) -> Floats | None:
        """The response, if there is one and it is numeric."""
        try:
            return self.observed()
        except (NotApplicableError, TypeError):
            return None

    def full_formula(self) -> "FormulaDesign | None":
        """The formula, if a table alone gives it all that it needs to predict."""
        return None

    def saved(self) -> Saved:
        """Its entries in a saved fit, besides its description. See docs/files.md."""
        return {"kind": "other", "y": self.observed_or_none()}


def refuse_pooled(what: str = "this") -> NoReturn:
    raise NotApplicableError(
        f"{what} needs one table, and the fit pools several imputed ones. Each of fit.tables is "
        "the fit to one."
    )


class BaseModel:
    """The base of `GLMM`, `Model` and `NormalMixture`."""

    def __init__(self, definition: ModelDefinition) -> None:
        self._definition = definition

    def __repr__(self) -> str:
        return repr(self._definition)

    def _repr_html_(self) -> str:
        return html_text.for_notebook(html_text.description(repr(self)))

    @with_serial_blas
    def log_density(self, values: Mapping[str, ArrayLike]) -> Any:
        """The log prior plus the log likelihood at given values: the unnormalised log posterior.

        It is a density of the parameters as a fit reports them, group effects included. It has
        every constant, and no Jacobian of the samplers' transformations. For a `Model` with one
        `log_density`, it is what that function returns.

        Args:
            values: Each parameter by name, shaped as in one draw. All may have the same leading
                axes besides, as `fit.draws` has. Derived quantities are not needed.

        Returns:
            A number, or an array with those leading axes. It is -inf out of range.

        Example:
            >>> model = psomh.Model(lambda x: -x**2 / 2, {"x": psomh.Positive()})
            >>> model.log_density({"x": 3})
            -4.5
        """
        draws, leading = given_values.as_draws(values, self._definition.variables)
        heights = _heights(self._definition, draws)
        return heights.reshape(leading) if leading else float(heights[0])

    @with_serial_blas
    def gradient(self, values: Mapping[str, ArrayLike]) -> Values:
        """The gradient of `log_density`, with respect to the parameters on their own scale.

        It comes from a `Model`'s own gradient if there is one, and otherwise from differences.
        For a simplex or a symmetric matrix, it gives the slope along changes that keep it one.

        Args:
            values: As for `log_density`. The density there must be positive.

        Returns:
            The derivatives by name, shaped like the values.

        Example:
            >>> model = psomh.Model(lambda x: -x**2 / 2, {"x": psomh.Positive()})
            >>> print(model.gradient({"x": 3})["x"].round(6))
            -3.0
        """
        definition = self._definition
        draws, leading = given_values.as_draws(values, definition.variables)
        if not np.isfinite(heights := _heights(definition, draws)).all():
            raise ValueError("there is no gradient at these values, where the density is zero")
        with np.errstate(all="ignore"):
            slopes = [
                definition.joint_gradient({name: x[k : k + 1] for name, x in draws.items()})
                for k in range(len(heights))
            ]
        return {
            name: np.reshape([each[name] for each in slopes], leading + np.shape(first))
            for name, first in slopes[0].items()
        }

    @with_serial_blas
    def is_proper(self, which: str = "posterior") -> "Propriety":
        """Check that the prior or the posterior is proper: that it has a finite integral.

        Args:
            which: "prior" or "posterior".

        Returns:
            An answer that is true or false, with its `reason`. `certain` is false if it comes from
            a numerical search, which can miss.

        Example:
            >>> ridge = psomh.Model(lambda b: -((b[0] + b[1]) ** 2), {"b": psomh.Real(2)})
            >>> bool(ridge.is_proper("posterior"))
            False
        """
        from psomh.models.propriety import propriety

        return propriety(self._definition.posterior(), which)


@np.errstate(all="ignore")
def _heights(definition: ModelDefinition, draws: Values) -> Floats:
    """`log_joint`, with -inf for the draws that are out of range."""
    inside = definition.in_range(draws)
    heights = np.full(len(inside), -np.inf)
    if inside.any():
        allowed = given_values.GivenValues((name, x[inside]) for name, x in draws.items())
        heights[inside] = definition.log_joint(allowed)
    return np.fmax(heights, -np.inf)


Wrapper = TypeVar("Wrapper", bound=BaseModel)


def wrapped(kind: type[Wrapper], definition: ModelDefinition) -> Wrapper:
    """A user's model of class `kind` around a definition that exists already."""
    model = kind.__new__(kind)
    BaseModel.__init__(model, definition)
    return model


def definition_of(model: object) -> ModelDefinition:
    """The definition inside a user's `model` argument."""
    if not isinstance(model, BaseModel):
        hint = ": use psomh.Model.from_pymc" * type(model).__module__.startswith("pymc.")
        raise TypeError(
            f"model must be a psomh.GLMM, Model or NormalMixture, not {type(model).__name__}{hint}"
        )
    return model._definition  # noqa: SLF001
