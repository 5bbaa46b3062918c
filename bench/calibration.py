"""Simulation-based calibration of the default method, for each family and class of model.

    python bench/calibration.py [--simulations 1000] [--only families|classes]

Parameters and data are drawn with SciPy, not with psomh. If the posteriors are right, the rank of
each true value among its draws is uniform. The exit status is 1 if any test rejects that.
"""

import argparse
import sys
from pathlib import Path

sys.path.append(str(Path(__file__).resolve().parents[1] / "tests"))
from support.calibration import CLASS_FAMILIES, CLASSES, LEVEL, ONE_WAY, calibrate  # noqa: E402
from support.mixed import KINDS  # noqa: E402


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--simulations", type=int, default=1000)
    parser.add_argument("--only", choices=["families", "classes"])
    options, passed = parser.parse_args(), True
    studies = [("one way", *kind) for kind in KINDS] * (options.only != "classes")
    for name, family, link in studies + CLASS_FAMILIES * (options.only != "families"):
        found = calibrate(family, link, options.simulations, 1000, CLASSES.get(name, ONE_WAY))
        worst = min(found.p_values, key=found.p_values.get)
        passed &= found.p_values[worst] > LEVEL
        print(
            f"{name:25}{family:18}{link:9}least p {found.p_values[worst]:.4f} ({worst}); "
            f"{found.not_ok} warned; {dict(found.methods)}",
            flush=True,
        )
    return 0 if passed else 1


if __name__ == "__main__":
    sys.exit(main())
