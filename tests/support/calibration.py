"""Simulation-based calibration of `sample` on small mixed models."""

import time
import warnings
from collections import Counter, defaultdict
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import stats

import psomh
from psomh import Gamma, HalfNormal, HalfT, Normal
from psomh.models.definition import definition_of, wrapped
from psomh.models.glmm.mixed_model import MixedModel
from support import family_cases
from support.family_cases import CENS, Case
from support.mixed import log_density, parameters, response, shapes

LEVEL = 1e-4
"""For each of about 250 tests in the suite, so a right sampler fails one time in 40."""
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
    not_ok: list
    """The numbers of those simulations."""
    refused: dict
    """The error of each fit that raised one, by number."""
    seconds: list
    """The CPU time of each fit."""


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
        coef=Normal(0, 0.5),
        sd=dict.fromkeys(effects, HalfNormal(design.sd))
        | ({"residual": HalfNormal(0.6)} if "sd_residual" in truth else {}),
        shape=Gamma(6, 0.5) if shapes(family) else None,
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
        if name == "corr_g":
            x = x[..., *np.tril_indices(x.shape[-1], -1)]
        flat = np.reshape(x, (*batch, -1))
        count = 1 if name.startswith(("effect_", "spatial_")) else flat.shape[-1]
        found |= {f"{name}[{j}]": flat[..., j] for j in range(count)}
    return found


def calibration_of(simulations, draws, method="auto"):
    """Uniformity is tested for the ranks, and for their distance from the middle.

    Each simulation is what `simulate` returns, and then a generator for its fit.
    """
    ranks, found = defaultdict(list), Calibration({}, Counter(), [], {}, [])
    with warnings.catch_warnings(action="ignore", category=psomh.PsomhWarning):
        for number, (model, truth, likelihood, rng) in enumerate(simulations):
            begun = time.process_time()
            try:
                fit = psomh.sample(model, method=method, draws=draws, chains=2, seed=rng, threads=1)
            except (psomh.NotApplicableError, psomh.ModeError) as error:
                found.refused[number] = error
                continue
            finally:
                found.seconds.append(time.process_time() - begun)
            found.methods[fit.method] += 1
            found.not_ok += [number] * (not fit.ok)
            step = 2 * draws // RANKED
            spaced = {k: x[:, ::step].reshape(RANKED, *x.shape[2:]) for k, x in fit.draws.items()}
            true = quantities(truth, likelihood)
            for name, values in quantities(spaced, likelihood).items():
                ranks[name].append((np.sum(values < true[name]) + rng.random()) / (RANKED + 1))
    for name, own in ranks.items():
        for label, x in {name: own, f"spread of {name}": abs(2 * np.array(own) - 1)}.items():
            found.p_values[label] = stats.kstest(x, "uniform").pvalue
    return found


def calibrate(family, link, simulations, draws, design=ONE_WAY):
    rng = np.random.default_rng([1, *f"{family} {link}".encode()])
    drawn = ((*simulate(family, link, design, rng), rng) for _ in range(simulations))
    return calibration_of(drawn, draws, design.method)


# The families and wrappers of `support.family_cases`

ROWS, GROUPS = 60, 10
CATEGORIES = {"ordinal": 5, "categorical": 4}
SLOPE, SD = Normal(0, 0.5), HalfNormal(0.6)
IN_SCIPY = {
    Normal: stats.norm,
    HalfNormal: lambda scale: stats.norm(0, scale),
    HalfT: lambda df, scale: stats.t(df, 0, scale),
    Gamma: lambda shape, rate: stats.gamma(shape, scale=1 / rate),
}


def from_prior(prior, rng, size=None):
    x = IN_SCIPY[type(prior)](*vars(prior).values()).rvs(size, random_state=rng)
    return x if isinstance(prior, Normal) else abs(x)


@dataclass(frozen=True)
class Study:
    """A case on so few rows, under priors so wide, that the family's boundaries occur."""

    case: Case
    shape: object = None
    """The prior for `Priors(shape=)`."""
    intercept: Normal = Normal(0.5, 0.7)
    second: dict = field(default_factory=dict)
    """The prior of each second predictor's intercept, by its suffix."""
    limits: tuple = (-np.inf, np.inf)
    """Where responses are censored or truncated. They do not depend on the parameters."""

    @cached_property
    def priors(self):
        coef = {"Intercept": self.intercept, "x": SLOPE}
        for suffix, prior in self.second.items():
            coef |= {f"Intercept_{suffix}": prior, f"z_{suffix}": SLOPE}
        return psomh.Priors(coef=coef, sd=SD, shape=self.shape)

    def model(self, data):
        count = CATEGORIES.get(self.case.family)
        levels = {"y": [*range(1, count + 1)]} if count else {}
        return self.case.model(data, priors=self.priors, levels=levels)

    @cached_property
    def template(self):
        """These families learn part of their prior from the data, which would spoil the ranks.

        So every simulation keeps what was learnt from one fixed data set.
        """
        if self.case.family in ("ordinal", "tweedie", "cox"):
            return definition_of(self.model(self.case.simulate(ROWS, GROUPS)[0]))
        return None

    def truth(self, rng):
        family, truth = self.case.family, {}
        for suffix in ("_2", "_3", "_4") if family in ("categorical", "multinomial") else ("",):
            truth[f"coef{suffix}"] = np.array([from_prior(p, rng) for p in (self.intercept, SLOPE)])
            truth[f"sd_g{suffix}"] = sd = from_prior(SD, rng)
            truth[f"effect_g{suffix}"] = rng.normal(0, sd, GROUPS)
        for suffix, prior in self.second.items():
            truth[f"coef_{suffix}"] = np.array([from_prior(p, rng) for p in (prior, SLOPE)])
        if family == "ordinal":
            sums = np.append(0, from_prior(self.shape, rng, CATEGORIES[family] - 2).cumsum())
            level, truth["coef"] = truth["coef"][0], truth["coef"][1:]
            truth["cutpoints"] = sums - sums @ self.template.family.weights - level
        elif family == "cox":
            weights = self.template.family.parameters
            truth["baseline_weights"] = from_prior(weights[0].default_prior, rng, len(weights))
        elif family == "tweedie":
            truth["power"] = 1 + rng.beta(2, 2)
            units = self.template.family.learnt["unit"] ** (2 - truth["power"])
            truth["dispersion"] = from_prior(self.shape, rng) * units
        elif not self.case.dispersion and self.case.additions != "se(s)":
            for name, lower in parameters(family).items():
                truth[name] = lower
                while truth[name] <= lower:
                    truth[name] = from_prior(SD if name == "sd_residual" else self.shape, rng)
        return truth

    def cox_times(self, eta, weights, entry, rng):
        """The cumulative hazard is inverted on a fine grid."""
        grid = np.sinh(np.linspace(-6.4, 6.4, 20001))  # of log times, to 300 either way
        logs = weights @ self.template.family.baseline.heights(np.exp(grid))
        with np.errstate(divide="ignore"):
            at_entry = np.interp(np.log(entry), grid, logs, left=-np.inf)
        reached = np.logaddexp(at_entry, np.log(rng.exponential(size=ROWS)) - eta)
        return np.exp(np.interp(reached, logs, grid))

    def data(self, rng):
        """The rows, and the true parameters."""
        case, (low, high) = self.case, self.limits
        data = pd.DataFrame({name: rng.uniform(-1, 1, ROWS) for name in "xz"})
        data = data.assign(g=np.arange(ROWS) % GROUPS, n=TRIALS, s=rng.uniform(0.3, 1, ROWS))
        data = data.assign(lb=low, ub=high)
        while True:  # where a link gives no valid mean, the prior is truncated
            truth = self.truth(rng)
            if "cutpoints" in truth or "coef" not in truth:
                break
            eta = truth["coef"] @ [np.ones(ROWS), data.x] + truth["effect_g"][data.g]
            if eta.min() > 0 or (case.family, case.link) not in POSITIVE_PREDICTORS:
                break
        if case.family == "multinomial":
            data[case.COLUMNS] = rng.multinomial(data.n, case.chances(data, truth))
            return data, truth
        if case.family == "cox":
            data["lb"] = rng.choice([0, 0.2], ROWS) * ("trunc" in case.additions)
            y = self.cox_times(eta, truth["baseline_weights"], data.lb, rng)
        else:
            y = case.draw(data, truth, rng)
        if "cens" in case.additions:
            between = (rng.random(ROWS) < 0.3) & np.isfinite(self.limits).all()
            data["c"] = np.select([y > high, y <= low, between], [1, -1, 2], 0)
            data["y2"] = np.where(data.c == 2, high, np.nan)
            y = np.select([data.c == 1, data.c != 0], [high, low], y)
        return data.assign(y=y), truth

    def simulation(self, number):
        """For `calibration_of`. Any function of the data and the parameters has uniform ranks, so
        psomh's own log likelihood may serve as one."""
        rng = np.random.default_rng([number, *str(self.case).encode()])
        data, truth = self.data(rng)
        own = definition_of(model := self.model(data))
        if self.template:
            parts = replace(own.parts, family=self.template.family)
            own = MixedModel(parts, own.terms, self.template.parameter_priors, own.given)
            model = wrapped(psomh.GLMM, own)

        def likelihood(values):
            if values is truth:
                return likelihood({name: np.array([x]) for name, x in truth.items()})[0]
            return own.log_likelihood(values, slice(None)).sum(axis=1)

        return model, truth, likelihood, rng


POSITIVE_PREDICTORS = {("poisson", "identity"), ("gamma", "inverse")}
FEW_ZEROS, ANY_ZEROS = {"zero": Normal(-2, 2)}, {"zero": Normal(0, 1.5)}
WIDE = Normal(0, 1.5)
"""For an intercept. Categories are then often empty, and most rows often censored."""
STUDIES = {
    "zi_poisson": Study(Case("poisson", "log", zeros="zero_inflation"), second=FEW_ZEROS),
    "zi_negative_binomial": Study(
        Case("negative_binomial", "log", zeros="zero_inflation"), HalfT(5, 10), second=FEW_ZEROS
    ),
    "hurdle_poisson": Study(Case("poisson", "log", zeros="hurdle"), second=ANY_ZEROS),
    "hurdle_gamma": Study(Case("gamma", "log", zeros="hurdle"), Gamma(6, 2), second=ANY_ZEROS),
    "dispersion_count": Study(
        Case("negative_binomial", "log", dispersion=True), second={"dispersion": Normal(2, 1.5)}
    ),
    "dispersion_gaussian": Study(
        Case("gaussian", "identity", dispersion=True), second={"dispersion": Normal(-0.5, 0.7)}
    ),
    "ordinal": Study(family_cases.OrdinalCase("ordinal", "logit"), HalfNormal(1.5), WIDE),
    "ordinal_cloglog": Study(family_cases.OrdinalCase("ordinal", "cloglog"), HalfNormal(1)),
    "categorical": Study(family_cases.CategoricalCase("categorical", "logit"), intercept=WIDE),
    "multinomial": Study(family_cases.MultinomialCase("multinomial", "logit"), intercept=WIDE),
    "nbinom1": Study(Case("nbinom1", "log"), HalfNormal(1)),
    "beta_binomial": Study(Case("beta_binomial", "logit"), HalfT(5, 20)),
    "tweedie": Study(Case("tweedie", "log"), Gamma(4, 4)),
    "weibull": Study(Case("weibull", "log", CENS), Gamma(6, 4), WIDE, limits=(-np.inf, 0.5)),
    "exponential": Study(Case("exponential", "log", CENS), limits=(0.3, 2)),
    "cox": Study(
        family_cases.CoxCase("cox", "log", f"{CENS} + trunc(lb=lb)"), intercept=Normal(-1, 1.2),
        limits=(-np.inf, 2),
    ),
    "quantile": Study(Case("quantile", "identity", more={"quantile": 0.8})),
    "censored_gaussian": Study(Case("gaussian", "identity", CENS), limits=(1, np.inf)),
    "censored_student_t": Study(Case("student_t", "identity", CENS), Gamma(2, 0.3), limits=(0, 1)),
    "truncated_count": Study(
        Case("negative_binomial", "log", "trunc(lb=lb)"), HalfT(5, 10), limits=(1, np.inf)
    ),
    "meta_analysis": Study(Case("gaussian", "identity", "se(s)")),
    "identity_link": Study(Case("poisson", "identity"), intercept=Normal(2, 1)),
    "inverse_link": Study(Case("gamma", "inverse"), Gamma(6, 2), Normal(2, 0.7)),
    "cauchit_link": Study(Case("binomial", "cauchit"), intercept=WIDE),
}  # fmt: skip
