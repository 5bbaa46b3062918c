"""The contract between `sample` and a sampling method."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from psomh._typing import Values
from psomh.approx.inference_task import InferenceTask
from psomh.posterior import Posterior
from psomh.results.sampler_report import SamplerReport
from psomh.runtime.driver import State, Stepper
from psomh.runtime.errors import NotApplicableError


@dataclass(kw_only=True)
class Job(InferenceTask):
    """One call of `sample`."""

    chains: int
    warmup: int | None
    """Warm-up iterations per chain; None leaves the number to the method."""

    def warmup_or(self, default: int) -> int:
        return default if self.warmup is None else self.warmup


def block_size(cost: float, dim: int) -> int:
    """Iterations of `cost` nanoseconds that take a few milliseconds and fit in a cache."""
    return int(max(4, min(8e6 / cost, 2**17 / dim, 2048)))


class Kernel(Stepper[State]):
    """A method made ready for one model."""

    posterior: Posterior
    """The coordinates of the points that `advance` returns."""
    spans_modes = False
    """Whether it visits the posterior's `distant_modes`."""
    extendable = True
    """Whether more draws can follow the first batch."""

    def updated(self, job: Job, states: list[State]) -> "Kernel[State]":
        """A kernel that carries `states` on to `job.model`, which has more observations."""
        raise NotApplicableError(
            "only particles can be carried on to new data: fit with method='asmc' to use update"
        )

    def report(self, states: list[State], stats: Values) -> SamplerReport:
        """Judge the run. `stats` holds each block's statistics, shaped (chain, iteration)."""
        return SamplerReport(acceptance_rate=float(np.mean(stats["accepted"])))


@dataclass(frozen=True)
class Choice:
    """A kernel to try, with the name and the reason that the fit will give."""

    name: str
    kernel: Kernel[Any]
    reason: str = ""


class Sampler:
    """A method's settings, as a frozen dataclass."""

    def prepare(self, job: Job) -> Kernel[Any]:
        """Do the set-up, or raise `NotApplicableError` with the reason."""
        raise NotImplementedError

    def choices(self, name: str, job: Job) -> Iterator[Choice]:
        """The kernels to try in turn, until one gives a fit that passes its checks."""
        yield Choice(name, self.prepare(job))
