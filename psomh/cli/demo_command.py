"""`psomh demo`: counts on a map, simulated and then fitted."""

from argparse import Namespace

import numpy as np

from psomh._typing import Ints
from psomh.cli import output
from psomh.models.glmm.glmm import GLMM
from psomh.models.glmm.terms.term_arguments import Basis
from psomh.models.spatial import moran_basis
from psomh.priors import InverseGamma, Normal, Priors
from psomh.results.fit import record_of
from psomh.runtime.seeds import Seeds
from psomh.sampling.sample import sample

# The simulated map: areas along a side, spatial basis functions, and the true parameters.
_SIDE, _RANK, _SPATIAL_SD = 40, 20, 3.0
_COEFFICIENTS = {"Intercept": 2.0, "income": 0.3, "density": -0.2}
_EFFECTS_SHOWN = 4


def run(arguments: Namespace) -> int:
    output.say(f"Poisson counts in {_SIDE**2:,} areas, with {_RANK} spatial basis functions")
    model, truth = _simulate(Seeds.from_user(arguments.seed).child("demo").generator())
    record = record_of(sample(model, method="imh", draws=5000, seed=arguments.seed))
    output.say_method(record)
    table = record.summary_table(record.quantities.select(list(truth)), {"q5": 0.05, "q95": 0.95})
    shown = {key: table[key] for key in ("mean", "sd", "q5", "q95", "ess_bulk", "r_hat")}
    shown = {"true": np.array([*truth.values()])} | shown
    output.write(record, arguments.format, {"parameter": list(truth)}, shown)
    return output.judge(record)


def _simulate(rng: np.random.Generator) -> tuple[GLMM, dict[str, float]]:
    """The model, and the true values of the parameters to show."""
    X = np.column_stack([np.ones(_SIDE**2), rng.standard_normal((_SIDE**2, 2))])
    basis, effects = moran_basis(_neighbours(), X, rank=_RANK), rng.normal(0, _SPATIAL_SD, _RANK)
    model = GLMM(
        rng.poisson(np.exp(X @ list(_COEFFICIENTS.values()) + basis @ effects)),
        X,
        effects={"space": Basis(basis)},
        family="poisson",
        priors=Priors(coef=Normal(0, 10), variance=InverseGamma(1, 1)),
        names=list(_COEFFICIENTS),
    )
    truth = {f"coef[{name}]": value for name, value in _COEFFICIENTS.items()}
    shown = {f"effect_space[{j}]": effects[j] for j in range(_EFFECTS_SHOWN)}
    return model, truth | {"sd_space": _SPATIAL_SD} | shown


def _neighbours() -> Ints:
    """The pairs of squares on a grid that share an edge."""
    grid = np.arange(_SIDE**2).reshape(_SIDE, _SIDE)
    return np.vstack([np.column_stack([g[:-1].ravel(), g[1:].ravel()]) for g in (grid, grid.T)])
