"""Metropolis-within-Gibbs for state-space models: static parameters, then states in time order."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from psomh._core.moves.block_moves import MoveCycle, ProposeFromDraws
from psomh._typing import Floats, Ints, Values
from psomh.models.definition import definition_of
from psomh.numerics.importance_weights import importance_ess
from psomh.posterior import Posterior
from psomh.results.fit import Fit, record_of
from psomh.results.sampler_report import Problem, SamplerReport
from psomh.results.summary import chain_ess
from psomh.runtime import validate
from psomh.runtime.errors import NotApplicableError
from psomh.sampling.adaptation.tuned_chain import TunedChain, TunedMove, TuningRule
from psomh.sampling.move_kernel import MoveKernel
from psomh.sampling.moves.componentwise import AdaptiveComponentwise, Componentwise
from psomh.sampling.moves.move_sampler import MoveContext, MoveSetup, variable_coordinates
from psomh.sampling.sampler import Job

_LEAST_EARLIER_ESS = 100
"""Earlier draws that are worth fewer independent ones give a mean an error above 0.1 sd."""
_LEAST_VISITS = 1000
"""A shorter update would seem to rest on few earlier draws, however good they were."""


def _in_time_order(job: Job, states: str | Sequence[str] | None) -> list[Ints]:
    """The static coordinates, then each period's. By default the states are the longest arrays."""
    found = variable_coordinates(job.posterior)
    shapes = {name: v.shape for name, v in job.definition.variables.items() if name in found}
    series = {
        name: found[name].reshape(shape[0], -1)
        for name, shape in shapes.items()
        if shape and len(found[name]) % shape[0] == 0
    }
    if not series:
        raise NotApplicableError("this needs states: a parameter whose first axis is time")
    if states is None:
        longest = max(map(len, series.values()))
        states = [name for name, rows in series.items() if len(rows) == longest]
    names = dict.fromkeys([states] if isinstance(states, str) else states)
    chosen = [series[validate.choice("states", name, series)] for name in names]
    if len({len(rows) for rows in chosen}) != 1:
        raise ValueError(f"states must name parameters with one number of periods, not {states!r}")
    periods = np.hstack(chosen)
    return [np.setdiff1d(np.arange(job.posterior.target.dim), periods), *periods]


@dataclass(frozen=True, kw_only=True)
class SequentialWithinGibbs(Componentwise):
    """Geweke and Tanizaki's sampler, which updates one state at a time."""

    states: str | Sequence[str] | None = None
    """The parameters whose first axis is time."""

    why_not_in_block = "it sets the order of the whole sweep"

    def in_order(
        self, groups: list[Ints], context: MoveContext, rng: np.random.Generator
    ) -> TunedMove:
        return self.along_axes(context, groups)

    def prepare(self, job: Job) -> MoveKernel:
        build = partial(self.in_order, _in_time_order(job, self.states))
        return MoveKernel(MoveSetup(self, job, build=build))


@dataclass(frozen=True, kw_only=True)
class SequentialAdaptive(SequentialWithinGibbs, AdaptiveComponentwise):
    """The same order, with scales that adapt."""


def _shared_coordinates(old: Posterior, new: Posterior) -> Ints:
    """Where each of the old coordinates is among the new."""
    places = {name: j for j, name in enumerate(new.names)}
    if missing := [name for name in old.names if name not in places]:
        raise ValueError(f"previous has the parameter {missing[0]}, which this model lacks")
    return np.array([places[name] for name in old.names], dtype=np.intp)


def _earlier_draws(fit: Fit, old: Posterior, rng: np.random.Generator) -> tuple[Floats, Floats]:
    """A fit's draws as points, and their log densities under its own model."""
    if missing := [name for name in definition_of(fit.model).variables if name not in fit.draws]:
        raise ValueError(f"previous must keep every variable, but lacks {missing[0]!r}")
    values = {name: x.reshape(-1, *x.shape[2:]) for name, x in fit.draws.items()}
    points = np.ascontiguousarray(old.locate(values, rng))
    densities = old.target.log_density(points)
    return points[np.isfinite(densities)], densities[np.isfinite(densities)]


@np.errstate(all="ignore")
def _effective_earlier_draws(draws: Floats, visits: Floats) -> float:
    """The least ESS of the means of earlier draws, in their own order, weighted by `visits`."""
    weights = visits / visits.mean()
    deviations = (draws - weights @ draws / len(draws)).T
    terms = weights * deviations
    variances = (terms * deviations).mean(axis=1)
    sizes = chain_ess(terms[:, None]) * variances / terms.var(axis=1)
    return float(
        np.nanmin(sizes[np.ptp(draws, axis=0) > 0], initial=importance_ess(np.log(visits)))
    )


@dataclass
class _VisitCounts(TuningRule):
    """Hands the setup the iterations that one chain has spent on each earlier draw."""

    visits: Floats

    def summary(self) -> Values:
        return {"visits": self.visits}


class _UpdateSetup(MoveSetup):
    """Judges the earlier draws too. Chains that pick among them look well mixed even so."""

    def __init__(
        self, sampler: "UpdatingWithinGibbs", job: Job, groups: list[Ints], shared: Ints,
        previous: Fit, old: Posterior,
    ) -> None:  # fmt: skip
        self.draws, densities = _earlier_draws(
            previous, old, job.seeds.child("previous").generator()
        )
        self.inherited = [problem.message for problem in record_of(previous).problems]
        build = partial(sampler.after_earlier_draw, groups, shared, self.draws, densities)
        super().__init__(sampler, job, build=build)

    def review(self, report: SamplerReport, chains: list[TunedChain], stats: Values) -> None:
        visits = report.stats.pop("visits").sum(axis=0)
        if self.inherited:
            message = f"They rest on a previous fit that failed its check: {self.inherited[0]}"
            report.problems.append(Problem("previous", message))
        elif visits.sum() >= _LEAST_VISITS:
            ess = _effective_earlier_draws(self.draws, visits)
            if ess < _LEAST_EARLIER_ESS:
                message = (
                    f"Given the new data, the {len(visits):,} draws of the previous fit have an "
                    f"effective sample size of {ess:.0f}, and need {_LEAST_EARLIER_ESS}."
                )
                report.problems.append(Problem("previous", message))


@dataclass(frozen=True, kw_only=True)
class UpdatingWithinGibbs(SequentialWithinGibbs):
    """Sweeps over the periods that `previous` lacks. All else is proposed from its draws.

    Such a proposal is accepted by the ratio of the new posterior to the old, so the new data
    inform the static parameters and the old states too.
    """

    previous: Fit | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.previous, Fit | None):
            raise TypeError(f"previous must be a psomh.Fit, not {type(self.previous).__name__}")

    def after_earlier_draw(
        self, groups: list[Ints], shared: Ints, draws: Floats, densities: Floats,
        context: MoveContext, rng: np.random.Generator,
    ) -> TunedMove:  # fmt: skip
        sweep = self.along_axes(context, groups)
        held, visits = np.array([-1], dtype=np.intp), np.zeros(len(draws))
        proposal = ProposeFromDraws(context.dim, shared, draws, densities, held, visits)
        return TunedMove(MoveCycle(proposal, sweep.move), [*sweep.rules, _VisitCounts(visits)])

    def prepare(self, job: Job) -> MoveKernel:
        if self.previous is None:
            raise NotApplicableError(
                "this updates a fit of the earlier periods: give that fit as the setting previous"
            )
        record_of(self.previous).require_no_selection("an update", "Fit all the periods afresh.")
        old = definition_of(self.previous.model).posterior()
        if old.natural() is not old or job.posterior.natural() is not job.posterior:
            raise NotApplicableError("this needs a psomh.Model, whose states are its parameters")
        shared, ordered = _shared_coordinates(old, job.posterior), _in_time_order(job, self.states)
        groups = [new for group in ordered if len(new := np.setdiff1d(group, shared))]
        if not groups:
            raise NotApplicableError(
                "the model has no period that previous lacks: leave the states that were not yet "
                "observed out of the earlier model"
            )
        return MoveKernel(_UpdateSetup(self, job, groups, shared, self.previous, old))


@dataclass(frozen=True, kw_only=True)
class UpdatingAdaptive(UpdatingWithinGibbs, AdaptiveComponentwise):
    """The same, with scales that adapt."""
