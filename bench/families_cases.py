"""A textbook model on real data for each family and wrapper, for families.py.

gallery_cases.py explains the sources.
"""

from pathlib import Path

import pandas as pd
from gallery_cases import Case, model_of, rows_of

import psomh

OWLS = (
    "SiblingNegotiation ~ (FoodTreatment + ArrivalTime)*SexParent + offset(logBroodSize) + (1|Nest)"
)
SALAMANDERS = "count ~ spp + mined + (1|site)"
ORTHODONT = "distance ~ age*Sex + (1|Subject)"
SPENDING = "logc + idp + physlm + disea + linc + xage + female"


def foods_by_column(rows: pd.DataFrame) -> pd.DataFrame:
    return rows.pivot_table("count", ["lake", "sex", "size"], "food", "sum").reset_index()


CASES = [
    Case("zi_poisson", "Owls.csv", OWLS, "poisson", more={"zero_inflation": "~ 1"}),
    Case(
        "zi_negative_binomial", "Salamanders.csv", SALAMANDERS, "negative_binomial",
        more={"zero_inflation": "~ spp + mined"},
    ),
    Case(
        "hurdle_poisson", "Salamanders.csv", SALAMANDERS, "poisson",
        more={"hurdle": "~ spp + mined"},
    ),
    Case(
        "hurdle_gamma", "sampleSelection/RandHIE", f"meddol ~ {SPENDING}", "gamma",
        more={"hurdle": f"~ {SPENDING}"}, reshape=lambda rows: rows[rows.year == 2],
    ),
    Case(
        "dispersion_count", "Salamanders.csv", SALAMANDERS, "negative_binomial",
        more={"dispersion": "~ DOY"},
    ),
    Case("dispersion_gaussian", "nlme/Orthodont", ORTHODONT, more={"dispersion": "~ Sex"}),
    Case("student_t", "nlme/Orthodont", ORTHODONT, "student_t"),
    Case("ordinal", "ordinal/wine", "rating ~ temp + contact + (1|judge)", "ordinal"),
    Case(
        "ordinal_probit", "ordinal/soup", "SURENESS ~ PROD + (1|RESP) + (1|RESP:PROD)", "ordinal",
        link="probit",
    ),
    Case(
        "categorical", "carData/BEPS", "vote ~ age + gender + Blair + Hague + Kennedy + Europe",
        "categorical",
    ),
    Case(
        "categorical_mixed", "multgee/housing", "y ~ factor(time)*sec + (1|id)", "categorical",
        complete=("y",),
    ),
    Case(
        "multinomial", "vcdExtra/Alligator",
        "cbind(fish, invert, reptile, bird, other) ~ lake + size", "multinomial",
        reshape=foods_by_column,
    ),
    Case("nbinom1", "Owls.csv", OWLS, "nbinom1"),
    Case(
        "beta_binomial", "lme4/cbpp",
        "cbind(incidence, size - incidence) ~ factor(period) + (1|herd)", "beta_binomial",
    ),
    Case("tweedie", "AER/CreditCard", "expenditure ~ income + age + owner + selfemp", "tweedie"),
    Case("weibull", "survival/gbsg", "Surv(rfstime, status) ~ hormon + age + nodes", "weibull"),
    Case("weibull_mixed", "survival/kidney", "Surv(time, status) ~ age + sex + (1|id)", "weibull"),
    Case(
        "exponential", "MASS/VA", "Surv(stime, status) ~ Karn + factor(cell) + factor(treat)",
        "exponential",
    ),
    Case("cox", "survival/retinopathy", "Surv(futime, status) ~ trt*type + (1|id)", "cox"),
    Case("quantile", "quantreg/engel", "foodexp ~ income", "quantile", more={"quantile": 0.75}),
    Case(
        "censored", "wooldridge/mroz",
        "hours | cens(side) ~ nwifeinc + educ + exper + expersq + age + kidslt6 + kidsge6",
        columns=("side = (hours == 0)*-1",),
    ),
    Case(
        "truncated", "COUNT/medpar", "los | trunc(lb=1) ~ died + hmo + factor(type) + (1|provnum)",
        "negative_binomial",
    ),
    Case(
        "meta_analysis", "HSAUR/BCG", "log_ratio | se(error) ~ Latitude + (1|Study)",
        columns=(
            "log_ratio = log(BCGTB/BCGVacc) - log(NoVaccTB/NoVacc)",
            "error = sqrt(1/BCGTB - 1/BCGVacc + 1/NoVaccTB - 1/NoVacc)",
        ),
    ),
    Case(
        "identity_link", "lme4/sleepstudy", "Reaction ~ Days + (1|Subject)", "gamma",
        link="identity",
    ),
]  # fmt: skip


def model_named(name: str, folder: Path | None = None) -> psomh.GLMM:
    """The model of one case. Those on Owls and Salamanders need the `folder` of their files."""
    case = {case.name: case for case in CASES}[name]
    if (rows := rows_of(case, folder)) is None:
        raise ValueError(f"{name} needs the folder that holds {case.source}")
    return model_of(case, rows)
