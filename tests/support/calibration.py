"""Simulation-based calibration of `sample` on small mixed models."""

import warnings
from collections import Counter, defaultdict
from dataclasses import dataclass

import numpy as np
from scipy import stats

import psomh
from support.mixed import log_density, parameters, response, shapes

LEVEL = 1e-4
"""For each of about 200 tests in all, so a right sampler fails one time in 50."""
TRIALS, RANKED = 4, 50


@dataclass(frozen=True)
class Design:
    """Each term's level in every row, and the half-normal prior of the terms' sds."""

    levels: dict
    sd: float = 0.6
    columns: int = 1
    """Of the first term. If there are several, they are correlated, under LKJ(1)."""
    method: str = "auto"


ONE_WAY = Design({"g": np.arange(40) // 5})
CLASSES = {
    "small groups": Design({"g": np.arange(150) // 3}, sd=3),
    "nested small groups": Design({"g": np.arange(160) // 2, "h": np.arange(160) // 4}, sd=2),
    "three correlated columns": Design({"g": np.arange(90) // 6}, columns=3),
    # So small a model could be factorised, so the method for large ones is asked for by name.
    "crossed": Design({"g": np.arange(200) // 5, "h": np.arange(200) % 37}, method="collapsed"),
}
CLASS_FAMILIES = [
    ("small groups", "bernoulli", "logit"),
    ("nested small groups", "bernoulli", "logit"),
    ("three correlated columns", "gaussian", "identity"),
    ("three correlated columns", "poisson", "log"),
    ("crossed", "gaussian", "identity"),
    ("crossed", "bernoulli", "logit"),
]


@dataclass
class Calibration:
    p_values: dict
    methods: Counter
    not_ok: int


def uniform_correlation(size, rng):
    while True:
        lower = np.tril(rng.uniform(-1, 1, (size, size)), -1)
        if np.linalg.eigvalsh(matrix := np.eye(size) + lower + lower.T)[0] > 0:
            return matrix


def simulate(family, link, design, rng):
    """A model, its true parameters, and the log likelihood of any parameters."""
    rows = len(design.levels["g"])
    X = np.c_[np.ones(rows), rng.normal(size=(rows, max(design.columns - 1, 1)))]
    truth, effects = {"coef": rng.normal(0, 0.5, X.shape[1])}, {}
    for term, codes in design.levels.items():
        if term == "g" and design.columns > 1:
            truth["sd_g"] = abs(rng.normal(0, design.sd, design.columns))
            truth["corr_g"] = uniform_correlation(design.columns, rng)
            root = truth["sd_g"][:, None] * np.linalg.cholesky(truth["corr_g"])
            truth["effect_g"] = rng.normal(size=(codes.max() + 1, design.columns)) @ root.T
            effects[term] = psomh.Grouped(codes, values=X)
        else:
            truth[f"sd_{term}"] = abs(rng.normal(0, design.sd))
            truth[f"effect_{term}"] = rng.normal(0, truth[f"sd_{term}"], codes.max() + 1)
            effects[term] = psomh.Grouped(codes)
    for name, lower in shapes(family).items():
        truth[name] = lower
        while truth[name] <= lower:
            truth[name] = rng.gamma(6, 2)
    if "sd_residual" in parameters(family):
        truth["sd_residual"] = abs(rng.normal(0, 0.6))

    def distribution(values):
        eta = values["coef"] @ X.T
        for term, codes in design.levels.items():
            own = values[f"effect_{term}"]
            sloped = f"corr_{term}" in values
            eta = eta + ((own[..., codes, :] * X).sum(axis=-1) if sloped else own[..., codes])
        own = {name: np.asarray(values[name])[..., None] for name in parameters(family)}
        return response(family, link, eta, own, TRIALS)

    y = distribution(truth).rvs(random_state=rng)
    if family == "beta" and not ((y > 0) & (y < 1)).all():  # choosing by the data keeps calibration
        return simulate(family, link, design, rng)
    priors = psomh.Priors(
        coef=psomh.Normal(0, 0.5),
        sd=dict.fromkeys(effects, psomh.HalfNormal(design.sd))
        | ({"residual": psomh.HalfNormal(0.6)} if "sd_residual" in truth else {}),
        shape=psomh.Gamma(6, 0.5) if shapes(family) else None,
    )
    model = psomh.GLMM(
        y, X, effects=effects, family=family, link=link, priors=priors,
        trials=TRIALS if family == "binomial" else None,
    )  # fmt: skip
    return model, truth, lambda values: log_density(distribution(values), y).sum(axis=-1)


def quantities(values, likelihood):
    """Every scalar, but only the first effect of a term and the correlations below the diagonal."""
    found = {"log likelihood": likelihood(values)}
    batch = np.shape(found["log likelihood"])
    for name, x in values.items():
        if name.startswith("corr_"):
            x = x[..., *np.tril_indices(x.shape[-1], -1)]
        flat = np.reshape(x, (*batch, -1))
        found |= {
            f"{name}[{j}]": flat[..., j] for j in range(1 if "effect" in name else flat.shape[-1])
        }
    return found


def calibrate(family, link, simulations, draws, design=ONE_WAY):
    """Uniformity is tested for the ranks, and for their distance from the middle."""
    rng = np.random.default_rng([1, *f"{family} {link}".encode()])
    ranks, methods, not_ok = defaultdict(list), Counter(), 0
    for _ in range(simulations):
        model, truth, likelihood = simulate(family, link, design, rng)
        with warnings.catch_warnings(action="ignore", category=psomh.PsomhWarning):
            fit = psomh.sample(
                model, method=design.method, draws=draws, chains=2, seed=rng, threads=1
            )
        methods[fit.method] += 1
        not_ok += not fit.ok
        step = 2 * draws // RANKED
        spaced = {name: x[:, ::step].reshape(RANKED, *x.shape[2:]) for name, x in fit.draws.items()}
        true = quantities(truth, likelihood)
        for name, values in quantities(spaced, likelihood).items():
            ranks[name].append((np.sum(values < true[name]) + rng.random()) / (RANKED + 1))
    p_values = {}
    for name, found in ranks.items():
        p_values[name] = stats.kstest(found, "uniform").pvalue
        p_values[f"spread of {name}"] = stats.kstest(abs(2 * np.array(found) - 1), "uniform").pvalue
    return Calibration(p_values, methods, not_ok)
