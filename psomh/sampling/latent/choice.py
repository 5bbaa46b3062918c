"""The default for mixed models: a table from a model's structure, and its pilots, to a method.

Choices rest on cost formulas and the pilots' statistics and never on a clock, so a seed fixes them.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from psomh._core.latent.theta_draws import ThetaProposal
from psomh.latent.effect_tree import EffectTree
from psomh.latent.latent_posterior import LatentPosterior
from psomh.numerics.importance_weights import WeightDiagnostics
from psomh.runtime.errors import NotApplicableError
from psomh.runtime.forks import cached_property
from psomh.sampling.independence import IndependenceKernel
from psomh.sampling.latent.collapsed.collapsed_sampler import CollapsedKernel
from psomh.sampling.latent.group_quadrature import CHEAP, Grid, quadrature_kernel, summable_tree
from psomh.sampling.latent.lockstep import MarginalKernel
from psomh.sampling.latent.nested import GroupwiseKernel, nested_kernel, theta_proposal
from psomh.sampling.latent.ridge_proposal import MOST_COORDINATES, RidgeKernel, regression_kernel
from psomh.sampling.latent.weak_levels import level_moves
from psomh.sampling.sampler import Choice, Job, Kernel
from psomh.sampling.samplers import SAMPLERS

_EXCELLENT, _GOOD, _USABLE, _LAST_RESORT = 0.9, 0.8, 0.45, 0.08
"""Effective sample sizes of a pilot's weights, per proposal; a chain's own is about half of it."""
_LEAST_SHARED_RATE, _LEAST_GROUP_RATE = 0.35, 0.5
"""Acceptance rates that "groupwise" must reach: with lower ones its chain repeats itself."""
_SWIFT_SHARED_RATE = 0.7
"""With less, its chain has under one effective draw in four. Summing out single effects is then
quicker, and so is "whitened" where nothing can be summed out. Otherwise it is thinned by two."""
_AFFORDABLE = 5 * CHEAP
"""Nanoseconds for a proposal of "quadrature", when it is only a precaution."""
_LOOSE_LOG_SD = 0.2
"""With a larger posterior sd of a log sd, its tail reaches where no one quadratic holds."""
_FEW_SCALES, _MANY_SCALES, _VERY_MANY_SCALES = 3, 6, 10
"""Coordinates of theta: too few for a correlation, and those of three and four columns."""
_CHEAP_MARGINAL = 5e3
"""Nanoseconds for a value of theta's marginal. Below this, a fit's time is mostly its set-up."""
_WELL_MEASURED = 20.0
"""With more curvature than this for each effect, the effects are nearly normal."""


class Candidate(NamedTuple):
    """A kernel whose pilot, if it has one, was good enough."""

    kernel: Kernel[Any]
    stride: int = 1


class Pilots:
    """What is known of a model. Each pilot runs at most once, and only if a row asks for it."""

    def __init__(self, posterior: LatentPosterior, job: Job) -> None:
        self.posterior, self.job = posterior, job
        self.tried: set[str] = set()
        """The methods that have been run, and have failed."""
        self.findings: list[str] = []
        """A sentence on each pilot so far."""

    # Structure

    @property
    def factorises(self) -> bool:
        """Whether the effects' precision is cheap enough to factorise for every draw."""
        return self.posterior.data.pattern.exact

    @property
    def gaussian(self) -> bool:
        return self.posterior.layout.family.quadratic

    @property
    def near_normal(self) -> bool:
        """Whether one normal for the effects is affordable, and has not been shown to be unsafe."""
        unsafe = self.needs_quadrature or self.tried & {"imh", "quadrature"}
        return self.factorises and not unsafe

    @property
    def one_mode(self) -> bool:
        return not self.posterior.distant_modes()

    @property
    def has_groups(self) -> bool:
        return bool(self.posterior.data.in_memory() and self.posterior.layout.sparse)

    @property
    def in_lanes(self) -> bool:
        """Whether a factor is small enough for several at once, and one mode holds the mass."""
        return self.factorises and self.one_mode and bool(self.posterior.quadratic.marginal.batched)

    @property
    def integrates(self) -> bool:
        return self.gaussian and self.in_lanes and bool(self.posterior.layout.sparse)

    @property
    def whitens(self) -> bool:
        return not self.gaussian and self.in_lanes and self.has_groups

    @property
    def marginal_is_quicker(self) -> bool:
        """Than "nested", whose proposal has the shorter set-up, but scores every effect."""
        fitted = self.posterior.quadratic
        return len(fitted.theta) > _FEW_SCALES or fitted.marginal.cost > _CHEAP_MARGINAL

    @property
    def far_from_normal(self) -> bool:
        """Whether the pilots of independent proposals would be costly, and all but sure to fail."""
        layout, fitted = self.posterior.layout, self.posterior.quadratic
        unit = layout.family.units(fitted.point[layout.parameters])[0, 0]
        measured = fitted.expansion.total_curvature * unit**2 > _WELL_MEASURED * layout.latent
        return len(fitted.theta) >= (_VERY_MANY_SCALES if measured else _MANY_SCALES)

    @cached_property
    def tree(self) -> EffectTree | None:
        """The effects of small groups, if the data are not Gaussian and they can all be summed out."""
        if self.gaussian or (tree := summable_tree(self.posterior)) is None:
            return None
        # The effects of a term that is left out would form a funnel with its scale.
        summed = {layer.term for layer in tree.layers}
        others = [each for each in self.posterior.layout.placed if each.index not in summed]
        return None if any(each.term.log_sds for each in others) else tree

    @cached_property
    def needs_quadrature(self) -> bool:
        """Whether it costs next to nothing, or a quadratic may miss what no pilot would show."""
        if self.tree is None:
            return False
        quadratic, cost = self.posterior.quadratic, Grid.usual(self.posterior, self.tree).cost
        if cost < CHEAP or quadratic.theta_modes:
            return True
        log_sds = quadratic.root[self.posterior.layout.log_sds]
        if cost > _AFFORDABLE or np.linalg.norm(log_sds, axis=1).max() < _LOOSE_LOG_SD:
            return False
        return self.factorises and level_moves(self.posterior) is not None

    @property
    def small_regression(self) -> bool:
        """Whether it has no groups, and few enough coefficients and rows to explore its tails."""
        posterior, layout = self.posterior, self.posterior.layout
        if self.gaussian or layout.sparse or posterior.data.in_memory() is None:
            return False
        return posterior.cost < CHEAP and layout.dim <= MOST_COORDINATES / 2

    # Pilots

    @cached_property
    def thetas(self) -> ThetaProposal:
        """Where "marginal" can take over, a poor proposal is not worth refitting."""
        return theta_proposal(self.posterior, self.job, refits=not self.integrates)

    @cached_property
    def nested_pilot(self) -> tuple[IndependenceKernel, WeightDiagnostics]:
        kernel = nested_kernel(self.posterior, self.thetas, self.job)
        weights = kernel.pilot(self.job, "nested")
        self.findings.append(f"The nested proposal's pilot gave {weights}.")
        return kernel, weights

    def nested(self, least: float) -> Candidate | None:
        kernel, weights = self.nested_pilot
        return Candidate(kernel, weights.stride()) if weights.sound(least) else None

    def groupwise(self) -> Candidate | None:
        kernel = GroupwiseKernel(self.posterior, self.thetas, self.job)
        self.findings.append(
            f"A groupwise pilot accepted {kernel.shared_rate:.0%} of shared and "
            f"{kernel.group_rate:.0%} of group proposals."
        )
        if kernel.shared_rate < _LEAST_SHARED_RATE or kernel.group_rate < _LEAST_GROUP_RATE:
            return None
        if kernel.shared_rate >= _SWIFT_SHARED_RATE:
            return Candidate(kernel)
        if self.tree is None and self.whitens:
            return None
        single_effects = self.tree is not None and len(self.tree.layers) == 1
        return None if single_effects and self.quadrature(_USABLE) else Candidate(kernel, 2)

    @cached_property
    def quadrature_pilot(self) -> RidgeKernel:
        assert self.tree is not None
        kernel = quadrature_kernel(self.posterior, self.tree, self.job)
        self.findings.append(f"With the groups summed out, a pilot gave {kernel.weights}.")
        return kernel

    def quadrature(self, least: float) -> Candidate | None:
        kernel = self.quadrature_pilot
        return Candidate(kernel, kernel.stride) if kernel.usable(least) else None

    def regression(self, if_skewed: bool) -> Candidate | None:
        if (kernel := regression_kernel(self.posterior, self.job, if_skewed)) is None:
            return None
        self.findings.append(f"A mixture along the posterior's skew gave {kernel.weights}.")
        return Candidate(kernel, kernel.stride) if kernel.usable(_LAST_RESORT) else None

    def marginal(self) -> Candidate:
        kernel = MarginalKernel(self.posterior, self.job)
        found = f"a pilot gave ESS {kernel.efficiency:.2f} per proposal"
        self.findings.append(f"With the effects integrated out, {found}.")
        return Candidate(kernel)

    def collapsed(self) -> Candidate | None:
        try:
            kernel = CollapsedKernel(self.posterior, self.job)
        except NotApplicableError:
            return None
        self.findings.append(f"Collapsed sweeps had an autocorrelation time of {kernel.time:.1f}.")
        return Candidate(kernel)

    def unpiloted(self, name: str) -> Candidate:
        return Candidate(SAMPLERS.resolve(name)[1].prepare(self.job))


class Row(NamedTuple):
    method: str
    suits: Callable[[Pilots], bool]
    """A question about structure, which costs little."""
    candidate: Callable[[Pilots], Candidate | None]
    remark: str = ""


TABLE = [
    Row("imh", lambda s: s.small_regression, lambda s: s.regression(if_skewed=True)),
    Row(
        "whitened", lambda s: s.whitens and s.far_from_normal, lambda s: s.unpiloted("whitened"),
        "There are too many scales and correlations for independent proposals.",
    ),
    Row(
        "quadrature", lambda s: s.needs_quadrature, lambda s: s.quadrature(_LAST_RESORT),
        "The groups have few effects each.",
    ),
    Row(
        "nested", lambda s: s.factorises and not s.one_mode, lambda s: Candidate(s.nested_pilot[0]),
        "The scales have several modes.",
    ),
    Row(
        "collapsed", lambda s: s.has_groups and not s.factorises, Pilots.collapsed,
        "Large crossed or structured terms make a factorisation for each draw too costly.",
    ),
    Row("marginal", lambda s: s.integrates and s.marginal_is_quicker, Pilots.marginal),
    Row("nested", lambda s: s.integrates, lambda s: s.nested(_EXCELLENT)),
    Row("marginal", lambda s: s.integrates, Pilots.marginal),
    Row("nested", lambda s: s.near_normal, lambda s: s.nested(_GOOD)),
    Row(
        "groupwise", lambda s: s.near_normal and s.has_groups and s.one_mode and not s.gaussian,
        Pilots.groupwise,
    ),
    Row("quadrature", lambda s: s.tree is not None, lambda s: s.quadrature(_LAST_RESORT)),
    Row("imh", lambda s: s.small_regression, lambda s: s.regression(if_skewed=False)),
    Row("nested", lambda s: s.near_normal, lambda s: s.nested(_USABLE)),
    Row(
        "whitened", lambda s: s.whitens, lambda s: s.unpiloted("whitened"),
        "No independent proposal suits this model, so paths followed the gradient.",
    ),
    Row(
        "nuts", lambda s: s.one_mode or not s.factorises, lambda s: s.unpiloted("nuts"),
        "No quicker method suits this model, so NUTS was used.",
    ),
]  # fmt: skip
"""In the order in which they are tried. No method is run twice."""


def latent_choices(posterior: LatentPosterior, job: Job) -> Iterator[Choice]:
    """The methods of `TABLE` that suit the model and pass their pilots."""
    if posterior.distant_modes():  # only independent proposals visit them all, whatever they cost
        posterior = posterior.factorised() or posterior
    survey = Pilots(posterior, job)
    for row in TABLE:
        if (
            row.method not in survey.tried
            and row.suits(survey)
            and (found := row.candidate(survey))
        ):
            survey.tried.add(row.method)
            reason = " ".join([*survey.findings, row.remark]).strip()
            yield Choice(row.method, found.kernel, reason, stride=found.stride, lengthens=True)
