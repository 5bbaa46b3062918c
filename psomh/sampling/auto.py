"""The default method: the quickest sampler that a short pilot finds sound, then safer ones.

Choices rest on the pilots' statistics and never on a clock, so a seed fixes them too.
"""

from collections.abc import Iterator
from dataclasses import dataclass

from psomh.latent.latent_posterior import latent_structure
from psomh.latent.shrunk_posterior import ShrunkPosterior, SweptPosterior
from psomh.sampling.auto_own_model import own_model_choices
from psomh.sampling.latent.choice import latent_choices
from psomh.sampling.latent.shrunk_choice import shrunk_choices
from psomh.sampling.sampler import Choice, Job, Sampler


@dataclass(frozen=True)
class AutoSampler(Sampler):
    """See docs/methods.md for the order of the choices."""

    def choices(self, name: str, job: Job) -> Iterator[Choice]:
        if isinstance(natural := job.posterior.natural(), ShrunkPosterior | SweptPosterior):
            return shrunk_choices(natural, job)
        latent = latent_structure(job.posterior)
        return own_model_choices(job) if latent is None else latent_choices(latent, job)
