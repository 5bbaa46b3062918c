"""Gaussian mixed models with known variances, whose held-out densities are closed forms."""

import numpy as np
from scipy import stats

NOISE, COEF_SD = 0.3, 3.0


def covariance(x, *effects, noise=NOISE):
    """Of y ~ x with Normal(0, COEF_SD) coefficients, and terms with these covariances by row."""
    return COEF_SD**2 * (1 + np.outer(x, x)) + sum(effects) + noise**2 * np.eye(len(x))


def same(codes):
    codes = np.asarray(codes)
    return 1.0 * (codes[:, None] == codes)


def held_out_density(whole, y, held):
    """Each `held` row's log density, given all the rows that are not held."""
    y, held = np.asarray(y), np.asarray(held)
    slopes = np.linalg.solve(whole[np.ix_(~held, ~held)], whole[np.ix_(~held, held)]).T
    variances = whole.diagonal()[held] - (slopes * whole[np.ix_(held, ~held)]).sum(axis=1)
    return stats.norm.logpdf(y[held], slopes @ y[~held], np.sqrt(variances))


def by_folds(whole, y, folds):
    found = np.empty(len(y))
    for fold in np.unique(folds):
        found[folds == fold] = held_out_density(whole, y, folds == fold)
    return found


def simulated(whole, seed=0):
    return np.linalg.cholesky(whole) @ np.random.default_rng(seed).standard_normal(len(whole))
