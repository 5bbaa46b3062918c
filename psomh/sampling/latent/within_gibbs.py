"""Samplers that alternate between a mixed model's scales and its coefficients and effects."""

from dataclasses import dataclass

import numpy as np

from psomh._core.latent import effect_updates
from psomh._core.latent.gibbs_sweep import GibbsSweep
from psomh._core.moves.chain import Chain
from psomh._core.stream import Stream
from psomh._core.t_mixture import TMixture
from psomh._typing import Floats
from psomh.approx.proposals import lower_root
from psomh.latent.latent_posterior import LatentPosterior, WhitenedPosterior, latent_structure
from psomh.numerics.newton import inverse_root
from psomh.runtime import validate
from psomh.runtime.errors import ModeError, NotApplicableError
from psomh.runtime.seeds import idle_stream
from psomh.sampling.adaptation.tuned_chain import TunedChain, TunedMove
from psomh.sampling.independence import GivenMode, degrees_of_freedom
from psomh.sampling.latent.nested import SWEEP_PASSES, latent_posterior
from psomh.sampling.move_kernel import ChainSetup, MoveKernel
from psomh.sampling.moves.blocks import Conditionals, gibbs_kernel, imhwg_kernel
from psomh.sampling.moves.random_walk import OPTIMAL_SCALE
from psomh.sampling.sampler import Job, Rate, Sampler, block_size

_DIRECT_WARMUP, _TUNED_WARMUP = 200, 1000
"""Sweeps to forget the start, and sweeps that also let a step size settle."""


class _SweepSetup(ChainSetup):
    """Each chain gets a `GibbsSweep` of some `kind`, from `settings` and then any `log_steps`."""

    posterior: LatentPosterior

    def __init__(
        self, posterior: LatentPosterior, job: Job, kind: type[GibbsSweep], *settings: object,
        log_steps: Floats | None = None,
    ) -> None:  # fmt: skip
        posterior.layout.require_sweepable("a Gibbs sweep")
        self.posterior, self.kind, self.log_steps = posterior, kind, log_steps
        self.likelihood, self.settings = posterior.compiled_rows("a Gibbs sweep"), settings
        self.warmup = job.warmup_or(_DIRECT_WARMUP if log_steps is None else _TUNED_WARMUP)
        self.block = block_size(SWEEP_PASSES * posterior.cost, len(posterior.start))

    def new_chain(self, number: int, stream: Stream) -> TunedChain:
        """A draw from the approximation, so that chains start apart."""
        layout, fitted = self.posterior.layout, self.posterior.quadratic
        points, target = np.array([fitted.point]), self.posterior.target
        z = stream.generator.standard_normal((1, layout.latent))
        points[:, : layout.latent] += fitted.conditional.deviations(fitted.theta, z)
        tuned = [] if self.log_steps is None else [self.log_steps.copy()]
        quadratic = layout.family.quadratic
        sweep = self.kind(layout.prior, self.likelihood, quadratic, *self.settings, *tuned)
        chain = Chain(target, points, target.log_density(points))
        return TunedChain(chain, TunedMove(sweep), self.warmup, batch=self.block)


def _conditional_laplace(
    posterior: LatentPosterior, job: Job, given: GivenMode | None = None
) -> tuple[Floats, Floats, Floats]:
    """x given theta under the joint Laplace approximation: intercept, slope and lower root.

    Where the joint density has no mode, the same expansion is made at the marginal mode, or at
    the `given` mode of the standardised coordinates.
    """
    if posterior.layout.has_joint_mode:
        point, precision = job.mode.point, job.mode.precision
    else:
        point = posterior.start
        if given is not None:
            assert isinstance(job.posterior, WhitenedPosterior)
            point = job.posterior.target.to_natural(np.array([given.point]), idle_stream())[0]
        precision = -posterior.hessian(point)
    latent = posterior.layout.latent
    root, definite = inverse_root(precision[:latent, :latent])
    if not definite:
        raise ModeError("the Hessian in the coefficients and effects is not negative definite")
    slope = -root @ (root.T @ precision[:latent, latent:])
    return point[:latent] - slope @ point[latent:], slope, lower_root(root)


def _refuse_conditionals(conditionals: Conditionals | None) -> None:
    if conditionals is not None:
        raise ValueError("conditionals= is for a psomh.Model; a GLMM supplies its own")


@dataclass(frozen=True, kw_only=True)
class IndependenceWithinGibbs(Sampler):
    """The scales from their full conditionals, the rest from a conditional Laplace proposal.

    `laplace` is "global", taken once from the joint mode, or "local", found anew in each sweep.
    """

    proposal_df: float | None = None
    laplace: str = "global"
    conditionals: Conditionals | None = None
    mode: GivenMode | None = None

    def prepare(self, job: Job) -> MoveKernel:
        local = validate.choice("laplace", self.laplace, ("global", "local")) == "local"
        if local and self.mode is not None:
            raise ValueError("laplace='local' finds a mode in each sweep, so it takes no mode=")
        job.use_mode(self.mode)
        if not latent_structure(job.posterior) and not local:
            df = degrees_of_freedom(self.proposal_df, len(job.posterior.start))
            return imhwg_kernel(job, self.conditionals, df)
        if latent := latent_structure(job.posterior):
            latent.check_method("imhwg")
        posterior = latent_posterior(job, "imhwg with laplace='local'", factorised=local)
        _refuse_conditionals(self.conditionals)
        df = degrees_of_freedom(self.proposal_df, posterior.layout.latent)
        if local:
            kind, conditional = effect_updates.LocalLaplace, posterior.quadratic.conditional
            return MoveKernel(_SweepSetup(posterior, job, kind, conditional, df))
        intercept, slope, root = _conditional_laplace(posterior, job, self.mode)
        noise = TMixture([1], np.zeros((1, len(root))), [root], df)
        setup = _SweepSetup(posterior, job, effect_updates.GlobalLaplace, intercept, slope, noise)
        return MoveKernel(setup)


@dataclass(frozen=True, kw_only=True)
class Gibbs(Sampler):
    """Every block from its full conditional."""

    conditionals: Conditionals | None = None

    def prepare(self, job: Job) -> MoveKernel:
        if (latent := latent_structure(job.posterior)) is None:
            return gibbs_kernel(job, self.conditionals)
        _refuse_conditionals(self.conditionals)
        if not latent.layout.family.quadratic:
            raise NotApplicableError(
                "'gibbs' needs a normal full conditional for the effects, which the "
                f"{latent.layout.family.name} family does not give. Use 'imhwg' or the default."
            )
        posterior = latent_posterior(job, "gibbs", factorised=True)
        conditional = posterior.quadratic.conditional
        return MoveKernel(_SweepSetup(posterior, job, effect_updates.ExactNormal, conditional))


@dataclass(frozen=True, kw_only=True)
class WalkWithinGibbs(Sampler):
    """A tuned random walk in each coefficient and effect in turn."""

    target_rate: Rate = 0.44

    def prepare(self, job: Job) -> MoveKernel:
        posterior = latent_posterior(job, "rwwg")
        curvature = -posterior.hessian(posterior.start).diagonal()[: posterior.layout.latent]
        log_steps = np.log(OPTIMAL_SCALE / np.sqrt(np.abs(curvature)))
        kind, rate = effect_updates.SingleWalk, self.target_rate
        return MoveKernel(_SweepSetup(posterior, job, kind, rate, log_steps=log_steps))


@dataclass(frozen=True, kw_only=True)
class BlockWalkWithinGibbs(Sampler):
    """One tuned random walk in all coefficients and effects, shaped by their Laplace covariance."""

    target_rate: Rate = 0.234

    def prepare(self, job: Job) -> MoveKernel:
        posterior = latent_posterior(job, "block-rwwg")
        root = _conditional_laplace(posterior, job)[2]
        step = np.log([OPTIMAL_SCALE / len(root) ** 0.5])
        kind, rate = effect_updates.BlockWalk, self.target_rate
        return MoveKernel(_SweepSetup(posterior, job, kind, rate, root, log_steps=step))
