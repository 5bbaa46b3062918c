"""The regularised horseshoe as Piironen and Vehtari (2017) state it, and its calibration."""

import numpy as np

import psomh
from support.mixed import log_density, response


def horseshoe_draws(prior, shape, rng):
    """Standardised slopes with a row for each draw, and the global and the slab scales."""
    overall = abs(prior.global_scale * rng.standard_t(prior.global_df, (shape[0], 1)))
    slab = prior.slab_scale * np.sqrt(prior.slab_df / rng.chisquare(prior.slab_df, (shape[0], 1)))
    local = rng.standard_t(prior.df, shape)
    regularised = slab * local / np.hypot(slab, overall * local)
    return rng.normal(size=shape) * overall * regularised, overall[:, 0], slab[:, 0]


def simulation(family, link, rows, slopes, rng):
    """For `calibration_of`: correlated predictors under a horseshoe, and a random intercept."""
    group = np.arange(rows) % 6
    X = rng.normal(size=(rows, slopes)) + rng.normal(size=(rows, 2))[:, np.arange(slopes) % 2] * 1.5
    X = (X - X.mean(axis=0)) / X.std(axis=0)
    prior = psomh.Horseshoe(global_scale=0.05, slab_scale=0.7, slab_df=8)
    b, overall, slab = (each[0] for each in horseshoe_draws(prior, (1, slopes), rng))
    truth = {"coef": np.r_[rng.normal(0, 0.5), b], "sd_g": abs(rng.normal(0, 0.5))}
    truth |= {"effect_g": rng.normal(0, truth["sd_g"], 6)}
    truth |= {"horseshoe_global": overall, "horseshoe_slab": slab}
    X = np.c_[np.ones(rows), X]

    def distribution(values):
        return response(family, link, values["coef"] @ X.T + values["effect_g"][..., group], {}, 1)

    y = distribution(truth).rvs(random_state=rng)
    priors = psomh.Priors(slopes=prior, intercept=psomh.Normal(0, 0.5), sd=psomh.HalfNormal(0.5))
    effects = {"g": psomh.Grouped(group)}
    model = psomh.GLMM(y, X, effects=effects, family=family, link=link, priors=priors)
    return model, truth, lambda values: log_density(distribution(values), y).sum(axis=-1), rng
