"""The default method against the six reference posteriors, for each of several seeds.

    python bench/reference_seeds.py [--seeds 10]

Each run must pass its own checks, match in mean, variance and both tails within Monte Carlo error,
and give at least 0.3 effective draws per draw. The exit status is 1 otherwise.
"""

import argparse
import sys
from pathlib import Path

import cases

import psomh

sys.path.append(str(Path(__file__).resolve().parents[1] / "tests"))
from support.data import reference  # noqa: E402
from support.montecarlo import assert_marginal  # noqa: E402

LEAST_EFFICIENCY = 0.3


def judge(case: str, seed: int) -> tuple[float, list[str]]:
    """The least bulk ESS per draw, and what went wrong."""
    fit = psomh.sample(cases.CASES[case](), seed=seed, progress=False)
    table, draws = fit.summary(), cases.quantities(fit)
    efficiency = table.ess_bulk[table.sd > 0].min() / draws["coef[Intercept]"].size
    faults = ["not ok"] * (not fit.ok) + ["low ESS"] * bool(efficiency < LEAST_EFFICIENCY)
    for name, summary in reference(case).items():
        try:
            assert_marginal(draws[name], **summary, what=name)
        except AssertionError as error:
            faults.append(str(error))
    return efficiency, [f"seed {seed} ({fit.method}): {fault}" for fault in faults]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seeds", type=int, default=10)
    seeds, passed = range(1, parser.parse_args().seeds + 1), True
    for case in cases.REFERENCE_CASES:
        efficiencies, faults = zip(*(judge(case, seed) for seed in seeds), strict=True)
        passed &= not any(faults)
        verdict = "; ".join(fault for found in faults for fault in found) or "all match"
        print(
            f"{case:24}ESS per draw {min(efficiencies):.2f} to {max(efficiencies):.2f}; {verdict}"
        )
    return 0 if passed else 1


if __name__ == "__main__":
    sys.exit(main())
