"""A textbook model on real data for each smooth, series, map and process, for terms.py.

gallery_cases.py explains most sources. The others are tables that terms.R prints, the lip cancer
data of examples/, and the counties in $PSOMH_DATA.
"""

import io
import subprocess
from functools import cache, partial
from pathlib import Path

import case_data
import numpy as np
import pandas as pd
from gallery_cases import Case

EXAMPLES = Path(__file__).resolve().parents[1] / "examples"


@cache
def from_r(name: str) -> pd.DataFrame:
    command = ["Rscript", Path(__file__).with_name("terms.R"), name]
    return pd.read_csv(io.StringIO(subprocess.check_output(command, text=True)))


@cache
def phylogeny() -> dict[str, pd.DataFrame]:
    matrix = from_r("phylogeny")
    return {"phylo": matrix.set_axis(matrix.columns)}


@cache
def scotland() -> dict[str, pd.DataFrame]:
    return {"district": pd.read_csv(EXAMPLES / "lip_cancer_neighbours.csv")}


@cache
def counties() -> tuple[pd.DataFrame, np.ndarray]:
    table, pairs = case_data.counties()
    return table.reset_index().astype({"fips": pd.CategoricalDtype(table.index)}), pairs


def disasters_by_year(rows: pd.DataFrame) -> pd.DataFrame:
    counts = np.bincount((years := rows.date.astype(int)) - years.min())
    return pd.DataFrame({"year": years.min() + np.arange(len(counts)), "disasters": counts})


def with_visits(rows: pd.DataFrame) -> pd.DataFrame:
    return rows.assign(visit=rows.groupby("Mare").cumcount())


LIP_CANCER = partial(pd.read_csv, EXAMPLES / "lip_cancer.csv")
RISKS = "cases ~ offset(log(expected)) + outdoor"
CYCLE = ("rise = sin(6.283185307*Time)", "fall = cos(6.283185307*Time)")

CASES = [
    Case("spline", "MASS/mcycle", "accel ~ s(times, k=20)"),
    Case(
        "spline_binary", "ISLR/Wage", "high ~ year + s(age)", "bernoulli",
        columns=("high = wage > 250",),
    ),
    Case(
        "spline_by", partial(from_r, "CO2"), "log_uptake ~ Type + s(log_conc, by=Type, k=5)",
        columns=("log_uptake = log(uptake)", "log_conc = log(conc)"),
    ),
    Case(
        "cyclic", "datasets/nottem", "value ~ s(month, bs='cc', period=12)",
        columns=("month = (rownames - 1) % 12 + 1",),
    ),
    Case("tensor", "datasets/trees", "Volume ~ te(Height, Girth)", "gamma"),
    Case("gp", "MASS/mcycle", "accel ~ gp(times)"),
    Case("gp_plane", "MASS/topo", "z ~ gp(x, y, cov='matern32')"),
    Case("gp_basis", "boot/coal", "disasters ~ gp(year)", "poisson", reshape=disasters_by_year),
    Case(
        "monotonic", partial(from_r, "esoph"),
        "cbind(ncases, ncontrols) ~ mo(agegp) + mo(alcgp) + mo(tobgp)", "binomial",
    ),
    Case("rw1", "datasets/Nile", "value ~ rw1(time)"),
    Case("rw2", "datasets/discoveries", "value ~ rw2(time)", "poisson"),
    Case(
        "seasonal", "datasets/Seatbelts", "root ~ law + rw2(month) + seasonal(month, period=12)",
        columns=("root = sqrt(drivers)", "month = rownames"),
    ),
    Case(
        "ar1", "nlme/Ovary", "follicles ~ rise + fall + ar1(visit|Mare)", columns=CYCLE,
        reshape=with_visits,
    ),
    Case(
        "ar1_counts", "datasets/Seatbelts", "VanKilled ~ law + ar1(month)", "poisson",
        columns=("month = rownames",),
    ),
    Case("ou", "nlme/BodyWeight", "weight ~ Time*factor(Diet) + ou(Time|Rat)"),
    Case("cs", "nlme/Orthodont", "distance ~ age*Sex + cs(age|Subject)"),
    Case("cs_counts", "MASS/epil", "y ~ lbase*trt + lage + V4 + cs(period|subject)", "poisson"),
    Case("toep", "nlme/Orthodont", "distance ~ age*Sex + toep(age|Subject)"),
    Case(
        "icar", partial(from_r, "columbus"), "crime ~ icar(district)",
        more={"adjacency": lambda: {"district": from_r("columbus_pairs")}},
    ),
    Case(
        "icar_counts", LIP_CANCER, f"{RISKS} + icar(district)", "poisson",
        more={"adjacency": scotland},
    ),
    Case("bym2", LIP_CANCER, f"{RISKS} + bym2(district)", "poisson", more={"adjacency": scotland}),
    Case(
        "membership", "vcd/Bundesliga", "goals ~ (1|mm(HomeTeam, AwayTeam))", "poisson",
        columns=("goals = HomeGoals + AwayGoals",), reshape=lambda rows: rows[rows.Year >= 2004],
    ),
    Case(
        "phylogeny", partial(from_r, "offspring"),
        "z | se(error) ~ (1|article) + (1|estimate) + (1|species) + (1|phylo)",
        more={"covariance": phylogeny},
    ),
    Case(
        "counties", lambda: counties()[0], "population ~ bym2(fips)", "poisson",
        more={"adjacency": lambda: {"fips": counties()[1]}},
    ),
]  # fmt: skip
