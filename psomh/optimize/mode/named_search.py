"""A search for a mode by one named swarm or local optimiser."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

from psomh._core.stream import Stream
from psomh._core.swarm.search_population import Ledger
from psomh._typing import Floats, Values
from psomh.optimize.local.local_optimizer import Local, LocalProblem
from psomh.optimize.mode.peaks import Peak, judge, polish
from psomh.optimize.objective import Objective
from psomh.optimize.swarm.variants import Variant

_PATIENCE = 200
_STALL_GAIN = 1e-8


@dataclass(frozen=True)
class NamedSearch:
    name: str
    algorithm: Variant | Local
    box: tuple[Floats, Floats]
    """Where a swarm starts."""
    max_evals: int
    polish: bool
    row_count: Callable[[], int]

    stage_count: ClassVar[int] = 2

    def search(
        self, surface: Objective, start: Floats, stream: Stream
    ) -> tuple[list[Peak], Values | None]:
        """The one peak found, proper or not, and the swarm's history."""
        point, history = start, None
        if isinstance(self.algorithm, Variant):
            point, history = self._fly(self.algorithm, surface, stream)
        else:
            task = LocalProblem(surface, start, stream.generator, self.max_evals, self.row_count)
            for point in self.algorithm.path(task):  # noqa: B007
                if task.spent:
                    break
        surface.recentre(point)
        surface.end_stage(self.name, surface.value(point) + surface.target.offset)
        peak = polish(surface, point) if self.polish else judge(surface, surface.survey(point))
        surface.end_stage("polish" if self.polish else "curvature", peak.log_density)
        return [peak], history

    def _fly(self, variant: Variant, surface: Objective, stream: Stream) -> tuple[Floats, Values]:
        start = stream.generator.uniform(*self.box, (variant.particles, surface.dim))
        ledger = Ledger(
            surface.dim, max_evals=self.max_evals, patience=_PATIENCE, tolerance=_STALL_GAIN
        )
        history = surface.fly(variant.swarm(start, ledger, stream), lambda points: points)
        return ledger.point, history
