"""Metropolis-within-Gibbs for state-space models: static parameters, then states in time order."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar

import numpy as np

from psomh._core.moves.block_moves import Both, Recycle
from psomh._typing import Floats, Ints
from psomh.models.definition import definition_of
from psomh.posterior import Posterior
from psomh.results.fit import Fit
from psomh.runtime import validate
from psomh.runtime.errors import NotApplicableError
from psomh.sampling.adaptation.proposal_tuning import Update
from psomh.sampling.initial_points import find_start
from psomh.sampling.moves.blocks import variable_coordinates
from psomh.sampling.moves.componentwise import AdaptiveComponentwise, Componentwise
from psomh.sampling.moves.move_context import MoveContext
from psomh.sampling.moves.move_kernel import MoveKernel
from psomh.sampling.sampler import Job


def _periods(job: Job, states: str | Sequence[str] | None) -> list[Ints]:
    """The states' coordinates in each period. By default, the longest arrays are the states."""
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
    return list(np.hstack(chosen))


@dataclass(frozen=True, kw_only=True)
class Sequential(Componentwise):
    """Geweke and Tanizaki's single-site sampler."""

    states: str | Sequence[str] | None = None
    """The parameters whose first axis is time."""

    alone: ClassVar[str | None] = "it sets the order of the whole sweep"

    def scan(self, groups: list[Ints], site: MoveContext, rng: np.random.Generator) -> Update:
        return self.sweep(site, self.step(site), self.lines(site), groups)

    def prepare(self, job: Job) -> MoveKernel:
        periods = _periods(job, self.states)
        static = np.setdiff1d(np.arange(job.posterior.target.dim), periods)
        build = partial(self.scan, [static, *periods])
        return self.kernel(MoveKernel, job, find_start(job, self.init), build)


@dataclass(frozen=True, kw_only=True)
class SequentialAdaptive(Sequential, AdaptiveComponentwise):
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


@dataclass(frozen=True, kw_only=True)
class Updating(Sequential):
    """Sweeps over the periods that `previous` lacks. All else is proposed from its draws.

    Such a proposal is accepted by the ratio of the new posterior to the old, so the new data
    inform the static parameters and the old states too.
    """

    previous: Fit | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.previous, Fit | None):
            raise TypeError(f"previous must be a psomh.Fit, not {type(self.previous).__name__}")

    def recycle(
        self,
        groups: list[Ints],
        shared: Ints,
        earlier: tuple[Floats, Floats],
        site: MoveContext,
        rng: np.random.Generator,
    ) -> Update:
        update = self.scan(groups, site, rng)
        recycle = Recycle(site.dim, shared, *earlier, np.array([np.inf]))
        return replace(update, move=Both(recycle, update.move))

    def prepare(self, job: Job) -> MoveKernel:
        if self.previous is None:
            raise NotApplicableError(
                "this updates a fit of the earlier periods: give that fit as the setting previous"
            )
        old = definition_of(self.previous.model).posterior()
        if old.natural() is not old or job.posterior.natural() is not job.posterior:
            raise NotApplicableError("this needs a psomh.Model, whose states are its parameters")
        shared, periods = _shared_coordinates(old, job.posterior), _periods(job, self.states)
        static = np.setdiff1d(np.arange(job.posterior.target.dim), periods)
        groups = [new for group in (static, *periods) if len(new := np.setdiff1d(group, shared))]
        if not groups:
            raise NotApplicableError(
                "the model has no period that previous lacks: leave the states that were not yet "
                "observed out of the earlier model"
            )
        earlier = _earlier_draws(self.previous, old, job.seeds.child("previous").generator())
        build = partial(self.recycle, groups, shared, earlier)
        return self.kernel(MoveKernel, job, find_start(job, self.init), build)


@dataclass(frozen=True, kw_only=True)
class UpdatingAdaptive(Updating, AdaptiveComponentwise):
    """The same, with scales that adapt."""
