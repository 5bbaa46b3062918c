"""The base of the terms that a formula states as calls, such as s(x) or ar1(time|group)."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Self

import numpy as np

from psomh._core.latent.precisions import Precision
from psomh._typing import Floats, Saved, Values
from psomh.latent.data_scales import ColumnMoments
from psomh.latent.prior_draws import effects_given_theta
from psomh.latent.rows import TermRows
from psomh.latent.term import DesignSlot, Term, TermPoints
from psomh.log_form import FLAT, LogForm
from psomh.models.glmm.terms.random_term import effect_variable
from psomh.models.glmm.terms.structured.complexity_priors import PriorTable
from psomh.models.glmm.terms.structured.hyperparameters import Hyperparameter, Prior, Sd
from psomh.posterior import Variable
from psomh.priors import Priors, ScalePrior
from psomh.runtime import validate
from psomh.runtime.forks import cached_property

if TYPE_CHECKING:
    from psomh.models.formula.term_calls import CallColumns, TermCall
    from psomh.models.glmm.terms.structured.column_span import ColumnSpan


@dataclass(frozen=True)
class Setting:
    """What a term may learn from, besides its own columns."""

    levels: Mapping[str, list[str]]
    """Those that the user declared, by column."""
    predictors: Mapping[str, list[str] | None]
    """As in `FormulaDesign`."""
    adjacency: Mapping[str, object]
    span: "ColumnSpan"
    """Of the columns without a penalty that its predictor has so far."""


class RowFit(NamedTuple):
    """A term's rows at the approximate posterior's centre."""

    rows: TermRows
    scores: Floats
    curvatures: Floats
    """The two derivatives of each row's log likelihood in the term's predictor."""
    values: Values
    """One draw."""


class StructuredTerm(Term):
    """It is made from a `state`: all that it learnt from the training rows, as a file holds it.

    A subclass sets `size`, `hyperparameters`, and `labels` if it has an effect for each level.
    Those of its `hyperparameters` that are sds come first.
    """

    kind: ClassVar[str]
    """Its name in a saved fit."""
    dense, needs_factor, has_funnel = False, True, True
    hyperparameters: list[Hyperparameter]
    priors: list[Prior]
    labels: list[str]
    inputs = 0
    """The number of `values` in each of its rows."""
    codes_in_a_row: tuple[int, ...] = ()
    """Their shape, if it has several."""

    def __init__(self, **state: Any) -> None:
        self.state = state

    @classmethod
    def learn(cls, call: "TermCall", columns: "CallColumns", setting: Setting) -> Self:
        raise NotImplementedError

    def rows_of(self, columns: "CallColumns") -> TermRows:
        """For the training rows or any others."""
        raise NotImplementedError

    def known_labels(self, call: "TermCall") -> dict[str, list[str]]:
        """For each of the call's expressions that it reads as labels, those that it has seen."""
        return {}

    checks_itself = False

    def cautions(self, fit: RowFit) -> Iterator[str]:
        """If it `checks_itself`: sentences on where it is too coarse for the data."""
        raise NotImplementedError

    def restated(self, **changes: Any) -> Self:
        """A term without priors, whose state has these changes."""
        return type(self)(**self.state | changes)

    # Labels

    @property
    def variable(self) -> str:
        return effect_variable(self.name)

    def variable_of(self, prefix: str) -> str:
        return f"{prefix}_{self.name}"

    def variables(self) -> dict[str, Variable]:
        found = {
            self.variable_of(each.prefix): Variable(
                {f"{self.name}_{each.prefix}": each.labels} if each.labels else {}
            )
            for each in self.hyperparameters
        }
        axis = f"{self.name}_{'column' if self.dense else 'level'}"
        effects = {self.variable: Variable({axis: self.labels}, minor=True)}
        return found | self.derived_variables() | effects

    def derived_variables(self) -> dict[str, Variable]:
        """Those that its `record` works out from the hyperparameters."""
        return {}

    def theta_names(self) -> list[str]:
        return [self.variable_of(h.prefix) for h in self.hyperparameters for _ in range(h.count)]

    # Design

    def slots(self, rows: TermRows) -> list[DesignSlot]:
        return [DesignSlot(rows.levels, None)]

    def contribution(self, rows: TermRows, effects: Floats) -> Floats:
        return effects[:, rows.levels]

    def unseen_levels(self, rows: TermRows) -> int:
        return 0 if rows.unseen is None else len(rows.unseen)

    # Priors

    def measure(self, rows: TermRows, shares: Floats) -> ColumnMoments:
        return ColumnMoments(np.zeros(1), np.ones(1))

    def prior_keys(self) -> dict[str, list[str]]:
        return {key: [self.name] for each in self.hyperparameters for key in each.arguments}

    def choose_prior(self, priors: Priors) -> None:
        self._take([h.choose(priors, self.name, self.response.scale) for h in self.hyperparameters])

    def _take(self, priors: list[Prior]) -> None:
        self.priors = priors
        pairs = zip(self.hyperparameters, priors, strict=True)
        try:
            self.forms = [form for each, prior in pairs for form in [each.form(prior)] * each.count]
        except ValueError as error:
            raise ValueError(f"in term {self.name!r}, {error}") from None

    def describe_prior(self) -> dict[str, str]:
        pairs = zip(self.hyperparameters, self.priors, strict=True)
        lines = (each.described(prior, self.variable_of(each.prefix)) for each, prior in pairs)
        return {label: text for line in lines for label, text in line.items()}

    @property
    def sd_variable(self) -> str:
        return self.variable_of(Sd.prefix)

    def scale_priors(self) -> list[ScalePrior]:
        """The prior of each element of `sd_variable`."""
        first = zip(self.hyperparameters[:1], self.priors, strict=False)
        return [p for each, p in first if isinstance(p, ScalePrior) for _ in range(each.count)]

    # Precision

    @property
    def log_sds(self) -> int:  # type: ignore[override]
        return sum(each.count for each in self.hyperparameters if isinstance(each, Sd))

    @cached_property
    def kernel(self) -> Precision:
        """Its `precision`, without any prior of theta."""
        raise NotImplementedError

    def precision(self) -> Precision:
        kernel = self.kernel
        for j, form in enumerate(self.forms):
            kernel = form.applied(kernel, j) if isinstance(form, PriorTable) else kernel
        return kernel

    def hyperpriors(self) -> list[LogForm]:
        return [FLAT if isinstance(form, PriorTable) else form for form in self.forms]

    # Coordinates

    def start(self) -> TermPoints:
        scale = self.response.scale
        theta = [each.start(scale) for each in self.hyperparameters for _ in range(each.count)]
        return TermPoints(np.zeros((1, self.size)), np.array([theta]))

    def sample_prior(self, count: int, rng: np.random.Generator) -> TermPoints:
        theta = np.column_stack([form.sample(count, rng) for form in self.forms])
        return TermPoints(effects_given_theta(self, theta, rng), theta)

    def _parts(self, theta: Floats) -> Iterator[tuple[Hyperparameter, Floats]]:
        ends = np.cumsum([each.count for each in self.hyperparameters])
        return zip(self.hyperparameters, np.split(theta, ends[:-1], axis=1), strict=True)

    def record(self, points: TermPoints, rng: np.random.Generator | None) -> Values:
        values = {
            self.variable_of(each.prefix): each.value(own if each.labels else own[:, 0])
            for each, own in self._parts(points.theta)
        }
        return values | self.effects(points.x)

    def effects(self, x: Floats) -> Values:
        """Its other variables, from x."""
        return {self.variable: x}

    def theta_of(self, values: Values) -> Floats:
        return np.column_stack(
            [h.coordinate(values[self.variable_of(h.prefix)]) for h in self.hyperparameters]
        )

    def locate(self, values: Values, rng: np.random.Generator | None) -> TermPoints:
        return TermPoints(values[self.variable], self.theta_of(values))

    def log_jacobian(self, theta: Floats) -> Floats:
        slopes = np.column_stack([each.log_slope(own) for each, own in self._parts(theta)])
        return slopes.sum(axis=1)

    # Saved form

    def saved(self, rows: TermRows) -> Saved:
        own = {"codes": rows.codes, "values": rows.values}
        return {"kind": self.kind, "names": [self.kind], "state": self.state, **own}

    def read_rows(self, saved: Saved) -> TermRows:
        """The inverse of that part of `saved`, checked because kernels trust it."""
        codes, values = saved["codes"], saved["values"]
        rows = TermRows(
            None if self.dense else whole_numbers("codes", codes, len(self.labels)),
            validate.float_array("values", values) if self.inputs else None,
        )
        for array, shape in ((rows.codes, self.codes_in_a_row), (rows.values, (self.inputs,))):
            if array is not None and array.shape != (len(rows), *shape):
                raise ValueError(f"the rows do not match the term {self.name!r}")
        return rows

    def saved_prior(self) -> Saved:
        pairs = zip(self.hyperparameters, self.priors, strict=True)
        return {each.prefix: each.saved(prior) for each, prior in pairs}

    def read_prior(self, saved: Saved) -> None:
        self._take([each.read(saved[each.prefix]) for each in self.hyperparameters])


def whole_numbers(name: str, given: object, count: int) -> Any:
    """Positions among `count` things."""
    numbers = validate.float_array(name, given)
    valid = (numbers == np.floor(numbers)) & (numbers >= 0) & (numbers < count)
    validate.require(name, numbers, valid, f"be whole numbers from 0 to {count - 1}")
    return numbers.astype(np.int32)
