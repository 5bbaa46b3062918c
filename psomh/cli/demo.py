"""`psomh demo`: a simulated spatial count model, fitted and set beside the truth."""

import time

import numpy as np

import psomh

_SIDE, _RANK, _SD = 40, 20, 3.0
_COEFFICIENTS = {"Intercept": 2.0, "income": 0.3, "density": -0.2}
_EFFECTS_SHOWN = 4


def _grid_edges(side: int) -> np.ndarray:
    cell = np.arange(side * side).reshape(side, side)
    across = np.column_stack([cell[:, :-1].ravel(), cell[:, 1:].ravel()])
    down = np.column_stack([cell[:-1].ravel(), cell[1:].ravel()])
    return np.concatenate([across, down])


def demo(seed: int) -> bool:
    """Print the comparison, and return whether the fit passed its checks."""
    begun, rng, areas = time.perf_counter(), np.random.default_rng(seed), _SIDE**2
    X = np.column_stack([np.ones(areas), rng.standard_normal((areas, 2))])
    basis = psomh.moran_basis(_grid_edges(_SIDE), X, rank=_RANK)
    coef, effects = np.array(list(_COEFFICIENTS.values())), _SD * rng.standard_normal(_RANK)
    model = psomh.GLMM(
        rng.poisson(np.exp(X @ coef + basis @ effects)),
        X,
        effects={"space": psomh.Basis(basis)},
        family="poisson",
        priors=psomh.Priors(coef=psomh.Normal(0, 10), variance=psomh.InverseGamma(1, 1)),
        names=list(_COEFFICIENTS),
    )
    fit = psomh.sample(model, method="imh", draws=5000, seed=seed)
    rows = [(name, coef[j], fit.draws["coef"][..., j]) for j, name in enumerate(_COEFFICIENTS)]
    rows.append(("sd_space", _SD, fit.draws["sd_space"]))
    rows += [
        (f"effect_space[{j}]", effects[j], fit.draws["effect_space"][..., j])
        for j in range(_EFFECTS_SHOWN)
    ]
    print(f"Poisson counts in {areas:,} areas, with {_RANK} spatial basis functions\n")
    print(f"{'':16}{'true':>8}{'estimate':>10}{'sd':>8}{'90% interval':>20}")
    for name, truth, draws in rows:
        low, high = np.quantile(draws, [0.05, 0.95])
        print(
            f"{name:16}{truth:8.3f}{draws.mean():10.3f}{draws.std():8.3f}{low:10.3f} to{high:7.3f}"
        )
    print(
        f"\n{fit.draws['sd_space'].size:,} draws by {fit.method}, {fit.acceptance_rate:.0%} "
        f"accepted, {time.perf_counter() - begun:.2f} s in all. "
        f"{'Every check passed.' if fit.ok else 'A check failed.'}"
    )
    return fit.ok
