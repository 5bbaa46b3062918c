"""Exact Bayesian posteriors for mixed models, by independence Metropolis-Hastings."""

from importlib import import_module as _import_module
from importlib.util import find_spec as _find_spec

from psomh._version import __version__ as __version__

if _find_spec("psomh._core.target") is None:
    raise ImportError(
        f"psomh's compiled kernels are not built in {__path__[0]}. Run `pip install -e .` in the "
        "checkout, or start Python from another folder to use an installed copy."
    )

# Each public name is imported on first use, so a program pays only for the parts it calls.
_EXPORTS = {
    "approx.approximate": ["approximate"],
    "sampling.compare_samplers": ["compare_samplers"],
    "models.glmm.glmm": ["GLMM"],
    "models.glmm.terms.term_arguments": ["Basis", "Grouped"],
    "models.mixture.normal_mixture": ["NormalMixture"],
    "models.custom.custom_model": ["Model"],
    "models.custom.parameters": [
        "Covariance", "Discrete", "Interval", "Ordered", "Positive", "Real", "Simplex",
    ],
    "priors": [
        "Exponential", "Gamma", "HalfNormal", "HalfT", "InverseGamma", "InverseWishart", "LKJ",
        "Normal", "Priors",
    ],
    "models.spatial": ["icar", "moran_basis", "random_walk"],
    "optimize.swarm.minimize": ["Optimizer", "maximize", "minimize"],
    "optimize.mode.find_mode": ["find_mode"],
    "results.bootstrap": ["bayesian_bootstrap"],
    "results.fit": ["Fit"],
    "results.checks.predictive": ["check_prior"],
    "results.verbs": ["compare", "load", "plot"],
    "runtime.errors": ["ConvergenceWarning", "ModeError", "NotApplicableError", "PsomhWarning"],
    "runtime.method_table": ["Method"],
    "sampling.live_chains": ["estimate_memory"],
    "sampling.sample": ["sample", "samplers"],
}  # fmt: skip
_HOME = {name: module for module, names in _EXPORTS.items() for name in names}
__all__ = sorted(_HOME)


def __getattr__(name: str) -> object:
    if name not in _HOME:
        raise AttributeError(f"module 'psomh' has no attribute {name!r}")
    value = globals()[name] = getattr(_import_module(f"psomh.{_HOME[name]}"), name)
    return value


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
