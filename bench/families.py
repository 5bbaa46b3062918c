"""Default fits of each family on real data, beside R's point estimates and beside nutpie.

    python bench/families.py {own,r,nutpie,all} [--data FOLDER] [--cache FOLDER] [NAME ...]

Each side has one core, and is charged its CPU time without imports. psomh's covers the formula and
the whole default call.

`r` needs glmmTMB, ordinal, survival, nnet, quantreg and metafor. psomh's time is scaled up for
`r_ratio` if its least bulk ESS is under 1,000. `r_gap` is the largest gap between a coefficient's
posterior mean and its estimate, in R's standard errors. `scale_gap` is the same for the medians of
the other parameters, in posterior sds. Priors and skew make both differ from zero.

`nutpie` runs families_peer.py. `nutpie_ratio` compares the least bulk ESS per second, and `gap` is
the largest in a mean, an sd or a tail quantile, in Monte Carlo standard errors.

With `--cache`, the peers run only for a case that is new or whose priors have changed. `--retime`
runs them anyway, but nutpie only in the configuration that was its best.
"""

import argparse
import hashlib
import io
import json
import os
import re
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from families_cases import CASES
from gallery import ONE_CORE, WANTED_ESS, agreement, printed_by_r, quickest_fit
from gallery_cases import Case, model_of, rows_of

import psomh
from psomh.latent.rows import TermRows
from psomh.latent.term import Term
from psomh.models.definition import definition_of
from psomh.priors import saved_distribution

NUTPIE_TARGET = 10
"""The wanted ratio of ESS per second."""


def grouped_problem(term: Term, rows: TermRows) -> dict:
    return {"codes": rows.codes, "prior": saved_distribution(term.sd_priors[0].prior)}


class Suite(NamedTuple):
    """Some cases, and the scripts beside this one that fit them with the peers."""

    about: str
    cases: list[Case]
    r_script: str
    peer_script: str
    term_problem: Callable[[Term, TermRows], dict] = grouped_problem
    """What the peer is told of a term."""
    fixed_problem: Callable[[Term], dict] = lambda term: {}
    """And what more it is told of the coefficients."""


def beside_r(case: Case, rows: pd.DataFrame, fit: psomh.Fit, options: argparse.Namespace) -> dict:
    file = options.cache / f"{case.name}.csv"
    if options.retime or not file.exists():
        file.write_text(printed_by_r(options.suite.r_script, rows, case.name, case.formula))
    if not (printed := file.read_text()):
        return {}
    theirs, gaps, scale_gaps = pd.read_csv(io.StringIO(printed)), {}, {}
    link_gaps, of_rows = {}, theirs.variable == "link"
    if of_rows.any():
        means = fit.predict(rows, kind="link").mean(axis=(0, 1))
        own = (means - theirs.estimate[of_rows].to_numpy()) / theirs.error[of_rows].to_numpy()
        link_gaps = dict(enumerate(own))
    for each in theirs[~of_rows].itertuples():
        draws = fit.draws[each.variable]
        if np.isnan(each.error):
            scale_gaps[each.variable] = (np.median(draws) - each.estimate) / draws.std()
            continue
        as_in_r = [re.sub(r"\[T\.|\]", "", label) for label in fit.labels[each.variable]]
        draws = draws[..., as_in_r.index(each.label.replace("(Intercept)", "Intercept"))]
        gaps[f"{each.variable}[{each.label}]"] = (draws.mean() - each.estimate) / each.error
    found = {"r_peer": theirs.peer[0], "r_seconds": theirs.seconds[0]}
    for prefix, own in {"r": gaps, "scale": scale_gaps, "link": link_gaps}.items():
        if own:
            worst = max(own, key=lambda name: abs(own[name]))
            found |= {f"{prefix}_worst": worst, f"{prefix}_gap": round(own[worst], 2)}
    return found


def problem_of(model: psomh.GLMM, suite: Suite) -> dict:
    """The data and the priors that psomh chose, from which the peer writes its own density."""
    definition = definition_of(model)
    family, parts, rows = definition.family, definition.parts, definition.parts.store.rows()
    fixed = [
        {
            "name": term.name, "X": rows.terms[term.variable].matrix, "means": term.prior.means,
            "whitener": term.prior.whitener, **suite.fixed_problem(term),
        }
        for term in parts.coefficients
    ]  # fmt: skip
    random = [
        {"name": term.name, "predictor": term.predictor}
        | suite.term_problem(term, rows.terms[term.variable])
        for term in parts.others
    ]
    problem = {
        "family": family.name, "link": family.link.name, "zeros": family.options.zeros,
        "quantile": family.options.quantile, "fixed": fixed, "random": random, "y": rows.y,
        "offset": rows.offset, "trials": rows.trials, **rows.additions, **family.learnt,
        "priors": [saved_distribution(each.prior) for each in definition.parameter_priors],
    }  # fmt: skip
    if family.name == "ordinal":
        problem["cutpoint_weights"] = family.weights
    if family.name == "cox":
        problem["slopes"] = family.baseline.slopes(rows.y)
        problem["heights"] = family.baseline.heights(rows.y)
    return problem


def problem_file(case: Case, model: psomh.GLMM, options: argparse.Namespace) -> Path:
    """Its name changes with the data and the priors, so that outdated results are never read."""
    problem = problem_of(model, options.suite)
    text = json.dumps(problem, default=lambda array: array.round(12).tolist())
    file = options.cache / f"{case.name}_{hashlib.sha256(text.encode()).hexdigest()[:8]}.problem"
    file.write_text(text)
    return file


def run_nutpie(problems: list[Path], options: argparse.Namespace) -> None:
    """One process takes them all, since they share much of numba's work."""
    if due := [p for p in problems if options.retime or not p.with_suffix(".json").exists()]:
        command = [options.peer_python, Path(__file__).with_name(options.suite.peer_script), *due]
        subprocess.run(command, check=True, env=os.environ | ONE_CORE)


def measured(case: Case, rows: pd.DataFrame, options: argparse.Namespace) -> dict:
    fit, seconds, ess = quickest_fit(case, rows)
    found = {"case": case.name, "method": fit.method, "ok": fit.ok, "ess": round(ess)}
    found["seconds"] = round(seconds, 3)
    if options.task in ("r", "all") and (theirs := beside_r(case, rows, fit, options)):
        ratio = theirs["r_seconds"] / (seconds * max(1, WANTED_ESS / ess))
        found |= theirs | {"r_ratio": round(ratio, 2)}
    if options.task in ("nutpie", "all"):
        file = problem_file(case, fit.model, options)
        if not (best := json.loads(file.with_suffix(".json").read_text())):
            return found | {"nutpie": "out of time"}
        with np.load(file.with_suffix(".npz")) as saved:
            draws = dict(saved)
        rate = best["ess"] / best["seconds"]
        found |= {"nutpie_rate": round(rate, 1), "divergent": best["divergent"]}
        found |= {"nutpie_ratio": round(ess / seconds / rate, 1), **agreement(fit, draws)}
    return found


def print_totals(table: pd.DataFrame) -> None:
    print(f"{table.ok.sum()} of {len(table)} are ok.")
    if "r_ratio" in table and (rivals := table.r_peer.isin(["glmmTMB", "clmm"])).any():
        ratios = table.r_ratio[rivals]
        print(f"Sooner than glmmTMB or clmm on {(ratios >= 1).sum()} of {len(ratios)}.")
    if "nutpie_ratio" in table:
        print(
            f"At least {NUTPIE_TARGET} times nutpie on "
            f"{(table.nutpie_ratio >= NUTPIE_TARGET).sum()}; the median ratio is "
            f"{table.nutpie_ratio.median():.1f}. The largest of {table.compared.sum()} gaps is "
            f"{table.gap.abs().max()} standard errors."
        )


def main(suite: Suite) -> None:
    parser = argparse.ArgumentParser(description=suite.about.splitlines()[0])
    parser.set_defaults(suite=suite)
    parser.add_argument("task", choices=["own", "r", "nutpie", "all"], help="the peers to run")
    parser.add_argument("names", nargs="*")
    parser.add_argument("--data", type=Path, help="the folder of the cases' CSV files")
    parser.add_argument("--cache", type=Path, help="a folder that keeps the peers' results")
    parser.add_argument("--retime", action="store_true", help="run the peers despite the cache")
    parser.add_argument("--peer-python", default=sys.executable, help="has PyMC and nutpie 0.16.11")
    options, results = parser.parse_intermixed_args(), []
    if unknown := set(options.names) - {case.name for case in suite.cases}:
        parser.error(f"no case is named {unknown.pop()}")
    warnings.simplefilter("ignore", psomh.PsomhWarning)
    with tempfile.TemporaryDirectory() as scratch:
        options.cache = options.cache or Path(scratch)
        options.cache.mkdir(parents=True, exist_ok=True)
        named = [case for case in suite.cases if case.name in options.names or not options.names]
        chosen = [(c, rows) for c in named if (rows := rows_of(c, options.data)) is not None]
        if options.task in ("nutpie", "all"):
            problems = [problem_file(c, model_of(c, rows), options) for c, rows in chosen]
            run_nutpie(problems, options)
        for case, rows in chosen:
            results.append(measured(case, rows, options))
            print(*(f"{key}={value}" for key, value in results[-1].items()), flush=True)
    print_totals(pd.DataFrame(results))


if __name__ == "__main__":
    main(Suite(__doc__, CASES, "families.R", "families_peer.py"))
