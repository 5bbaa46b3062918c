"""Samplers that alternate between a mixed model's scales and its coefficients and effects."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from psomh._core.latent import effect_updates
from psomh._core.latent.gibbs_sweep import Sweep
from psomh._core.stream import Stream
from psomh._core.t_mixture import TMixture
from psomh._core.target import Target
from psomh._typing import Floats
from psomh.approx.proposals import lower_root
from psomh.latent.latent_posterior import NaturalPosterior
from psomh.models.glmm.mixed_model import GLMM
from psomh.numerics.newton import inverse_root
from psomh.runtime import validate
from psomh.runtime.driver import DrawBlock
from psomh.runtime.errors import ModeError, NotApplicableError
from psomh.sampling.independence import degrees_of_freedom
from psomh.sampling.latent.nested import mixed_posterior
from psomh.sampling.sampler import Job, Kernel, Sampler, block_size

Conditionals = Mapping[str | tuple[str, ...], Callable[..., Any]] | None
_DIRECT_WARMUP, _TUNED_WARMUP = 200, 1000


@dataclass
class _State:
    point: Floats
    tuning: Floats
    warmed: int = 0


class SweepKernel(Kernel[_State]):
    """Runs a compiled `Sweep`. `tuning`, if given, holds the first log step sizes."""

    def __init__(
        self, posterior: NaturalPosterior, sweep: Sweep, job: Job, tuning: Floats | None = None
    ) -> None:
        self.posterior: NaturalPosterior = posterior
        self.sweep = sweep
        self.tuning = np.zeros(posterior.layout.latent) if tuning is None else tuning
        self.warmup = job.warmup_or(_DIRECT_WARMUP if tuning is None else _TUNED_WARMUP)
        self.block = block_size(4 * posterior.cost, len(posterior.start))

    def start(self, chain: int, stream: Stream) -> _State:
        """A draw from the approximation, so that chains start apart."""
        latent, fitted = self.posterior.layout.latent, self.posterior.quadratic
        z = stream.generator.standard_normal((1, latent))
        point = fitted.point.copy()
        point[:latent] += fitted.conditional.deviations(fitted.theta, z)[0]
        return _State(point, self.tuning.copy())

    def warm(self, state: _State, stream: Stream) -> int:
        count = min(self.warmup - state.warmed, self.block)
        gains = (state.warmed + np.arange(1.0, count + 1)) ** -0.6
        self.sweep.run(state.point, state.tuning, gains, stream)
        state.warmed += count
        return count

    def advance(self, state: _State, count: int, stream: Stream, proposals: None) -> DrawBlock:
        points, accepted = self.sweep.run(state.point, state.tuning, np.zeros(count), stream)
        return DrawBlock(points, {"accepted": accepted})


def _parts(posterior: NaturalPosterior) -> tuple[Any, Target, bool]:
    """The arguments that every sweep opens with."""
    data, likelihood = posterior.in_memory("a Gibbs sweep")
    return posterior.layout.prior, likelihood, data.family.quadratic


def _conditional_laplace(posterior: NaturalPosterior, job: Job) -> tuple[Floats, Floats, Floats]:
    """x given theta under the joint Laplace approximation: intercept, slope and lower root.

    Where the joint density has no mode, the same expansion is made at the marginal mode.
    """
    if posterior.layout.has_joint_mode:
        point, precision = job.mode.point, job.mode.precision
    else:
        point, precision = posterior.start, -posterior.hessian(posterior.start)
    latent = posterior.layout.latent
    root, definite = inverse_root(precision[:latent, :latent])
    if not definite:
        raise ModeError("the Hessian in the coefficients and effects is not negative definite")
    slope = -root @ (root.T @ precision[:latent, latent:])
    return point[:latent] - slope @ point[latent:], slope, lower_root(root)


def _refuse_conditionals(conditionals: Conditionals) -> None:
    if conditionals is not None:
        raise ValueError("conditionals= is for a psomh.Model; a GLMM supplies its own")


@dataclass(frozen=True, kw_only=True)
class IndependenceWithinGibbs(Sampler):
    """The scales from their full conditionals, the rest from a conditional Laplace proposal.

    `laplace` is "global", taken once from the joint mode, or "local", found anew in each sweep.
    """

    proposal_df: float | None = None
    laplace: str = "global"
    conditionals: Conditionals = None

    def prepare(self, job: Job) -> Kernel[Any]:
        local = validate.choice("laplace", self.laplace, ("global", "local")) == "local"
        if not isinstance(job.model, GLMM) and not local:
            from psomh.sampling.moves.conditionals import imhwg_kernel

            df = degrees_of_freedom(self.proposal_df, len(job.posterior.start))
            return imhwg_kernel(job, self.conditionals, df)
        posterior = mixed_posterior(job, "imhwg with laplace='local'", factorised=local)
        _refuse_conditionals(self.conditionals)
        df = degrees_of_freedom(self.proposal_df, posterior.layout.latent)
        if local:
            conditional = posterior.quadratic.conditional
            return SweepKernel(
                posterior, effect_updates.LocalLaplace(*_parts(posterior), conditional, df), job
            )
        intercept, slope, root = _conditional_laplace(posterior, job)
        noise = TMixture([1], np.zeros((1, len(root))), [root], df)
        sweep = effect_updates.GlobalLaplace(*_parts(posterior), intercept, slope, noise)
        return SweepKernel(posterior, sweep, job)


@dataclass(frozen=True, kw_only=True)
class Gibbs(Sampler):
    """Every block from its full conditional."""

    conditionals: Conditionals = None

    def prepare(self, job: Job) -> Kernel[Any]:
        if not isinstance(job.model, GLMM):
            from psomh.sampling.moves.conditionals import gibbs_kernel

            return gibbs_kernel(job, self.conditionals)
        _refuse_conditionals(self.conditionals)
        if not job.model._family.quadratic:
            raise NotApplicableError(
                "'gibbs' needs a normal full conditional for the effects, which the "
                f"{job.model._family.name} family does not give. Use 'imhwg' or the default."
            )
        posterior = mixed_posterior(job, "gibbs", factorised=True)
        sweep = effect_updates.ExactNormal(*_parts(posterior), posterior.quadratic.conditional)
        return SweepKernel(posterior, sweep, job)


@dataclass(frozen=True, kw_only=True)
class WalkWithinGibbs(Sampler):
    """A tuned random walk in each coefficient and effect in turn."""

    target_rate: float = 0.44

    def prepare(self, job: Job) -> SweepKernel:
        rate = validate.number("target_rate", self.target_rate, 0, 1)
        posterior = mixed_posterior(job, "rwwg")
        curvature = -posterior.hessian(posterior.start).diagonal()[: posterior.layout.latent]
        sweep = effect_updates.SingleWalk(*_parts(posterior), rate)
        return SweepKernel(posterior, sweep, job, np.log(2.4 / np.sqrt(np.abs(curvature))))


@dataclass(frozen=True, kw_only=True)
class BlockWalkWithinGibbs(Sampler):
    """One tuned random walk in all coefficients and effects, shaped by their Laplace covariance."""

    target_rate: float = 0.234

    def prepare(self, job: Job) -> SweepKernel:
        rate = validate.number("target_rate", self.target_rate, 0, 1)
        posterior = mixed_posterior(job, "block-rwwg")
        root = _conditional_laplace(posterior, job)[2]
        sweep = effect_updates.BlockWalk(*_parts(posterior), root, rate)
        return SweepKernel(
            posterior, sweep, job, np.full(len(root), np.log(2.4 / len(root) ** 0.5))
        )
