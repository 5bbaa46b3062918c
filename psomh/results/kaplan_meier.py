"""Kaplan and Meier's estimate of a survival curve."""

import numpy as np

from psomh._typing import Floats
from psomh.latent.rows import Rows
from psomh.models.glmm.families import censoring


def kaplan_meier(rows: Rows) -> tuple[Floats, Floats]:
    """Times from 0 to the last, and the chance of lasting beyond each. Entry may be delayed."""
    times, which = np.unique(rows.y, return_inverse=True)
    events = np.bincount(which, rows.weights * (censoring.censoring_codes(rows) == censoring.NONE))
    entry = np.searchsorted(times, rows.additions.get("lb", np.full(len(rows), -np.inf)), "right")
    entered = np.cumsum(np.bincount(np.minimum(entry, which), rows.weights, len(times)))
    leaving = np.bincount(which, rows.weights)
    at_risk = entered - np.cumsum(leaving) + leaving
    hazards = np.divide(events, at_risk, out=np.zeros(len(times)), where=events > 0)
    return np.append(0.0, times), np.append(1.0, np.cumprod(1 - hazards))
