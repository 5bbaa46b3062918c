"""The live chains behind a fit, which let it be extended."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from psomh._typing import Floats, Values
from psomh.models.definition import definition_of, wrapped
from psomh.posterior import Posterior
from psomh.results.checks.evidence import improper_coordinate
from psomh.results.fit import Fit
from psomh.results.memory import estimate_memory
from psomh.results.sampler_report import Problem
from psomh.runtime.driver import Drawn, Resources, Run
from psomh.runtime.errors import NotApplicableError
from psomh.runtime.limits import usable_memory
from psomh.runtime.threads import serial_blas
from psomh.sampling.sampler import Choice, Job

_LEAST_EFFICIENCY = 0.005
"""`target_ess` gives up on a sampler that yields fewer effective draws per draw than this."""


def check_memory(job: Job, draws: int, settings: dict[str, Any]) -> None:
    """Refuse a run whose results could not be held."""
    needed = estimate_memory(
        job.model, draws=draws, chains=job.chains, thin=settings["thin"], keep=settings["keep"]
    )
    if needed > (limit := usable_memory() * 3 // 4):
        raise ValueError(
            f"the draws would take {min(needed, 10**300) / 1e9:.3g} GB, and the limit is "
            f"{limit / 1e9:.3g} GB, three quarters of the memory. Ask for fewer draws or chains, "
            "or use keep= to store only some variables."
        )


@dataclass(frozen=True)
class _Recorder:
    posterior: Posterior
    keep: list[str]

    def __call__(self, points: Floats, rng: np.random.Generator) -> Values:
        values = self.posterior.record(points, rng)
        return {name: values[name] for name in self.keep}


class LiveChains:
    """One kernel's run, which makes a `Fit` each time that it draws."""

    def __init__(
        self, job: Job, choice: Choice, settings: dict[str, Any], resources: Resources
    ) -> None:
        self.job, self.choice, self.settings, self.resources = job, choice, settings, resources
        record = _Recorder(choice.kernel.posterior, settings["keep"])
        seeds = job.seeds.child("run", choice.name)
        self.run = Run(choice.name, choice.kernel, record, job.chains, seeds)

    def extend(self, fit: Fit | None, draws: int) -> Fit:
        """A new fit with the draws of `fit`, if any, and `draws` more in each chain."""
        kernel, thin = self.choice.kernel, self.settings["thin"]
        if fit is not None:
            if not kernel.extendable:
                raise NotApplicableError(
                    f"a fit by {self.choice.name!r} cannot be extended: ask for more draws"
                )
            check_memory(self.job, 2 * (_length(fit.draws) + draws), self.settings)  # while joining
        resources = self.resources
        if kernel.posterior.target.needs_gil:
            resources = replace(resources, threads=1)
        if kernel.posterior.remote:
            resources = replace(resources, executor=None)
        with serial_blas():
            return self._fit(fit, self.run.draw(draws, thin, resources))

    def _fit(self, earlier: Fit | None, drawn: Drawn) -> Fit:
        values, stats = drawn.values, drawn.stats
        if earlier is not None and len(drawn.states) < self.job.chains:
            values, stats = earlier.draws, earlier.sample_stats
        elif earlier is not None:
            values, stats = _joined(earlier.draws, values), _joined(earlier.sample_stats, stats)
        report = self.choice.kernel.report(drawn.states, stats)
        report.stats.update(self.choice.kernel.posterior.incidents())
        if not self.choice.kernel.spans_modes:
            report.problems += [Problem("modes", m) for m in self.job.posterior.distant_modes()]
        if report.log_evidence is not None and improper_coordinate(self.job.posterior):
            report.log_evidence = report.log_evidence_se = None  # the fit will refuse, if asked
        if earlier is not None and "reason" in earlier.stats:
            report.stats["reason"] = earlier.stats["reason"]
        if drawn.interrupted:
            report.problems.insert(0, _interruption(values))
        return Fit(
            self.job.model,
            values,
            method=self.choice.name,
            report=report,
            sample_stats=stats,
            settings=self.settings,
            sampling=None if drawn.interrupted else self,  # a state may be half updated
            threads=self.job.threads,
        )

    def update(self, fit: Fit, new_data: Any) -> Fit:
        """A fit of the model with `new_data` added, carried on from these chains."""
        model = wrapped(type(fit.model), definition_of(fit.model).with_rows(new_data))
        job = replace(self.job, model=model, seeds=self.job.seeds.child("update"))
        with serial_blas():
            choice = replace(self.choice, kernel=self.choice.kernel.updated(job, self.run.states))
        return LiveChains(job, choice, self.settings, self.resources).extend(None, job.draws)

    def reach(self, fit: Fit, target_ess: float) -> Fit:
        """Extend `fit` until its least bulk ESS is `target_ess`, or until that looks hopeless."""
        limit = math.ceil(target_ess / _LEAST_EFFICIENCY / self.job.chains)
        try:
            while fit._sampling is not None and not (ess := fit._least_ess()) >= target_ess:
                have = _length(fit.draws)
                if have >= limit or not self.choice.kernel.extendable:
                    message = (
                        f"{have} draws per chain gave an ESS of {ess:.0f}, not {target_ess:g}."
                    )
                    fit._problems.append(Problem("ess", message))
                    break
                growth = min(1.1 * target_ess / ess, 10.0) if ess > 0 else 10.0
                fit = self.extend(fit, min(math.ceil(have * growth), limit) - have)
        except KeyboardInterrupt:  # between runs of the driver, or before one drew anything
            fit._problems.insert(0, _interruption(fit.draws))
            fit._sampling = None
        return fit


def _interruption(values: Values) -> Problem:
    return Problem(
        "interrupted", f"The run was interrupted after {_length(values)} draws per chain."
    )


def _length(values: Values) -> int:
    return next(iter(values.values())).shape[1]


def _joined(first: Values, second: Values) -> Values:
    return {name: np.concatenate([first[name], second[name]], axis=1) for name in second}
