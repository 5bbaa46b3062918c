"""The default search for a mode: a climb, a swarm around its end, and a Newton polish."""

import math
from dataclasses import dataclass
from typing import ClassVar

from psomh._core.stream import Stream
from psomh._core.swarm.search_population import Ledger
from psomh._typing import Floats, Values
from psomh.numerics.newton import HORIZON
from psomh.optimize.mode.multistart import scout
from psomh.optimize.mode.peaks import Peak, polish
from psomh.optimize.objective import Objective
from psomh.optimize.swarm.variants import AtPso

_ROUNDS = ((2.0, 6), (20.0, 30))
"""The swarm's reach in standard deviations, and its patience; the second is for a failed first."""
_MOST_ITERATIONS = 200
_STALL_GAIN = 1e-3


@dataclass(frozen=True, kw_only=True)
class Pipeline:
    particles: int = 16
    explore: bool | None = None
    """Look for further modes; by default, unless the model is compiled and has its own Hessian."""

    stage_count: ClassVar[int] = 4

    def __post_init__(self) -> None:
        AtPso(particles=self.particles)

    def search(
        self, surface: Objective, start: Floats, stream: Stream
    ) -> tuple[list[Peak], Values | None]:
        """The peaks found, proper or not, and the history of the last swarm."""
        point, root = surface.climb(start)
        surface.recentre(point)
        name = "newton" if surface.analytic else "quasi-newton"
        surface.end_stage(name, surface.value(point) + surface.target.offset)
        if abs(point).max() > math.sqrt(HORIZON):
            return [polish(surface, point)], None
        for reach, patience in _ROUNDS:
            point, history = self._swarm(surface, point, reach * root, patience, stream)
            surface.end_stage("swarm", history["best"][-1])
            if surface.stages[-1].gain > 1 and not surface.analytic:
                point, root = surface.climb(point)
            peak = polish(surface, point)
            surface.end_stage("polish", peak.log_density)
            point = peak.point
            if not peak.fault:
                break
        if not self._explores(surface):
            return [peak], history
        peaks = scout(surface, peak, start, stream)
        proper = [found.log_density for found in peaks if not found.fault]
        surface.end_stage("explore", max(proper, default=peak.log_density))
        return peaks, history

    def _explores(self, surface: Objective) -> bool:
        if self.explore is None:
            return surface.target.needs_gil or not surface.analytic
        return self.explore

    def _swarm(
        self, surface: Objective, centre: Floats, root: Floats, patience: int, stream: Stream
    ) -> tuple[Floats, Values]:
        """AT-PSO on a ring, in the coordinates z of `centre + root @ z`."""
        start = stream.generator.uniform(-1, 1, (self.particles, surface.dim))
        start[0] = 0
        ledger = Ledger(
            surface.dim, max_iter=_MOST_ITERATIONS, patience=patience, tolerance=_STALL_GAIN
        )
        swarm = AtPso(topology="ring-3", inertia=0.7).swarm(start, ledger, stream)
        history = surface.fly(swarm, lambda z: centre + z @ root.T)
        return centre + root @ ledger.point, history
