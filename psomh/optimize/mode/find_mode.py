"""The verb `find_mode`, and the `Mode` that it returns."""

import math
from collections.abc import Mapping
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from psomh._core.target import Target
from psomh._typing import Floats, Seed, Values
from psomh.models.definition import BaseModel, definition_of
from psomh.optimize.mode.default_search import Pipeline
from psomh.optimize.mode.named_search import NamedSearch
from psomh.optimize.mode.peaks import Peak
from psomh.optimize.objective import Objective, SearchStage
from psomh.optimize.optimizers import MODE_SEARCHES
from psomh.optimize.scoring import Scorer, Spread, through_executor
from psomh.optimize.search_space import make_space
from psomh.optimize.swarm.variants import Variant
from psomh.posterior import Posterior
from psomh.runtime import validate
from psomh.runtime.errors import ConvergenceWarning, ModeError, NotApplicableError, warn
from psomh.runtime.method_table import Method
from psomh.runtime.progress import Progress
from psomh.runtime.seeds import Seeds
from psomh.runtime.threads import serial_blas, thread_count

_PIECE_ROWS = 8
_NEGLIGIBLE_LOG_MASS = 30.0


@dataclass(frozen=True, repr=False, eq=False)
class Mode:
    """A posterior mode in unconstrained coordinates, and the curvature there."""

    params: Values
    """The model's variables at the mode, on the user's scale."""
    point: Floats
    names: list[str]
    """A name for each coordinate of `point`."""
    target: Target
    """The posterior, scored most accurately near `point`."""
    log_density: float
    precision: Floats
    """The negative Hessian."""
    root: Floats
    """An upper triangular matrix with covariance = root @ root.T."""
    log_evidence: float
    """By Laplace's method, from this mode alone."""
    caveats: tuple[str, ...] = ()
    """Reasons to doubt the result. `find_mode` warns of each."""
    stages: tuple[SearchStage, ...] = ()
    history: Values | None = None
    """The swarm's "evaluations", "best" value, improvement "rate" and "tuning", by iteration."""
    others: tuple["Mode", ...] = ()
    """Further local modes, highest first."""

    @property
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


def find_mode(
    model: BaseModel,
    *,
    method: str | Method = "auto",
    start: Mapping[str, Any] | None = None,
    init: Any = None,
    max_evals: int | None = None,
    polish: bool | None = None,
    seed: Seed = None,
    threads: int | None = None,
    executor: Executor | None = None,
    progress: bool | None = None,
) -> Mode:
    """Find the mode of the posterior in its unconstrained coordinates, and the curvature there.

    Args:
        method: "auto" climbs, sends a swarm around the result, and polishes. The name of a swarm
            or of a local optimiser runs that alone.
        start: Starting values for some or all of the model's variables, on the user's scale.
        init: `(low, high)`, the box of unconstrained coordinates in which a named swarm starts.
            By default, at least 1 either side of the starting point.
        max_evals: A named method stops at the first iteration that reaches this.
        polish: Follow a named method with Newton's.
        seed: One seed gives the same result for any threads or executor.
        threads: By default, every core that this process may use.
        executor: Score batches of points there.
        progress: Show a bar. By default, only on a long run in a terminal or notebook.

    Raises:
        ModeError: No point with a negative definite Hessian was found.
    """
    name, plan = MODE_SEARCHES.resolve(method)
    definition = definition_of(model)
    posterior, seeds = definition.posterior(), Seeds.from_user(seed).child("mode")
    point = posterior.start if start is None else locate_start(posterior, start, seeds)
    if init is not None and not isinstance(plan, Variant):
        raise ValueError(f"init is the starting box of a named swarm; {name!r} takes start")
    if not isinstance(plan, Pipeline):
        space = make_space(None, init, point)
        budget = 20_000 + 5000 * space.dim if max_evals is None else max_evals
        budget = validate.integer("max_evals", budget)
        plan = NamedSearch(
            name, plan, (space.low, space.high), budget, bool(polish), definition.row_count
        )
    elif max_evals is not None or polish not in (None, True):
        raise ValueError("max_evals and polish apply to a named method, not to 'auto'")
    spread = through_executor(executor)
    mode = _search(posterior, plan, point, seeds, thread_count(threads), spread, progress)
    for message in posterior.distant_modes():
        warn(message)
    for caveat in mode.caveats:
        warn(f"The mode that {name!r} found is doubtful: {caveat}.", ConvergenceWarning)
    return mode


def locate_start(posterior: Posterior, start: Mapping[str, Any], seeds: Seeds) -> Floats:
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


def search_mode(posterior: Posterior, seeds: Seeds, threads: int) -> Mode:
    """The default search. It never warns, and raises `ModeError` if there is no proper mode."""
    return _search(posterior, Pipeline(), posterior.start, seeds, threads)


def _search(
    posterior: Posterior,
    plan: Pipeline | NamedSearch,
    start: Floats,
    seeds: Seeds,
    threads: int,
    spread: Spread | None = None,
    progress: bool | None = False,
) -> Mode:
    if posterior.discrete:
        name = posterior.names[min(posterior.discrete)]
        raise NotApplicableError(f"a mode's curvature needs continuous parameters, unlike {name}")
    threads = 1 if posterior.target.needs_gil else threads
    with (
        serial_blas(),
        np.errstate(all="ignore"),
        Scorer(posterior.target, threads, spread, _PIECE_ROWS) as scorer,
        Progress(progress, "find_mode", plan.stage_count) as bar,
    ):
        surface = Objective(posterior, scorer, bar)
        if not math.isfinite(height := surface.begin(start)):
            raise ModeError(f"the log density is {height} at the starting point")
        peaks, history = plan.search(surface, start, seeds.stream())
        return replace(_best_mode(posterior, peaks), stages=tuple(surface.stages), history=history)


def _best_mode(posterior: Posterior, peaks: list[Peak]) -> Mode:
    peaks = sorted(peaks, key=lambda peak: -peak.log_density)
    proper = [peak for peak in peaks if not peak.fault]
    if not proper:
        raise ModeError(
            f"no proper mode was found: {peaks[0].fault}. Give these parameters a more "
            "informative prior, or reparameterise the model."
        )
    best, *rest = proper
    mode = _as_mode(posterior, best)
    if peaks[0].log_density > best.log_density + 1:
        caveat = f"the density is higher at a point where {peaks[0].fault}"
        mode = replace(mode, caveats=(*mode.caveats, caveat))
    least = best.log_evidence - _NEGLIGIBLE_LOG_MASS
    return replace(
        mode, others=tuple(_as_mode(posterior, p) for p in rest if p.log_evidence > least)
    )


def _as_mode(posterior: Posterior, peak: Peak) -> Mode:
    return Mode(
        params={name: value[0] for name, value in posterior.record(peak.point[None]).items()},
        point=peak.point,
        names=posterior.names,
        target=posterior.target.recentred(peak.point),
        log_density=peak.log_density,
        precision=peak.ascent.precision,
        root=peak.ascent.root,
        log_evidence=peak.log_evidence,
        caveats=(peak.caveat,) if peak.caveat else (),
    )
