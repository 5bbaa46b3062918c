"""The verb `find_mode`, and the `Mode` that it returns."""

import math
from collections.abc import Mapping
from concurrent.futures import Executor
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from psomh._core.target import Target
from psomh._typing import Floats, Seed, Values
from psomh.models.definition import BaseModel, definition_of
from psomh.optimize.local.local_optimizer import LocalOptimizer
from psomh.optimize.mode.mode_checks import LEAST_LOG_SHARE, ModeCandidate
from psomh.optimize.mode.mode_searches import DefaultSearch, NamedSearch
from psomh.optimize.mode.multistart import UNFINISHED
from psomh.optimize.objective import Objective, SearchStage
from psomh.optimize.scoring import PIECE_ROWS, RemoteScoring, Scorer, through_executor
from psomh.optimize.search_space import Box, make_space
from psomh.optimize.swarm.variants import SWARMS, SwarmVariant
from psomh.posterior import Posterior
from psomh.runtime import validate
from psomh.runtime.errors import (
    ConvergenceWarning,
    FunnelError,
    ModeError,
    NotApplicableError,
    warn,
)
from psomh.runtime.method_table import Method, MethodTable
from psomh.runtime.progress import Progress
from psomh.runtime.seeds import Seeds
from psomh.runtime.threads import serial_blas, thread_count, with_serial_blas

MODE_SEARCHES: MethodTable[DefaultSearch | SwarmVariant | LocalOptimizer] = MethodTable(
    "psomh.optimize",
    {
        "mode.mode_searches": {"auto": "DefaultSearch"},
        "swarm.variants": SWARMS,
        "local.derivative_free": {
            "hit-and-run har": "HitAndRunSearch",
            "hooke-jeeves hj": "HookeJeeves",
            "soma": "Soma",
        },
        "local.from_scipy": {
            "bfgs": "BFGS",
            "l-bfgs lbfgs l-bfgs-b": "L_BFGS",
            "cg conjugate-gradient": "CG",
            "nelder-mead nm": "NELDER_MEAD",
            "newton-cg": "NEWTON_CG",
            "trust-region tr": "TRUST_REGION",
            "sr1": "SR1",
        },
        "local.gradient_methods": {
            "adaptive-gradient aga adaptive-gradient-ascent": "AdaptiveGradient",
            "rprop": "Rprop",
            "spg spectral-projected-gradient": "SpectralGradient",
            "dfp": "Dfp",
            "newton nr newton-raphson": "Newton",
            "levenberg-marquardt lm": "LevenbergMarquardt",
            "bhhh": "Bhhh",
            "sgd stochastic-gradient": "StochasticGradient",
        },
    },
)
_BASE_EVALS, _EVALS_PER_DIM = 20_000, 5000  # generous, since a method stops once it has converged
_NEGLIGIBLE_LOG_MASS = 30.0  # a mode with this much less log evidence holds under 1e-13 of the mass


@dataclass(frozen=True, repr=False, eq=False)
class Mode:
    """A posterior mode in unconstrained coordinates, and the curvature there.

    Attributes:
        params: The model's variables at the mode, on the user's scale.
        point, names: The mode's coordinates, and a name for each.
        target: The posterior, scored most accurately near `point`.
        log_density: At the mode, with the Jacobian.
        precision, covariance: The negative Hessian, and its inverse.
        root: An upper triangular matrix with covariance = root @ root.T.
        log_evidence: By Laplace's method, from this mode alone.
        caveats: Reasons to doubt the result. `find_mode` warns of each.
        stages, evaluations: Each stage's `name`, `gain` and `evaluations`; and their total.
        history: The swarm's "evaluations", "best" value, "rate" and "tuning", by iteration.
        others: Further local modes, highest first.
    """

    params: Values
    point: Floats
    names: list[str]
    target: Target
    log_density: float
    precision: Floats
    root: Floats
    log_evidence: float
    caveats: tuple[str, ...] = ()
    stages: tuple[SearchStage, ...] = ()
    history: Values | None = None
    others: tuple["Mode", ...] = ()

    @property
    @with_serial_blas
    def covariance(self) -> Floats:
        return self.root @ self.root.T

    @property
    def evaluations(self) -> int:
        return sum(stage.evaluations for stage in self.stages)

    def __repr__(self) -> str:
        lines = [
            f"Mode of {len(self.point)} coordinates: log density {self.log_density:.4f}, "
            f"log evidence {self.log_evidence:.4f}",
            *(
                f"  {stage.name:<14} gained {stage.gain:<10.3g} in {stage.evaluations} evaluations"
                for stage in self.stages
            ),
            *(f"  another mode at log density {other.log_density:.4f}" for other in self.others),
            *(f"  but {caveat}" for caveat in self.caveats),
        ]
        return "\n".join(lines)


def weighty_modes(mode: Mode) -> list[Mode]:
    """The highest mode, and the others that hold a share of the mass."""
    least = mode.log_evidence + LEAST_LOG_SHARE
    return [mode, *(other for other in mode.others if other.log_evidence > least)]


def unfinished_search(mode: Mode) -> list[str]:
    """A sentence for a fit that rests on `mode`, if the search ended at its limit."""
    if UNFINISHED not in mode.caveats:
        return []
    return [
        f"The posterior has at least {1 + len(mode.others)} modes, and {UNFINISHED}. Narrow the "
        "priors, order any parameters that are exchangeable, or give the prior apart from the "
        "likelihood and use method='asmc'."
    ]


@with_serial_blas
def find_mode(
    model: BaseModel,
    *,
    method: str | Method = "auto",
    start: Mapping[str, ArrayLike] | None = None,
    init: Box | None = None,
    max_evals: int | None = None,
    polish: bool | None = None,
    seed: Seed = None,
    threads: int | None = None,
    executor: Executor | None = None,
    progress: bool | None = None,
) -> Mode:
    """Find the mode of the posterior in its unconstrained coordinates, and the curvature there.

    Args:
        model: A `GLMM`, `Model` or `NormalMixture`.
        method: "auto" climbs, sends a swarm around the result, and polishes. The name of a swarm
            or of a local optimiser runs that alone.
        start: Starting values for some or all of the model's variables, on the user's scale.
            One particle of a named swarm starts there.
        init: `(low, high)`, the box of unconstrained coordinates in which a named swarm starts.
            By default, at least 1 either side of the starting point.
        max_evals: A named method stops at the first iteration that reaches this.
        polish: Follow a named method with Newton's.
        seed: One seed gives the same result for any threads or executor.
        threads: By default, every core that this process may use.
        executor: Score batches of points there.
        progress: Show a bar. By default, only on a long run in a terminal or notebook.

    Returns:
        A `Mode`, with `params` on the user's scale, `covariance` and `log_evidence`.
        The samplers "imh" and "imhwg" take it as their setting `mode`.

    Raises:
        ModeError: No point with a negative definite Hessian was found.

    Example:
        >>> model = psomh.Model(lambda x: -((x - 3) ** 2) / 2, {"x": psomh.Real()})
        >>> print(psomh.find_mode(model, seed=1).params["x"].round(3))
        3.0
    """
    name, algorithm = MODE_SEARCHES.resolve(method)
    definition = definition_of(model)
    posterior, seeds = definition.posterior(), Seeds.from_user(seed).child("mode")
    posterior.check_any_method("find_mode")
    point = posterior.start if start is None else locate_start(posterior, start, seeds)
    if init is not None and not isinstance(algorithm, SwarmVariant):
        raise ValueError(f"init is the starting box of a named swarm; {name!r} takes start")
    search: DefaultSearch | NamedSearch
    if not isinstance(algorithm, DefaultSearch):
        space = make_space(None, init, point)
        if init is not None and start is None:  # the swarm is to have nothing but its box
            space = replace(space, x0=None)
        budget = _BASE_EVALS + _EVALS_PER_DIM * space.dim if max_evals is None else max_evals
        budget = validate.integer("max_evals", budget)
        search = NamedSearch(name, algorithm, space, budget, bool(polish), definition.row_count)
    elif max_evals is not None or polish not in (None, True):
        raise ValueError("max_evals and polish apply to a named method, not to 'auto'")
    else:
        search = algorithm
    remote = through_executor(executor, one_blas_thread=True)
    mode = _run(search, posterior, point, seeds, thread_count(threads), remote, progress)
    for message in [*definition.cautions(), *posterior.distant_modes()]:
        warn(message)
    for caveat in mode.caveats:
        warn(f"The mode that {name!r} found is doubtful: {caveat}.", ConvergenceWarning)
    return mode


def locate_start(posterior: Posterior, start: Mapping[str, ArrayLike], seeds: Seeds) -> Floats:
    """The coordinates of a user's `start`, with the default for the variables that it omits."""
    if not isinstance(start, Mapping):
        raise TypeError(f"start must be a dict from variable names to values, not {start!r}")
    values = posterior.record(posterior.start[None])
    for name, given in start.items():
        shape = values[validate.choice("start", name, values)].shape
        array = validate.float_array(f"start[{name!r}]", given)
        if array.shape not in ((), shape[1:]):
            raise ValueError(f"start[{name!r}] must have shape {shape[1:]}, not {array.shape}")
        values[name] = np.full(shape, array)
    with np.errstate(all="ignore"):
        point = posterior.locate(values, seeds.child("start").generator())[0]
    if not np.isfinite(point).all():
        name = posterior.names[int(np.argmin(np.isfinite(point)))]
        raise ValueError(f"start must be inside the parameters' ranges, but fails for {name}")
    return point


def search_mode(
    posterior: Posterior, seeds: Seeds, threads: int, start: Floats | None = None
) -> Mode:
    """The default search. It never warns, and raises `ModeError` if there is no proper mode."""
    start = posterior.start if start is None else start
    return _run(DefaultSearch(), posterior, start, seeds, threads)


def _run(
    search: DefaultSearch | NamedSearch,
    posterior: Posterior,
    start: Floats,
    seeds: Seeds,
    threads: int,
    remote: RemoteScoring | None = None,
    progress: bool | None = False,
) -> Mode:
    if posterior.discrete:
        name = posterior.names[min(posterior.discrete)]
        raise NotApplicableError(f"a mode's curvature needs continuous parameters, unlike {name}")
    threads = 1 if posterior.target.needs_gil else threads
    with (
        serial_blas(),
        np.errstate(all="ignore"),
        Scorer(posterior.target, threads, remote, PIECE_ROWS, one_blas_thread=True) as scorer,
        Progress(progress, "find_mode", search.stage_count) as bar,
    ):
        objective = Objective(posterior, start, scorer, bar)
        if not math.isfinite(objective.height):
            raise ModeError(f"the log density is {objective.height} at the starting point")
        mode = _best_mode(posterior, search.run(objective, start, seeds.stream()))
        return replace(mode, stages=tuple(objective.stages), history=objective.history)


def _best_mode(posterior: Posterior, candidates: list[ModeCandidate]) -> Mode:
    """The highest proper mode, with the others that hold any mass."""
    candidates = sorted(candidates, key=lambda found: -found.log_density)
    highest = next((found for found in candidates if found.endless), candidates[0])
    if not (proper := [found for found in candidates if not found.fault]):
        message = (
            f"no proper mode was found: {highest.fault}. Give these parameters a more "
            "informative prior, or reparameterise the model."
        )
        if not highest.endless:
            raise ModeError(message)
        error = FunnelError(message)
        # Several climbs may have met it, and some only far down, where all is rounding.
        mouths = (found for found in candidates if found.endless)
        widest = max(mouths, key=lambda found: found.log_evidence)
        error.mouth = widest.point, widest.ascent.root
        raise error
    mode = _as_mode(posterior, proper[0])
    if highest.endless or highest.log_density > mode.log_density + 1:
        caveat = f"the density is higher at a point where {highest.fault}"
        mode = replace(mode, caveats=(*mode.caveats, caveat))
    least = mode.log_evidence - _NEGLIGIBLE_LOG_MASS
    others = [_as_mode(posterior, found) for found in proper[1:] if found.log_evidence > least]
    return replace(mode, others=tuple(others))


def _as_mode(posterior: Posterior, found: ModeCandidate) -> Mode:
    return Mode(
        params={name: value[0] for name, value in posterior.record(found.point[None]).items()},
        point=found.point,
        names=posterior.names,
        target=posterior.target.recentred(found.point),
        log_density=found.log_density,
        precision=found.ascent.precision,
        root=found.ascent.root,
        log_evidence=found.log_evidence,
        caveats=(found.caveat,) if found.caveat else (),
    )
