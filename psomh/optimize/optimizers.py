"""Every method that `minimize` and `find_mode` take."""

from typing import Any

from psomh.runtime.method_table import MethodTable

_SWARMS = {
    "swarm.variants": {
        "pso": "Pso",
        "di-pso": "DiPso",
        "at-pso": "AtPso",
        "bbpso": "Bbpso",
        "bbpsoxp": "BbpsoXp",
        "bbpso-mc": "BbpsoMc",
        "bbpsoxp-mc": "BbpsoXpMc",
        "at-bbpso-mc": "AtBbpsoMc",
        "at-bbpsoxp-mc": "AtBbpsoXpMc",
    },
}
_LOCAL = {
    "local.derivative_free": {
        "hit-and-run har": "HitAndRunSearch",
        "hooke-jeeves hj": "HookeJeeves",
        "soma": "Soma",
    },
    "local.from_scipy": {
        "bfgs": "Bfgs",
        "l-bfgs lbfgs l-bfgs-b": "LimitedBfgs",
        "cg conjugate-gradient": "ConjugateGradient",
        "nelder-mead nm": "NelderMead",
        "newton-cg": "NewtonCg",
        "trust-region tr": "TrustRegion",
        "sr1": "SymmetricRankOne",
    },
    "local.gradient_methods": {
        "adaptive-gradient aga adaptive-gradient-ascent": "AdaptiveGradient",
        "rprop": "Rprop",
        "spg spectral-projected-gradient": "SpectralGradient",
        "dfp": "Dfp",
        "newton nr newton-raphson": "Newton",
        "levenberg-marquardt lm": "LevenbergMarquardt",
    },
    "local.rowwise_methods": {
        "bhhh": "Bhhh",
        "sgd stochastic-gradient": "StochasticGradient",
    },
}
MINIMIZERS: MethodTable[Any] = MethodTable(
    "psomh.optimize", {"swarm.search_plans": {"auto": "AutoSearch"}} | _SWARMS
)
MODE_SEARCHES: MethodTable[Any] = MethodTable(
    "psomh.optimize", {"mode.default_search": {"auto": "Pipeline"}} | _SWARMS | _LOCAL
)
