"""The local optimisers that SciPy has."""

import warnings
from typing import Any, ClassVar

import numpy as np

from psomh._typing import Floats
from psomh.optimize.local.local_optimizer import Local, LocalProblem, Path

_OUT_OF_SUPPORT = 1e3
"""SciPy's line searches cannot retreat from infinity, so such points cost this much more."""


class _Scipy(Local):
    method: ClassVar[str]
    options: ClassVar[dict[str, Any]] = {}

    def derivatives(self, task: LocalProblem) -> dict[str, Any]:
        return {"jac": True}

    def path(self, task: LocalProblem) -> Path:
        """SciPy often gives up early on a badly scaled density, so rerun it while that gains."""
        point, height = task.start, task.surface.value(task.start)
        while True:
            found = self._minimize(task, point, height)
            gain = task.surface.value(found) - height
            if gain > 0:
                point, height = found, height + gain
                yield point
            if not gain > 1e-8:
                return

    def _minimize(self, task: LocalProblem, start: Floats, height: float) -> Floats:
        from scipy.optimize import minimize

        derivatives = self.derivatives(task)

        def cost(point: Floats) -> Any:
            if not derivatives:
                return np.nan_to_num(height - task.surface.value(point), nan=np.inf, neginf=np.inf)
            value, slope = task.surface.gradient(point)
            if np.isfinite(value) and np.isfinite(slope).all():
                return height - value, -slope
            return _OUT_OF_SUPPORT, np.zeros_like(point)

        def check_budget(intermediate_result: Any) -> None:
            if task.spent:
                raise StopIteration

        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="scipy.optimize")  # we judge the end ourselves
            options = {"maxiter": min(task.max_evals, 10**9), **self.options}
            result = minimize(
                cost,
                start,
                method=self.method,
                callback=check_budget,
                options=options,
                **derivatives,
            )
        return np.asarray(result.x)


class Bfgs(_Scipy):
    method = "BFGS"
    options = {"gtol": 1e-9}


class LimitedBfgs(_Scipy):
    method = "L-BFGS-B"
    options = {"ftol": 1e-15, "gtol": 1e-9}


class ConjugateGradient(_Scipy):
    method = "CG"
    options = {"gtol": 1e-9}


class NelderMead(_Scipy):
    method = "Nelder-Mead"
    options = {"adaptive": True, "xatol": 1e-8, "fatol": 1e-9}

    def derivatives(self, task: LocalProblem) -> dict[str, Any]:
        return {}


class TrustRegion(_Scipy):
    method = "trust-exact"
    options = {"gtol": 1e-9}

    def derivatives(self, task: LocalProblem) -> dict[str, Any]:
        def hessian(point: Floats) -> Floats:
            return np.nan_to_num(-task.surface.hessian(point), posinf=0, neginf=0)

        return {"jac": True, "hess": hessian}


class NewtonCg(TrustRegion):
    method = "Newton-CG"
    options = {"xtol": 1e-10}


class SymmetricRankOne(_Scipy):
    method = "trust-constr"

    def derivatives(self, task: LocalProblem) -> dict[str, Any]:
        from scipy.optimize import SR1

        return {"jac": True, "hess": SR1()}
