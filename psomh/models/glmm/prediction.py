"""A mixed model's predictions for any rows."""

import numpy as np

from psomh._typing import Floats, Values
from psomh.latent.design import linear_predictors, require_draws
from psomh.latent.rows import Rows
from psomh.models.glmm.specification import Specification
from psomh.runtime.errors import warn


class _FamilyDraws(dict[str, Floats]):
    """The family's parameters as columns. Only a family that reads one needs it to be there."""

    def __init__(self, values: Values) -> None:
        self._values = values

    def __missing__(self, name: str) -> Floats:
        require_draws(self._values, [name])
        return self._values[name][:, None]


def predicted(
    parts: Specification, rows: Rows, values: Values, kind: str, rng: np.random.Generator,
    warns: bool = False,
) -> Floats:  # fmt: skip
    """The "link", the "mean", a "response", or a second predictor's quantity.

    It is shaped (draw, row), with a last axis for categories where they each have a number. With
    `warns`, the user is told if a bounded link gives no valid mean.
    """
    family, values = parts.family, dict(values)
    for name, own in rows.terms.items():
        term = next(term for term in parts.terms if term.variable == name)
        if count := term.unseen_levels(own):
            fresh = term.draw_unseen(values, count, rng)
            values[name] = np.concatenate([values[name], fresh], axis=1)
    eta = linear_predictors(parts.family, parts.terms, rows, values)
    doubtful = warns and family.link.bounded and kind in ("mean", "response")
    if doubtful and not family.link.admits(eta[0]).all():
        warn(
            f"in some rows and draws, the {family.link.name} link gives no valid mean for the "
            f"{family.name} family. There the mean is meaningless, and a simulated response is NaN."
        )
    if kind == "response":
        return family.simulate(eta, _FamilyDraws(values), rows, rng)
    if kind == "link":
        return np.moveaxis(eta, 0, -1) if family.categories == "unordered" else eta[0]
    if kind == "mean":
        return family.mean(eta, _FamilyDraws(values), rows)
    return family.second_predictor(kind, eta, _FamilyDraws(values))
