"""The verb `sample`: from a model and a method to a checked fit."""

import logging
import math
import time
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from psomh._typing import Floats, Seed, Values
from psomh._version import __version__
from psomh.mcmc.base import Choice, Job, Sampler
from psomh.models.base import BaseModel, check_model
from psomh.results.fit import Fit
from psomh.results.report import Problem
from psomh.runtime import validate
from psomh.runtime.driver import Run
from psomh.runtime.errors import NotApplicableError, warn
from psomh.runtime.methods import Method, Registry
from psomh.runtime.seeds import Seeds
from psomh.runtime.threads import serial_blas, thread_count

SAMPLERS: Registry[Sampler] = Registry("psomh.mcmc", "psomh.smc")
_LEAST_EFFICIENCY = 0.005
"""`target_ess` gives up on a sampler that yields fewer effective draws per draw than this."""

log = logging.getLogger("psomh")


def samplers() -> list[str]:
    """The names that `sample` takes as `method`."""
    return SAMPLERS.names()


def sample(
    model: BaseModel,
    *,
    method: str | Method = "auto",
    draws: int = 1000,
    chains: int = 4,
    warmup: int | None = None,
    thin: int = 1,
    keep: Sequence[str] | None = None,
    target_ess: float | None = None,
    seed: Seed = None,
    threads: int | None = None,
    progress: bool | None = None,
) -> Fit:
    """Draw from the posterior, check the draws, and warn if they cannot be trusted.

    Args:
        method: A name from `samplers()`, or a `Method` with settings.
        draws: Draws kept from each chain.
        chains: Independent chains.
        warmup: Iterations discarded from each chain; by default, what the method needs.
        thin: Keep one iteration in this many.
        keep: The variables to store; by default, all. Only these are checked.
        target_ess: Go on past `draws` until every bulk effective sample size reaches this.
        seed: One seed gives the same draws for any number of threads.
        threads: By default, every core that this process may use.
        progress: Show a bar. By default, only on a long run in a terminal or notebook.
    """
    begun = time.perf_counter()
    name, sampler = SAMPLERS.resolve(method)
    job = Job(
        model=check_model(model),
        draws=validate.integer("draws", draws),
        chains=validate.integer("chains", chains),
        warmup=None if warmup is None else validate.integer("warmup", warmup, minimum=0),
        seeds=Seeds.from_user(seed),
        threads=thread_count(threads),
    )
    settings = {
        "version": __version__,
        "method": method,
        "warmup": warmup,
        "thin": validate.integer("thin", thin),
        "keep": _kept(model, keep),
        "seed": job.seeds.entropy,
    }
    if target_ess is not None:
        target_ess = validate.number("target_ess", target_ess, low=0)
    failures: list[str] = []
    with serial_blas():
        for choice in sampler.choices(name, job):
            log.info("sampling with %s. %s", choice.name, choice.reason)
            sampling = Sampling(job, choice, settings, progress)
            fit = sampling.extend(None, job.draws)
            if target_ess is not None:
                fit = sampling.reach(fit, target_ess)
            if choice.reason:
                fit.stats["reason"] = " ".join([*failures, choice.reason])
            if all(problem.kind == "short" for problem in fit._problems):
                break
            failures.append(f"{choice.name!r} failed its final check: {fit._problems[0].message}")
    fit.stats["seconds"] = time.perf_counter() - begun
    if "warning" in fit.stats:
        warn(fit.stats["warning"])
    fit._warn()
    return fit


def _kept(model: BaseModel, keep: Sequence[str] | None) -> list[str]:
    if keep is None:
        return list(model._variables)
    names = [keep] if isinstance(keep, str) else list(keep)
    if not names:
        raise ValueError("keep must name at least one variable")
    return [validate.choice("keep", name, model._variables) for name in names]


@dataclass
class Sampling:
    """The live chains behind a fit, which let it be extended."""

    job: Job
    choice: Choice
    settings: dict[str, Any]
    progress: bool | None
    run: Run = field(init=False)

    def __post_init__(self) -> None:
        seeds = self.job.seeds.child("run", self.choice.name)
        self.run = Run(self.choice.kernel, self._record, self.job.chains, seeds)

    def _record(self, points: Floats, rng: np.random.Generator) -> Values:
        values = self.choice.kernel.posterior.record(points, rng)
        return {name: values[name] for name in self.settings["keep"]}

    def extend(self, fit: Fit | None, draws: int) -> Fit:
        """A new fit with the draws of `fit`, if any, and `draws` more in each chain."""
        kernel, name = self.choice.kernel, self.choice.name
        if fit is not None and not kernel.extendable:
            raise NotApplicableError(f"a fit by {name!r} cannot be extended: ask for more draws")
        threads = 1 if kernel.posterior.target.needs_gil else self.job.threads
        with serial_blas():
            values, stats = self.run.draw(
                draws, self.settings["thin"], threads, self.progress, name
            )
        if fit is not None:
            values, stats = _joined(fit.draws, values), _joined(fit.sample_stats, stats)
        report = kernel.report(self.run.states, stats)
        report.stats.update(kernel.posterior.incidents())
        return Fit(
            self.job.model,
            values,
            method=name,
            report=report,
            sample_stats=stats,
            settings=self.settings,
            sampling=self,
            threads=self.job.threads,
        )

    def update(self, fit: Fit, new_data: Any) -> Fit:
        """A fit of the model with `new_data` added, carried on from these chains."""
        job = replace(
            self.job, model=fit.model._with_rows(new_data), seeds=self.job.seeds.child("update")
        )
        with serial_blas():
            choice = replace(self.choice, kernel=self.choice.kernel.updated(job, self.run.states))
        return Sampling(job, choice, self.settings, self.progress).extend(None, job.draws)

    def reach(self, fit: Fit, target_ess: float) -> Fit:
        """Extend `fit` until its least bulk ESS is `target_ess`, or until that looks hopeless."""
        limit = math.ceil(target_ess / _LEAST_EFFICIENCY / self.job.chains)
        while not (ess := fit._least_ess()) >= target_ess:
            have = next(iter(fit.draws.values())).shape[1]
            if have >= limit:
                message = f"{have} draws per chain gave an ESS of {ess:.0f}, not {target_ess:g}."
                fit._problems.append(Problem("ess", message))
                break
            growth = min(1.1 * target_ess / ess, 10.0) if ess > 0 else 10.0
            fit = self.extend(fit, min(math.ceil(have * growth), limit) - have)
        return fit


def _joined(first: Values, second: Values) -> Values:
    return {name: np.concatenate([first[name], second[name]], axis=1) for name in second}
