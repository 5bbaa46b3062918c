"""The verb `approximate`."""

import numpy as np

from psomh._typing import Seed
from psomh.approx.approximation import Approximation
from psomh.approx.approximator import ApproximationTask, Approximator
from psomh.models.definition import BaseModel, definition_of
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
    "laplace": {
        "laplace": "Laplace",
    },
    "likelihood_free": {
        "abc": "Abc",
    },
    "quadrature": {
        "quadrature agh": "Quadrature",
        "sparse-quadrature aghsg": "SparseQuadrature",
        "componentwise-quadrature cagh": "ComponentwiseQuadrature",
    },
    "variational": {
        "variational vb salimans2": "Variational",
    },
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
        method: "laplace", "quadrature", "sparse-quadrature", "componentwise-quadrature",
            "variational", "pmc", "importance", "rejection" or "abc"; or a `Method` with settings.
        draws: The number of draws to return.
        seed: One seed gives the same result for any number of threads.
        threads: By default, every core that this process may use.
    """
    name, approximator = _METHODS.resolve(method)
    draws = validate.integer("draws", draws)
    definition_of(model)
    task = ApproximationTask(
        model=model,
        draws=draws,
        seeds=Seeds.from_user(seed),
        threads=thread_count(threads),
    )
    with serial_blas(), np.errstate(all="ignore"):
        result = Approximation(name, task, approximator.run(task))
    if "warning" in result.stats:
        warn(str(result.stats["warning"]))
    if not result.ok:
        causes = " ".join(result.problems)
        warn(f"The approximation by {name!r} cannot be trusted. {causes}", ConvergenceWarning)
    return result
