"""A mixed model's predictions for any rows."""

import numpy as np

from psomh._typing import Floats, Values
from psomh.latent.design import linear_predictors
from psomh.latent.rows import Rows
from psomh.models.glmm.families.response_family import FamilyDraws, ResponseFamily
from psomh.models.glmm.specification import Specification
from psomh.runtime import validate
from psomh.runtime.errors import warn


def predicted(
    parts: Specification, rows: Rows, values: Values, kind: str, rng: np.random.Generator,
    warns: bool = False, times: Floats | None = None,
) -> Floats:  # fmt: skip
    """The "link", the "mean", a "response", "survival" at `times`, or a second predictor's own.

    It is shaped (draw, row), with a last axis for categories where they each have a number. With
    `warns`, the user is told if a bounded link gives no valid mean.
    """
    family, values = parts.family, dict(values)
    for name, own in rows.terms.items():
        term = next(term for term in parts.terms if term.variable == name)
        if term.unseen_levels(own):
            fresh = term.draw_unseen(values, own, rng)
            values[name] = np.concatenate([values[name], fresh], axis=1)
    eta = linear_predictors(parts.family, parts.terms, rows, values)
    doubtful = warns and family.link.bounded and kind in ("mean", "response")
    if doubtful and not family.link.admits(eta[0]).all():
        warn(
            f"in some rows and draws, the {family.link.name} link gives no valid mean for the "
            f"{family.name} family. There the mean is meaningless, and a simulated response is NaN."
        )
    if kind == "response":
        return family.simulate(eta, FamilyDraws(values), rows, rng)
    return on_scale(family, kind, eta, values, rows, times)


def checked_times(kind: str, times: object) -> Floats | None:
    """A user's `times=`, which goes with "survival" and with nothing else."""
    if (kind == "survival") != (times is not None):
        raise ValueError("survival probabilities need times=, which nothing else takes")
    if times is None:
        return None
    found = validate.float_array("times", np.atleast_1d(np.asarray(times)), ndim=1)
    validate.require("times", found, found >= 0, "be zero or more")
    if not len(found):
        raise ValueError("times must have at least one time")
    return found


def on_scale(
    family: ResponseFamily, kind: str, eta: Floats, values: Values, rows: Rows,
    times: Floats | None = None,
) -> Floats:  # fmt: skip
    """Any kind of prediction that is not simulated. Survival has a last axis of times."""
    if times is not None:
        positive = np.maximum(times, np.finfo(np.float64).tiny)
        with np.errstate(over="ignore"):
            return np.stack([family.survival(eta, FamilyDraws(values), t) for t in positive], -1)
    if kind == "link":
        return np.moveaxis(eta, 0, -1) if family.categories == "unordered" else eta[0]
    if kind == "mean":
        return family.mean(eta, FamilyDraws(values), rows)
    return family.second_predictor(kind, eta, FamilyDraws(values))
