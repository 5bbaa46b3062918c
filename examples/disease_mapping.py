"""Where in Scotland was the risk of lip cancer high?

    python examples/disease_mapping.py [PICTURE]

The data are the cases among men in 56 districts from 1975 to 1980, from the atlas of Kemp, Boyle,
Smans and Muir (1985), as analysed by Clayton and Kaldor (1987) and Breslow and Clayton (1993).
docs/disease-mapping.md describes them and each step. The picture needs matplotlib.
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd

import psomh

folder = Path(__file__).parent
districts = pd.read_csv(folder / "lip_cancer.csv")


def fitted(rows: pd.DataFrame) -> psomh.Fit:
    model = psomh.GLMM.from_formula(
        "cases ~ offset(log(expected)) + outdoor + bym2(district)",
        rows,
        family="poisson",
        adjacency={"district": folder / "lip_cancer_neighbours.csv"},
        priors=psomh.Priors(sd=psomh.PC(1, 0.01), mixing=psomh.PC(0.5, 2 / 3)),
    )
    return psomh.sample(model, seed=1)


def relative_risks(fit: psomh.Fit) -> pd.DataFrame:
    """A relative risk is the mean count where one case is expected."""
    draws = fit.predict(districts.assign(expected=1)).reshape(-1, len(districts))
    low, risk, high = np.quantile(draws, [0.05, 0.5, 0.95], axis=0)
    found = {"raw": districts.cases / districts.expected, "risk": risk, "low": low, "high": high}
    return pd.DataFrame(found | {"above_1": (draws > 1).mean(axis=0)}).set_index(districts.district)


def draw_maps(risks: pd.DataFrame, path: str) -> None:
    from matplotlib.colors import LogNorm, Normalize
    from matplotlib.figure import Figure

    places = districts.set_index("district")[["longitude", "latitude"]]
    pairs = pd.read_csv(folder / "lip_cancer_neighbours.csv").dropna()
    lines = np.array([places.loc[pairs[end]] for end in pairs])
    panels = {
        "Cases over expected cases": (risks.raw, LogNorm(0.2, 5, clip=True), [0.2, 0.5, 1, 2, 5]),
        "Relative risk": (risks.risk, LogNorm(0.2, 5), [0.2, 0.5, 1, 2, 5]),
        "Probability that it exceeds 1": (risks.above_1, Normalize(0, 1), [0, 0.5, 1]),
    }
    figure = Figure(figsize=(9, 5), layout="constrained")
    for ax, (title, (values, norm, ticks)) in zip(
        figure.subplots(1, 3), panels.items(), strict=True
    ):
        ax.plot(lines[..., 0], lines[..., 1], color="0.8", linewidth=0.6, zorder=0)
        dots = ax.scatter(*places.T.values, 55, values, cmap="RdBu_r", norm=norm, edgecolors="0.4")
        ax.set(title=title, aspect=1 / np.cos(np.radians(places.latitude.mean())))
        ax.set_axis_off()
        bar = figure.colorbar(dots, location="bottom", shrink=0.7, ticks=ticks, format="%g")
        bar.minorticks_off()
    figure.savefig(path, dpi=90)


fit = fitted(districts)
print(fit, end="\n\n")
risks = relative_risks(fit)
print(risks.round(2).to_string(), end="\n\n")

# The map still has district 7, so its neighbours and its outdoor workers give it a risk.
unobserved = relative_risks(fitted(districts[districts.district != 7])).loc[7]
print(pd.DataFrame({"with its cases": risks.loc[7], "without": unobserved}).round(2))

if sys.argv[1:]:
    draw_maps(risks, sys.argv[1])
