"""The two ways to search for a mode: the default sequence of stages, or one named method."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

from psomh._core.stream import Stream
from psomh._core.swarm.search_population import SearchRecord
from psomh._typing import Floats
from psomh.latent.latent_posterior import latent_structure
from psomh.numerics.newton import HORIZON
from psomh.optimize.local.local_optimizer import LEAST_GAIN, LocalOptimizer, LocalProblem
from psomh.optimize.mode.climb import climb
from psomh.optimize.mode.mode_checks import ModeCandidate, check_mode, polish
from psomh.optimize.mode.multistart import further_modes
from psomh.optimize.objective import ROUGH_GAIN, Objective
from psomh.optimize.search_space import SearchSpace
from psomh.optimize.swarm.variants import AtPso, SwarmVariant
from psomh.posterior import Posterior

# The default swarm only checks the climb, so it stays near and stops soon. If no proper mode comes
# of that, a second goes further. Each has a reach in standard deviations, and iterations to stall.
_ROUNDS, _MOST_ITERATIONS = ((2.0, 6), (20.0, 30)), 200
_CHECKING_SWARM = AtPso(topology="ring-3", inertia=0.7)  # under 1, so it contracts from the start
_NAMED_STALL = 200  # iterations; a swarm on its own may pause for long before it gains again
EXPLORE_STAGE = "explore"


def usually_explored(posterior: Posterior) -> bool:
    """Whether the default looks for further modes. A mixed model has searches of its own."""
    return latent_structure(posterior) is None


@dataclass(frozen=True, kw_only=True)
class DefaultSearch:
    """A climb, a swarm around its end, a Newton polish, and perhaps a search for further modes."""

    particles: int = 16
    explore: bool | None = None
    """Look for further modes; by default, in any but a mixed model."""

    stage_count: ClassVar[int] = 4

    def __post_init__(self) -> None:
        AtPso(particles=self.particles)  # checks the setting
        if self.explore not in (None, True, False):
            raise TypeError(f"explore must be True, False or None, not {self.explore!r}")

    def run(self, objective: Objective, start: Floats, stream: Stream) -> list[ModeCandidate]:
        end = climb(objective, start)
        objective.end_climb("newton" if objective.analytic else "quasi-newton", end.point)
        if abs(end.point).max() > math.sqrt(HORIZON):  # an endless slope, which the polish reports
            return [polish(objective, end.point)]
        first = end.funnel or self._checked(objective, end.point, end.root, stream)
        if not (usually_explored(objective.posterior) if self.explore is None else self.explore):
            return [first]
        candidates = further_modes(objective, first, start, stream)
        proper = [found.log_density for found in candidates if not found.fault]
        objective.end_stage(EXPLORE_STAGE, max(proper, default=first.log_density))
        return candidates

    def _checked(
        self, objective: Objective, point: Floats, root: Floats, stream: Stream
    ) -> ModeCandidate:
        """Send a swarm around the end of a climb, and polish the best point."""
        for reach, stall in _ROUNDS:
            point = self._swarm(objective, point, reach * root, stall, stream)
            if objective.stages[-1].gain > 1 and not objective.analytic:  # a new region
                end = climb(objective, point)
                if end.funnel is not None:
                    return end.funnel
                point, root = end.point, end.root
            found = polish(objective, point)
            objective.end_stage("polish", found.log_density)
            point = found.point
            if not found.fault:
                break
        return found

    def _swarm(
        self, objective: Objective, centre: Floats, root: Floats, stall: int, stream: Stream
    ) -> Floats:
        """The best point of a swarm in the coordinates z of `centre + root @ z`."""
        start = stream.generator.uniform(-1, 1, (self.particles, objective.dim))
        start[0] = 0
        record = SearchRecord(objective.dim, max_iter=_MOST_ITERATIONS, stall=stall, tol=ROUGH_GAIN)
        swarm = _CHECKING_SWARM.swarm(start, record, stream)
        objective.run_swarm(swarm, lambda z: centre + z @ root.T)
        objective.end_stage("swarm", objective.target.offset - record.cost)
        return centre + root @ record.point


@dataclass(frozen=True)
class NamedSearch:
    """One swarm or local optimiser, with the arguments of `find_mode` that apply to it."""

    name: str
    algorithm: SwarmVariant | LocalOptimizer
    space: SearchSpace
    max_evals: int
    polish: bool
    row_count: Callable[[], int]

    stage_count: ClassVar[int] = 2

    def run(self, objective: Objective, start: Floats, stream: Stream) -> list[ModeCandidate]:
        point, rng, dim = start, stream.generator, objective.dim
        if isinstance(self.algorithm, SwarmVariant):
            points = self.space.draw(self.algorithm.particles, rng, with_x0=True)
            record = SearchRecord(dim, max_evals=self.max_evals, stall=_NAMED_STALL, tol=LEAST_GAIN)
            objective.run_swarm(self.algorithm.swarm(points, record, stream), lambda x: x)
            point = record.point
        else:
            problem = LocalProblem(objective, start, rng, self.max_evals, self.row_count)
            for point in self.algorithm.path(problem):  # noqa: B007
                if problem.spent:
                    break
        objective.end_climb(self.name, point)
        if self.polish:
            found = polish(objective, point)
        else:
            found = check_mode(objective, objective.derivatives_at(point))
        objective.end_stage("polish" if self.polish else "curvature", found.log_density)
        return [found]
