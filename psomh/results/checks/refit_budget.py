"""How many refits LOO may make without being asked to. No clock is read, so results repeat."""

from psomh.results.checks.held_out import REFIT_DRAWS
from psomh.results.fit_record import FitRecord

_MOST_REFITS, _MOST_WORK = 20, 3e8
"""A unit of work is one row in one pass. It takes about 15 ns, so this is some five seconds."""
_PASS_OVERHEAD = 300
"""What a pass costs besides its rows and parameters, in the same units."""
_PARTICLE_PASSES = 10
"""A particle is moved at every temperature, which costs about as much as this many iterations."""


def default_budget(record: FitRecord) -> int:
    """Nothing if refits may be slow, or would fail as the fit did."""
    if not (record.ok and record.definition.quick_to_refit):
        return 0
    return min(_MOST_REFITS, int(_MOST_WORK / _work_of_refit(record)))


def _work_of_refit(record: FitRecord) -> float:
    """Passes times the work of each, in which all but the effects may share a dense matrix."""
    warmup = record.settings.get("warmup")
    iterations = max(record.length, REFIT_DRAWS) * record.thin
    iterations += REFIT_DRAWS if warmup is None else warmup
    passes = 1.0 if record.report.markov else _PARTICLE_PASSES
    if (steps := record.sample_stats.get("steps")) is not None:
        passes = max(passes, float(steps.mean()))
    sizes = {name: x[0, 0].size for name, x in record.draws.items()}
    dense = sum(size for name, size in sizes.items() if not record.variables[name].minor)
    each = record.definition.row_count() + sum(sizes.values()) + dense**2 + _PASS_OVERHEAD
    return record.chains * iterations * passes * each
