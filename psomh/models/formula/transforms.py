"""The fixed list of functions that a formula may call."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from psomh._typing import Floats
from psomh.runtime import validate

# Far above what a model needs. They bound the number of columns that one function makes.
MAX_DEGREE = 20
MAX_KNOTS = 200

TransformState = dict[str, ArrayLike]
"""What a transformation learnt from the training data, in the types of JSON."""
_Checks = dict[str, Callable[[str, object], object]]

_ELEMENTWISE = (
    "log log2 log10 log1p exp exp2 expm1 sqrt square abs sign floor ceil sin cos tan tanh arcsin "
    "arccos arctan minimum maximum power"
)
ELEMENTWISE: dict[str, np.ufunc] = {name: getattr(np, name) for name in _ELEMENTWISE.split()}
ELEMENTWISE |= {"pmin": np.minimum, "pmax": np.maximum, "I": np.positive, "as.numeric": np.positive}
CATEGORICAL = ("C", "factor", "as.factor", "relevel")
PATSY_CONTRASTS = ("Treatment", "Sum", "Helmert", "Diff", "Poly")
"""Each is the contrast of R's that has its name."""
CONTRASTS = ("contr.treatment", "contr.sum", "contr.helmert", "contr.diff", "contr.poly")


def _whole_number(least: int, most: int, name: str, value: object) -> int:
    number = validate.number(name, value, least, most, "[]")
    return validate.integer(name, int(number) if number.is_integer() else number)


def _flag(name: str, value: object) -> bool:
    if not isinstance(value, bool):
        raise TypeError(f"{name} must be True or False, not {value!r}")
    return value


def _flag_or_number(name: str, value: object) -> bool | float:
    return value if isinstance(value, bool) else validate.number(name, value)


def _knots(name: str, value: object) -> list[float]:
    return sorted(validate.float_array(name, value).ravel().tolist())


@dataclass(frozen=True)
class StatefulTransform:
    """One of formulaic's transformations that learn from the training data."""

    function: str
    options: _Checks
    """The check of each option, in the order in which they may be given without names."""
    fixed: Mapping[str, object] = field(default_factory=dict)
    """Options that are always passed."""

    def __call__(self, x: Floats, options: Mapping[str, object], state: TransformState) -> Floats:
        """The transformed column or columns. An empty `state` is filled in."""
        from formulaic import transforms

        working = {k: np.asarray(v) if isinstance(v, list) else v for k, v in state.items()}
        result = getattr(transforms, self.function)(x, **options, **self.fixed, _state=working)
        if not state:
            state.update({key: _as_json(value) for key, value in working.items()})
        if (np.diff(state.get("knots", [])) < 0).any():
            raise ValueError("the knots must lie between the lower and the upper bound")
        result = getattr(result, "__wrapped__", result)
        return np.column_stack(list(result.values())) if isinstance(result, dict) else result


def _as_json(value: object) -> ArrayLike:
    if isinstance(value, dict):  # the coefficients of `poly`, by degree
        value = [value[degree] for degree in sorted(value)]
    return np.asarray(value).tolist()


_DEGREE = partial(_whole_number, 1, MAX_DEGREE)
_SPLINE: _Checks = {"df": partial(_whole_number, 2, MAX_KNOTS), "knots": _knots}
_BOUNDS: _Checks = {"lower_bound": validate.number, "upper_bound": validate.number}
_EXTENDED = {"extrapolation": "extend"}  # new rows may lie beyond the training rows
_CENTRED = {"constraints": "center"}  # otherwise the columns add up to the intercept
STATEFUL = {
    "center": StatefulTransform("center", {}),
    "scale": StatefulTransform("scale", {"center": _flag_or_number, "scale": _flag_or_number}),
    "poly": StatefulTransform("poly", {"degree": _DEGREE, "raw": _flag}),
    "bs": StatefulTransform("basis_spline", _SPLINE | {"degree": _DEGREE} | _BOUNDS, _EXTENDED),
    "cr": StatefulTransform("natural_cubic_spline", _SPLINE | _BOUNDS, _CENTRED),
    "cc": StatefulTransform("cyclic_cubic_spline", _SPLINE | _BOUNDS, _CENTRED),
}
STATEFUL["ns"] = STATEFUL["cr"]
STATEFUL["standardize"] = StatefulTransform("scale", {"center": _flag}, {"ddof": 0})
BY_COLUMN = ("center", "scale", "standardize")
"""These take a spline or polynomial too, and treat each of its columns alone."""

FUNCTIONS = [*ELEMENTWISE, *STATEFUL, *CATEGORICAL]
ALLOWED = (
    "A formula may use columns, numbers, the operators + - * / // % ** ^ < <= > >= == != & | !, "
    f"and the functions {', '.join(FUNCTIONS)}. Compute anything else as a column of the data."
)
