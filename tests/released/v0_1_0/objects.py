"""An object of each public kind, obtained as a user would, and the members that it must keep."""

import numpy as np

import psomh

from .tables import read

NOT_CONSTRUCTED = {"Fit"}
"""Public classes whose objects only psomh makes, so that their constructors may change."""

_POINT = "params point names log_density log_evidence precision covariance root"
_SEARCH = "x fun nfev nit success status message stop history"
MEMBERS = {
    "fit": (
        "draws labels model method settings acceptance_rate stats sample_stats ok log_evidence "
        "log_evidence_se advice check combine criterion diagnose discard extend importance "
        "intervals plot poststratify predict save sensitivity suggest_blocks summary thin "
        "to_arviz to_netcdf update"
    ),
    "fit.advice()": "code parameters",
    "fit.criterion('loo')": "name elpd se p deviance pointwise pareto_k warning",
    "fit.criterion('waic')": "name elpd se p deviance pointwise warning",
    "check": "table concordance chi_square l_criterion discrepancies prob replicates plot",
    "prior_check": "table concordance chi_square l_criterion discrepancies prob replicates plot",
    "approximation": (
        "method draws names mean sd covariance mode log_evidence log_evidence_se ok problems "
        "stats summary"
    ),
    "mode": f"{_POINT} stages evaluations history others caveats",
    "mode.stages[0]": "name gain evaluations",
    "mode.others[0]": _POINT,
    "minimum": _SEARCH,
    "optimizer": "ask tell done result",
    "optimizer.result": _SEARCH,
    "model": "from_formula with_priors",
    "psomh.NormalMixture([0.0, 1.0, 3.0])": "predictive_density",
    "psomh.Method('imh', proposal_df=30)": "name settings",
    "psomh.Grouped([0, 1], values=[1, 2])": "codes labels values names covariance precision",
    "psomh.Basis([[1, 2]])": "values names covariance",
    "psomh.Priors()": "coef sd variance correlation covariance shape",
    "psomh.Normal()": "mean sd",
    "psomh.HalfNormal()": "scale",
    "psomh.HalfT(3)": "df scale",
    "psomh.Exponential()": "rate",
    "psomh.Gamma(2, 1)": "shape rate",
    "psomh.InverseGamma(2, 1)": "shape scale",
    "psomh.LKJ()": "eta",
    "psomh.InverseWishart(3, [[1, 0], [0, 1]])": "df scale",
    "psomh.Real(2)": "shape",
    "psomh.Positive(2)": "shape",
    "psomh.Interval(0, 1, 2)": "shape low high",
    "psomh.Ordered(2)": "shape",
    "psomh.Simplex(2)": "shape",
    "psomh.Covariance(2)": "shape",
    "psomh.Discrete(3)": "shape values",
}


def namespace():
    model = psomh.GLMM.from_formula("real ~ x + (1|g)", read("rows"))
    fit = psomh.sample(model, draws=100, chains=2, seed=1)
    two_peaks = psomh.Model(
        lambda x: np.logaddexp(-2 * (x - 2) ** 2, -1 - 2 * (x + 2) ** 2), {"x": psomh.Real()}
    )
    search = {"bounds": [(-1, 2)] * 2, "max_evals": 100, "seed": 1}
    optimizer = psomh.Optimizer(**search)
    while not optimizer.done:
        optimizer.tell(np.square(optimizer.ask()).sum(axis=1))
    return {
        "psomh": psomh,
        "model": model,
        "fit": fit,
        "check": fit.check(seed=1),
        "prior_check": psomh.check_prior(model, draws=50, seed=1),
        "approximation": psomh.approximate(model, draws=50, seed=1),
        "mode": psomh.find_mode(two_peaks, seed=1),
        "minimum": psomh.minimize(lambda x: x @ x, **search),
        "optimizer": optimizer,
    }
