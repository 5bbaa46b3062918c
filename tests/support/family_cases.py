"""A formula model for every family, link and wrapper, with its density written out in SciPy."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from scipy import special, stats

import psomh
from support.mixed import FAMILIES, INVERSE_LINKS, frozen, log_density

# Values of the families' own parameters, and intercepts that keep each link's mean in its range.
TRUTH = {"sd_residual": 0.8, "shape": 3.0, "df": 5.0, "dispersion": 1.5, "power": 1.4}
LEVELS = {"identity": 4.0, "sqrt": 2.0, "inverse": 2.0}
COUNTS = ("poisson", "negative_binomial", "nbinom1", "binomial", "beta_binomial")
NOISE = {"gaussian": "sd_residual", "lognormal": "sd_residual", "student_t": "sd_residual"}
NOISE |= {"quantile": "sd_residual", "nbinom1": "dispersion", "tweedie": "dispersion"}


@dataclass(frozen=True)
class Case:
    """y ~ x + (1|g), and "~ z" for each second predictor."""

    family: str
    link: str
    additions: str = ""
    zeros: str | None = None
    dispersion: bool = False
    more: dict = field(default_factory=dict)

    def __str__(self):
        parts = self.family, self.link, self.additions, self.zeros, self.dispersion and "dispersion"
        return " ".join(filter(None, parts))

    def model(self, data, **options):
        trials = ["trials(n)"] * (self.family in ("binomial", "beta_binomial"))
        additions = " + ".join(filter(None, [self.additions, *trials]))
        second = {self.zeros: "~ z"} if self.zeros else {}
        second |= {"dispersion": "~ z"} if self.dispersion else {}
        return psomh.GLMM.from_formula(
            f"y {additions and '|'} {additions} ~ x + (1|g)", data, family=self.family,
            link=self.link, **second, **self.more, **options,
        )  # fmt: skip

    def truth(self, groups, rng):
        level, size = LEVELS.get(self.link, 0.5), 1.0
        if self.family in ("binomial", "bernoulli", "beta_binomial"):
            level, size = {"identity": (0.4, 0.1), "log": (-1.0, 0.3)}.get(self.link, (-0.2, 1))
        elif self.family in ("lognormal", "quantile"):
            level = 0.5
        values = TRUTH | {"coef": np.array([level, 0.4 * size]), "coef_zero": np.array([-0.7, 0.8])}
        noise = np.log(TRUTH[NOISE.get(self.family, "shape")])
        effects = 0.3 * size * rng.normal(size=groups)
        return values | {"coef_dispersion": np.array([noise, 0.4]), "effect_g": effects}

    def distribution(self, data, values, unit=1.0):
        """Before any truncation or excess zeros."""
        eta = values["coef"][0] + values["coef"][1] * data.x + values["effect_g"][data.g]
        known = {**values, **self.more, "trials": data.n.to_numpy()}
        if self.dispersion:
            noise = np.exp(values["coef_dispersion"][0] + values["coef_dispersion"][1] * data.z)
            units = unit ** (2 - values["power"]) if self.family == "tweedie" else 1
            known[NOISE.get(self.family, "shape")] = noise.to_numpy() * units
        if "se(" in self.additions:
            own = known["sd_residual"] if "sigma" in self.additions else 0
            known["sd_residual"] = np.hypot(data.s.to_numpy(), own)
        return frozen(self.family, INVERSE_LINKS[self.link](eta.to_numpy()), known)

    def zero_chance(self, data, values):
        zero = values["coef_zero"][0] + values["coef_zero"][1] * data.z if self.zeros else -np.inf
        return special.expit(np.broadcast_to(zero, len(data)))

    def allowed(self, data):
        """Over the first, and up to the second."""
        lower, upper = np.full(len(data), -np.inf), np.full(len(data), np.inf)
        if "lb" in self.additions:
            lower = data.lb.to_numpy() - (self.family in COUNTS)
        if "ub" in self.additions:
            upper = data.ub.to_numpy()
        return np.maximum(
            lower, 0
        ) if self.zeros == "hurdle" and self.family in COUNTS else lower, upper

    def draw(self, data, values, rng, unit=1.0):
        """Responses that are not censored."""
        distribution, (lower, upper) = self.distribution(data, values, unit), self.allowed(data)
        if np.isinf(lower).all() and np.isinf(upper).all():
            y = distribution.rvs(random_state=rng)
        else:
            y = distribution.ppf(rng.uniform(distribution.cdf(lower), distribution.cdf(upper)))
        return np.where(rng.random(len(data)) < self.zero_chance(data, values), 0.0, y)

    def simulate(self, rows=300, groups=6, seed=0):
        """The data, and the values behind them. Every kind of censoring and bound occurs."""
        rng = np.random.default_rng(seed)
        data = pd.DataFrame({name: rng.uniform(-1, 1, rows) for name in "xz"})
        data = data.assign(g=np.arange(rows) % groups, n=rng.integers(6, 12, rows), c=0, y2=np.nan)
        data["s"], data["w"] = rng.uniform(0.3, 1, rows), rng.choice([1.0, 1, 2.5], rows)
        values = self.truth(groups, rng)
        if "trunc" in self.additions or "cens" in self.additions:
            distribution = self.distribution(data, values)
            low, high = (
                distribution.ppf(rng.uniform(*p, rows)) for p in ((0.05, 0.4), (0.6, 0.95))
            )
            high = high + (low == high)
            data["lb"] = np.where(rng.random(rows) < 0.7, low, -np.inf)
            data["ub"] = np.where(rng.random(rows) < 0.7, high, np.inf)
        data["y"] = y = self.draw(data, values, rng)
        if "cens" in self.additions:
            between = (y > low) & (y <= high) & (rng.random(rows) < 0.4)
            data["c"] = np.select([y > high, y <= low, between], [1, -1, 2], 0)
            data["y"] = np.select([data.c == 1, data.c != 0], [high, low], y)
            data["y2"] = np.where(between, high, np.nan)
        return data, values

    def log_densities(self, data, values, unit=1.0):
        distribution, (floor, ceiling) = self.distribution(data, values, unit), self.allowed(data)
        y, code, chance = data.y.to_numpy(), data.c.to_numpy(), self.zero_chance(data, values)
        with np.errstate(all="ignore"):
            own = np.exp(log_density(distribution, y)) * (y > floor) * (y <= ceiling)
        if self.zeros and self.family not in (*COUNTS, "tweedie"):
            own = np.where(y == 0, 0, own)
        zero = y == 0
        if code.any():
            lower = np.where(code == -1, -np.inf, y)
            upper = np.select([code == 1, code == 2], [np.inf, data.y2], y)
            ends = (
                distribution.cdf(np.minimum(upper, ceiling)),
                distribution.cdf(np.maximum(lower, floor)),
            )
            own = np.where(code == 0, own, np.maximum(ends[0] - ends[1], 0))
            zero = np.where(code == 0, zero, (lower < 0) & (upper >= 0))
        if np.isfinite(floor).any() or np.isfinite(ceiling).any():
            own = own / (distribution.cdf(ceiling) - distribution.cdf(floor))
        return np.log(chance * zero + (1 - chance) * own)


class OrdinalCase(Case):
    def truth(self, groups, rng):
        effects = 0.5 * rng.normal(size=groups)
        return {
            "coef": np.array([0.8]),
            "cutpoints": np.array([-1.2, -0.2, 0.1, 1]),
            "effect_g": effects,
        }

    def chances(self, data, values):
        eta = values["coef"][0] * data.x.to_numpy() + values["effect_g"][data.g]
        return np.diff(
            INVERSE_LINKS[self.link](values["cutpoints"] - eta[:, None]), prepend=0, append=1
        )

    def draw(self, data, values, rng, unit=1.0):
        return 1 + rng.multinomial(1, self.chances(data, values)).argmax(axis=1)

    def log_densities(self, data, values, unit=1.0):
        return np.log(self.chances(data, values)[np.arange(len(data)), data.y - 1])


class CategoricalCase(OrdinalCase):
    def truth(self, groups, rng):
        values = {f"coef_{k}": rng.normal(0, 0.6, 2) for k in (2, 3, 4)}
        return values | {f"effect_g_{k}": 0.5 * rng.normal(size=groups) for k in (2, 3, 4)}

    def chances(self, data, values):
        X = np.c_[np.ones(len(data)), data.x]
        etas = [X @ values[f"coef_{k}"] + values[f"effect_g_{k}"][data.g] for k in (2, 3, 4)]
        return special.softmax(np.c_[np.zeros(len(data)), *etas], axis=1)


class MultinomialCase(CategoricalCase):
    COLUMNS = ["1", "2", "3", "4"]

    def model(self, data, **options):
        formula = "cbind(`1`, `2`, `3`, `4`) ~ x + (1|g)"
        return psomh.GLMM.from_formula(formula, data, family=self.family, **options)

    def simulate(self, rows=300, groups=6, seed=0):
        data, values = super().simulate(rows, groups, seed)
        data[self.COLUMNS] = np.random.default_rng(seed).multinomial(
            data.n, self.chances(data, values)
        )
        return data, values

    def log_densities(self, data, values, unit=1.0):
        return stats.multinomial.logpmf(
            data[self.COLUMNS].to_numpy(), data.n.to_numpy(), self.chances(data, values)
        )


class CoxCase(Case):
    """The data are Weibull. The density takes the splines from the family, as `unit`."""

    def simulate(self, rows=300, groups=6, seed=0):
        return Case("weibull", "log", self.additions).simulate(rows, groups, seed)

    def log_densities(self, data, values, unit):
        risk = np.exp(values["coef"][0] + values["coef"][1] * data.x + values["effect_g"][data.g])
        entry, code, y = np.maximum(self.allowed(data)[0], 0), data.c.to_numpy(), data.y.to_numpy()

        def survival(times):
            ends = np.maximum(times, entry), entry
            late, early = (np.exp(values["baseline_weights"] @ unit(t)) * (t > 0) for t in ends)
            return np.exp(-risk.to_numpy() * (late - early))

        step = 1e-7 * y * np.where(y < np.median(y), 1, -1)  # the outermost knots are corners
        density = (survival(y + step) - survival(y + 2 * step)) / step
        between = survival(y) - survival(data.y2.fillna(data.y).to_numpy())
        return np.log(np.choose(code + 1, [1 - survival(y), density, survival(y), between]))


CENS, TRUNC = "cens(c, y2)", "trunc(lb=lb, ub=ub)"
USUAL = {"gaussian": "identity", "lognormal": "identity", "student_t": "identity", "beta": "logit"}
USUAL |= {"binomial": "logit", "beta_binomial": "logit"}
WRAPPED = [name for name in FAMILIES if name not in ("bernoulli", "quantile", "tweedie")]
SPREAD = [name for name in WRAPPED if name not in ("poisson", "binomial", "exponential")]
PLAIN = [
    Case("nbinom1", "log"), Case("beta_binomial", "logit"), Case("tweedie", "log"),
    Case("weibull", "log"), Case("exponential", "log"),
    Case("quantile", "identity", more={"quantile": 0.8}),
    *(OrdinalCase("ordinal", link) for link in ("logit", "probit", "cloglog", "cauchit")),
    CategoricalCase("categorical", "logit"), MultinomialCase("multinomial", "logit"),
    CoxCase("cox", "log"),
]  # fmt: skip
LINKED = [
    Case("poisson", "identity"), Case("negative_binomial", "sqrt"), Case("gamma", "inverse"),
    Case("gaussian", "log"), Case("student_t", "inverse"), Case("beta", "cauchit"),
    *(Case("binomial", link) for link in ("cauchit", "log", "identity")),
    Case("beta_binomial", "cloglog", dispersion=True), Case("binomial", "probit", zeros="hurdle"),
]  # fmt: skip
CASES = [
    *PLAIN, *LINKED,
    *(Case(name, USUAL.get(name, "log"), CENS, dispersion=name in SPREAD) for name in WRAPPED),
    *(Case(name, USUAL.get(name, "log"), TRUNC) for name in WRAPPED),
    *(Case(name, USUAL.get(name, "log"), zeros="zero_inflation") for name in COUNTS),
    *(Case(name, USUAL.get(name, "log"), "", "hurdle", name in SPREAD) for name in WRAPPED),
    Case("negative_binomial", "log", CENS, "zero_inflation", True),
    Case("negative_binomial", "log", f"{CENS} + {TRUNC}"),
    Case("lognormal", "identity", CENS, "hurdle"),
    Case("student_t", "identity", f"{CENS} + trunc(lb=lb)"),
    Case("tweedie", "log", "", "zero_inflation", True),
    Case("quantile", "identity", CENS, dispersion=True, more={"quantile": 0.3}),
    Case("gaussian", "identity", "se(s)"), Case("student_t", "identity", "se(s, sigma=TRUE)"),
    Case("gaussian", "identity", "se(s, sigma=TRUE)", dispersion=True),
    CoxCase("cox", "log", CENS), CoxCase("cox", "log", f"{CENS} + trunc(lb=lb)"),
]  # fmt: skip
EVERY_SHAPE = [
    OrdinalCase("ordinal", "logit"), CategoricalCase("categorical", "logit"),
    MultinomialCase("multinomial", "logit"), CoxCase("cox", "log", f"{CENS} + trunc(lb=lb)"),
    Case("gamma", "log", "", "hurdle", True), Case("weibull", "log", f"{CENS} + {TRUNC}"),
    Case("nbinom1", "log", zeros="zero_inflation"), Case("tweedie", "log"),
    Case("gaussian", "identity", "se(s)"), Case("quantile", "identity", more={"quantile": 0.3}),
]  # fmt: skip
"""One case for each form that variables, responses and saved entries can take."""
