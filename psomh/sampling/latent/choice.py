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
from psomh.runtime.forks import cached_property
from psomh.sampling.independence import IndependenceKernel
from psomh.sampling.latent.group_quadrature import quadrature_cost, quadrature_pilot, summable_tree
from psomh.sampling.latent.nested import GroupwiseKernel, nested_kernel, theta_proposal
from psomh.sampling.latent.ridge_proposal import MOST_COORDINATES, regression_pilot
from psomh.sampling.latent.weak_levels import level_moves
from psomh.sampling.sampler import Choice, Job, Kernel
from psomh.sampling.samplers import SAMPLERS

_GOOD, _USABLE, _LAST_RESORT = 0.8, 0.45, 0.08
"""Effective sample sizes of a pilot's weights, per proposal; a chain's own is about half of it."""
_LEAST_SHARED_RATE, _LEAST_GROUP_RATE = 0.35, 0.5
"""Acceptance rates that "groupwise" must reach: with lower ones its chain repeats itself."""
_CHEAP = 2e4
"""Nanoseconds for a proposal. Below this, the safest method takes no time worth saving."""
_LOOSE_LOG_SD = 0.2
"""With a larger posterior sd of a log sd, its tail reaches where no one quadratic holds."""


class Candidate(NamedTuple):
    """A kernel whose pilot, if it has one, was good enough."""

    kernel: Kernel[Any]
    stride: int = 1


class Survey:
    """What is known of a model. Each pilot runs at most once, and only if a row asks for it."""

    def __init__(self, posterior: LatentPosterior, job: Job) -> None:
        self.posterior, self.job = posterior, job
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
    def one_mode(self) -> bool:
        return not self.posterior.distant_modes()

    @property
    def has_groups(self) -> bool:
        return bool(self.posterior.data.in_memory() and self.posterior.layout.sparse)

    @cached_property
    def tree(self) -> EffectTree | None:
        """The effects of small groups, if the data are not Gaussian and they can be summed out."""
        return None if self.gaussian else summable_tree(self.posterior)

    @cached_property
    def needs_quadrature(self) -> bool:
        """Whether it costs next to nothing, or a quadratic may miss what no pilot would show."""
        if self.tree is None:
            return False
        if (
            self.posterior.quadratic.theta_modes
            or quadrature_cost(self.posterior, self.tree) < _CHEAP
        ):
            return True
        log_sds = self.posterior.quadratic.root[self.posterior.layout.log_sds]
        loose = np.linalg.norm(log_sds, axis=1).max() > _LOOSE_LOG_SD
        return loose and self.factorises and level_moves(self.posterior) is not None

    @property
    def small_regression(self) -> bool:
        """Whether it has no groups, and few enough coefficients and rows to explore its tails."""
        layout, cheap = (
            self.posterior.layout,
            self.posterior.cost < _CHEAP and self.posterior.data.in_memory(),
        )
        return bool(cheap) and not (
            self.gaussian or layout.sparse or layout.dim > MOST_COORDINATES / 2
        )

    # Pilots

    @cached_property
    def thetas(self) -> ThetaProposal:
        return theta_proposal(self.posterior, self.job)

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
        sound = kernel.shared_rate >= _LEAST_SHARED_RATE and kernel.group_rate >= _LEAST_GROUP_RATE
        return Candidate(kernel) if sound else None

    @cached_property
    def quadrature_pilot(self) -> tuple[IndependenceKernel, WeightDiagnostics]:
        assert self.tree is not None
        kernel, weights = quadrature_pilot(self.posterior, self.tree, self.job)
        self.findings.append(f"With the groups summed out, a pilot gave {weights}.")
        return kernel, weights

    def quadrature(self, least: float) -> Candidate | None:
        kernel, weights = self.quadrature_pilot
        return Candidate(kernel, weights.stride()) if weights.sound(least) else None

    def regression(self) -> Candidate | None:
        if (found := regression_pilot(self.posterior, self.job)) is None:
            return None
        kernel, weights = found
        self.findings.append(f"The posterior is skewed. A mixture along its ridges gave {weights}.")
        return Candidate(kernel, weights.stride()) if weights.sound(_USABLE / 2) else None

    def unpiloted(self, name: str) -> Candidate:
        return Candidate(SAMPLERS.resolve(name)[1].prepare(self.job))


class Row(NamedTuple):
    method: str
    suits: Callable[[Survey], bool]
    """A question about structure, which costs little."""
    candidate: Callable[[Survey], Candidate | None]
    remark: str = ""


TABLE = [
    Row("imh", lambda s: s.small_regression, Survey.regression),
    Row(
        "quadrature", lambda s: s.needs_quadrature, lambda s: s.quadrature(_USABLE / 2),
        "The groups have few effects each.",
    ),
    Row(
        "nested", lambda s: s.factorises and not s.one_mode, lambda s: Candidate(s.nested_pilot[0]),
        "The scales have several modes.",
    ),
    Row("nested", lambda s: s.factorises, lambda s: s.nested(_GOOD)),
    Row(
        "groupwise", lambda s: s.factorises and s.has_groups and s.one_mode and not s.gaussian,
        Survey.groupwise,
    ),
    Row("nested", lambda s: s.factorises, lambda s: s.nested(_USABLE)),
    Row("quadrature", lambda s: s.tree is not None, lambda s: s.quadrature(_LAST_RESORT)),
    Row(
        "nuts", lambda s: s.one_mode or not s.factorises, lambda s: s.unpiloted("nuts"),
        "No quicker method suits this model, so NUTS was used.",
    ),
]  # fmt: skip
"""In the order in which they are tried. No method is run twice."""


def latent_choices(posterior: LatentPosterior, job: Job) -> Iterator[Choice]:
    """The methods of `TABLE` that suit the model and pass their pilots."""
    survey, tried = Survey(posterior, job), set()
    for row in TABLE:
        if row.method not in tried and row.suits(survey) and (found := row.candidate(survey)):
            tried.add(row.method)
            reason = " ".join([*survey.findings, row.remark]).strip()
            yield Choice(row.method, found.kernel, reason, stride=found.stride, lengthens=True)
