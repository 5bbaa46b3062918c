"""Wall time from a new process to an answer for election_all, and the cost of importing psomh.

    python bench/startup.py --peer-python PYTHON [--parts imports glmer nutpie]

Every time is that of a whole process: imports, reading the CSV file, compiling and saving included.
The samplers must reach a least bulk ESS of 1,000, as ArviZ measures it; glmer gives only a point
estimate. nutpie runs with empty compile caches, and again with what that run left in them. The
ratio is the line's time over psomh's. The exit status is 1 if an ESS is short or answers differ.
"""

import argparse
import compileall
import os
import pickle
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import case_data
import cases
import numpy as np
import pandas as pd
from versus_nutpie import LIMIT, largest_difference, least_ess

import psomh

HERE = Path(__file__).resolve().parent
TARGET_ESS = 1000
GLMER_LIMIT = 1.0
"""In posterior standard deviations. glmer has no priors, so it can agree only roughly."""

USER_SCRIPT = f"""
import pickle, sys
import pandas as pd
import psomh

polls, states = pd.read_csv(sys.argv[1]), pd.read_csv(sys.argv[2])
polls["state"] = pd.Categorical(polls.state, categories=states.state)
model = psomh.GLMM.from_formula(
    "bush ~ female*black + prev + (1|state) + (1|region) + (1|age:edu) + (1|poll)",
    polls,
    family="bernoulli",
    priors=psomh.Priors(coef=psomh.Normal(0, 1000**0.5), variance=psomh.InverseGamma(1, 1)),
)
fit = psomh.sample(model, target_ess={TARGET_ESS}, seed=int(sys.argv[3]))
with open(sys.argv[4], "wb") as file:
    pickle.dump(fit, file)
"""
FIRST_FIT = """
import numpy as np
import psomh

rng = np.random.default_rng(1)
X, effects = rng.normal(size=(200, 2)), {"group": psomh.Grouped(np.arange(200) % 10)}
psomh.sample(psomh.GLMM(rng.poisson(3, 200), X, effects=effects, family="poisson"), seed=1)
"""


def timed(*command: object, **environment: str) -> float:
    begun = time.perf_counter()
    subprocess.run(list(map(str, command)), check=True, env=os.environ | environment)
    return time.perf_counter() - begun


def modules_loaded_by(code: str) -> list[str]:
    listing = [sys.executable, "-c", f"{code}\nimport sys; print(*sys.modules)"]
    return subprocess.run(listing, check=True, capture_output=True, text=True).stdout.split()


def report_imports(repeats: int) -> None:
    """`import psomh` is lazy, so what a first fit goes on to import is timed as well."""
    needed = modules_loaded_by(FIRST_FIT)
    ours = [name for name in needed if name.startswith("psomh")]
    programs = {
        "an empty program": "pass",
        "import scipy.linalg": "import scipy.linalg",
        "import psomh": "import psomh",
        "the imports of a first fit from arrays": f"import numpy.random, {', '.join(ours)}",
        "that fit, imports included": FIRST_FIT,
    }
    # Taking turns spreads any drift of the machine evenly.
    rounds = [[timed(sys.executable, "-c", x) for x in programs.values()] for _ in range(repeats)]
    for name, seconds in zip(programs, np.median(rounds, axis=0), strict=True):
        print(f"{name:<40}{1000 * seconds:>6.0f} ms")
    packages = {name.partition(".")[0] for name in set(needed) - set(modules_loaded_by("pass"))}
    others = sorted(x for x in packages - sys.stdlib_module_names if not x.startswith("_"))
    print(f"That fit loads {len(needed)} modules, {len(ours)} of psomh, from {', '.join(others)}\n")


def run_ours(folder: Path, seed: int, repeats: int) -> tuple[psomh.Fit, float]:
    tables = (case_data.data_folder() / f"election88_{name}.csv" for name in ("polls", "states"))
    out = folder / "fit.pickle"
    command = sys.executable, "-c", USER_SCRIPT, *tables, seed, out
    seconds = statistics.median(timed(*command) for _ in range(repeats))
    return pickle.loads(out.read_bytes()), seconds


def run_glmer(folder: Path, ours: dict) -> tuple[float, bool, str]:
    """Its seconds, whether it agrees, and a note."""
    polls, out = case_data.data_folder() / "election88_polls.csv", folder / "glmer.csv"
    seconds, found = timed("Rscript", HERE / "startup_glmer.R", polls, out), []
    for name, estimate in pd.read_csv(out, index_col=0).estimate.items():
        draws = ours[f"coef[{name.strip('()')}]"]
        found.append((abs(estimate - draws.mean()) / draws.std(), name))
    distance, where = max(found)
    return seconds, distance < GLMER_LIMIT, f"{distance:.2f} posterior sd at most, in {where}"


def run_nutpie(folder: Path, ours: dict, arguments: argparse.Namespace) -> tuple[float, bool, str]:
    """Its seconds, whether it has enough draws that agree, and a note. `folder` has its caches."""
    out, options = folder / "nutpie.npz", ("--draws", arguments.draws, "--seed", arguments.seed)
    caches = {"PYTENSOR_FLAGS": f"base_compiledir={folder}", "NUMBA_CACHE_DIR": str(folder)}
    script = HERE / "nutpie_peer.py"
    seconds = timed(arguments.peer_python, script, "election_all", "--out", out, *options, **caches)
    with np.load(out) as saved:
        theirs = dict(saved)
    sampling, divergent = float(theirs.pop("seconds")), int(theirs.pop("divergent"))
    ess, (errors, where) = least_ess(theirs), largest_difference(ours, theirs)
    note = f"ESS {ess:.0f}, {sampling:.1f} s sampling, {divergent} divergent; "
    note += f"{errors:.1f} errors at most, in the {where}"
    return seconds, ess >= TARGET_ESS and errors < LIMIT, note


def report_fits(folder: Path, arguments: argparse.Namespace) -> bool:
    fit, our_seconds = run_ours(folder, arguments.seed, arguments.repeats)
    ours = cases.quantities(fit)

    def show(name: str, seconds: float, passed: bool, note: str) -> bool:
        figures = f"{name:<22}{seconds:>8.2f}{seconds / our_seconds:>8.2f}"
        print(f"{figures}  {'passes' if passed else 'FAILS'}: {note}", flush=True)
        return passed

    print(f"{'from a new process':<22}{'seconds':>8}{'ratio':>8}")
    ess = least_ess(ours)
    note = f"ESS {ess:.0f}, {fit.stats['seconds']:.2f} s in sample, by {fit.method}"
    verdicts = [show("psomh", our_seconds, fit.ok and ess >= TARGET_ESS, note)]
    if "glmer" in arguments.parts:
        verdicts.append(show("glmer", *run_glmer(folder, ours)))
    if "nutpie" in arguments.parts:
        for cache in ("cold", "warm"):
            verdicts.append(show(f"nutpie, {cache} cache", *run_nutpie(folder, ours, arguments)))
    return all(verdicts)


def main() -> int:
    parts = ["imports", "glmer", "nutpie"]
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--peer-python", default=sys.executable, help="has PyMC and nutpie")
    parser.add_argument("--parts", nargs="+", choices=parts, default=parts)
    parser.add_argument("--draws", type=int, default=1500, help="in each of nutpie's 2 chains")
    parser.add_argument("--repeats", type=int, default=7, help="for psomh's and imports' medians")
    parser.add_argument("--seed", type=int, default=1)
    arguments = parser.parse_args()
    # An installed package has its bytecode, as the peers do, but a checkout may not.
    compileall.compile_dir(Path(psomh.__file__).parent, quiet=1)
    if "imports" in arguments.parts:
        report_imports(arguments.repeats)
    with tempfile.TemporaryDirectory() as folder:
        return 0 if report_fits(Path(folder), arguments) else 1


if __name__ == "__main__":
    sys.exit(main())
