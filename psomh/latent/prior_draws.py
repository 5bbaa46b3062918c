"""Draws of a term's effects from their prior, by the factorisation that serves the posterior."""

import numpy as np

from psomh._core.latent.batched_normal import batched_normal
from psomh._core.latent.conditional_normal import ConditionalNormal
from psomh._core.latent.latent_prior import LatentPrior
from psomh._core.latent.nested_draws import draw_effects
from psomh._core.latent.precisions import Hyperprior
from psomh._core.stream import Stream
from psomh._typing import Floats
from psomh.latent.sparsity import pattern_of_term
from psomh.latent.term import Term
from psomh.log_form import FLAT


def effects_given_theta(term: Term, theta: Floats, rng: np.random.Generator) -> Floats:
    """x for each row of `theta`. Where the precision is singular to rounding, x is zero."""
    hyperpriors = [Hyperprior(FLAT)] * theta.shape[1]
    prior = LatentPrior(term.size, [term.precision()], list(term.matrices()), hyperpriors, 0.0)
    pattern, nothing = pattern_of_term(term), np.zeros(0)
    conditional = ConditionalNormal(
        pattern, prior, np.zeros(prior.dim), np.zeros(pattern.size), np.zeros(term.size),
        np.zeros((0, term.size)), nothing, nothing,
    )  # fmt: skip
    points, _ = draw_effects(theta, conditional, Stream(rng), batched_normal(conditional))
    return points[:, : term.size]
