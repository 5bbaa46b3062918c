"""How often is a default fit of a small, awkward mixed model `ok` and yet wrong?

    python bench/trust_mixed.py [--first 0] [--cases 500] [--verbose]

Each case has a random family, size, rarity, origin and priors, and its answer comes from
quadrature. The priors are written again here from the manual, with SciPy.
"""

import argparse
import time
import warnings

import numpy as np
import trust_scoring as scoring
from scipy import special, stats
from trust_mixed_truth import Problem, marginals

import psomh

LINKS = {"logit": special.expit, "probit": special.ndtr, "cloglog": lambda e: -np.expm1(-np.exp(e))}
KINDS = {
    "bernoulli": 0.26, "binomial": 0.12, "poisson": 0.18, "negative_binomial": 0.14,
    "gaussian": 0.1, "lognormal": 0.04, "gamma": 0.05, "beta": 0.03, "no groups": 0.08,
}  # fmt: skip
"""And the share of the cases that each gets."""
EXACT_SETS = 2


def in_logs(distribution, power=1):
    """The log density of log v, if v to this power has the distribution."""
    return lambda t: distribution.logpdf(np.exp(power * t)) + power * t


def half_t(df, scale):
    return in_logs(stats.t(df, scale=scale))


def scale_prior(rng, unit):
    """A name in `Priors`, a prior for psomh, and the same for the quadrature."""
    size = float(unit * rng.choice([0.3, 1, 2.5, 5]))
    options = [
        ("sd", psomh.HalfNormal(size), in_logs(stats.halfnorm(scale=size))),
        ("sd", psomh.HalfT(3, size), half_t(3, size)),
        ("sd", psomh.HalfT(1, size), half_t(1, size)),
        ("sd", psomh.Exponential(1 / size), in_logs(stats.expon(scale=size))),
        ("sd", psomh.Gamma(2, 1 / size), in_logs(stats.gamma(2, scale=size))),
        *(
            (
                "variance",
                psomh.InverseGamma(a, b * unit**2),
                in_logs(stats.invgamma(a, scale=b * unit**2), 2),
            )
            for a, b in [(1, 5e-5), (0.5, 0.01), (1, 1)]
        ),
    ]
    return options[rng.integers(len(options))]


def simulate(family, link, eta, trials, rng):
    shape = np.exp(rng.uniform(-0.5, 3))
    match family:
        case "bernoulli" | "binomial":
            return rng.binomial(trials, LINKS[link](eta))
        case "poisson":
            return rng.poisson(np.exp(eta))
        case "negative_binomial":  # half of these are nearly Poisson
            shape *= rng.choice([1, 100])
            return rng.poisson(rng.gamma(shape, np.exp(eta) / shape))
        case "gamma":
            return rng.gamma(shape, np.exp(eta) / shape)
        case "beta":
            mean = special.expit(eta)
            return np.clip(rng.beta((2 + shape) * mean, (2 + shape) * (1 - mean)), 1e-4, 1 - 1e-4)
    return rng.normal(eta, shape**-0.5)


def make_case(seed):
    """Its kind, the model, the same for the quadrature, and the mean of x."""
    rng = np.random.default_rng([2026, seed])
    kind = family = str(rng.choice(list(KINDS), p=list(KINDS.values())))
    if kind == "no groups":
        family = str(rng.choice(["bernoulli", "poisson"]))
    binary, counts = family in ("bernoulli", "binomial"), family in ("poisson", "negative_binomial")
    link = str(rng.choice(list(LINKS), p=[0.7, 0.15, 0.15])) if binary else None
    plain = binary or family == "poisson"
    sloped = kind == "no groups" or (plain and rng.random() < 0.4)
    groups = int(rng.choice([3, 5, 8, 15, 30] + [60, 150] * (binary and not sloped)))
    sizes = rng.integers(1 if binary or counts else 2, rng.choice([3, 5, 9]), groups)
    group = np.repeat(np.arange(groups), sizes)
    x = sloped * rng.integers(rng.choice([2, 5]), size=len(group)).astype(float)
    x[:2] = 0, sloped
    exposure = rng.choice([1, 2, 5], len(group)) ** (counts and rng.random() < 0.4)
    trials = rng.choice([2, 5, 20], len(group)) ** (family == "binomial")
    sd = (
        (kind != "no groups")
        * rng.choice([0, 0.3, 1, 2] + [4] * binary)
        * (0.6 if not binary else 1)
    )
    level = rng.uniform(-4, 1) if binary or counts else rng.uniform(-1, 1)
    eta = (
        level
        + np.log(exposure)
        + rng.normal(0, 0.7) * (x - x.mean())
        + rng.normal(0, sd, groups)[group]
    )
    y = simulate(family, link, eta if binary else np.minimum(eta, 4), trials, rng).astype(float)

    # The product sees other origins and units. The quadrature works without them.
    units = {"slope": 10.0 ** rng.integers(-2, 3), "origin": rng.choice([0, 2000]), "y": 1.0}
    if family == "gaussian":
        units["y"] = 10.0 ** rng.integers(-3, 4)
    x_mean, normal = np.average(x, weights=trials), family in ("gaussian", "lognormal")
    spread = y.std() if normal else 1.0
    centre = y.mean() if normal else np.log(y.mean()) if family == "gamma" else 0.0
    if counts:
        centre = np.log((y.sum() + 0.5) / exposure.sum())
    given, priors = {}, {"level": stats.norm(centre, 2.5 * spread).logpdf}
    if rng.random() < 0.5:
        mean, width = rng.choice([0.0, 0.0, 3.0]), rng.choice([0.5, 2.5, 10.0])
        given["intercept"] = psomh.Normal(mean * units["y"], width * units["y"])
        priors["level"] = stats.norm(mean, width).logpdf
    if kind != "no groups":
        priors["log sd"] = in_logs(stats.expon(scale=spread))
        if rng.random() < 0.6:
            state = rng.integers(2**32)
            name, prior, _ = scale_prior(np.random.default_rng(state), units["y"])
            given[name], priors["log sd"] = (
                {"g": prior},
                scale_prior(np.random.default_rng(state), 1.0)[2],
            )
    if sloped:
        width = 2.5 / np.sqrt(np.average((x - x_mean) ** 2, weights=trials))
        if rng.random() < 0.3:
            width = 10.0
            given["slopes"] = psomh.Normal(0, width / units["slope"])
        priors["slope"] = stats.norm(0, width).logpdf
    elif normal:
        priors["log shape"] = in_logs(stats.expon(scale=spread))
    elif not plain:
        priors["log shape"] = (
            half_t(5, float(f"{10 * max(y.mean(), 1):.3g}")) if counts else half_t(1, 10)
        )
        if rng.random() < 0.3:
            given["shape"], priors["log shape"] = (
                psomh.Gamma(0.5, 0.1),
                in_logs(stats.gamma(0.5, scale=10)),
            )

    data = {
        "y": np.exp(y) if family == "lognormal" else y * units["y"], "g": group, "n": trials,
        "x": (x + units["origin"]) * units["slope"], "exposure": exposure,
    }  # fmt: skip
    formula = "y ~ 1" + " + x" * sloped + " + offset(log(exposure))" * counts
    model = psomh.GLMM.from_formula(
        formula + " + (1|g)" * (kind != "no groups"), data, family=family, link=link,
        trials="n" if family == "binomial" else None, priors=psomh.Priors(**given),
    )  # fmt: skip
    likelihood = link or ("gaussian" if normal else family)
    problem = Problem(likelihood, y, trials, np.log(exposure), x - x_mean, group, level, priors)

    def judged(draws):
        coef = draws["coef"] / units["y"]
        found = {"level": coef[..., 0]}
        if sloped:
            found["slope"] = coef[..., 1] * units["slope"]
            found["level"] = coef[..., 0] + found["slope"] * (x_mean + units["origin"])
        for name, label in [
            ("sd_g", "log sd"),
            ("sd_residual", "log shape"),
            ("shape", "log shape"),
        ]:
            if name in draws:
                found[label] = np.log(draws[name] / units["y"])
        return found

    return kind, model, problem, judged


def run_case(seed, answers=marginals):
    kind, model, problem, judged = make_case(seed)
    outcome, begun = scoring.Outcome(str(seed), kind), time.process_time()
    try:
        fit = psomh.sample(model, seed=seed, threads=1, progress=False)
    except Exception as error:
        outcome.crash = repr(error)
        return outcome
    outcome.seconds, outcome.ok, outcome.method = time.process_time() - begun, fit.ok, fit.method
    grids, draws, rng = answers(problem), judged(fit.draws), np.random.default_rng(seed)
    truths = {name: scoring.truth_on_grid(*grid) for name, grid in grids.items()}
    outcome.errors = scoring.errors(draws, truths)
    for _ in range(EXACT_SETS):
        exact = {
            name: scoring.draws_on_grid(*grids[name], draws[name].shape, rng) for name in grids
        }
        outcome.exact_errors.append(scoring.errors(exact, truths))
    return outcome


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--first", type=int, default=0, help="the seed of the first case")
    parser.add_argument("--cases", type=int, default=500)
    parser.add_argument("--verbose", action="store_true", help="print every case")
    options, outcomes = parser.parse_args(), []
    warnings.simplefilter("ignore", psomh.PsomhWarning)
    for seed in range(options.first, options.first + options.cases):
        outcomes.append(outcome := run_case(seed))
        if options.verbose or not outcome.ok or scoring.worst(outcome.errors) > scoring.FAR:
            print(outcome, flush=True)
    print(scoring.table(outcomes))


if __name__ == "__main__":
    main()
