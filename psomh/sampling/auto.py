"""The default method: the quickest sampler that a short pilot finds sound, then safer ones.

Choices rest on the pilots' statistics and never on a clock, so a seed fixes them too.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

from psomh.approx.proposals import MixtureProposal
from psomh.latent.latent_posterior import latent_structure
from psomh.numerics.importance_weights import WeightDiagnostics
from psomh.runtime.errors import ModeError, NotApplicableError
from psomh.sampling.independence import IndependenceKernel, IndependenceSampler
from psomh.sampling.latent.choice import latent_choices
from psomh.sampling.sampler import Choice, Job, Sampler
from psomh.sampling.samplers import SAMPLERS

_GOOD, _USABLE = 0.8, 0.45
"""Effective sample sizes of the weights, per proposal; a chain's own is about half of it. A good
proposal is used at once, and a usable one only if nothing else does better."""
_UNTHINNED, _WEIGHTS_PER_DRAW = 0.75, 2.0
"""With a lower effective sample size than the first, a run on a user's model is often too short. It
is thinned so that each draw rests on the second's worth of weights, and is nearly independent."""
_MOST_LAPLACE = 200
"""With more parameters than this, a user's model is too costly to find a Hessian for."""


def _named(name: str, job: Job, reason: str) -> Choice:
    return Choice(name, SAMPLERS.resolve(name)[1].prepare(job), reason)


@dataclass(frozen=True)
class AutoSampler(Sampler):
    """See docs/methods.md for the order of the choices."""

    def choices(self, name: str, job: Job) -> Iterator[Choice]:
        latent = latent_structure(job.posterior)
        return _for_own_model(job) if latent is None else latent_choices(latent, job)


def _for_own_model(job: Job) -> Iterator[Choice]:
    if job.posterior.discrete:
        yield _named("gibbs", job, "The model has discrete parameters.")
        return
    if job.posterior.orderings:
        yield _named("asmc", job, "A mixture's posterior has many modes.")
        return
    if len(job.posterior.start) > _MOST_LAPLACE:
        yield _named("nuts", job, "The model has too many parameters for independent proposals.")
        return
    try:
        modes = 1 + len(job.mode.others)
    except ModeError as error:
        yield _named("nuts", job, f"There is no Laplace approximation: {error}")
        return
    doubts = tuple(job.mode_doubts)
    if doubts and _can_sample_prior(job):
        yield _named("asmc", job, "The search found too many modes, so SMC ran from the prior.")
        return
    kernel = IndependenceSampler().prepare(job)
    weights = kernel.pilot(job, "imh")
    if not weights.sound(_GOOD):
        kernel, weights = _refitted(kernel, weights, job)
    found = f"The swarm found {modes} modes, so the proposal is a mixture. " if modes > 1 else ""
    found += f"The independent proposal's pilot gave {weights}."
    if weights.sound(_USABLE):
        # The pilot sets the run's length. If the run did, those that find a tail would be the ones
        # to be replaced, and the kept ones would understate it.
        efficiency = weights.efficiency
        stride = 1 if efficiency >= _UNTHINNED else math.ceil(_WEIGHTS_PER_DRAW / efficiency)
        yield Choice("imh", kernel, found, doubts, stride, lengthens=True)
    if modes > 1:
        smc = _named("asmc", job, f"{found} So SMC was used, which weighs the modes.")
        yield replace(smc, doubts=doubts)
    else:
        yield _named("nuts", job, f"{found} So NUTS was used.")


def _can_sample_prior(job: Job) -> bool:
    try:
        job.posterior.sample_prior(1, job.seeds.child("probe").generator())
    except NotApplicableError:
        return False
    return True


def _refitted(
    kernel: IndependenceKernel, weights: WeightDiagnostics, job: Job
) -> tuple[IndependenceKernel, WeightDiagnostics]:
    """The better of a kernel and one whose mixture has been fitted to the posterior's shape."""
    assert isinstance(kernel.proposal, MixtureProposal)
    proposal = kernel.proposal.adapted(job.seeds.child("adapt").stream())
    adapted = IndependenceKernel(kernel.posterior, proposal, job, kernel.notes)
    judged = adapted.pilot(job, "adapted")
    better = judged.efficiency > weights.efficiency or weights.heavy_tailed
    return (adapted, judged) if better else (kernel, weights)
