"""Simulation-based calibration of the default method, for each family and class of model.

    python bench/calibration.py [--simulations 1000] [--only PART|STUDY ...]

The parts are families, classes, boundaries and terms. Except for the terms, parameters and data
are drawn with SciPy, not with psomh. If the posteriors are right, the rank of each true value among
its draws is uniform. The exit status is 1 if any test rejects that, or if any fit is refused.

`boundaries` has a study for each wrapper and each later family, on 60 rows. To look into one of its
fits, `support.calibration.STUDIES[name].simulation(number)` starts with its model and ends with
its seed.
"""

import argparse
import sys
from pathlib import Path

import numpy as np
from calibration_terms import TERM_STUDIES

sys.path.append(str(Path(__file__).resolve().parents[1] / "tests"))
from support import calibration  # noqa: E402
from support.calibration import CLASS_FAMILIES, CLASSES, LEVEL, ONE_WAY, STUDIES  # noqa: E402
from support.mixed import KINDS  # noqa: E402

PARTS = ["families", "classes", "boundaries", "terms"]
DRAWS = 1000


def passes(label: str, found: calibration.Calibration) -> bool:
    worst = min(found.p_values, key=found.p_values.get)
    print(
        f"{label:52}least of {len(found.p_values)} p {found.p_values[worst]:.4f} ({worst}); "
        f"{len(found.not_ok)} warned {found.not_ok[:5]}; {dict(found.methods)}; median "
        f"{np.median(found.seconds):.2f} s, slowest {max(found.seconds):.1f} s "
        f"(number {np.argmax(found.seconds)})",
        flush=True,
    )
    for number, error in found.refused.items():
        print(f"    number {number} was refused: {error}", flush=True)
    return found.p_values[worst] > LEVEL and not found.refused


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--simulations", type=int, default=1000)
    parser.add_argument(
        "--only", nargs="+", choices=[*PARTS, *STUDIES, *TERM_STUDIES], default=PARTS
    )
    options, passed = parser.parse_args(), True
    studies = [("one way", *kind) for kind in KINDS] * ("families" in options.only)
    for name, family, link in studies + CLASS_FAMILIES * ("classes" in options.only):
        design = CLASSES.get(name, ONE_WAY)
        found = calibration.calibrate(family, link, options.simulations, DRAWS, design)
        passed &= passes(f"{name:25}{family:18}{link}", found)
    for name, study in (STUDIES | TERM_STUDIES).items():
        if {name, "boundaries" if name in STUDIES else "terms"}.intersection(options.only):
            simulations = map(study.simulation, range(options.simulations))
            passed &= passes(name, calibration.calibration_of(simulations, DRAWS))
    return 0 if passed else 1


if __name__ == "__main__":
    sys.exit(main())
