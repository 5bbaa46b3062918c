"""The live chains behind a fit, which let it be extended, and the memory that their draws take."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from psomh._typing import Floats, Values
from psomh.models.definition import BaseModel, definition_of, wrapped
from psomh.models.propriety import improper_coordinate
from psomh.posterior import Posterior
from psomh.results.diagnostics.verdict import checked, needed_ess
from psomh.results.fit_record import FitRecord, RunSettings, stats_at
from psomh.results.quantities import joined
from psomh.results.sampler_report import Problem
from psomh.runtime import validate
from psomh.runtime.driver import Drawn, Resources, Run
from psomh.runtime.errors import NotApplicableError
from psomh.runtime.limits import usable_memory
from psomh.runtime.threads import serial_blas
from psomh.sampling.sampler import Choice, Job

_SURELY_FITS = 1 << 24
"""Bytes: less than NumPy itself takes. Finding the limit would cost a small fit a millisecond."""
_LEAST_EFFICIENCY = 0.005
"""`target_ess` gives up on a sampler that yields fewer effective draws per draw than this."""
_ESS_MARGIN, _MOST_GROWTH = 1.1, 10.0
"""An ESS is only an estimate: each extension aims a little beyond the target, but not far."""
_STATISTICS = 8
"""About the most numbers that a method records of one iteration."""
_CURABLE = {"short", "ess", "rhat", "stuck"}
"""The kinds of problem that a sound chain can have only because it has not run for long enough."""
_LENGTHENING, _MOST_LENGTHENING = 4, 16
"""Factors on a run's iterations: at one time, and in all. A pass that is only just reached favours
runs that were lucky, so the first is large. Beyond the second, another method is likely quicker."""
_MOST_NOISE = 0.1
"""An error in the log density that changes it by a tenth. Only a method that is named may suit it,
as a random walk suits an unbiased estimate of a likelihood."""
_LEAST_DRAWS_PER_ESS = 1.5
"""Even independent draws may fail the check, unless they number this multiple of the ESS needed."""


def estimate_memory(
    model: BaseModel, *, draws: int = 1000, chains: int = 4, thin: int = 1,
    keep: Sequence[str] | None = None,
) -> int:  # fmt: skip
    """The memory that the result of `sample` will take.

    Args:
        model, draws, chains, thin, keep: As for `sample`.

    Returns:
        The number of bytes, without the model's own data and the method's working space.

    Example:
        >>> psomh.estimate_memory(psomh.GLMM([1.2, 0.4, 2.0], np.ones(3)), draws=100_000)
        32000000
    """
    variables = definition_of(model).variables
    names = variables if keep is None else [keep] if isinstance(keep, str) else dict.fromkeys(keep)
    numbers = sum(math.prod(variables[validate.choice("keep", n, variables)].shape) for n in names)
    numbers += _STATISTICS * validate.integer("thin", thin)
    return 8 * numbers * validate.integer("chains", chains) * validate.integer("draws", draws)


def check_memory(job: Job, draws: int, settings: RunSettings) -> None:
    """Refuse a run whose results could not be held."""
    needed = estimate_memory(
        job.model, draws=draws, chains=job.chains, thin=settings["thin"], keep=settings["keep"]
    )
    if needed > _SURELY_FITS and needed > (limit := usable_memory() * 3 // 4):
        raise ValueError(
            f"the draws would take {min(needed, 10**300) / 1e9:.3g} GB, and the limit is "
            f"{limit / 1e9:.3g} GB, three quarters of the memory. Ask for fewer draws or chains, "
            "or use keep= to store only some variables."
        )


@dataclass(frozen=True)
class _KeptVariables:
    """Turns points into the variables to store. Unlike a closure, it can be sent to a process."""

    posterior: Posterior
    keep: list[str]

    def __call__(self, points: Floats, rng: np.random.Generator) -> Values:
        values = self.posterior.record(points, rng)
        return {name: values[name] for name in self.keep}


class LiveChains:
    """One kernel's run, which makes a checked `FitRecord` each time that it draws."""

    def __init__(
        self, job: Job, choice: Choice, settings: RunSettings, resources: Resources
    ) -> None:
        self.job, self.choice, self.settings, self.resources = job, choice, settings, resources
        record = _KeptVariables(choice.kernel.posterior, settings["keep"])
        seeds = job.seeds.child("run", choice.name)
        self.run = Run(choice.name, choice.kernel, record, job.chains, seeds)
        self.stride = choice.stride
        self.history: list[str] = []
        """A sentence on each time that the run was lengthened."""
        self._all_stats: Values = {}
        """Of every iteration so far. With a stride, a record holds only some of them."""

    def first_record(self) -> FitRecord:
        """The job's draws, with any more that `target_ess` needs, lengthened if that may help."""
        record, target = self.extend(None, self.job.draws), self.settings["target_ess"]
        while True:
            if target is not None:
                record = self._extend_to_ess(record, target)
            if not self._worth_lengthening(record):
                return record
            record = self._lengthened(record)

    def extend(self, earlier: FitRecord | None, draws: int) -> FitRecord:
        """The draws of `earlier`, if any, and `draws` more in each chain."""
        kernel, resources = self.choice.kernel, self.resources
        if earlier is not None:
            if not kernel.extendable:
                raise NotApplicableError(
                    f"a fit by {self.choice.name!r} cannot be extended: ask for more draws"
                )
            # Twice, because the old and the new draws are copied when they are joined.
            check_memory(self.job, 2 * (earlier.length + draws), self.settings)
        if kernel.posterior.target.needs_gil:
            resources = replace(resources, threads=1)
        if kernel.posterior.remote:
            resources = replace(resources, executor=None)
        with serial_blas():
            thin = self.settings["thin"] * self.stride
            drawn = self.run.draw(draws, thin, resources, self.choice.reason)
            return self._record(earlier, drawn)

    def _worth_lengthening(self, record: FitRecord) -> bool:
        room = _MOST_LENGTHENING * self.choice.stride // self.stride
        if not (self.choice.lengthens and self.choice.kernel.extendable) or room < _LENGTHENING:
            return False
        needed = needed_ess(record.chains)
        if record.ok or not record.problem_kinds <= _CURABLE:
            return False
        if record.chains * record.length < _LEAST_DRAWS_PER_ESS * needed:
            return False
        # Chains that stay apart have an ESS of about their number, however long they run.
        ess = record.least_ess()
        return ess * room >= needed and ess >= (self.settings["target_ess"] or 0)

    def _lengthened(self, record: FitRecord) -> FitRecord:
        """As many draws as `record` has, spread over its iterations and over several times more.

        A run that finds a thin tail is the likeliest to fail, so to drop it would hide that tail.
        """
        self.stride *= _LENGTHENING
        self._all_stats = self._all_stats or record.sample_stats
        earlier = replace(
            record,
            draws={name: values[:, ::_LENGTHENING] for name, values in record.draws.items()},
            sample_stats=self._strided(record.sample_stats, _LENGTHENING),
        )
        try:
            longer = self.extend(earlier, record.length - earlier.length)
        except KeyboardInterrupt:  # before the driver drew anything
            return _interrupted(record)
        if longer.live is None:
            return _interrupted(record)
        self.history.append(
            f"{record.problems[0].message} So the chains went on to {_LENGTHENING} times their "
            "length, and were thinned."
        )
        return longer

    def _strided(self, stats: Values, stride: int) -> Values:
        """Of each `stride` draws, the statistics of the `thin` iterations of the first."""
        if stride == 1:
            return stats
        thin = self.settings["thin"]
        iterations = np.arange(next(iter(stats.values())).shape[1])
        return stats_at(stats, iterations[iterations % (thin * stride) < thin])

    def _record(self, earlier: FitRecord | None, drawn: Drawn) -> FitRecord:
        job, kernel, values = self.job, self.choice.kernel, drawn.values
        stats = self._strided(drawn.stats, self.stride)
        if earlier is not None and len(drawn.states) < job.chains:  # Ctrl-C left a chain behind
            values, stats = earlier.draws, earlier.sample_stats
        else:
            if self.stride > 1:
                before = [self._all_stats] if self._all_stats else []
                self._all_stats = joined([*before, drawn.stats], axis=1)
            if earlier is not None:
                values = joined([earlier.draws, values], axis=1)
                stats = joined([earlier.sample_stats, stats], axis=1)
        report = kernel.report(drawn.states, self._all_stats or stats)
        if self.stride > 1:
            report.stats["iterations_per_draw"] = self.stride * self.settings["thin"]
        report.stats.update(kernel.posterior.incidents())
        if not kernel.spans_modes:
            report.problems += [Problem("modes", m) for m in job.posterior.distant_modes()]
        report.problems += [Problem("search", doubt) for doubt in self.choice.doubts]
        report.problems += [Problem("tail", flaw) for flaw in self.choice.flaws]
        report.problems += (
            _noise_problems(job.posterior, values) if self.settings["method"] == "auto" else []
        )
        if report.log_evidence is not None and improper_coordinate(job.posterior):
            report.log_evidence = report.log_evidence_se = None  # the fit will refuse, if asked
        if earlier is not None and "reason" in earlier.report.stats:
            report.stats["reason"] = earlier.report.stats["reason"]
        live = None if drawn.interrupted else self  # Ctrl-C may leave a state half updated
        record = FitRecord(
            job.model, values, stats, self.choice.name, self.settings, report, job.threads, live,
            cautions=job.definition.cautions(),
        )  # fmt: skip
        rng = job.seeds.child("modes").generator()
        missed = job.posterior.natural().unvisited_modes(record.pooled_draws(), rng)
        report.problems += [Problem("unvisited", message) for message in missed]
        if drawn.interrupted:
            report.problems.insert(0, _interruption(record))
        return checked(record)

    def update(self, earlier: FitRecord, new_data: object) -> FitRecord:
        """A fit of the model with `new_data` added, carried on from these chains."""
        model = wrapped(type(earlier.model), earlier.definition.with_rows(new_data))
        job = replace(self.job, model=model, seeds=self.job.seeds.child("update"))
        with serial_blas():
            choice = replace(self.choice, kernel=self.choice.kernel.updated(job, self.run.states))
        return LiveChains(job, choice, self.settings, self.resources).extend(None, job.draws)

    def _extend_to_ess(self, record: FitRecord, target: float) -> FitRecord:
        """Extend `record` until its least bulk ESS is `target`, or until that looks hopeless."""
        limit = math.ceil(target / _LEAST_EFFICIENCY / self.job.chains)
        try:
            while record.live is not None and not (ess := record.least_ess()) >= target:
                have = record.length
                if have >= limit or not self.choice.kernel.extendable:
                    message = f"{have} draws per chain gave an ESS of {ess:.0f}, not {target:g}."
                    return replace(record, problems=[*record.problems, Problem("ess", message)])
                growth = min(_ESS_MARGIN * target / ess, _MOST_GROWTH) if ess > 0 else _MOST_GROWTH
                record = self.extend(record, min(math.ceil(have * growth), limit) - have)
        except KeyboardInterrupt:  # between runs of the driver, or before one drew anything
            return _interrupted(record)
        return record


def _noise_problems(posterior: Posterior, values: Values) -> list[Problem]:
    """At the last draw, since single precision's error grows with the density's size."""
    if (
        not posterior.noise(1.0)
        or not values.keys() >= posterior.record(posterior.start[None]).keys()
    ):
        height = 0.0
    else:
        last = {name: x[0, -1:] for name, x in values.items()}
        height = posterior.target.log_density(posterior.locate(last, np.random.default_rng(0)))[0]
    if (noise := posterior.noise(height)) < _MOST_NOISE:
        return []
    return [Problem("model", f"The log density has errors of about {noise:.2g}, which bias it.")]


def _interruption(record: FitRecord) -> Problem:
    return Problem("interrupted", f"The run was interrupted after {record.length} draws per chain.")


def _interrupted(record: FitRecord) -> FitRecord:
    return replace(record, problems=[_interruption(record), *record.problems], live=None)
