"""Default fits under Horseshoe, StudentT and Laplace priors on real data, beside nutpie.

    python bench/shrinkage.py {own,nutpie} [--cache FOLDER] [NAME ...]
    python bench/shrinkage.py normal
    python bench/shrinkage.py calibration [SIMULATIONS]

The first line is as in families.py, with shrinkage_peer.py for the peer. `normal` gives the time
for each effective draw under StudentT or Laplace, over that under the default priors.
`calibration` ranks the truth among the draws in simulations from a horseshoe with more slopes than
rows, and prints the least p-value of uniformity.
"""

import re
import sys
from pathlib import Path

import numpy as np
import pandas as pd
from families import Suite, main
from gallery import quickest_fit
from gallery_cases import CASES as GALLERY
from gallery_cases import Case, rows_of

import psomh
from psomh.models.glmm.terms.fixed_term import FixedTerm
from psomh.priors import saved_distribution

RARE = 0.05
"""A fingerprint is left out if a smaller share of the compounds have it, or lack it."""


def sparse(name: str, source: str, formula: str, family: str = "gaussian", **options) -> Case:
    """A dot in the formula stands for every column that the formula does not name."""
    priors, named = psomh.Priors(slopes=psomh.Horseshoe()), re.findall(r"\w+", formula)
    case = Case(name, source, formula, family, more={"priors": priors}, **options)
    others = " + ".join(f"`{column}`" for column in rows_of(case, None) if column not in named)
    return case._replace(formula=formula.replace("~ .", f"~ {others}"))


def heavy(name: str, prior: psomh.StudentT | psomh.Laplace) -> Case:
    case = next(each for each in GALLERY if each.name == name)
    more = {**case.more, "priors": psomh.Priors(slopes=prior)}
    return case._replace(name=f"{name}_{type(prior).__name__}", more=more)


def common_fingerprints(rows: pd.DataFrame) -> pd.DataFrame:
    shares = rows.filter(like="chem_fp").mean()
    return rows.drop(columns=["rownames", *shares.index[abs(shares - 0.5) > 0.5 - RARE]])


def measurements(rows: pd.DataFrame) -> pd.DataFrame:
    return rows.drop(columns="rownames").select_dtypes(["number", "bool"])


def half_of_the_voices(rows: pd.DataFrame) -> pd.DataFrame:
    """Standardised, since the peer's file would round the smallest columns to zero."""
    own = measurements(rows)[::2]
    return ((own - own.mean()) / own.std()).assign(ill=rows["class"] == "PD")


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
        reshape=half_of_the_voices,
    ),
    heavy("radon", psomh.StudentT(3, 0, 1)),
    heavy("Contraception", psomh.StudentT(3, 0, 2.5)),
    heavy("epil", psomh.Laplace(0, 1)),
]  # fmt: skip


def slopes_problem(fixed: FixedTerm) -> dict:
    """Every case has an intercept, and one prior for all its slopes."""
    slopes = saved_distribution(fixed.shrinkage.priors[-1])
    slopes |= {"global_scale": fixed.shrinkage.global_scale}
    return {"slopes": slopes, "response_scale": fixed.response.scale}


def beside_normal_priors() -> None:
    for case in CASES:
        if not isinstance(case.more["priors"].slopes, psomh.Horseshoe):
            rows, plain = rows_of(case, None), case._replace(more=case.more | {"priors": None})
            own, other = (s / ess for _, s, ess in (quickest_fit(c, rows) for c in (case, plain)))
            print(f"case={case.name} normal_ratio={own / other:.2f}", flush=True)


def calibrate(simulations: int = 100) -> None:
    sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
    from support.calibration import calibration_of
    from support.shrinkage import simulation

    for family, link in [("bernoulli", "logit"), ("poisson", "log")]:
        rng = np.random.default_rng(1)
        drawn = (simulation(family, link, 30, 36, rng) for _ in range(simulations))
        found = calibration_of(drawn, draws=100, method="collapsed")  # which is never lengthened
        worst = min(found.p_values, key=found.p_values.get)
        print(
            f"{family}: the least of {len(found.p_values)} p-values is "
            f"{found.p_values[worst]:.2g}, for {worst}; {len(found.refused)} fits were refused.",
            flush=True,
        )


if __name__ == "__main__":
    if sys.argv[1:] == ["normal"]:
        beside_normal_priors()
    elif sys.argv[1:2] == ["calibration"]:
        calibrate(*map(int, sys.argv[2:]))
    else:
        main(Suite(__doc__, CASES, "", "shrinkage_peer.py", fixed_problem=slopes_problem))
