"""Rewrites the posteriors that the tests compare with, from long runs of nutpie.

python bench/nutpie_reference.py --peer-python PYTHON [--cases cbpp epil]
"""

import argparse
import json
import sys
from pathlib import Path

import arviz as az
import cases
import numpy as np
from versus_nutpie import run_peer

FIXTURE = Path(__file__).resolve().parents[1] / "tests" / "support" / "nutpie_posteriors.json"
SMALL_CASES = [case for case in cases.R_CASES if case != "insteval"]


def chosen(draws: dict) -> list[str]:
    """Everything but the effects, and each term's first, lowest and highest effect."""
    names = [name for name in draws if not name.startswith("effect_")]
    terms: dict[str, list[str]] = {}
    for name in draws:
        if name.startswith("effect_"):
            terms.setdefault(name.partition("[")[0], []).append(name)
    for effects in terms.values():
        ranked = sorted(effects, key=lambda name: draws[name].mean())
        names += dict.fromkeys([effects[0], ranked[0], ranked[-1]])
    return names


def summary(x: np.ndarray) -> dict[str, float]:
    q05, q95 = np.quantile(x, [0.05, 0.95])
    mcse = np.asarray(az.mcse(x, method="mean")).item()
    figures = {"mean": x.mean(), "sd": x.std(), "q05": q05, "q95": q95, "mcse": mcse}
    return {name: float(f"{value:.7g}") for name, value in figures.items()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--peer-python", default=sys.executable, help="has PyMC and nutpie")
    parser.add_argument("--cases", nargs="+", choices=cases.R_CASES, default=SMALL_CASES)
    parser.add_argument("--draws", type=int, default=50_000, help="in each of 2 chains")
    parser.add_argument("--cores", type=int, default=2)
    arguments = parser.parse_args()
    options = ["--draws", arguments.draws, "--cores", arguments.cores, "--target-accept", 0.95]
    # Centred effects are often faster, but can miss the neck of a funnel without diverging.
    options += ["--no-centred", "--adaptation", "diag"]
    for case in arguments.cases:
        draws, _, divergent = run_peer(arguments.peer_python, case, *options)
        posteriors = json.loads(FIXTURE.read_text()) if FIXTURE.exists() else {}
        posteriors[case] = {
            "draws": 2 * arguments.draws,
            "divergent": divergent,
            "parameters": {name: summary(draws[name]) for name in chosen(draws)},
        }
        text = json.dumps(posteriors, indent=1, sort_keys=True)
        FIXTURE.write_text(text.replace("\n    ", " ").replace("\n   }", " }") + "\n")
        print(f"{case}: {divergent} divergent", flush=True)


if __name__ == "__main__":
    main()
