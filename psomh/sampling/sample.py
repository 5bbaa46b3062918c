"""The verb `sample`: from a model and a method to a checked fit."""

import logging
import os
import re
import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import partial

import numpy as np

from psomh._typing import Seed
from psomh._version import __version__
from psomh.models.definition import BaseModel, ModelDefinition, definition_of
from psomh.models.pooled_model import one_model
from psomh.results.diagnostics.verdict import warn_of_cautions
from psomh.results.fit import Fit, fit_with_warning
from psomh.results.fit_record import FitRecord, RunSettings
from psomh.results.sampler_report import Problem
from psomh.runtime import validate
from psomh.runtime.driver import Resources
from psomh.runtime.errors import warn
from psomh.runtime.method_table import Method
from psomh.runtime.seeds import Seeds
from psomh.runtime.threads import serial_blas, thread_count
from psomh.sampling.live_chains import LiveChains, check_memory
from psomh.sampling.sampler import Job, Sampler
from psomh.sampling.samplers import SAMPLERS

_MOST_CHAINS = 10_000
"""More than this is taken for a slip, such as draws and chains in each other's place."""
_FAIR_TRIAL = 1000
"""With fewer draws per chain, a run that is too short is not the method's fault."""

log = logging.getLogger("psomh")


def samplers() -> list[str]:
    """The sampling methods.

    Returns:
        The names that `sample` takes as `method`.

    Example:
        >>> "nuts" in psomh.samplers()
        True
    """
    return SAMPLERS.names()


def sample(
    model: BaseModel | Sequence[BaseModel],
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
    executor: object = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
) -> Fit:
    """Draw from the posterior, check the draws, and warn if they cannot be trusted.

    Ctrl-C returns the draws made so far, if there are any.

    Args:
        model: A `GLMM`, a `Model` or a `NormalMixture`. Or a list with the same model of each table
            from `impute`: each then gets `chains` of its own, and their fits are pooled.
        method: A name from `samplers()`, or a `Method` with settings.
        draws: Draws kept from each chain.
        chains: Independent chains.
        warmup: Iterations discarded from each chain; by default, what the method needs.
        thin: Keep one iteration in this many.
        keep: The variables to store; by default, all. Only these are checked.
        target_ess: Go on past `draws` until every bulk effective sample size reaches this.
        seed: One seed gives the same draws for any threads or executor.
        threads: By default, every core that this process may use.
        executor: A `concurrent.futures` executor or a Dask client, to do the work instead.
        checkpoint: A file in which the run is kept as it goes. The same call resumes from it.
        progress: Show a bar. By default, only on a long run in a terminal or notebook.

    Returns:
        The fit. Its `ok` says whether the draws passed their checks.

    Example:
        >>> model = psomh.GLMM([2, 3, 4], np.ones(3), family="poisson")
        >>> psomh.sample(model, draws=500, seed=1).draws["coef"].shape
        (4, 500, 1)
    """
    begun = time.perf_counter()
    name, sampler = SAMPLERS.resolve(method)
    model = one_model(model)
    definition = definition_of(model)
    job = Job(
        model=model,
        draws=validate.integer("draws", draws),
        chains=validate.integer("chains", chains, maximum=_MOST_CHAINS),
        warmup=None if warmup is None else validate.integer("warmup", warmup, minimum=0),
        seeds=Seeds.from_user(seed),
        threads=thread_count(threads),
        thin=validate.integer("thin", thin),
    )
    settings: RunSettings = {
        "version": __version__,
        "method": method,
        "warmup": job.warmup,
        "thin": job.thin,
        "keep": _kept(definition, keep),
        "target_ess": None if target_ess is None else validate.number("target_ess", target_ess, 0),
    }
    check_memory(job, job.draws * max(len(definition.tables), 1), settings)
    run = partial(_sampled, name, sampler, Resources(job.threads, progress, executor), seed is None)
    if definition.tables:
        from psomh.sampling.each_table import sample_tables

        record = sample_tables(run, job, settings, checkpoint)
    else:
        record = run(job, settings, checkpoint, warn_of_cautions)
    record.report.stats["seconds"] = time.perf_counter() - begun
    if "warning" in record.report.stats:
        warn(record.report.stats["warning"])
    return fit_with_warning(record)


def _sampled(
    name: str, sampler: Sampler, resources: Resources, unseeded: bool, job: Job,
    settings: RunSettings, checkpoint: str | os.PathLike[str] | None,
    on_cautions: Callable[[list[str]], object],
) -> FitRecord:  # fmt: skip
    """The fit of one model. `on_cautions` hears of the model's before the run starts."""
    with serial_blas(), ExitStack() as stack:
        if checkpoint is not None:
            from psomh.runtime.checkpoint import Checkpoint

            file = stack.enter_context(Checkpoint(checkpoint))
            if unseeded and file.header is not None:
                job.seeds = Seeds(file.header["seed"])
            file.begin(_checkpoint_identity(job, settings))
            resources = replace(resources, checkpoint=file)
        settings["seed"] = job.seeds.entropy
        job.posterior.check_any_method(name)
        on_cautions(job.definition.cautions())
        return _first_sound_fit(name, sampler, job, settings, resources)


def _first_sound_fit(
    name: str, sampler: Sampler, job: Job, settings: RunSettings, resources: Resources
) -> FitRecord:
    """Try the sampler's choices in turn, until one passes its checks.

    Failing that, the answer is the first fit that was merely too short, or else the last.
    """
    failures: list[str] = []
    short = None
    for choice in sampler.choices(name, job):
        log.info("sampling with %s. %s", choice.name, choice.reason)
        chains = LiveChains(job, choice, settings, resources)
        record = chains.first_record()
        # The executor and the checkpoint belong to this call, so `Fit.extend` must not use them.
        chains.resources = Resources(job.threads, resources.progress)
        if choice.reason:
            record.report.stats["reason"] = " ".join([*failures, choice.reason, *chains.history])
        if record.ok or "interrupted" in record.problem_kinds:
            return record
        if record.problem_kinds == {"short"}:
            short = short or record
            if job.draws < _FAIR_TRIAL:
                break
        failures.append(f"{choice.name!r} failed its final check: {record.problems[0].message}")
    if short is not None:
        return short
    causes = [Problem("model", cause) for cause in job.definition.data_warnings()]
    return replace(record, problems=[*record.problems, *causes])


def _kept(model: ModelDefinition, keep: Sequence[str] | None) -> list[str]:
    if keep is None:
        return list(model.variables)
    names = [keep] if isinstance(keep, str) else list(keep)
    if not names:
        raise ValueError("keep must name at least one variable")
    chosen = {validate.choice("keep", name, model.variables) for name in names}
    return [name for name in model.variables if name in chosen]


def _checkpoint_identity(job: Job, settings: RunSettings) -> dict[str, object]:
    """What must be the same for a checkpoint to be resumed. The density stands for the model."""
    posterior = job.posterior
    # The start, a point close to it and one further off.
    moves = np.random.default_rng(0).normal(0, 0.01, (3, len(posterior.start))) * [[0], [1], [9]]
    moves[:, list(posterior.discrete)] = 0
    densities = [posterior.target.offset, *posterior.target.log_density(posterior.start + moves)]
    method: object = settings["method"]
    if isinstance(method, Method):
        given = dict(method.settings)
        if (mode := given.get("mode")) is not None:  # its repr does not say where it is
            given["mode"] = [f"{x:.8g}" for each in (mode, *mode.others) for x in each.point]
        # A function's repr changes from one process to the next.
        method = [method.name, re.sub(r" at 0x\w+", "", repr(given))]
    return settings | {
        "method": method,
        "model": [len(posterior.start), *(f"{density:.11g}" for density in densities)],
        "number of draws": job.draws,
        "number of chains": job.chains,
        "seed": job.seeds.entropy,
    }
