"""The setting `step_size`: one number, or a step for each parameter."""

import numbers
from collections.abc import Mapping
from typing import Annotated, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from psomh._typing import Floats, Ints
from psomh.models.custom.custom_posterior import OwnPosterior
from psomh.posterior import Posterior
from psomh.runtime import validate


def is_by_parameter(given: object) -> bool:
    return isinstance(given, Mapping | list | tuple) or np.ndim(given) > 0  # type: ignore[arg-type]


def _check(name: str, given: object) -> None:
    if not is_by_parameter(given):
        validate.number(name, given, low=0)
        return
    for key, each in given.items() if isinstance(given, Mapping) else [(None, given)]:
        role = name if key is None else f"{name}[{key!r}]"
        steps = validate.float_array(role, [each] if isinstance(each, numbers.Real) else each)
        validate.require(role, steps, steps > 0, "be positive")


StepSize: TypeAlias = Annotated[ArrayLike | Mapping[str, ArrayLike], _check]


def coordinate_steps(
    given: StepSize, posterior: Posterior, variables: Mapping[str, object], sds: Floats
) -> Floats:
    """A step for each coordinate.

    An own model's are taken as they stand. Other models' coordinates are in no units that a user
    knows, so their steps count in `sds`.
    """
    names = posterior.names
    steps = np.full(len(names), np.nan)

    def place(role: str, own: Ints | list[int], value: object) -> None:
        values = np.ravel(np.asarray(value, dtype=float))
        if len(values) not in (1, len(own)):
            raise ValueError(f"{role} must have 1 or {len(own)} values, not {len(values)}")
        steps[own] = values

    if isinstance(given, Mapping):
        known = dict.fromkeys([*variables, *names])
        for key in sorted(given, key=lambda key: key not in variables):  # elements come last
            validate.choice("each name in step_size", key, known)
            own = posterior.coordinates(key) if key in variables else [names.index(key)]
            if not len(own):
                raise ValueError(f"step_size names {key!r}, which is computed and not sampled")
            place(f"step_size[{key!r}]", own, given[key])
    else:
        place("step_size", np.arange(len(names)), given)
    if missing := [names[j] for j in np.flatnonzero(np.isnan(steps))]:
        raise ValueError(
            f"step_size must cover every parameter, but lacks {validate.listing(missing)}"
        )
    return steps if isinstance(posterior, OwnPosterior) else steps * sds
