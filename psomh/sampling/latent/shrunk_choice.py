"""The default method for a model in which some coefficients have scale mixtures as priors."""

from collections.abc import Iterator

from psomh.latent.shrunk_posterior import ShrunkPosterior, SweptPosterior
from psomh.sampling.latent.choice import latent_choices
from psomh.sampling.latent.collapsed.collapsed_sampler import CollapsedKernel
from psomh.sampling.latent.structure import Structure
from psomh.sampling.sampler import Choice, Job
from psomh.sampling.samplers import SAMPLERS


def shrunk_choices(posterior: ShrunkPosterior | SweptPosterior, job: Job) -> Iterator[Choice]:
    """The usual table if the data decide those coefficients, and otherwise sweeps."""
    if isinstance(posterior, SweptPosterior):
        yield _sweeps(posterior, job, "Each shrunk coefficient was moved with its own scale.")
        return
    structure = Structure(posterior)
    sweeps = structure.in_memory and posterior.layout.sweepable
    if posterior.stand_in.is_close(posterior.target.log_density):
        if sweeps and structure.has_groups and structure.gaussian and not structure.few_scales:
            yield _sweeps(posterior, job, "The scales are too many for independent proposals.")
        yield from latent_choices(posterior, job)
        return
    if sweeps:
        yield _sweeps(posterior, job, "The priors of some coefficients matter, and are not normal.")
    kernel = SAMPLERS.resolve("nuts")[1].prepare(job)
    yield Choice("nuts", kernel, "No quicker method suits these priors.", lengthens=True)


def _sweeps(posterior: ShrunkPosterior | SweptPosterior, job: Job, remark: str) -> Choice:
    kernel = CollapsedKernel(posterior, job)
    reason = f"{remark} Collapsed sweeps had an autocorrelation time of {kernel.time:.1f}."
    return Choice("collapsed", kernel, reason, lengthens=True)
