"""Everything that the package knows of a fit.

A user holds a `Fit`, whose names are public for ever. Diagnostics, checks, plots and storage work
on the `FitRecord` inside it, which is free to change.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Protocol, TypedDict

import numpy as np

from psomh._typing import Floats, Ints, Values
from psomh.models.definition import BaseModel, ModelDefinition, definition_of, refuse_pooled
from psomh.posterior import Variable
from psomh.results import summary
from psomh.results.draw_matrix import Draws
from psomh.results.quantities import Quantities, joined
from psomh.results.sampler_report import Problem, SamplerReport
from psomh.runtime.errors import NotApplicableError
from psomh.runtime.method_table import Method


def stats_at(stats: Values, iterations: Ints) -> Values:
    """The statistics of some iterations. A divergence before the next of them counts too."""
    return {
        name: np.logical_or.reduceat(x, iterations, 1) if name == "diverging" else x[:, iterations]
        for name, x in stats.items()
    }


class RunSettings(TypedDict, total=False):
    """The version of psomh, and the arguments of `sample` that a fit's shape does not show."""

    version: str
    method: str | Method
    warmup: int | None
    thin: int
    keep: list[str]
    target_ess: float | None
    seed: int


class Resumable(Protocol):
    """The chains that made a fit, in the state in which they stopped."""

    def extend(self, earlier: "FitRecord", draws: int) -> "FitRecord":
        """The draws of `earlier`, and `draws` more in each chain."""

    def update(self, earlier: "FitRecord", new_data: object) -> "FitRecord":
        """A fit of the model of `earlier` with `new_data` added."""


@dataclass(frozen=True, eq=False)
class FitRecord:
    """The attributes of a `Fit`, and what else is needed to answer its methods."""

    model: BaseModel
    draws: Values
    sample_stats: Values
    method: str
    settings: RunSettings
    report: SamplerReport
    threads: int = 1
    live: Resumable | None = None
    problems: list[Problem] = field(default_factory=list)
    """The sampler's own and those of the draws, gravest first. `verdict.checked` finds them."""
    cautions: list[str] = field(default_factory=list)
    """The model's. They do not affect `ok`, which is a verdict on the draws."""
    table_runs: tuple["FitRecord", ...] = ()
    """If it pools imputed tables, the record of each without its draws. See `by_table`."""

    @property
    def ok(self) -> bool:
        return not self.problems

    @property
    def problem_kinds(self) -> set[str]:
        return {problem.kind for problem in self.problems}

    @property
    def definition(self) -> ModelDefinition:
        return definition_of(self.model)

    @property
    def variables(self) -> dict[str, Variable]:
        """Those of the model's variables whose draws were kept."""
        return {name: self.definition.variables[name] for name in self.draws}

    @property
    def quantities(self) -> Quantities:
        return Quantities.of(self.draws, self.variables)

    @property
    def chains(self) -> int:
        return len(next(iter(self.draws.values())))

    @property
    def length(self) -> int:
        """The number of draws in each chain."""
        return next(iter(self.draws.values())).shape[1]

    @property
    def thin(self) -> int:
        return self.settings.get("thin", 1)

    def by_table(self) -> list["FitRecord"]:
        """The fit to each imputed table, whose draws are views of its chains here."""
        each = self.chains // max(len(self.table_runs), 1)
        return [
            replace(run, draws={n: x[k * each : (k + 1) * each] for n, x in self.draws.items()})
            for k, run in enumerate(self.table_runs)
        ]

    def require_one_table(self, what: str) -> None:
        if self.table_runs:
            refuse_pooled(what)

    def pooled_draws(self) -> Draws:
        """The draws as a model takes them, with the chains end to end."""
        count = self.chains * self.length
        return Draws((name, x.reshape(count, *x.shape[2:])) for name, x in self.draws.items())

    def stats_by_draw(self) -> Values:
        """The statistics of the iterations that were kept."""
        whole = {
            name: array
            for name, array in self.sample_stats.items()
            if array[:, :: self.thin].shape[:2] == (self.chains, self.length)
        }
        return stats_at(whole, np.arange(self.length) * self.thin)

    def summary_table(self, quantities: Quantities, levels: dict[str, float]) -> Values:
        """The columns of `Fit.summary`, with the quantiles in `levels`."""

        def describe(series: Floats) -> Values:
            estimates = summary.estimates(series.reshape(len(series), -1), levels)
            if runs := self.table_runs:
                return estimates | summary.over_tables(series, [*map(FitRecord.particle_ess, runs)])
            return estimates | summary.diagnostics(series, self.particle_ess())

        table = quantities.table(describe, self.threads)
        if (fixed := quantities.fixed).any():  # they have no error, not even that of rounding
            value = quantities.take(np.flatnonzero(fixed)).series()[:, 0, 0]
            exact = {"mean": value, "sd": 0, "mcse_mean": 0, "mcse_sd": 0, "r_hat": 1}
            for column, entry in exact.items():
                table[column][fixed] = entry
        return table

    def least_ess(self) -> float:
        """The least bulk effective sample size."""
        claimed, columns = self.particle_ess(), self.quantities.estimated()
        sizes = columns.map(lambda series: summary.bulk_ess(series, claimed), self.threads)
        return float(np.concatenate(sizes).min())

    def require_markov(self, what: str) -> None:
        if not self.report.markov:
            raise NotApplicableError(f"{what} is for Markov chains, and these draws are particles")

    @property
    def selects(self) -> bool:
        """Whether the draws are of many models, with the elements that one leaves out at zero."""
        return "reversible-jump" in self.method.split("+")

    def require_no_selection(self, what: str, remedy: str) -> None:
        """Refuse draws whose prior has atoms at zero, which the model's own density lacks."""
        if self.selects:
            raise NotApplicableError(
                f"{what} needs draws from the model as it is written, but reversible jump moves "
                f"among models that leave elements out. {remedy}"
            )

    def particle_ess(self) -> float | None:
        """None for Markov chains; else the ESS that the sampler claims, or NaN."""
        return None if self.report.markov else float(np.min(self.report.stats.get("ess", math.nan)))


def joined_chains(records: Sequence[FitRecord], report: SamplerReport) -> FitRecord:
    """All their chains under the first one's model, with the statistics that they share."""
    first, stats = records[0], [record.stats_by_draw() for record in records]
    shared = [name for name in stats[0] if all(name in each for each in stats)]
    return FitRecord(
        first.model,
        joined([record.draws for record in records]),
        {name: np.concatenate([each[name] for each in stats]) for name in shared},
        "+".join(dict.fromkeys(record.method for record in records)),
        first.settings | {"thin": 1},
        report,
        first.threads,
        cautions=first.cautions,
    )
