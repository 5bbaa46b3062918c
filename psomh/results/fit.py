"""The result of `sample`."""

from typing import Any

from psomh._typing import Values
from psomh.models.base import BaseModel
from psomh.results.report import Report


class Fit:
    """Posterior draws, and whether they can be trusted."""

    def __init__(
        self, model: BaseModel, draws: Values, *, method: str, report: Report,
        sample_stats: Values, settings: dict[str, Any], sampling: Any = None, threads: int = 1,
    ) -> None:  # fmt: skip
        self.model = model
        self.draws = draws
        self.method = method
        self.acceptance_rate = report.acceptance_rate
        self.stats = report.stats
        self.sample_stats = sample_stats
        self.settings = settings
        self._sampling = sampling
        self._report = report
        self._problems = list(report.problems)

    @property
    def ok(self) -> bool:
        """Whether the draws passed every check."""
        return not self._problems

    def _least_ess(self) -> float:
        raise NotImplementedError

    def _warn(self) -> None:
        """Give one ConvergenceWarning that lists the problems, if there are any."""
