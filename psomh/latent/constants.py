"""Finds the element of a variable that each pinned coordinate stands for.

It does so by trying `record`, so a term or a family needs no code of its own for `Fixed`.
"""

import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from psomh._typing import Floats, Values
from psomh.log_form import FixedForm

_STEP = 1e-5
"""For a central difference in a coordinate, which is then right to ten digits."""
_ROUNDING = 1e-12
"""An element that changes by less than this share of itself has not changed."""
_STIR = 0.1
"""The sd by which the free coordinates are moved, to see which elements depend on them."""


class Constant(NamedTuple):
    variable: str
    element: int
    """Counted in C order."""
    value: float


class Constants(NamedTuple):
    elements: list[Constant]
    log_jacobian: float
    """The pinned coordinates' share of the log Jacobian of `record`."""


def find_constants(
    record: Callable[[Floats], Values], point: Floats, pinned: Mapping[int, FixedForm]
) -> Constants:
    """`record` takes whole points, such as `point`, in which some coordinates are `pinned`.

    A coordinate that no element shows alone, such as a gap between cutpoints, must be a logarithm.
    """
    stirred = point + _STIR * np.random.default_rng(0).standard_normal((2, len(point)))
    stirred[:, list(pinned)] = [form.coordinate for form in pinned.values()]
    elements, log_jacobian = [], 0.0
    for at, form in pinned.items():
        points = stirred[[0, 1, 0, 0]]
        points[2:, at] += [_STEP, -_STEP]
        log_slopes = []
        for name, values in record(points).items():
            here, elsewhere, above, below = values.reshape(len(points), -1)
            rounding = _ROUNDING * np.abs(here)
            governed = (np.abs(elsewhere - here) <= rounding) & (np.abs(above - below) > rounding)
            for j in np.flatnonzero(governed).tolist():
                value = float(here[j])
                if form.value is not None and abs(form.value - value) <= rounding[j]:
                    value = form.value
                elements.append(Constant(name, j, value))
                log_slopes.append(math.log(abs(above[j] - below[j]) / (2 * _STEP)))
        log_jacobian += log_slopes[0] if log_slopes else form.coordinate
    return Constants(elements, log_jacobian)
