"""A first proposal for population Monte Carlo, from the draws of a fit."""

import numpy as np

from psomh._core.t_mixture import TMixture
from psomh._typing import Floats
from psomh.approx.approximator import ApproximationTask
from psomh.approx.proposals import lower_root
from psomh.numerics.mixture_adaptation import fit_mixture
from psomh.results.fit_record import FitRecord
from psomh.runtime.errors import NotApplicableError

_MOST_DRAWS = 2000  # of each chain; the later rounds refine the mixture, so more would be wasted
_EM_STEPS = 10  # enough for components that start alike to part between the modes of one chain


def mixture_from_fit(
    record: FitRecord, task: ApproximationTask, components: int, df: float
) -> TMixture:
    """Fitted to the draws. Every chain starts a component, since each may be in its own mode."""
    posterior, wanted = task.posterior, task.definition.variables
    record.require_no_selection("a start for 'pmc'", "Fit the model by another method.")
    if posterior.discrete:
        raise NotApplicableError("'pmc' needs continuous parameters")
    for name, variable in record.variables.items():
        if name not in wanted or wanted[name].shape != variable.shape:
            raise ValueError(f"init is a fit of a model with other parameters, such as {name!r}")
    if missing := wanted.keys() - record.definition.variables.keys():
        raise ValueError(f"init is a fit of a model without {min(missing)!r}")
    chains, stride = record.chains, -(-record.length // _MOST_DRAWS)
    kept = np.arange(chains * record.length).reshape(chains, -1)[:, ::stride]
    points = posterior.locate(record.pooled_draws().take(kept.ravel()), task.rng)
    if not (usable := np.isfinite(points).all(axis=0) & (np.ptp(points, axis=0) > 0)).all():
        raise NotApplicableError(
            f"'pmc' needs draws that vary and are in the model's range, but those of "
            f"{posterior.names[usable.argmin()]} are not"
        )
    by_chain = points.reshape(*kept.shape, -1)
    roots = [_covariance_root(chain, points.std(axis=0)) for chain in by_chain]
    owners = np.arange(max(components, chains)) % chains
    means = by_chain[owners, task.rng.integers(kept.shape[1], size=len(owners))]
    start = TMixture(np.ones(len(owners)), means, [roots[k] for k in owners], df)
    return fit_mixture(points, np.zeros(len(points)), start, _EM_STEPS)


def _covariance_root(points: Floats, pooled_sds: Floats) -> Floats:
    """With a ridge that keeps it invertible, and that grows as draws get few for the dimension."""
    count, dim = points.shape
    sds = np.where(np.ptp(points, axis=0) > 0, points.std(axis=0), pooled_sds)
    deviations = (points - points.mean(axis=0)).T / np.sqrt(count)
    return lower_root(np.hstack([deviations, np.diag(sds * dim / (dim + count))]))
