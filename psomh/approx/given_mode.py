"""A `Mode` that the user found, in place of the one that a method would search for."""

import math
from dataclasses import replace

import numpy as np

from psomh.optimize.mode.find_mode import Mode, search_mode, unfinished_search, weighty_modes
from psomh.optimize.mode.mode_searches import EXPLORE_STAGE, usually_explored
from psomh.posterior import Posterior
from psomh.runtime.errors import ModeError
from psomh.runtime.seeds import Seeds

_SAME_HEIGHT, _ROUNDING = 1e-4, 1e-10  # absolute and relative; two builds of a model differ by less
_COVERED = 3.0  # standard deviations; a proposal often reaches a mode that is nearer than this
_ADVICE = "Pass the result of psomh.find_mode for this model, or leave mode out."


def on_posterior(mode: Mode, posterior: Posterior) -> Mode:
    """`mode` with the target of `posterior`, so that no other model's density is ever sampled."""
    if mode.names != posterior.names:
        raise ValueError(f"mode is of a model with other parameters. {_ADVICE}")
    target = posterior.target.recentred(mode.point)
    with np.errstate(all="ignore"):
        height = target.log_density(mode.point) + target.offset
    if not math.isclose(height, mode.log_density, rel_tol=_ROUNDING, abs_tol=_SAME_HEIGHT):
        raise ValueError(
            f"mode is of a model with other data or priors: its log density is "
            f"{mode.log_density:.4f}, and this model's is {height:.4f} at that point. {_ADVICE}"
        )
    return replace(mode, target=target)


def modes_left_out(mode: Mode, posterior: Posterior, seeds: Seeds, threads: int) -> list[str]:
    """A sentence on the mass around other modes, if the search for `mode` did not look for any.

    Draws cannot show a mode that is never proposed, so the default search looks for them.
    """
    if not usually_explored(posterior) or any(s.name == EXPLORE_STAGE for s in mode.stages):
        return unfinished_search(mode)
    try:
        found = weighty_modes(search_mode(posterior, seeds, threads, start=mode.point))
    except ModeError:
        return []
    offsets = np.array([each.point - mode.point for each in found])
    missed = np.sum(offsets @ mode.precision * offsets, axis=1) > _COVERED**2
    if not missed.any():
        return []
    evidences = np.array([each.log_evidence for each in found])
    share = np.average(missed, weights=np.exp(evidences - evidences.max()))
    return [
        f"About {share:.1%} of the posterior lies around modes that are far from the given one. "
        "Leave mode out, to propose from them all."
    ]
