"""The local optimisers that SciPy has."""

from functools import partial

import numpy as np
from scipy import optimize

from psomh._typing import Floats
from psomh.optimize.local.local_optimizer import LEAST_GAIN, LocalOptimizer, LocalProblem, Path
from psomh.runtime.errors import ignoring_warnings_of

_OUT_OF_SUPPORT = 1e3  # SciPy's line searches cannot retreat from an infinite cost, only a high one
_MOST_ITERATIONS = 10**9  # fits a C integer

_QUIET_SCIPY = ignoring_warnings_of("scipy.optimize", leaked="LineSearchWarning")


class ScipyMethod(LocalOptimizer):
    """A method of `scipy.optimize.minimize`, and its options."""

    def __init__(self, method: str, options: dict[str, float]) -> None:
        self.method, self.options = method, options

    def path(self, problem: LocalProblem) -> Path:
        """SciPy often gives up early on a badly scaled density, so rerun it while that gains."""
        point, height = problem.start, problem.objective.value(problem.start)
        while True:
            found = self._minimize(problem, point, height)
            gain = problem.objective.value(found) - height
            if gain > 0:
                point, height = found, height + gain
                yield point
            if not gain > LEAST_GAIN:
                return

    def _minimize(self, problem: LocalProblem, start: Floats, height: float) -> Floats:
        objective, by_values = problem.objective, self.method == "Nelder-Mead"

        def cost(point: Floats) -> float | tuple[float, Floats]:
            if by_values:
                return np.nan_to_num(height - objective.value(point), nan=np.inf, neginf=np.inf)
            value, slope = objective.gradient(point)
            if np.isfinite(value) and np.isfinite(slope).all():
                return height - value, -slope
            return _OUT_OF_SUPPORT, np.zeros_like(point)

        def hessian(point: Floats) -> Floats:
            return np.nan_to_num(-objective.hessian(point), posinf=0, neginf=0)

        def check_budget(intermediate_result: object) -> None:
            if problem.spent:
                raise StopIteration

        hessians = {"trust-exact": hessian, "Newton-CG": hessian, "trust-constr": optimize.SR1()}
        with _QUIET_SCIPY.held():  # we judge the end ourselves
            return optimize.minimize(
                cost,
                start,
                method=self.method,
                jac=not by_values,
                hess=hessians.get(self.method),
                callback=check_budget,
                options={"maxiter": min(problem.max_evals, _MOST_ITERATIONS), **self.options},
            ).x


# The tolerances are tighter than SciPy's own, since the curvature is taken where a method ends.
BFGS = partial(ScipyMethod, "BFGS", {"gtol": 1e-9})
L_BFGS = partial(ScipyMethod, "L-BFGS-B", {"ftol": 1e-15, "gtol": 1e-9})
CG = partial(ScipyMethod, "CG", {"gtol": 1e-9})
NELDER_MEAD = partial(ScipyMethod, "Nelder-Mead", {"adaptive": True, "xatol": 1e-8, "fatol": 1e-9})
TRUST_REGION = partial(ScipyMethod, "trust-exact", {"gtol": 1e-9})
NEWTON_CG = partial(ScipyMethod, "Newton-CG", {"xtol": 1e-10})
SR1 = partial(ScipyMethod, "trust-constr", {})
