"""Values of a model's parameters that a user gives by name, and slopes with respect to them."""

import math
from collections.abc import Callable, Mapping
from functools import partial
from typing import NoReturn

import numpy as np

from psomh._typing import Floats, Ints, Values
from psomh.posterior import Variable
from psomh.runtime import validate

_ELEMENTS_AT_ONCE = 64
"""Differences hold a matrix of steps, so a long variable is taken a part at a time."""


class GivenValues(Values):
    """With one axis of draws. Asking for one that the user left out gives a helpful error."""

    def __missing__(self, name: str) -> NoReturn:
        raise ValueError(f"values must cover every parameter, but lacks {name!r}")


def as_draws(values: object, variables: Mapping[str, Variable]) -> tuple[Values, tuple[int, ...]]:
    """The values with one axis of draws, and the leading axes that it stands for."""
    if not isinstance(values, Mapping) or not values:
        raise TypeError(f"values must be a dict from parameter names to values, not {values!r}")
    draws, leading = GivenValues(), dict[str, tuple[int, ...]]()
    for name, value in values.items():
        shape = variables[validate.choice("each name in values", name, variables)].shape
        array = validate.float_array(f"values[{name!r}]", [value])[0]
        extra = array.ndim - len(shape)
        if extra < 0 or array.shape[extra:] != shape:
            raise ValueError(f"values[{name!r}] must have shape {shape}, not {array.shape}")
        leading[name] = array.shape[:extra]
        draws[name] = np.reshape(array, (math.prod(leading[name]), *shape))
    if len(shapes := {*leading.values()}) > 1:
        raise ValueError(f"values must all have the same leading axes, but they have {leading}")
    return draws, shapes.pop()


def differenced(
    density: Callable[[Values], Floats], values: Values, variables: Mapping[str, Variable]
) -> Values:
    """The gradient at one draw. It is 0 for elements that the model holds constant.

    The two triangles of a symmetric matrix move together, and share their slope equally.
    """
    from psomh.numerics.finite_differences import gradient

    def moved(name: str, elements: Ints, mirrors: Ints, points: Floats) -> Floats:
        trial = GivenValues((key, np.repeat(x, len(points), axis=0)) for key, x in values.items())
        flat = trial[name].reshape(len(points), -1)
        flat[:, elements] = flat[:, mirrors] = points
        return density(trial)

    slopes = {}
    for name, value in values.items():
        variable, places = variables[name], np.arange(value.size).reshape(value.shape[1:])
        mirror = (places.swapaxes(-1, -2) if variable.symmetric else places).ravel()
        free = np.setdiff1d(np.flatnonzero(mirror <= places.ravel()), variable.fixed)
        if variable.symmetric and name.startswith("corr_"):  # whose diagonal is 1
            free = free[mirror[free] != free]
        slope = np.zeros(value.size)
        for first in range(0, len(free), _ELEMENTS_AT_ONCE):
            own = free[first : first + _ELEMENTS_AT_ONCE]
            _, slope[own] = gradient(partial(moved, name, own, mirror[own]), value.ravel()[own])
        slopes[name] = ((slope + slope[mirror]) / 2).reshape(places.shape)
    return slopes
