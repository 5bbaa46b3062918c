"""Gibbs sampling and IMH within Gibbs for a user's model, with the user's conditional draws."""

from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

import numpy as np

from psomh.runtime.errors import NotApplicableError
from psomh.sampling.moves.blocks import (
    Names,
    ParameterBlock,
    block_kernel,
    named_parts,
    other_parts,
)
from psomh.sampling.moves.componentwise import AdaptiveComponentwise
from psomh.sampling.moves.random_walk import Independent
from psomh.sampling.sampler import Job, Kernel

Conditionals: TypeAlias = Mapping[Names, Callable[..., Any]]
"""`f(values, rng)` for a parameter or a tuple of them; it returns their new values."""


def _own_parts(job: Job, conditionals: Conditionals | None) -> list[ParameterBlock]:
    if not isinstance(conditionals, Mapping | None):
        raise TypeError(
            f"conditionals must be a dict from parameter names to functions, not {conditionals!r}"
        )
    for key, function in (conditionals or {}).items():
        if not callable(function):
            raise TypeError(f"conditionals[{key!r}] must be a function, not {function!r}")
    return named_parts(job, "conditionals", conditionals or {})


def gibbs_kernel(job: Job, conditionals: Conditionals | None) -> Kernel[Any]:
    """Parameters with no conditional get an exact draw if discrete, or else Metropolis steps."""
    parts = _own_parts(job, conditionals)
    if not parts and not job.posterior.discrete:
        raise NotApplicableError(
            "Gibbs sampling needs conditional draws, which only you can give for this model: "
            "Method('gibbs', conditionals={name: function}). 'slice' needs none."
        )
    parts += other_parts(job.posterior, parts, AdaptiveComponentwise())
    return block_kernel(job, parts)


def imhwg_kernel(job: Job, conditionals: Conditionals | None, proposal_df: float) -> Kernel[Any]:
    """The other parameters get one t proposal, from the global conditional Laplace approximation.

    With no conditionals at all, each parameter gets such a proposal in turn.
    """
    parts = _own_parts(job, conditionals)
    independent = Independent(proposal_df=proposal_df, inflation=1.0)
    others = other_parts(job.posterior, parts, independent)
    if parts and others:
        names = tuple(part.names[0] for part in others)
        others = [
            ParameterBlock(
                names, np.concatenate([part.coordinates for part in others]), independent
            )
        ]
    job.mode  # noqa: B018  (says why if there is no Laplace approximation; a start would not)
    return block_kernel(job, others + parts)
