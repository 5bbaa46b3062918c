"""The verb `approximate`."""

import numpy as np

from psomh._typing import Seed
from psomh.approx.approximation import Approximation
from psomh.approx.approximator import ApproximationTask, Approximator
from psomh.models.definition import BaseModel, definition_of
from psomh.results.diagnostics.verdict import warn_of_cautions
from psomh.runtime import validate
from psomh.runtime.errors import ConvergenceWarning, warn
from psomh.runtime.method_table import Method, MethodTable
from psomh.runtime.seeds import Seeds
from psomh.runtime.threads import serial_blas, thread_count

_BY_MODULE = {
    "importance": {
        "importance sir psis": "Importance",
        "pmc population-monte-carlo": "PopulationMonteCarlo",
        "rejection": "Rejection",
    },
    "laplace": {"laplace": "LaplaceApproximator"},
    "likelihood_free": {"abc": "Abc"},
    "quadrature": {
        "quadrature agh": "Quadrature",
        "sparse-quadrature aghsg": "SparseQuadrature",
        "componentwise-quadrature cagh": "ComponentwiseQuadrature",
    },
    "variational": {"variational vb salimans2": "Variational"},
}
_METHODS: MethodTable[Approximator] = MethodTable("psomh.approx", _BY_MODULE)


def approximate(
    model: BaseModel,
    *,
    method: str | Method = "laplace",
    draws: int = 1000,
    seed: Seed = None,
    threads: int | None = None,
) -> Approximation:
    """Approximate the posterior without Markov chains, and warn if that cannot be trusted.

    Args:
        model: A `GLMM`, `Model` or `NormalMixture`.
        method: "laplace", "quadrature", "sparse-quadrature", "componentwise-quadrature",
            "variational", "pmc", "importance", "rejection" or "abc"; or a `Method` with settings,
            such as `Method("pmc", init=fit)` to start from an MCMC fit.
        draws: The number of draws to return.
        seed: One seed gives the same result for any number of threads.
        threads: By default, every core that this process may use.

    Returns:
        An `Approximation`, with `draws`, `mean`, `sd`, `log_evidence`, `ok` and `summary()`.

    Example:
        >>> model = psomh.Model(lambda x: -((x - 3) ** 2) / 8, {"x": psomh.Real()})
        >>> result = psomh.approximate(model, seed=1)
        >>> print(result.mean.round(2), result.sd.round(2))
        [3.] [2.]
    """
    name, approximator = _METHODS.resolve(method)
    draws = validate.integer("draws", draws)
    definition = definition_of(model)
    seeds, threads = Seeds.from_user(seed), thread_count(threads)
    task = ApproximationTask(model=model, draws=draws, seeds=seeds, threads=threads)
    with serial_blas(), np.errstate(all="ignore"):
        task.posterior.check_any_method(name)
        result = Approximation(name, task, approximator.run(task))
    warn_of_cautions(definition.cautions())
    if "warning" in result.stats:
        warn(str(result.stats["warning"]))
    if not result.ok:
        causes = " ".join(result.problems)
        warn(f"The approximation by {name!r} cannot be trusted. {causes}", ConvergenceWarning)
    return result
