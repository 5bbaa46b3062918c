"""The contract between `sample` and a sampling method."""

from collections.abc import Iterator
from dataclasses import dataclass, fields
from functools import partial
from typing import TYPE_CHECKING, Annotated, Any, TypeAlias, Union, get_args, get_origin

import numpy as np

from psomh._typing import Values
from psomh.approx.inference_task import InferenceTask
from psomh.posterior import Posterior
from psomh.results.sampler_report import SamplerReport
from psomh.runtime import validate
from psomh.runtime.driver import State, Stepper
from psomh.runtime.errors import NotApplicableError
from psomh.runtime.forks import cached_property
from psomh.sampling.costs import Costs

if TYPE_CHECKING:
    from psomh.approx.gradient_normal import GradientNormal

_BLOCK_NANOSECONDS, _BLOCK_NUMBERS = 8e6, 2**17
"""A block should be long enough to hide Python's overhead, and its points should fit in a cache."""
_SHORTEST_BLOCK, _LONGEST_BLOCK = 4, 2048


@dataclass(kw_only=True)
class Job(InferenceTask):
    """One call of `sample`."""

    chains: int
    warmup: int | None
    """Warm-up iterations per chain; None leaves the number to the method."""
    thin: int = 1

    @cached_property
    def normal(self) -> "GradientNormal":
        """For a posterior that `has_gradient`."""
        from psomh.approx.gradient_normal import gradient_normal

        dense, seeds = Costs.of(self.posterior).affords_normal, self.seeds.child("normal")
        try:
            return gradient_normal(self.posterior, dense, seeds, self.threads)
        finally:
            self.posterior.forget_incidents()  # its climbs start far beyond the posterior

    def warmup_or(self, default: int) -> int:
        return default if self.warmup is None else self.warmup


def block_size(cost: float, dim: int) -> int:
    """The iterations in a block, if each takes `cost` nanoseconds and gives `dim` numbers."""
    wanted = min(_BLOCK_NANOSECONDS / cost, _BLOCK_NUMBERS / dim, _LONGEST_BLOCK)
    return int(max(_SHORTEST_BLOCK, wanted))


class Kernel(Stepper[State]):
    """A Markov kernel: a method made ready for one model, which the driver runs in blocks."""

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
    doubts: tuple[str, ...] = ()
    """The job's `mode_doubts`, if the kernel rests on its mode. Each one fails the fit."""
    stride: int = 1
    """The iterations for each one that the user asked for. Only the first of them is kept."""
    lengthens: bool = False
    """Whether chains that fail only for want of iterations go on, and are thinned to `draws`."""
    flaws: tuple[str, ...] = ()
    """What it is known not to manage in this model. Each one fails the fit."""


def number_in(low: float, high: float = float("inf"), ends: str = "()") -> partial[float]:
    """The check of a setting that is a number. `ends` says which bounds it may equal."""
    return partial(validate.number, low=low, high=high, ends=ends)


Scale: TypeAlias = Annotated[float, number_in(0)]
Rate: TypeAlias = Annotated[float, number_in(0, 1)]
Count: TypeAlias = Annotated[int, validate.integer]


@dataclass(frozen=True)
class Sampler:
    """A method. Its fields are its settings, and an `Annotated` type lists the checks of one."""

    def __post_init__(self) -> None:
        for setting in fields(self):
            kind, value = setting.type, getattr(self, setting.name)
            if get_origin(kind) is Union and value is not None:  # a setting that may be None
                kind = get_args(kind)[0]
            if get_origin(kind) is Annotated:
                for check in get_args(kind)[1:]:
                    check(setting.name, value)

    def prepare(self, job: Job) -> Kernel[Any]:
        """Do the set-up, or raise `NotApplicableError` with the reason."""
        raise NotImplementedError

    def choices(self, name: str, job: Job) -> Iterator[Choice]:
        """The kernels to try in turn, until one gives a fit that passes its checks."""
        kernel = self.prepare(job)
        yield Choice(name, kernel, doubts=tuple(job.mode_doubts))
