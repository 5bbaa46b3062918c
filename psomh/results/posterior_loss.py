"""Lowest-posterior-loss regions (Bernardo, 2005), and the intrinsic losses that define them.

The intrinsic discrepancy between two values is the lesser of the two Kullback-Leibler divergences
between the distributions that they give an observation.
"""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from psomh._typing import Floats
from psomh.results.fit_record import FitRecord
from psomh.results.quantities import Quantities
from psomh.runtime import validate
from psomh.runtime.errors import NotApplicableError

Loss: TypeAlias = Callable[[Floats, Floats], Floats]
"""Of using a first value when the second is true. Its arguments broadcast."""

_CANDIDATES, _MOST_DRAWS = 200, 10_000
"""The expected loss is smooth, so it is found at this many values, each over this many draws."""
_PROBE_SIZES = np.repeat(10.0 ** np.arange(9), 8)
"""Distances in the samplers' coordinates at which a quantity shows what range it can take."""


def _location(a: Floats, b: Floats) -> Floats:
    return (a - b) ** 2 / 2


def _scale(a: Floats, b: Floats) -> Floats:
    ratio = np.square(np.minimum(a, b) / np.maximum(a, b))
    return (ratio - 1 - np.log(ratio)) / 2


def _rate(a: Floats, b: Floats) -> Floats:
    from scipy.special import kl_div

    return np.minimum(kl_div(a, b), kl_div(b, a))


def _probability(a: Floats, b: Floats) -> Floats:
    from scipy.special import kl_div

    return np.minimum(kl_div(a, b) + kl_div(1 - a, 1 - b), kl_div(b, a) + kl_div(1 - b, 1 - a))


_INTRINSIC: dict[str, tuple[Loss, float, float]] = {
    "location": (_location, -np.inf, np.inf), "scale": (_scale, 0, np.inf),
    "rate": (_rate, 0, np.inf), "probability": (_probability, 0, 1),
}  # fmt: skip
"""For a normal's mean and sd, a Poisson mean and a chance of success, each with its range."""


def losses_for(record: FitRecord, columns: Quantities, loss: str | Loss | None) -> list[str | Loss]:
    """The user's for every quantity, or else for each the intrinsic one that suits its range."""
    if loss is not None:
        chosen = loss if callable(loss) else validate.choice("loss", loss, _INTRINSIC)
        return [chosen] * len(columns.names)
    try:
        posterior = (record.by_table() or [record])[0].definition.posterior().natural()
        moves = np.random.default_rng(0).standard_normal((len(_PROBE_SIZES), len(posterior.start)))
        moves[:, list(posterior.discrete)] = 0
        moves *= _PROBE_SIZES[:, None]
        with np.errstate(all="ignore"):
            values = posterior.record(posterior.start + np.vstack([moves, -moves]))
    except (NotApplicableError, ArithmeticError, ValueError) as error:
        raise NotApplicableError(
            f"the range of each quantity is not known, so give loss: one of {[*_INTRINSIC]}, or a "
            "function"
        ) from error
    probes = Quantities.of({name: values[name][None] for name in record.draws}, record.variables)
    reached = probes.select(columns.names).series()[:, 0]
    drawn = columns.series().reshape(len(reached), -1)
    return [_loss_for(np.append(*pair)) for pair in zip(reached, drawn, strict=True)]


def _loss_for(reached: Floats) -> str:
    if (reached < 0).any() or (reached == np.round(reached)).all():
        return "location"
    return "scale" if (reached > 1).any() else "probability"


def lowest_loss(draws: Floats, prob: float, loss: str | Loss) -> list[tuple[float, float]]:
    """The runs of sorted draws that hold `prob`, and have less expected loss than all others."""
    if draws[0] == draws[-1]:
        return [(draws[0], draws[0])]
    if isinstance(name := loss, str):
        loss, low, high = _INTRINSIC[name]
        if draws[0] < low or draws[-1] > high:
            raise ValueError(
                f"the loss {name!r} is for values from {low} to {high}, but some draws run from "
                f"{draws[0]:.3g} to {draws[-1]:.3g}. Choose the variables, or another loss."
            )
    assert callable(loss)
    size, stride = len(draws), -(-len(draws) // _MOST_DRAWS)
    # Even steps in the log odds of rank, so that the tails are as well covered as the middle.
    levels = 1 / (1 + np.exp(np.linspace(1, -1, _CANDIDATES) * np.log(2 * size)))
    candidates = np.unique(draws[(levels * size).astype(int)])
    truths = draws[None, stride // 2 :: stride]
    with np.errstate(all="ignore"):
        losses = np.asarray(loss(candidates[:, None], truths), dtype=float)
    if losses.shape != (len(candidates), truths.size) or not np.isfinite(losses).all():
        raise ValueError("loss must give a finite number for each pair of values that it is given")
    expected = np.interp(draws, candidates, losses.mean(axis=1))
    inside = np.flatnonzero(expected <= np.quantile(expected, prob, method="inverted_cdf"))
    runs = np.split(inside, np.flatnonzero(np.diff(inside) > 1) + 1)
    return [(draws[run[0]], draws[run[-1]]) for run in runs]
