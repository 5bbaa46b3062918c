"""Least bulk ESS per second, for psomh and for NumPyro and Stan on the same posteriors.

    python bench/versus_others.py --peer-python PYTHON [--cases election_all] [--peers stan]

psomh's time is the whole default call of `sample` on a fresh model. A peer's has its warm-up, but
neither its compilation nor the search for the mode that starts and preconditions it. Each makes
the same number of draws in 2 chains on 2 cores. The ratio is psomh's rate over the line's. The exit
status is 1 if any answers differ.
"""

import argparse
import subprocess
import sys
import tempfile
from pathlib import Path

import cases
import numpy as np
import others_design
from others_peer import SAMPLERS
from versus_nutpie import LIMIT, largest_difference, least_ess, line, run_ours


def run_peer(python: str, peer: str, arrays: dict, *options: object) -> tuple[dict, float, int]:
    """The peer's draws by parameter, its seconds and its divergences."""
    with tempfile.TemporaryDirectory() as folder:
        posterior, out = Path(folder) / "posterior.npz", Path(folder) / "draws.npz"
        np.savez(posterior, **arrays)
        script = Path(__file__).with_name("others_peer.py")
        command = [python, script, peer, posterior, "--out", out, *map(str, options)]
        subprocess.run(command, check=True)
        with np.load(out) as saved:
            draws = dict(saved)
    return draws, float(draws.pop("seconds")), int(draws.pop("divergent"))


def report(case: str, arguments: argparse.Namespace) -> bool:
    """Print a line for psomh and one for each peer, and say whether the answers agree."""
    fit, seconds = run_ours(case, "auto", arguments.draws, arguments.seed)
    ours, agree = cases.quantities(fit), True
    our_rate, note = least_ess(ours) / seconds, "" if fit.ok else "fit.ok is FALSE"
    print(line(case, f"auto: {fit.method}", seconds, our_rate, 1), note, flush=True)
    arrays = others_design.CASES[case]().arrays()
    options = "--draws", arguments.draws, "--seed", arguments.seed
    for peer in arguments.peers:
        theirs, seconds, divergent = run_peer(arguments.peer_python, peer, arrays, *options)
        rate, (errors, where) = least_ess(theirs) / seconds, largest_difference(ours, theirs)
        verdict = "agrees" if errors < LIMIT else "DIFFERS"
        note = f"{verdict}: {errors:.1f} errors at most, in the {where}; {divergent} divergent"
        print(line(case, peer, seconds, rate, our_rate / rate), note, flush=True)
        agree &= errors < LIMIT
    return agree


def main() -> int:
    usual = [case for case in others_design.CASES if case != "election_all"]
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--peer-python", default=sys.executable, help="has NumPyro and pystan")
    parser.add_argument("--cases", nargs="+", choices=others_design.CASES, default=usual)
    parser.add_argument("--peers", nargs="+", choices=SAMPLERS, default=list(SAMPLERS))
    parser.add_argument("--draws", type=int, default=20_000, help="in each chain")
    parser.add_argument("--seed", type=int, default=1)
    arguments = parser.parse_args()
    run_ours("county_lognormal_iid", "auto", 1000, arguments.seed)  # keeps imports out of the times
    print(f"{'case':<22}{'sampler':<16}{'seconds':>8}{'ESS':>9}{'ESS/s':>9}{'ratio':>8}")
    verdicts = [report(case, arguments) for case in arguments.cases]
    return 0 if all(verdicts) else 1


if __name__ == "__main__":
    sys.exit(main())
