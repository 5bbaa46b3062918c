"""The log posterior and the deviance of each draw. No fit stores them."""

from collections.abc import Callable

import numpy as np

from psomh._typing import Floats
from psomh.results.fit_record import FitRecord


def log_posterior(record: FitRecord) -> Floats:
    record.require_no_selection("the log posterior", "fit.deviance() does apply.")
    return _by_draw(record, lambda each: each.definition.log_joint(each.pooled_draws()))


def deviance(record: FitRecord) -> Floats:
    return -2 * _by_draw(
        record, lambda each: each.definition.total_log_likelihood(each.pooled_draws())
    )


def _by_draw(record: FitRecord, score: Callable[[FitRecord], Floats]) -> Floats:
    """Shaped (chain, draw). The draws of an imputed table are scored on that table."""
    with np.errstate(all="ignore"):
        scores = [score(each) for each in record.by_table() or [record]]
    return np.concatenate(scores).reshape(record.chains, record.length)
