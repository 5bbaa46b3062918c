"""Default fits of textbook mixed models, beside the point estimates of lme4 and glmmTMB.

    python bench/gallery.py time [--data FOLDER] [--chart docs/gallery.svg] [NAME ...]
    python bench/gallery.py check [--data FOLDER] [NAME ...]

`time` needs R with both packages. Each side has one core, and is charged its CPU time without
imports. psomh's covers the formula and the whole default call, and is scaled up if the least bulk
ESS is under 1,000. `check` needs nutpie, and compares every fit with a long run of it.
"""

import argparse
import os
import subprocess
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import trust_scoring as scoring
from gallery_cases import CASES, Case, model_of, rows_of

import psomh
from psomh.models.definition import definition_of

WANTED_ESS = 1000
ONE_CORE = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
EFFECTS_CHECKED = 5
"""Of each term, evenly spaced. Every other variable is checked whole."""


def default_fit(case: Case, rows: pd.DataFrame) -> tuple[psomh.Fit, float]:
    begun = time.process_time()
    fit = psomh.sample(model_of(case, rows), seed=1, threads=1, progress=False)
    return fit, time.process_time() - begun


def quickest_fit(case: Case, rows: pd.DataFrame) -> tuple[psomh.Fit, float, float]:
    """A default fit, its seconds and its least bulk ESS. A quick one is timed three times."""
    fit, seconds = default_fit(case, rows)
    if seconds < 1:
        seconds = min(seconds, *(default_fit(case, rows)[1] for _ in range(2)))
    table = fit.summary()
    return fit, seconds, table.ess_bulk[table.sd > 1e-12].min()


def printed_by_r(script: str, rows: pd.DataFrame, *arguments: str) -> str:
    """The script is beside this one, and its first argument is a file of the rows."""
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "rows.csv")
        rows.astype(dict.fromkeys(rows.select_dtypes(bool), int)).to_csv(file, index=False)
        command = ["Rscript", Path(__file__).with_name(script), file, *arguments]
        return subprocess.check_output(command, env=os.environ | ONE_CORE, text=True)


def timed(case: Case, rows: pd.DataFrame) -> dict:
    fit, seconds, ess = quickest_fit(case, rows)
    seconds *= max(1, WANTED_ESS / ess)
    printed = printed_by_r("gallery.R", rows, case.formula, case.family, case.link or "logit")
    peer, theirs = printed.split()[-2], float(printed.split()[-1])
    return {
        "case": case.name, "method": fit.method, "ok": fit.ok, "ess": round(ess),
        "seconds": round(seconds, 3), "peer": peer, "peer_seconds": theirs,
        "ratio": round(theirs / seconds, 2),
    }  # fmt: skip


def by_nutpie(model: psomh.GLMM, draws: int) -> dict[str, np.ndarray]:
    """nutpie's draws from psomh's own log density, which the tests check against SciPy."""
    import nutpie.compiled_pyfunc

    posterior = definition_of(model).posterior().without_funnels()
    dim = len(posterior.start)
    compiled = nutpie.compiled_pyfunc.from_pyfunc(
        dim, lambda: posterior.target.gradient, lambda *_: lambda point: {"point": point.copy()},
        [np.dtype(float)], [(dim,)], ["point"],
        make_initial_point_fn=lambda seed: np.random.default_rng(seed).normal(0, 0.5, dim),
    )  # fmt: skip
    trace = nutpie.sample(
        compiled, draws=draws, tune=400, chains=2, cores=1, seed=1, target_accept=0.9,
        progress_bar=False, save_warmup=False,
    )  # fmt: skip
    points = trace.posterior["point"].to_numpy()
    values = posterior.record(points.reshape(-1, dim), np.random.default_rng(1))
    return {name: x.reshape(2, draws, *x.shape[1:]) for name, x in values.items()}


def agreement(fit: psomh.Fit, reference: dict[str, np.ndarray]) -> dict:
    """The largest gap in a mean, an sd or a tail quantile, in the runs' joint standard errors."""
    gaps = {}
    for name, theirs in reference.items():
        both = [x.reshape(*x.shape[:2], -1) for x in (fit.draws[name], theirs)]
        both = [np.log(x) for x in both] if name.startswith(("sd_", "shape", "horseshoe")) else both
        by_level = name.startswith(("effect_", "spatial_"))
        step = max(both[0].shape[2] // EFFECTS_CHECKED, 1) if by_level else 1
        for j in np.flatnonzero(both[1].std(axis=(0, 1)) > 1e-12)[::step]:
            for statistic in ("mean", "sd", *scoring.QUANTILES):
                (a, a_error), (b, b_error) = (scoring.estimate(x[..., j], statistic) for x in both)
                gaps[f"{name}[{j}] {statistic}"] = (a - b) / np.hypot(a_error, b_error)
    worst = max(gaps, key=lambda each: abs(gaps[each]))
    rms = round(np.sqrt(np.mean(np.square([*gaps.values()]))), 2)
    return {"compared": len(gaps), "rms": rms, "worst": worst, "gap": round(gaps[worst], 1)}


def checked(case: Case, rows: pd.DataFrame, draws: int) -> dict:
    fit = default_fit(case, rows)[0]
    found = agreement(fit, by_nutpie(fit.model, draws))
    return {"case": case.name, "method": fit.method, "ok": fit.ok, **found}


def draw_chart(results: pd.DataFrame, path: Path) -> None:
    import matplotlib.pyplot as plt

    plt.rcParams |= {"svg.fonttype": "none", "svg.hashsalt": "psomh", "font.family": "sans-serif"}
    results = results.sort_values("ratio")
    figure, ax = plt.subplots(figsize=(7.5, 1 + 0.19 * len(results)), layout="constrained")
    colours = np.where(results.ratio >= 1, "#3b6ea5", "#c0583b")
    bars = ax.barh(results.case, results.ratio - 1, left=1, color=colours)
    ax.bar_label(
        bars, [f"{r.seconds:.2g} s, {r.method}" for r in results.itertuples()], padding=3, size=7
    )
    ax.set_xscale("log", base=2)
    ax.xaxis.set_major_formatter(lambda ratio, _: f"{ratio:g}×")
    ax.set_xlabel("Time of the point estimate, over psomh's for 1,000 effective draws")
    ax.tick_params(axis="y", labelsize=8, length=0)
    ax.set_xlim(results.ratio.min() / 2.5, results.ratio.max() * 2.5)
    ax.margins(y=0.01)
    ax.spines[["top", "right", "left"]].set_visible(False)
    figure.savefig(path, metadata={"Date": None, "Creator": None})


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("task", choices=["time", "check"])
    parser.add_argument("names", nargs="*")
    parser.add_argument("--data", type=Path, help="the folder of the cases' CSV files")
    parser.add_argument("--chart", type=Path)
    parser.add_argument("--draws", type=int, default=4000, help="in each of nutpie's two chains")
    options, results = parser.parse_intermixed_args(), []
    warnings.simplefilter("ignore", psomh.PsomhWarning)
    for case in CASES:
        if (case.name in options.names or not options.names) and (
            rows := rows_of(case, options.data)
        ) is not None:
            results.append(
                timed(case, rows) if options.task == "time" else checked(case, rows, options.draws)
            )
            print(*(f"{key}={value}" for key, value in results[-1].items()), flush=True)
    table = pd.DataFrame(results)
    print(f"{table.ok.sum()} of {len(table)} are ok.")
    if options.task == "time":
        print(
            f"Sooner on {(table.ratio >= 1).sum()}; the median ratio is {table.ratio.median():.2f}."
        )
        if options.chart:
            draw_chart(table, options.chart)


if __name__ == "__main__":
    main()
