"""Least bulk ESS per second, for psomh and for nutpie on the same posteriors.

    python bench/versus_nutpie.py --peer-python PYTHON [--cases cbpp epil] [--methods auto imh]

psomh's time is the whole call of `sample` on a fresh model: mode, pilot, draws and checks. nutpie's
has its warm-up but not its compilation. Each runs 2 chains on 2 threads. ArviZ measures the ESS of
every parameter that each reports. The exit status is 1 if any answers differ.
"""

import argparse
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import arviz as az
import cases
import numpy as np

import psomh

MOST_DRAWS = {"insteval": 2000, "county_icar": 4000}
"""Draws of their thousands of effects would otherwise fill the memory."""
LIMIT = 5.0
"""Standard errors by which two right samplers differ once in 1.7 million comparisons."""


def run_peer(python: str, case: str, *options: object) -> tuple[dict, float, int]:
    """nutpie's draws by parameter, its seconds and its divergences."""
    with tempfile.TemporaryDirectory() as folder:
        out, script = Path(folder) / "draws.npz", Path(__file__).with_name("nutpie_peer.py")
        subprocess.run([python, script, case, "--out", out, *map(str, options)], check=True)
        with np.load(out) as saved:
            draws = dict(saved)
    return draws, float(draws.pop("seconds")), int(draws.pop("divergent"))


def run_ours(case: str, method: str, draws: int, seed: int) -> tuple[psomh.Fit, float]:
    """A call of a second or less is at the mercy of the machine, so it is the median of three."""
    times: list[float] = []
    while not times or (times[0] < 1 and len(times) < 3):
        fit, model = None, cases.CASES[case]()
        with warnings.catch_warnings(action="ignore", category=psomh.ConvergenceWarning):
            begun = time.perf_counter()
            fit = psomh.sample(
                model, method=method, draws=draws, chains=2, threads=2, seed=seed, progress=False
            )
            times.append(time.perf_counter() - begun)
    return fit, float(np.median(times))


def least_ess(draws: dict) -> float:
    """The diagonal of a correlation matrix is constant, and has no ESS."""
    varying = (x for name, x in draws.items() if not name.startswith("corr_") or np.ptp(x) > 1e-9)
    return min(float(az.ess(x, method="bulk")) if np.ptp(x) else 0.0 for x in varying)


def largest_difference(ours: dict, theirs: dict) -> tuple[float, str]:
    """In Monte Carlo standard errors, over the mean and the variance of the peer's parameters."""

    def distance(a: np.ndarray, b: np.ndarray) -> float:
        error = np.hypot(*(np.asarray(az.mcse(x, method="mean")).item() for x in (a, b)))
        return abs(a.mean() - b.mean()) / error

    found = []
    for name, b in theirs.items():
        a, b = ours[name] - b.mean(), b - b.mean()
        found += [(distance(a, b), f"mean of {name}"), (distance(a**2, b**2), f"sd of {name}")]
    return max(found)


def report(case: str, arguments: argparse.Namespace) -> bool:
    """Print a line for the peer and one for each method, and say whether the answers agree."""
    draws, agree = min(arguments.draws, MOST_DRAWS.get(case, arguments.draws)), True
    options = "--draws", draws, "--seed", arguments.seed
    theirs, seconds, divergent = run_peer(arguments.peer_python, case, *options)
    peer_rate = least_ess(theirs) / seconds
    print(line(case, "nutpie", seconds, peer_rate, 1), f"{divergent} divergent", flush=True)
    for method in arguments.methods:
        try:
            fit, seconds = run_ours(case, method, draws, arguments.seed)
        except psomh.NotApplicableError as error:
            print(f"{case:<22}{method:<16}{error}")
            continue
        ours = cases.quantities(fit)
        rate, (errors, where) = least_ess(ours) / seconds, largest_difference(ours, theirs)
        verdict = "agrees" if errors < LIMIT else "DIFFERS"
        note = f"{verdict}: {errors:.1f} errors at most, in the {where}"
        note += "" if fit.ok else "; fit.ok is FALSE"
        name = method if method == fit.method else f"{method}: {fit.method}"
        print(line(case, name, seconds, rate, rate / peer_rate), note, flush=True)
        agree &= errors < LIMIT
    return agree


def line(case: str, sampler: str, seconds: float, rate: float, ratio: float) -> str:
    return f"{case:<22}{sampler:<16}{seconds:>8.2f}{rate * seconds:>9.0f}{rate:>9.0f}{ratio:>8.2f} "


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--peer-python", default=sys.executable, help="has PyMC and nutpie")
    parser.add_argument("--cases", nargs="+", choices=cases.CASES, default=list(cases.CASES))
    parser.add_argument("--methods", nargs="+", choices=psomh.samplers(), default=["auto"])
    parser.add_argument("--draws", type=int, default=50_000, help="in each chain")
    parser.add_argument("--seed", type=int, default=1)
    arguments = parser.parse_args()
    run_ours("quine", "auto", 1000, 0)  # psomh's imports, like the peer's, are not timed
    print(f"{'case':<22}{'sampler':<16}{'seconds':>8}{'ESS':>9}{'ESS/s':>9}{'ratio':>8}")
    verdicts = [report(case, arguments) for case in arguments.cases]
    return 0 if all(verdicts) else 1


if __name__ == "__main__":
    sys.exit(main())
