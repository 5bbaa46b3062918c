"""Leave-one-out validation: by importance weights, then by integration, then by refitting.

A row of weight w is w observations, of which one is left out at a time. A row that is less than one
observation is left out whole.
"""

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from psomh._core.diagnostics.smoothed_loo import smoothed_loo
from psomh._typing import Floats
from psomh.numerics.importance_weights import K_LIMIT, k_limit, log_sum_exp, smooth, threshold_index
from psomh.results import summary
from psomh.results.checks import criterion_result as result
from psomh.results.checks.criterion_result import Criterion, doubt
from psomh.results.checks.held_out import refit_and_score
from psomh.results.checks.refit_budget import default_budget
from psomh.results.draw_matrix import ModelAtDraws
from psomh.results.fit_record import FitRecord
from psomh.runtime.errors import ModeError, NotApplicableError
from psomh.runtime.notices import notify
from psomh.runtime.seeds import Seeds

if TYPE_CHECKING:
    from psomh.latent.row_integrals import RowsOnLine

_SUSPECT_K, _SOUND_K = 0.3, 0.5
"""Once any row fails, all with a k above the first are integrated, and more thoroughly if k stays
above the second. An estimate of k is off by 0.1 or 0.2, and a row that passes by luck is one whose
draws missed the tail, so its score is too high."""
_SOUND_VARIANCE = 0.2
"""Of a row's log weights, which is a steadier guide than k. In a normal model k is the row's
leverage h, and this variance is at least h^2 / 2, so a lower one shows that k is under 0.7."""
_PRECAUTION_COST = 10
"""A line through all effects takes a good part of a refit's time. Rows whose k passes get one only
if the budget would cover this many times as many."""
_EVEN = 1e-4
"""Log weights with less variance differ only by the quadrature's error, whose tail is harmless."""


class _Scores:
    """One observation's score in each row, as it is improved."""

    def __init__(self, record: FitRecord, model: ModelAtDraws) -> None:
        self.record, self.model, draws = record, model, model.draws.count
        self.efficiency, self.limit = _efficiency(record), k_limit(draws)
        self.shares = np.minimum(model.weights, 1.0)
        tail = draws - threshold_index(draws, self.efficiency)

        def reduce(block: Floats, rows: slice) -> Floats:
            table = smoothed_loo(block, self.shares[rows], tail)
            result.require_finite(~np.isnan(table[:, 1]), rows.start)
            return table

        parts = model.map_rows(model.log_likelihood, reduce)
        self.elpd, self.fitted, self.k = np.concatenate(parts).T.copy()
        self.variances = self.shares * (self.fitted - self.elpd)
        """Of the log weights. Until a row is integrated, its part of p stands for that."""
        self.treatment = np.full(len(self.k), result.PSIS, f"U{len(result.INTEGRATED)}")
        self.failures: dict[int, str] = {}
        """What went wrong in a row's refit."""

    def unsound(self, rows: int | slice = slice(None)) -> NDArray[np.bool_]:
        """Whether each row's weights may be too uneven."""
        return np.logical_or(
            self.k[rows] > min(_SOUND_K, self.limit), self.variances[rows] > _SOUND_VARIANCE
        )

    def fail(self) -> bool:
        """Whether any row needs a remedy, other than more draws."""
        failing = self.k > K_LIMIT
        if self.limit == K_LIMIT:  # the draws are enough to catch a row that passes by luck
            failing |= (self.k > _SOUND_K) & (self.variances > _SOUND_VARIANCE)
        return self.model.draws.count >= result.LEAST_DRAWS and bool(failing.any())

    def integrate(self) -> None:
        """Weigh the draws by a row's likelihood with its own effects integrated out."""
        if not (lines := self.model.row_integrals(self.model.weights)):
            return
        suspects = np.flatnonzero((self.k > _SUSPECT_K) | self.unsound())
        self.model.each_row(partial(self._follow, lines.local), suspects)
        left = np.flatnonzero(self.unsound())
        if not lines.affords_whole(_PRECAUTION_COST * len(left)):
            left = np.flatnonzero(self.k > self.limit)
        if lines.affords_whole(len(left)):
            self.model.each_row(partial(self._follow, lines.whole), left)

    def _follow(self, lines: Callable[[int], Iterable["RowsOnLine"]], row: int) -> None:
        """Score the row on each of its `lines` in turn, until it is sound."""
        weight, share = self.model.weights[row], self.shares[row]
        for line in lines(row):
            whole, rest = line.log_integral(weight), line.log_integral(weight - share)
            one_more = whole if share == 1 else line.log_integral(weight - share + 1)
            if np.isfinite(whole + rest + one_more).all():
                ratios, k = smooth(rest - whole, self.efficiency)
                self.elpd[row] = log_sum_exp(ratios + one_more - rest) - log_sum_exp(ratios)
                self.variances[row] = (rest - whole).var()
                self.k[row] = 0 if self.variances[row] < _EVEN else k
                self.treatment[row] = result.INTEGRATED
            if not self.unsound(row):
                break

    def refit(self, budget: int, seeds: Seeds) -> None:
        """Refit without each of the worst rows. One whose refit fails keeps its score."""
        worst = np.argsort(-self.k, kind="stable")[:budget]
        for row in map(int, worst[self.k[worst] > self.limit]):
            held = np.where(np.arange(len(self.k)) == row, self.shares, 0)
            try:
                refit = refit_and_score(self.record, held, seeds.child("row", row))
            except ModeError as error:
                self.failures[row] = str(error)
                continue
            if refit.failure:
                self.failures[row] = refit.failure
                continue
            self.elpd[row], self.k[row] = refit.densities.logs[0], 0
            self.treatment[row] = result.REFIT
            if refit.rough[0]:
                self.failures[row] = "The row is so surprising that few draws carry its density."


def leave_one_out(
    record: FitRecord, model: ModelAtDraws, integrate: bool, refits: int | None, seeds: Seeds
) -> Criterion:
    scores, obstacle = _Scores(record, model), ""
    failed = scores.fail()
    if integrate and failed and not record.selects:
        scores.integrate()
    if refits is None:
        refits = _unasked_refits(record, int((scores.k > scores.limit).sum())) if failed else 0
    try:
        scores.refit(refits, seeds)
    except NotApplicableError as error:
        obstacle = f"They cannot be refitted: {error}"
    return replace(
        result.summed("loo", model.weights, scores.elpd, scores.fitted - scores.elpd),
        pareto_k=scores.k, treatment=scores.treatment, warning=_warning(scores, obstacle),
    )  # fmt: skip


def _unasked_refits(record: FitRecord, failing: int) -> int:
    """All the failing rows, or none, since some would take time and leave LOO unreliable."""
    if not 0 < failing <= default_budget(record):
        return 0
    notify(
        f"LOO is refitting the model without each of {failing} row(s) whose Pareto k is too high. "
        "Pass refits=0 to skip this."
    )
    return failing


def _warning(scores: _Scores, obstacle: str) -> str:
    left, failed = scores.k > scores.limit, np.isin(np.arange(len(scores.k)), [*scores.failures])
    needed = np.count_nonzero(left | (scores.treatment == result.REFIT))
    remedy = f"Pass refits={needed} to refit without each, or use 'kfold'."
    if scores.limit < K_LIMIT:
        remedy += " More draws may be enough."
    remedy = obstacle or (remedy if (left & ~failed).any() else "")
    sentences = [
        doubt(
            left, f"LOO is unreliable: Pareto k exceeds {scores.limit:.2f}",
            f"Each of these sways the fit, so elpd is probably too high. {remedy}".strip(),
        ),
        doubt(failed, "The refit cannot be trusted", next(iter(scores.failures.values()), "")),
    ]  # fmt: skip
    return " ".join(filter(None, sentences))


def _efficiency(record: FitRecord) -> float:
    """The mean effective sample size per draw, which sets the length of the Pareto tail."""
    if record.chains == 1 or not record.report.markov:
        return 1.0
    columns = record.quantities.estimated()
    mean = float(np.concatenate(columns.map(summary.chain_ess, record.threads)).mean())
    return mean / (record.chains * record.length) if mean > 0 else 1.0
