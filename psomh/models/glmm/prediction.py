"""A mixed model's predictions for any rows."""

import numpy as np

from psomh._typing import Floats, Values
from psomh.latent.design import linear_predictors, require_draws
from psomh.latent.rows import Rows
from psomh.models.glmm.specification import Specification


class _FamilyDraws(dict[str, Floats]):
    """The family's parameters as columns. Only a family that reads one needs it to be there."""

    def __init__(self, values: Values) -> None:
        self._values = values

    def __missing__(self, name: str) -> Floats:
        require_draws(self._values, [name])
        return self._values[name][:, None]


def predicted(
    parts: Specification, rows: Rows, values: Values, kind: str, rng: np.random.Generator
) -> Floats:
    """The "link", the "mean" or a "response", shaped (draw, row)."""
    values = dict(values)
    for name, own in rows.terms.items():
        term = next(term for term in parts.terms if term.variable == name)
        if count := term.unseen_levels(own):
            fresh = term.draw_unseen(values, count, rng)
            values[name] = np.concatenate([values[name], fresh], axis=1)
    eta = linear_predictors(parts.family, parts.terms, rows, values)
    if kind == "response":
        return parts.family.simulate(eta, _FamilyDraws(values), rows.trials, rng)
    return eta[0] if kind == "link" else parts.family.mean(eta, _FamilyDraws(values))
