"""The default for mixed models: a table from a model's structure, and its pilots, to a method.

Choices rest on cost formulas and the pilots' statistics and never on a clock, so a seed fixes them.
"""

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from psomh._core.latent.theta_draws import ThetaProposal
from psomh.latent.latent_posterior import LatentPosterior
from psomh.numerics.importance_weights import WeightDiagnostics
from psomh.runtime.errors import NotApplicableError
from psomh.runtime.forks import cached_property
from psomh.sampling.independence import IndependenceKernel
from psomh.sampling.latent.collapsed.collapsed_sampler import CollapsedKernel
from psomh.sampling.latent.group_quadrature import quadrature_kernel
from psomh.sampling.latent.lockstep import MarginalKernel, WhitenedKernel
from psomh.sampling.latent.nested import (
    GroupwiseKernel,
    nested_kernel,
    ridge_kernel,
    scale_ridges,
    theta_proposal,
)
from psomh.sampling.latent.ridge_proposal import RidgeKernel, regression_kernel
from psomh.sampling.latent.sliced_scales import SlicedScalesKernel
from psomh.sampling.latent.structure import Structure
from psomh.sampling.sampler import Choice, Job, Kernel
from psomh.sampling.samplers import SAMPLERS

_EXCELLENT, _GOOD, _USABLE, _LAST_RESORT = 0.9, 0.8, 0.45, 0.08
"""Effective sample sizes of a pilot's weights, per proposal; a chain's own is about half of it."""
_SWIFT_SHARED_RATE, _LEAST_SHARED_RATE, _LEAST_GROUP_RATE = 0.7, 0.35, 0.5
"""Acceptance rates of "groupwise". Below the first, its chain has under one effective draw in four,
and is thinned by two. Below the others, it repeats itself."""
_SWIFT_SWEEPS = 5.0
"""An autocorrelation time of "collapsed". A longer one costs more than a path of "whitened"."""


class Candidate(NamedTuple):
    """A kernel whose pilot, if it has one, was good enough."""

    kernel: Kernel[Any]
    stride: int = 1


class Pilots:
    """Each pilot runs at most once, and only if a row of the table asks for it."""

    def __init__(self, structure: Structure, job: Job) -> None:
        self.structure, self.posterior, self.job = structure, structure.posterior, job
        self.findings: list[str] = []
        """A sentence on each pilot so far."""

    @cached_property
    def _thetas(self) -> ThetaProposal:
        """Where "marginal" can take over, a poor proposal is not worth refitting."""
        return theta_proposal(self.posterior, self.job, refits=not self.structure.integrates)

    @cached_property
    def _nested(self) -> tuple[IndependenceKernel, WeightDiagnostics]:
        kernel = nested_kernel(self.posterior, lambda: self._thetas, self.job)
        weights = kernel.pilot(self.job, "nested")
        self.findings.append(f"The nested proposal's pilot gave {weights}.")
        return kernel, weights

    def nested(self, least: float) -> Candidate | None:
        kernel, weights = self._nested
        return Candidate(kernel, weights.stride()) if not least or weights.sound(least) else None

    @cached_property
    def _groupwise(self) -> GroupwiseKernel:
        kernel = GroupwiseKernel(self.posterior, self._thetas, self.job)
        self.findings.append(
            f"A groupwise pilot accepted {kernel.shared_rate:.0%} of shared and "
            f"{kernel.group_rate:.0%} of group proposals."
        )
        return kernel

    def groupwise(self, least: float) -> Candidate | None:
        kernel = self._groupwise
        if kernel.shared_rate < least or kernel.group_rate < _LEAST_GROUP_RATE:
            return None
        return Candidate(kernel, 1 if kernel.shared_rate >= _SWIFT_SHARED_RATE else 2)

    @cached_property
    def _quadrature(self) -> RidgeKernel:
        assert self.structure.tree is not None
        kernel = quadrature_kernel(self.posterior, self.structure.tree, self.job)
        self.findings.append(f"With the groups summed out, a pilot gave {kernel.weights}.")
        return kernel

    def quadrature(self, least: float) -> Candidate | None:
        kernel = self._quadrature
        return Candidate(kernel, kernel.stride) if kernel.usable(least) else None

    @cached_property
    def _regression(self) -> RidgeKernel:
        kernel = regression_kernel(self.posterior, self.structure.peaks, self.job)
        self.findings.append(f"A mixture along the posterior's skew gave {kernel.weights}.")
        return kernel

    def regression(self) -> Candidate | None:
        kernel = self._regression
        return Candidate(kernel, kernel.stride) if kernel.usable(_LAST_RESORT) else None

    @cached_property
    def _marginal(self) -> MarginalKernel:
        kernel = MarginalKernel(self.posterior, self.job)
        found = f"a pilot gave ESS {kernel.efficiency:.2f} per proposal"
        self.findings.append(f"With the effects integrated out, {found}.")
        return kernel

    def marginal(self, with_paths: bool = True) -> Candidate | None:
        return Candidate(self._marginal) if with_paths or not self._marginal.moves.steps else None

    @cached_property
    def _ridges(self) -> RidgeKernel:
        kernel = ridge_kernel(self.posterior, self.job)
        self.findings.append(f"A mixture along the ridges of the scales gave {kernel.weights}.")
        return kernel

    def ridges(self, least: float) -> Candidate | None:
        kernel = self._ridges
        return Candidate(kernel, kernel.stride) if not least or kernel.usable(least) else None

    def sliced_scales(self) -> Candidate:
        kernel = SlicedScalesKernel(
            self.posterior, scale_ridges(self.posterior, self.job), self.job
        )
        self.findings.append(f"A mixture along the ridges of the scales gave {kernel.weights}.")
        return Candidate(kernel)

    def collapsed(self, longest: float = math.inf) -> Candidate | None:
        kernel = CollapsedKernel(self.posterior, self.job, longest)
        self.findings.append(f"Collapsed sweeps had an autocorrelation time of {kernel.time:.1f}.")
        return Candidate(kernel) if kernel.time <= longest else None

    def whitened(self) -> Candidate:
        return Candidate(WhitenedKernel(self.posterior, self.job))

    def nuts(self) -> Candidate:
        return Candidate(SAMPLERS.resolve("nuts")[1].prepare(self.job))


class Row(NamedTuple):
    method: str
    suits: Callable[[Structure], bool]
    candidate: Callable[[Pilots], Candidate | None]
    remark: str = ""


def _near_normal(s: Structure) -> bool:
    """Whether one normal for the effects is affordable, and not known to be unsafe."""
    return s.factorises and s.one_mode and not (s.needs_quadrature or s.hidden_tails)


def _many_groups(s: Structure) -> bool:
    return _near_normal(s) and s.has_groups and not (s.gaussian or s.linked_levels)


def _few_structured_scales(s: Structure) -> bool:
    return s.integrates and s.structured and s.few_scales


def _worth_piloting(s: Structure) -> bool:
    """Whether the pilots of normal proposals are worth running before a surer method."""
    return not (s.whitens and s.skewed_effects)


TABLE = [
    # What the structure alone decides
    Row("whitened", lambda s: s.whitens and s.many_parameters and not s.defeats_paths,
        Pilots.whitened, "The family's parameters are too many for independent proposals."),
    Row("imh", lambda s: s.small_regression and s.skewed_regression, Pilots.regression),
    Row("whitened", lambda s: s.whitens and s.skewed_regression, Pilots.whitened,
        "The posterior is skewed, so paths followed the gradient."),
    Row("quadrature", lambda s: s.needs_quadrature, lambda p: p.quadrature(_LAST_RESORT),
        "The groups have few effects each."),
    Row("nested", lambda s: s.factorises and not s.one_mode,
        lambda p: p.ridges(0) if p.structure.gaussian else p.nested(0),
        "The scales have several modes."),
    Row("collapsed", lambda s: s.has_groups and s.against_walls, Pilots.collapsed,
        "Some means lie at the edge of the link's range, where only short moves are accepted."),
    Row("collapsed", lambda s: s.whitens_by_level, lambda p: p.collapsed(_SWIFT_SWEEPS),
        "Large crossed terms make a factorisation for each draw too costly."),
    Row("whitened", lambda s: s.whitens_by_level, Pilots.whitened,
        "The rows say little of each effect, so paths followed the gradient."),
    Row("collapsed", lambda s: s.has_groups and not s.factorises, Pilots.collapsed,
        "Large crossed or structured terms make a factorisation for each draw too costly."),
    Row("whitened", lambda s: s.has_groups and s.whitens and (s.many_scales or s.hidden_tails),
        Pilots.whitened,
        "The scales are too many or too uncertain for independent proposals."),
    # Gaussian data
    Row("nested", lambda s: s.integrates and s.plain_gaussian, lambda p: p.nested(_EXCELLENT)),
    Row("marginal", _few_structured_scales, lambda p: p.marginal(with_paths=False)),
    Row("nested", _few_structured_scales, Pilots.sliced_scales,
        "Slice steps followed the scales wherever that was thin."),
    Row("nested", lambda s: s.integrates and s.plain_gaussian,
        lambda p: None if p.nested(_GOOD) else p.ridges(_USABLE)),
    Row("marginal", lambda s: s.integrates and s.few_scales,
        lambda p: p.marginal(with_paths=False)),
    Row("nested", lambda s: s.integrates and s.few_scales, lambda p: p.ridges(_USABLE)),
    Row("marginal", lambda s: s.integrates, Pilots.marginal),
    Row("nested", lambda s: s.integrates, lambda p: p.ridges(_LAST_RESORT)),
    # The quickest methods, if their pilots are good
    Row("nested", lambda s: _near_normal(s) and _worth_piloting(s), lambda p: p.nested(_GOOD)),
    Row("groupwise", lambda s: _many_groups(s) and _worth_piloting(s),
        lambda p: p.groupwise(_SWIFT_SHARED_RATE)),
    # Surer ones
    Row("imh", lambda s: s.small_regression, Pilots.regression),
    Row("quadrature", lambda s: s.tiny_groups, lambda p: p.quadrature(_LAST_RESORT)),
    Row("whitened", lambda s: s.whitens, Pilots.whitened,
        "No independent proposal suits this model, so paths followed the gradient."),
    # Last resorts
    Row("groupwise", _many_groups, lambda p: p.groupwise(_LEAST_SHARED_RATE)),
    Row("nested", _near_normal, lambda p: p.nested(_USABLE)),
    Row("nuts", lambda s: s.one_mode or not s.factorises, Pilots.nuts,
        "No quicker method suits this model, so NUTS was used."),
]  # fmt: skip
"""In the order in which they are tried. No method is run twice."""


def _flaws(structure: Structure, method: str) -> tuple[str, ...]:
    return tuple(
        f"Hardly any group has outcomes on both sides, so only its prior bounds {tail.name}, and "
        "the draws may miss its upper tail. Give it a lighter prior, such as HalfNormal."
        for tail in structure.open_tails
        if tail.endless or method != "quadrature"
    )


def latent_choices(posterior: LatentPosterior, job: Job) -> Iterator[Choice]:
    """The methods of `TABLE` that suit the model and pass their pilots."""
    # Only independent proposals visit every mode, and only an exact factor weighs them rightly.
    exact = posterior.factorised() if posterior.quadratic.theta_modes else None
    if exact is not None and (posterior.distant_modes() or exact.distant_modes()):
        posterior = exact
    pilots = Pilots(structure := Structure(posterior), job)
    tried: set[str] = set()
    for row in TABLE:
        found, only_hope = None, row is TABLE[-1] and not tried
        if only_hope or (row.method not in tried and row.suits(structure)):
            try:
                posterior.check_method(row.method)
                found = row.candidate(pilots)
            except NotApplicableError:
                if only_hope:
                    raise
        if found is not None:
            tried.add(row.method)
            reason = " ".join([*pilots.findings, row.remark]).strip()
            flaws = _flaws(structure, row.method)
            yield Choice(
                row.method, found.kernel, reason, stride=found.stride, lengthens=True, flaws=flaws
            )
            if flaws:  # the later rows would share them
                return
