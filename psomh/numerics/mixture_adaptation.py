"""Improves a t mixture as an independent proposal, by population Monte Carlo."""

from collections.abc import Callable

import numpy as np

from psomh._core.stream import Stream
from psomh._core.t_mixture import TMixture
from psomh._typing import Floats
from psomh.numerics.importance_weights import WeightDiagnostics
from psomh.numerics.mixture_em import fit_mixture

Weigh = Callable[[TMixture, int], tuple[Floats, Floats]]
"""Draws a number of points from a mixture, and returns them with their log weights."""

GOOD_ENOUGH = 0.85
"""An effective sample size per proposal that is not worth improving."""
_DEFENSIVE_SHARE, _DEFENSIVE_SCALE, _DEFENSIVE_DF = 0.04, 1.6, 4.0
_DRAWS, _ROUNDS, _EM_STEPS = 1500, 4, 8
_PIECES, _MOST_SPLIT = 4, 8


def defended(core: TMixture) -> TMixture:
    """Add a wide, heavy-tailed twin of each component, which bounds the weights in the tails."""
    return TMixture(
        [*((1 - _DEFENSIVE_SHARE) * core.weights), *(_DEFENSIVE_SHARE * core.weights)],
        [*core.means, *core.means],
        [*core.factors, *(_DEFENSIVE_SCALE * core.factors)],
        [*core.df, *np.minimum(core.df, _DEFENSIVE_DF)],
    )


def _split(core: TMixture, rng: np.random.Generator) -> TMixture:
    """Scatter each component into pieces, if there are few enough dimensions to fit them."""
    if core.dim > _MOST_SPLIT:
        return core
    which = np.repeat(np.arange(len(core.weights)), max(_PIECES // len(core.weights), 1))
    moves = core.factors[which] @ rng.normal(0, 0.7, (len(which), core.dim, 1))
    return TMixture(
        core.weights[which], core.means[which] + moves[..., 0], core.factors[which], core.df[which]
    )


def adapt_mixture(weigh: Weigh, first: TMixture, core: TMixture, stream: Stream) -> TMixture:
    """The best of `first` and of a few defended refits of `core`."""
    core, mixture = _split(core, stream.generator), first
    best, best_efficiency = first, 0.0
    for rounds_left in reversed(range(_ROUNDS + 1)):
        points, log_weights = weigh(mixture, _DRAWS)
        efficiency = WeightDiagnostics.of(log_weights).efficiency
        if efficiency > best_efficiency:
            best, best_efficiency = mixture, efficiency
        if efficiency > GOOD_ENOUGH or efficiency == 0 or not rounds_left:
            break
        core = fit_mixture(points, log_weights, core, _EM_STEPS)
        mixture = defended(core)
    return best
