"""Simulation-based calibration of the default method, for each family.

    python bench/calibration.py [--simulations 1000]

Parameters and data are drawn with SciPy, not with psomh. If the posteriors are right, the rank of
each true value among its draws is uniform. The exit status is 1 if any test rejects that.
"""

import argparse
import sys
from pathlib import Path

sys.path.append(str(Path(__file__).resolve().parents[1] / "tests"))
from support.calibration import LEVEL, calibrate  # noqa: E402
from support.mixed import KINDS  # noqa: E402


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--simulations", type=int, default=1000)
    simulations, passed = parser.parse_args().simulations, True
    for family, link in KINDS:
        found = calibrate(family, link, simulations, draws=1000)
        worst = min(found.p_values, key=found.p_values.get)
        passed &= found.p_values[worst] > LEVEL
        print(
            f"{family:18}{link:9}least p {found.p_values[worst]:.4f} ({worst}); "
            f"{found.not_ok} warned; {dict(found.methods)}",
            flush=True,
        )
    return 0 if passed else 1


if __name__ == "__main__":
    sys.exit(main())
