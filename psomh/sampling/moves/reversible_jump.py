"""Green's reversible jump, for choosing which coefficients are in a model."""

from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from psomh._core.moves.line_steps import BirthOrDeath
from psomh._core.moves.line_sweeps import ObliqueLines
from psomh._core.stream import Stream
from psomh._typing import Floats, Ints
from psomh.latent.latent_posterior import latent_structure
from psomh.models.definition import ModelDefinition
from psomh.posterior import Posterior
from psomh.runtime import validate
from psomh.runtime.errors import NotApplicableError
from psomh.sampling.adaptation.proposal_tuning import Update
from psomh.sampling.initial_points import find_start
from psomh.sampling.moves import spike_slab
from psomh.sampling.moves.componentwise import ComponentwiseHitAndRun
from psomh.sampling.moves.move_context import MoveContext
from psomh.sampling.moves.move_kernel import MoveKernel
from psomh.sampling.sampler import Job


def _compensated(site: MoveContext, log_odds: Floats) -> Floats:
    """A direction for each coordinate. Those that are always in follow one that is optional.

    Without that, a predictor that is not centred could not enter: the intercept must make way.
    """
    optional = np.flatnonzero(np.isfinite(log_odds))
    always = np.setdiff1d(np.arange(site.dim), [*optional, *site.discrete])
    directions = np.eye(site.dim)
    if len(always):
        given, regression = site.given_others(always)
        directions[np.ix_(optional, always)] = regression[:, optional].T
        directions[np.ix_(always, always)] = given.factor.T
    return directions


class SelectionKernel(MoveKernel):
    """Starts within the limit on the model's size."""

    optional: Ints
    most: int

    def first_points(self, chain: int, stream: Stream) -> Floats:
        points = super().first_points(chain, stream)
        points[0, stream.generator.permutation(self.optional)[self.most :]] = 0
        return points


@dataclass(frozen=True, kw_only=True)
class ReversibleJump(ComponentwiseHitAndRun):
    """Each sweep offers every coefficient a birth or a death, and those in a hit-and-run step."""

    select: str | None = None
    """The parameter whose elements may be 0; by default, the first unconstrained array."""
    inclusion: ArrayLike | None = None
    """The prior chance that each is in: by default one half, and 1 for an "Intercept"."""
    max_size: int | None = None
    slab: Any = None
    """The prior that a single log density gives each element, as a frozen SciPy distribution."""
    target_rate: float | None = 0.44

    alone: ClassVar[str | None] = "it needs the model's prior"

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.max_size is not None:
            validate.integer("max_size", self.max_size)
        if self.slab is not None and not hasattr(self.slab, "logpdf"):
            raise TypeError(f"slab must be a frozen SciPy distribution, not {self.slab!r}")

    def _chosen(self, model: ModelDefinition, posterior: Posterior) -> tuple[str, Ints]:
        found = spike_slab.selectable(posterior)
        if isinstance(posterior, spike_slab.InCoefficients):
            found = {name: own for name, own in found.items() if name == posterior.term.variable}
        if not found:
            raise NotApplicableError("this needs an unconstrained parameter, which can be 0")
        default = next((name for name in found if model.variables[name].shape), next(iter(found)))
        name = validate.choice("select", self.select or default, found)
        return name, found[name]

    def _chances(self, names: list[str]) -> Floats:
        if self.inclusion is None:
            return np.array([1 if name.endswith("[Intercept]") else 0.5 for name in names])
        chances = validate.float_array("inclusion", self.inclusion).ravel()
        if len(chances) not in (1, len(names)):
            raise ValueError(f"inclusion must have 1 or {len(names)} values, not {len(chances)}")
        validate.require("inclusion", chances, (chances > 0) & (chances <= 1), "be in (0, 1]")
        return np.broadcast_to(chances, len(names))

    def _log_odds(self, model: ModelDefinition, posterior: Posterior) -> Floats:
        name, own = self._chosen(model, posterior)
        chances = self._chances([posterior.names[j] for j in own])
        optional = chances < 1
        if self.slab is not None:
            at_zero = np.ravel(self.slab.logpdf(np.zeros(model.variables[name].shape)))[optional]
        elif isinstance(posterior, spike_slab.InCoefficients):
            at_zero = posterior.term.log_densities_at_zero(np.flatnonzero(optional))
        else:
            at_zero = spike_slab.measured_slabs(posterior, own[optional], name)
        if not np.isfinite(at_zero).all():
            raise NotApplicableError(
                f"this needs the prior of {name} to be finite and positive at 0"
            )
        log_odds = np.full(posterior.target.dim, np.inf)
        # With an element left out, the log density still counts the slab at 0, and should not.
        log_odds[own[optional]] = np.log(chances[optional] / (1 - chances[optional])) + at_zero
        return log_odds

    def jumps(
        self, log_odds: Floats, most: int, site: MoveContext, rng: np.random.Generator
    ) -> Update:
        within, idle = self.step(site), self.target_rate or 0
        directions = _compensated(site, log_odds)
        slopes = directions @ site.precision
        scales = self.scale * self.length / np.sqrt(np.sum(slopes * directions, axis=1))
        step = BirthOrDeath(within, idle, log_odds, most, site.centre, slopes)
        return self.sweep(site, step, (scales, ObliqueLines(scales, directions), []))

    def prepare(self, job: Job) -> MoveKernel:
        posterior = job.posterior
        if latent := latent_structure(posterior):
            posterior = spike_slab.InCoefficients(latent)
        log_odds = self._log_odds(job.definition, posterior)
        most = self.max_size or len(log_odds)
        build = partial(self.jumps, log_odds, most)
        kernel = self.kernel(SelectionKernel, job, find_start(job, self.init, posterior), build)
        kernel.optional, kernel.most = np.flatnonzero(np.isfinite(log_odds)), most
        return kernel
