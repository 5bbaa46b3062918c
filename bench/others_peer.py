"""Sample a posterior written by others_design.py with NumPyro or Stan. psomh is not imported.

    python bench/others_peer.py {numpyro,stan} posterior.npz --draws 5000 --out draws.npz

Each runs 2 chains on 2 cores in double precision, with its default NUTS settings. The time has the
warm-up but not the compilation.
"""

import argparse
import contextlib
import io
import re
import time
from pathlib import Path

import numpy as np

CHAINS = 2
WARMUP = 1000
FAMILIES = ("poisson", "normal", "binomial")


def jax_potential(p):
    """Minus the log density of the whitened coefficients and the log variances."""
    import jax.numpy as jnp

    group = np.repeat(np.arange(len(p["sizes"])), p["sizes"])
    fixed, y, peak = len(p["mode"]) - len(group), p["y"], p["design"] @ p["mode"]

    def normal(x, log_variance):
        return -0.5 * (x**2 * jnp.exp(-log_variance) + log_variance).sum()

    def log_likelihood(eta, log_variance):
        if p["family"] == "poisson":  # counts reach 10^7, so this is relative to its peak
            return (y * (eta - peak) - (jnp.exp(eta) - np.exp(peak))).sum()
        if p["family"] == "normal":
            return normal(y - eta, log_variance[-1])
        eta = sum(eta[level] for level in p["level"])
        return (y * eta - p["trials"] * jnp.logaddexp(0, eta)).sum()

    def potential(point):
        white, log_variance = jnp.split(point, [len(p["mode"])])
        coef = p["mode"] + p["root"] @ white
        prior = normal(coef[:fixed], 2 * np.log(p["fixed_sd"]))
        prior += normal(coef[fixed:], log_variance[group])
        prior -= (log_variance + jnp.exp(-log_variance)).sum()
        return -prior - log_likelihood(p["design"] @ coef, log_variance)

    return potential


def run_numpyro(p, draws, seed):
    """The kernel is driven directly, because `MCMC.run` cannot be compiled ahead of its timing."""
    import jax
    import numpyro

    numpyro.set_host_device_count(CHAINS)
    numpyro.enable_x64()
    kernel = numpyro.infer.NUTS(potential_fn=jax_potential(p))
    start = jax.numpy.asarray(np.r_[np.zeros_like(p["mode"]), np.log(p["variance"])])

    def step(state, _):
        state = kernel.sample(state, (), {})
        return state, (state.z, state.diverging)

    def chain(key):
        return jax.lax.scan(step, kernel.init(key, WARMUP, start), length=WARMUP + draws)[1]

    keys = jax.random.split(jax.random.PRNGKey(seed), CHAINS)
    compiled = jax.pmap(chain).lower(keys).compile()
    begun = time.perf_counter()
    trace = jax.block_until_ready(compiled(keys))
    seconds = time.perf_counter() - begun
    points, divergent = (np.asarray(x)[:, WARMUP:] for x in trace)
    white, log_variance = np.split(points, [len(p["mode"])], axis=2)
    return white, np.exp(log_variance), seconds, divergent.sum()


def stan_data(p):
    return {name: p[name] for name in ("y", "trials", "design", "sizes", "mode", "root")} | {
        "family": FAMILIES.index(p["family"]) + 1,
        "level": p["level"] + 1,
        "fixed_sd": float(p["fixed_sd"]),
        "n_rows": len(p["y"]),
        "n_levels": len(p["design"]),
        "n_factors": len(p["level"]),
        "n_coef": len(p["mode"]),
        "n_fixed": len(p["mode"]) - p["sizes"].sum(),
        "n_groups": len(p["sizes"]),
    }


def run_stan(p, draws, seed):
    """The time is Stan's own for its slower chain, which leaves out pystan's parsing of draws."""
    import httpstan.cache
    import stan

    program = Path(__file__).with_suffix(".stan").read_text()
    start = {"white": np.zeros_like(p["mode"]), "variance": p["variance"]}
    with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
        model = stan.build(program, stan_data(p), random_seed=seed)
        # A seeded fit would otherwise be read back from the cache, with an earlier run's time.
        for cached in httpstan.cache.model_directory(model.model_name).rglob("*.jsonlines.gz"):
            cached.unlink()
        fit = model.sample(
            num_chains=CHAINS, num_warmup=WARMUP, num_samples=draws, init=[start] * CHAINS
        )
    seconds = max(float(re.search(rb" (\S+) seconds \(Total", log)[1]) for log in fit.stan_outputs)
    white, variance = (fit[name].reshape(-1, draws, CHAINS).T for name in start)
    return white, variance, seconds, fit["divergent__"].sum()


SAMPLERS = {"numpyro": run_numpyro, "stan": run_stan}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("sampler", choices=SAMPLERS)
    parser.add_argument("posterior", help="an .npz file")
    parser.add_argument("--draws", type=int, required=True, help="in each chain")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--out", required=True, help="an .npz file for the draws and the time")
    arguments = parser.parse_args()
    with np.load(arguments.posterior) as saved:
        p = dict(saved)
    run = SAMPLERS[arguments.sampler]
    white, variance, seconds, divergent = run(p, arguments.draws, arguments.seed)
    values = np.concatenate([p["mode"] + white @ p["root"].T, np.sqrt(variance)], axis=2)
    draws = dict(zip(p["names"], np.moveaxis(values, 2, 0), strict=True))
    np.savez(arguments.out, seconds=seconds, divergent=divergent, **draws)


if __name__ == "__main__":
    main()
