"""Default fits under Horseshoe, StudentT and Laplace priors on real data, beside nutpie.

    python bench/shrinkage.py {own,nutpie,calibration} [--cache FOLDER] [NAME ...]

Each side has one core, and is charged its CPU time without imports. psomh's covers the formula and
the whole default call. `normal_ratio` is its time for each effective draw, over that of the same
model under the default normal priors. `nutpie` runs shrinkage_peer.py, and its columns and
`--cache` are those of families.py. `calibration` ranks the truth among the draws in simulations from
the prior, with more slopes than rows, and prints the least p-value of uniformity.
"""

import argparse
import re
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from families import beside_nutpie, problem_file, problem_of, run_nutpie
from gallery import quickest_fit
from gallery_cases import CASES as GALLERY
from gallery_cases import Case, model_of, rows_of

import psomh
from psomh.models.definition import definition_of
from psomh.priors import saved_distribution

RARE = 0.05
"""A fingerprint is left out if a smaller share of the compounds have it, or lack it."""


def sparse(name: str, source: str, formula: str, family: str = "gaussian", **options) -> Case:
    priors = psomh.Priors(slopes=psomh.Horseshoe())
    return Case(name, source, formula, family, more={"priors": priors}, **options)


def heavy(name: str, prior: psomh.StudentT | psomh.Laplace) -> Case:
    case = next(each for each in GALLERY if each.name == name)
    more = {**case.more, "priors": psomh.Priors(slopes=prior)}
    return case._replace(name=f"{name}_{type(prior).__name__}", more=more)


def common_fingerprints(rows: pd.DataFrame) -> pd.DataFrame:
    shares = rows.filter(like="chem_fp").mean()
    return rows.drop(columns=["rownames", *shares.index[abs(shares - 0.5) > 0.5 - RARE]])


def measurements(rows: pd.DataFrame) -> pd.DataFrame:
    return rows.drop(columns="rownames").select_dtypes(["number", "bool"])


CASES = [
    sparse(
        "Hitters", "ISLR/Hitters", "log(Salary) ~ .", complete=("Salary",), reshape=measurements
    ),
    sparse(
        "Alzheimer", "modeldata/ad_data", "ill ~ .", "bernoulli",
        columns=("ill = Class == 'Impaired'",), reshape=measurements,
    ),
    sparse("Crime", "Ecdat/Crime", "log(crmrte) ~ . + (1|county)", reshape=measurements),
    sparse(
        "permeability", "modeldata/permeability_qsar", "log(permeability) ~ .",
        reshape=common_fingerprints,
    ),
    sparse(
        "Parkinson", "modeldata/pd_speech", "ill ~ .", "bernoulli",
        reshape=lambda d: measurements(d.assign(ill=d["class"] == "PD"))[::2],
    ),
    heavy("radon", psomh.StudentT(3, 0, 1)),
    heavy("Contraception", psomh.StudentT(3, 0, 2.5)),
    heavy("epil", psomh.Laplace(0, 1)),
]  # fmt: skip


def with_rows(case: Case) -> tuple[Case, pd.DataFrame]:
    """A dot in its formula becomes every column that the formula does not name."""
    rows, named = rows_of(case, None), re.findall(r"\w+", case.formula)
    others = " + ".join(f"`{column}`" for column in rows if column not in named)
    return case._replace(formula=case.formula.replace("~ .", f"~ {others}")), rows


def problem_with_slopes(model: psomh.GLMM) -> dict:
    """Every case has an intercept, and one prior for all its slopes."""
    problem, fixed = problem_of(model), definition_of(model).parts.fixed
    slopes = saved_distribution(fixed.shrinkage.priors[-1])
    problem["fixed"][0] |= {
        "slopes": slopes | {"global_scale": fixed.shrinkage.global_scale},
        "response_scale": fixed.response.scale,
    }
    return problem


def measured(case: Case, rows: pd.DataFrame, options: argparse.Namespace) -> dict:
    fit, seconds, ess = quickest_fit(case, rows)
    found = {"case": case.name, "rows": len(rows), "slopes": fit.draws["coef"].shape[-1] - 1}
    found |= {"method": fit.method, "ok": fit.ok, "ess": round(ess), "seconds": round(seconds, 3)}
    if "horseshoe_global" not in fit.draws:
        _, plain_seconds, plain_ess = quickest_fit(
            case._replace(more=case.more | {"priors": None}), rows
        )
        found["normal_ratio"] = round(seconds / ess / (plain_seconds / plain_ess), 2)
    if options.task == "nutpie":
        file = problem_file(case, problem_with_slopes(fit.model), options.cache)
        found |= beside_nutpie(fit, ess / seconds, file)
    return found


def calibrate(simulations: int) -> None:
    sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
    from support.calibration import calibration_of
    from support.shrinkage import simulation

    for family, link in [("bernoulli", "logit"), ("poisson", "log")]:
        rng = np.random.default_rng(1)
        drawn = (simulation(family, link, 30, 36, rng) for _ in range(simulations))
        found = calibration_of(drawn, draws=100)
        worst = min(found.p_values, key=found.p_values.get)
        print(
            f"{family}: the least of {len(found.p_values)} p-values is "
            f"{found.p_values[worst]:.2g}, for {worst}; {len(found.refused)} fits were refused.",
            flush=True,
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("task", choices=["own", "nutpie", "calibration"])
    parser.add_argument("names", nargs="*")
    parser.add_argument("--cache", type=Path, help="a folder that keeps nutpie's results")
    parser.add_argument("--retime", action="store_true", help="run nutpie despite the cache")
    parser.add_argument("--peer-python", default=sys.executable, help="has PyMC and nutpie 0.16.11")
    parser.add_argument("--simulations", type=int, default=100, help="for each family")
    options = parser.parse_intermixed_args()
    if unknown := set(options.names) - {case.name for case in CASES}:
        parser.error(f"no case is named {unknown.pop()}")
    warnings.simplefilter("ignore", psomh.PsomhWarning)
    if options.task == "calibration":
        return calibrate(options.simulations)
    with tempfile.TemporaryDirectory() as scratch:
        options.cache = options.cache or Path(scratch)
        options.cache.mkdir(parents=True, exist_ok=True)
        named = [case for case in CASES if case.name in options.names or not options.names]
        chosen = [with_rows(case) for case in named]
        if options.task == "nutpie":
            problems = [(c, problem_with_slopes(model_of(c, rows))) for c, rows in chosen]
            files = [problem_file(case, problem, options.cache) for case, problem in problems]
            run_nutpie("shrinkage_peer.py", files, options)
        for case, rows in chosen:
            print(*(f"{k}={v}" for k, v in measured(case, rows, options).items()), flush=True)


if __name__ == "__main__":
    main()
