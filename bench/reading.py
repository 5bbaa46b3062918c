"""`psomh fit` on a large CSV file, beside a script that reads it with pandas and calls `sample`.

    python bench/reading.py [--rows 1000000] [--repeats 3] [--files plain quoted german]

Each figure is the median over whole processes on one thread, imports and sampling included. Time
is the processor's. The exit status is 1 if the estimates differ or a ratio is above the target.
"""

import argparse
import csv
import io
import os
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

TARGET = 1.5
FORMULA = "cost ~ dose + age + (1|site)"
"""A model that is quick to sample, so that the reading shows."""
FILES = {
    "plain": ({}, {}),
    "quoted": ({"quoting": csv.QUOTE_NONNUMERIC}, {}),
    "german": ({"sep": ";", "decimal": ",", "float_format": "%.3f"}, {"sep": ";", "decimal": ","}),
}
"""How pandas writes each file, and how it reads it."""

WRITE = """
import numpy as np, pandas as pd

rng, rows = np.random.default_rng(1), {rows}
site, arm, dose = rng.integers(50, size=rows), rng.integers(3, size=rows), rng.normal(size=rows)
age = rng.integers(18, 90, rows)
cost = dose + 0.01 * age + 0.2 * arm + rng.normal(0, 0.5, 50)[site] + rng.normal(size=rows)
pd.DataFrame({{
    "patient": np.arange(rows), "site": np.char.add("s", site.astype(str)),
    "arm": np.array(["control", "diet", "drug"])[arm], "age": age, "dose": dose, "cost": cost,
}}).to_csv({path!r}, index=False, **{options})
"""
BY_PANDAS = """
import pandas as pd, psomh

model = psomh.GLMM.from_formula({formula!r}, pd.read_csv({path!r}, **{options}))
print(psomh.sample(model, seed=1, threads=1).summary().to_csv())
"""


def measured(words: list[str]) -> tuple[float, float, dict[str, tuple[float, float]]]:
    """A process's seconds and peak megabytes, and the means and sds that it prints.

    This process holds no data, since a child's peak would start from its parent's.
    """
    process = subprocess.Popen(
        [sys.executable, *words], stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, text=True
    )
    printed = process.stdout.read()
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"python {words[0]} failed")
    rows = csv.DictReader(io.StringIO(printed))
    estimates = {row["parameter"]: (float(row["mean"]), float(row["sd"])) for row in rows}
    return usage.ru_utime + usage.ru_stime, usage.ru_maxrss * 1024 / 1e6, estimates


def compare(name: str, path: str, rows: int, repeats: int) -> bool:
    writing, reading = FILES[name]
    script = WRITE.format(rows=rows, path=path, options=writing)
    subprocess.run([sys.executable, "-c", script], check=True)
    programs = [
        ["-m", "psomh", "fit", path, FORMULA, "--seed=1", "--threads=1", "--format=csv"],
        ["-c", BY_PANDAS.format(formula=FORMULA, path=path, options=reading)],
    ]
    ours, theirs = zip(*(map(measured, programs) for _ in range(repeats)), strict=True)
    cells, met = [name, f"{os.path.getsize(path) / 1e6:.0f}"], True
    for place, digits in ((0, 1), (1, 0)):
        own, other = (statistics.median(run[place] for run in runs) for runs in (ours, theirs))
        cells += [f"{own:.{digits}f}", f"{other:.{digits}f}", f"{own / other:.2f}"]
        met &= own <= TARGET * other
    print("|", " | ".join(cells), "|", flush=True)
    # pandas may round a number's last digit the other way, so the draws need not be the same.
    found, expected = ours[0][2], theirs[0][2]
    return met and all(abs(found[k][0] - mean) < sd / 5 for k, (mean, sd) in expected.items())


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=1_000_000)
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--files", nargs="+", choices=FILES, default=list(FILES))
    given = parser.parse_args()
    print("| File | MB | Seconds | With pandas | Ratio | Peak MB | With pandas | Ratio |")
    with tempfile.TemporaryDirectory() as folder:
        path = str(Path(folder) / "rows.csv")
        met = [compare(name, path, given.rows, given.repeats) for name in given.files]
    return int(not all(met))


if __name__ == "__main__":
    sys.exit(main())
