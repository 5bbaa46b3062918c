"""Tables 5 and 6 of Simpson's paper, for our samplers on the county models.

    python bench/paper_tables.py [--draws 50000]

One chain on one thread, as in the paper. A * marks a run that failed its own checks.
"""

import argparse
import time
import warnings

import cases

import psomh

MODELS = [("iid", 10), ("iid", 20), ("iid", 30), ("full", 5), ("full", 7), ("full", 9)]
LAPLACE = {name: psomh.Method(name, proposal_df=100) for name in ("imh", "imhwg")}
SAMPLERS = {
    "poisson": ["imh", "imhwg", "rwwg", "block-rwwg", "auto"],
    "lognormal": ["imh", "imhwg", "rwwg", "block-rwwg", "gibbs", "auto"],
}


def measure(family: str, covariance: str, rank: int, name: str, draws: int) -> tuple[str, str, str]:
    """The least bulk ESS, the seconds for an ESS of 10,000, and the acceptance rate."""
    model, begun = cases.county(family, rank, covariance), time.perf_counter()
    with warnings.catch_warnings(action="ignore", category=psomh.ConvergenceWarning):
        fit = psomh.sample(
            model, method=LAPLACE.get(name, name), draws=draws, chains=1, threads=1, seed=1,
            progress=False,
        )  # fmt: skip
    seconds, mark = time.perf_counter() - begun, "" if fit.ok else "*"
    table = fit.summary()
    ess = table.ess_bulk[table.sd > 0].min()
    return f"{ess:,.0f}{mark}", f"{1e4 * seconds / ess:.3g}{mark}", f"{fit.acceptance_rate:.2f}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--draws", type=int, default=50_000)
    draws = parser.parse_args().draws
    titles = (
        f"Table 5: least ESS of {draws:,} draws",
        "Table 6: seconds for a least ESS of 10,000",
        "Acceptance rate",
    )
    for family, names in SAMPLERS.items():
        rows = {m: [measure(family, *m, name, draws) for name in names] for m in MODELS}
        for which, title in enumerate(titles):
            print(f"\n{title}, {family}\n{'':8}" + "".join(f"{name:>12}" for name in names))
            for (covariance, rank), cells in rows.items():
                print(f"{covariance:5}{rank:3}" + "".join(f"{cell[which]:>12}" for cell in cells))


if __name__ == "__main__":
    main()
