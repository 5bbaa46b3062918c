"""Cases of families.py in PyMC, sampled by nutpie. psomh is not imported.

    python bench/families_peer.py NAME.problem ...

A problem is JSON: the data, the design matrices, the priors and a Cox model's splines. The
densities are written here. The peer gets what a careful user would give it: orthogonal predictors,
no checks of bounds, and the best of centred and non-centred effects and of nutpie's two
adaptations. Its CPU time has its tuning but not its compilation. The best run goes to NAME.npz and
its figures to NAME.json. If those exist, only their configuration is run again. If every run is out
of time, NAME.json is empty.
"""

import contextlib
import itertools
import json
import sys
import time
from pathlib import Path

import arviz as az
import numpy as np
import nutpie
import pymc as pm
import pytensor
import pytensor.tensor as pt
from scipy import special

CHAINS, DRAWS = 2, 1000
START_SHRINKAGE = 10
"""PyMC jitters each coordinate by up to 1, which is a prior sd over this for a coefficient."""
MOST_LOW_RANK = 150
"""With more coordinates than this, low-rank adaptation takes minutes, so it is not tried."""
MOST_DIVERGENT = 0.01
"""A run with a larger share of divergences is chosen only if all have one."""
USUAL_ACCEPTANCE, CAREFUL_ACCEPTANCE = 0.8, 0.97
"""nutpie's target, and that with which the best run is repeated if all diverge so often."""
MOST_SECONDS = 400
"""Of CPU time for one run. It is stopped sooner once it cannot beat the best so far."""
JUMPS = np.arange(1.0, 31)
"""The terms of Tweedie's series. `tweedie` checks after the run that they were enough."""
PRIORS = {
    "Exponential": lambda rate: (pm.Exponential, {"lam": rate}),
    "HalfT": lambda df, scale: (pm.HalfStudentT, {"nu": df, "sigma": scale}),
    "InverseGamma": lambda shape, scale: (pm.InverseGamma, {"alpha": shape, "beta": scale}),
}


class Peer:
    """Builds the problem's model. `reports` turn the trace into psomh's variables."""

    adaptations, options = ("diag", "low_rank"), ()
    """Those to try, and pairs of any further arguments for `nutpie.sample`."""

    def __init__(self, problem):
        self.problem, self.y, self.reports = problem, problem["y"], []
        for term in problem["random"]:  # nutpie cannot take a comma in a name
            term["name"] = term["name"].replace(",", ";")
        with pm.Model(check_bounds=False) as self.model:
            self.centred = pm.Data("centred", 1.0)
            self.centrings = (True, False)[: 1 + bool(problem["random"])]
            pm.Potential("y", self.log_likelihood([self.fixed(**t) for t in problem["fixed"]]))

    def log_likelihood(self, etas):
        """Given the fixed part of each predictor."""
        problem = self.problem
        for term in problem["random"]:
            etas[term["predictor"]] += self.effects(term["name"], term["prior"], term["codes"])
        etas[0] += problem["offset"]
        self.etas = dict(zip((term["name"] for term in problem["fixed"]), etas, strict=True))
        return LIKELIHOODS[problem["family"]](self, etas[0])

    def positive(self, name, prior, **more):
        arguments = dict(prior)
        kind, arguments = PRIORS[arguments.pop("distribution")](**arguments)
        self.reports.append(lambda p: {name: p[name]})
        return kind(name, **arguments, **more)

    def noise(self, name, rows=slice(None)):
        """The family's first parameter in these rows, which may have a predictor."""
        if "coef_dispersion" in self.etas:
            return pt.exp(self.etas["coef_dispersion"][rows])
        return self.positive(name, self.problem["priors"][0])

    def fixed(self, name, X, means, whitener):
        """The prior's intercept, in the first column, is at the means of the other columns."""
        uncentre = np.eye(len(means))
        uncentre[0, 1:] = -X[:, 1:].mean(axis=0)
        centre, root = uncentre @ means, uncentre @ np.linalg.inv(whitener) / START_SHRINKAGE
        self.reports.append(lambda p: {name: centre + p[name] @ root.T})
        return X @ centre + (X @ root) @ pm.Normal(name, 0, START_SHRINKAGE, shape=len(means))

    def effects(self, name, prior, codes):
        """`centred` is 1 or 0, so that one compilation serves both forms."""
        sd, effect = self.positive(f"sd_{name}", prior), f"effect_{name}"
        raw = pm.Normal(effect, 0, sd**self.centred, shape=int(codes.max()) + 1)
        self.reports.append(
            lambda p: {effect: p[effect] * p[f"sd_{name}"][..., None] ** (1 - p["centred"])}
        )
        return (raw * sd ** (1 - self.centred))[codes]

    def with_zeros(self, log_density, log_zero):
        """The total, given functions of some rows for their log density and log chance of zero."""
        zero, rest = np.flatnonzero(self.y == 0), np.flatnonzero(self.y)
        if (kind := self.problem["zeros"]) is None and "lb" not in self.problem:
            return log_density(slice(None)).sum()
        total = log_density(rest).sum()
        if kind != "zero_inflation" and log_zero:
            assert np.all(self.problem.get("lb", 1) == 1)
            total -= pt.log1mexp(log_zero(rest)).sum()
        if kind:
            odds = self.etas["coef_zero"]
            at_zero = odds[zero] if kind == "hurdle" else pt.logaddexp(odds[zero], log_zero(zero))
            total += at_zero.sum() - pt.softplus(odds).sum()
        return total


def poisson(peer, eta):
    mean = pt.exp(eta)
    return peer.with_zeros(lambda i: peer.y[i] * eta[i] - mean[i], lambda i: -mean[i])


def negative_binomial(peer, eta):
    y, shape = peer.y, peer.noise("shape")
    log_odds = eta - pt.log(shape)
    spread = pt.softplus(log_odds)

    def at(i):
        return shape[i] if shape.ndim else shape

    def log_density(i):
        ways = pt.gammaln(y[i] + at(i)) - pt.gammaln(at(i))
        return ways + y[i] * log_odds[i] - (y[i] + at(i)) * spread[i]

    return peer.with_zeros(log_density, lambda i: -at(i) * spread[i])


def nbinom1(peer, eta):
    y, dispersion = peer.y, peer.noise("dispersion")
    size = pt.exp(eta) / dispersion
    ways = pt.gammaln(y + size) - pt.gammaln(size)
    return (ways + y * pt.log(dispersion) - (y + size) * pt.log1p(dispersion)).sum()


def beta_binomial(peer, eta):
    shape = peer.noise("shape")
    a, b = shape * pt.sigmoid(eta), shape * pt.sigmoid(-eta)
    return pm.logp(pm.BetaBinomial.dist(n=peer.problem["trials"], alpha=a, beta=b), peer.y).sum()


def gamma(peer, eta):
    y, shape = peer.y, peer.noise("shape")
    log_mean = eta if peer.problem["link"] == "log" else pt.log(eta)

    def log_density(i):
        log_ratio = np.log(y[i]) - log_mean[i]
        return shape * (pt.log(shape) + log_ratio - pt.exp(log_ratio)) - pt.gammaln(shape)

    return peer.with_zeros(log_density, None)


def gaussian(peer, eta):
    sd = peer.problem["se"] if "se" in peer.problem else peer.noise("sd_residual")
    if "censoring" not in peer.problem:
        return pm.logp(pm.Normal.dist(eta, sd), peer.y).sum()
    left, exact = (np.flatnonzero(peer.problem["censoring"] == code) for code in (-1, 0))
    below = pm.logcdf(pm.Normal.dist(eta[left], sd), peer.y[left])
    return below.sum() + pm.logp(pm.Normal.dist(eta[exact], sd), peer.y[exact]).sum()


def student_t(peer, eta):
    prior, df = peer.problem["priors"][1], 1 + pm.HalfFlat("excess")
    peer.reports.append(lambda p: {"df": 1 + p["excess"]})
    total = pm.logp(pm.StudentT.dist(df, mu=eta, sigma=peer.noise("sd_residual")), peer.y).sum()
    return total + pm.logp(pm.Gamma.dist(prior["shape"], prior["rate"]), df)


def quantile(peer, eta):
    scale, residual = peer.noise("sd_residual"), peer.y - eta
    loss = pt.maximum(residual, 0) - (1 - peer.problem["quantile"]) * residual
    return -loss.sum() / scale - len(peer.y) * pt.log(scale)


def weibull(peer, eta):
    shape = peer.noise("shape") if peer.problem["priors"] else 1.0
    log_hazard, event = shape * (np.log(peer.y) - eta), peer.problem["censoring"] == 0
    return (event * (pt.log(shape) + log_hazard) - pt.exp(log_hazard)).sum()


def cox(peer, eta):
    slopes, event = peer.problem["slopes"], np.flatnonzero(peer.problem["censoring"] == 0)
    prior = peer.problem["priors"][0]
    weights = pm.HalfStudentT("baseline_weights", prior["df"], prior["scale"], shape=len(slopes))
    peer.reports.append(lambda p: {"baseline_weights": p["baseline_weights"]})
    log_hazards = eta + weights @ peer.problem["heights"]
    at_events = log_hazards[event] + pt.log(weights @ slopes[:, event])
    return at_events.sum() - pt.exp(log_hazards).sum()


def tweedie(peer, eta):
    """A Poisson number of gamma jumps, by the series of Dunn and Smyth (2005)."""
    y, unit, prior = peer.y, peer.problem["unit"], peer.problem["priors"][1]
    power, log_y = 1 + pm.Beta("share", prior["a"], prior["b"]), np.log(y[y > 0])
    dispersion = peer.noise("relative") * unit ** (2 - power)

    def log_terms(power, dispersion, log, gammaln):
        shape = (2 - power) / (power - 1)
        rate = shape * (log_y - log(dispersion * (power - 1))) - log(dispersion * (2 - power))
        return rate[:, None] * JUMPS - (special.gammaln(JUMPS + 1) + gammaln(JUMPS * shape))

    def report(p):
        found = {"power": 1 + p["share"], "dispersion": p["relative"] * unit ** (1 - p["share"])}
        terms = log_terms(*(np.median(x) for x in found.values()), np.log, special.gammaln)
        assert special.softmax(terms, axis=1)[:, -1].max() < 1e-5, "Tweedie's series is too short"
        return found

    peer.reports[-1] = report
    own = y * pt.exp((1 - power) * eta) / (power - 1) + pt.exp((2 - power) * eta) / (2 - power)
    series = pt.logsumexp(log_terms(power, dispersion, pt.log, pt.gammaln), axis=1)
    return series.sum() - own.sum() / dispersion


def ordinal(peer, eta):
    """The intercept is minus a weighted mean of the cutpoints, whose gaps have the priors."""
    weights, place = peer.problem["cutpoint_weights"], peer.y.astype(int) - 1
    sums = np.tri(len(weights), len(weights) - 1, -1)
    sums -= weights @ sums
    gaps = peer.positive("gaps", peer.problem["priors"][0], shape=len(weights) - 1)
    peer.reports[-1] = lambda p: {
        "cutpoints": p["gaps"] @ sums.T - p["coef"][..., :1], "coef": p["coef"][..., 1:],
    }  # fmt: skip
    cdf = {"logit": pt.sigmoid, "probit": pm.math.invprobit}[peer.problem["link"]]
    far = np.array([1e3])
    cutpoints = pt.concatenate([-far, sums @ gaps, far])
    return pt.log(cdf(cutpoints[place + 1] - eta) - cdf(cutpoints[place] - eta)).sum()


def categorical(peer, eta):
    y, etas = peer.y, [*peer.etas.values()]
    counts = y if y.ndim == 2 else 1.0 * (y[:, None] == np.unique(y))
    total = sum((count * each).sum() for count, each in zip(counts.T[1:], etas, strict=True))
    return total - (counts.sum(axis=1) * pt.log1p(sum(map(pt.exp, etas)))).sum()


LIKELIHOODS = {
    "poisson": poisson, "negative_binomial": negative_binomial, "nbinom1": nbinom1,
    "beta_binomial": beta_binomial, "gamma": gamma, "gaussian": gaussian, "student_t": student_t,
    "quantile": quantile, "weibull": weibull, "exponential": weibull, "cox": cox,
    "tweedie": tweedie, "ordinal": ordinal, "categorical": categorical, "multinomial": categorical,
}  # fmt: skip


def trace_within(seconds, compiled, **options):
    """None if it needs more CPU time."""
    end, sampler = time.process_time() + seconds, nutpie.sample(compiled, blocking=False, **options)
    while time.process_time() < end:
        with contextlib.suppress(TimeoutError):
            return sampler.wait(timeout=1)
    return sampler.cancel()


def run(peer, compiled, centred, adaptation, acceptance, limit):
    """The draws of psomh's variables, and the run's figures; or None if it is out of time."""
    if len(peer.centrings) > 1:
        compiled = compiled.with_data(centred=np.array(float(centred)))
    options = {"cores": 1, "seed": 1, "save_warmup": False, "progress_bar": False}
    options |= peer.options
    nutpie.sample(compiled, draws=5, tune=5, chains=1, **options)  # so that loading is not timed
    begun = time.process_time()
    options |= {"draws": DRAWS, "chains": CHAINS, "adaptation": adaptation}
    options["target_accept"] = acceptance
    if (trace := trace_within(limit, compiled, **options)) is None:
        return None
    seconds = time.process_time() - begun
    values = {name: trace.posterior[name].to_numpy() for name in trace.posterior.data_vars}
    draws = {}
    for report in peer.reports:  # a later one may use and replace what an earlier one gave
        draws |= report(values | draws | {"centred": centred})
    draws = {name.replace(";", ","): x for name, x in draws.items()}
    scalars = (x for each in draws.values() for x in each.reshape(CHAINS, DRAWS, -1).T)
    return draws, {
        "centred": centred, "adaptation": adaptation, "acceptance": acceptance,
        "seconds": seconds, "ess": min(float(az.ess(x.T)) for x in scalars),
        "divergent": int(trace.sample_stats.diverging.sum()),
    }  # fmt: skip


def merit(figures):
    sound = figures["divergent"] <= MOST_DIVERGENT * CHAINS * DRAWS
    return sound, figures["ess"] / figures["seconds"]


def with_arrays(entries):
    numeric = (k for k, v in entries.items() if isinstance(v, list) and v)
    return entries | {
        k: np.array(entries[k]) for k in numeric if not isinstance(entries[k][0], dict)
    }


def solve(stem, kind):
    peer = kind(json.loads(stem.read_text(), object_hook=with_arrays))
    compiled, file = nutpie.compile_pymc_model(peer.model), stem.with_suffix(".json")
    adaptations = peer.adaptations[: 1 + (compiled.n_dim <= MOST_LOW_RANK)]
    centrings, acceptance = peer.centrings, USUAL_ACCEPTANCE
    if file.exists() and (best := json.loads(file.read_text())):
        centrings, adaptations = [best["centred"]], [best["adaptation"]]
        acceptance = best.get("acceptance", acceptance)
    runs, limit = [], MOST_SECONDS
    for each in itertools.product(centrings, adaptations):
        if done := run(peer, compiled, *each, acceptance, limit):
            runs.append(done)
            sound, rate = merit(done[1])
            # Draws can be worth more than independent ones, but the least ESS is never double.
            limit = min(limit, 2 * CHAINS * DRAWS / rate) if sound else limit
    if not runs:
        file.write_text("{}")
        return
    best = max((figures for _, figures in runs), key=merit)
    if not merit(best)[0] and acceptance == USUAL_ACCEPTANCE:
        again = run(peer, compiled, best["centred"], best["adaptation"], CAREFUL_ACCEPTANCE, limit)
        runs += filter(None, [again])
    draws, best = max(runs, key=lambda each: merit(each[1]))
    np.savez(stem.with_suffix(".npz"), **draws)
    file.write_text(json.dumps(best | {"tried": [figures for _, figures in runs]}))


def main(kind):
    pytensor.config.cxx = ""  # numba compiles the density, so C would only slow the preparation
    for name in sys.argv[1:]:
        solve(Path(name), kind)


if __name__ == "__main__":
    main(Peer)
