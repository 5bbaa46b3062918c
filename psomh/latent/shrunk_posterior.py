"""The posteriors of mixed models in which some coefficients have scale mixtures as priors."""

import numpy as np

from psomh._core.composite_targets import ProductTarget
from psomh._core.target import Target
from psomh._typing import Floats
from psomh.latent.latent_posterior import AnchoredTarget, LatentPosterior, LayoutPosterior
from psomh.latent.observations import RowSums
from psomh.latent.quadratic import Quadratic
from psomh.latent.quadratic_search import fit_quadratic
from psomh.latent.scale_mixtures import correction, placed_mixtures
from psomh.latent.stand_in import MOST_KEPT, StandIn
from psomh.runtime.errors import NotApplicableError

_EXACT_METHODS = ("collapsed", "nested", "quadrature", "groupwise", "whitened", "imh", "nuts")
"""Of the methods that use a mixed model's structure, those that score by the posterior's `prior`,
or add its `correction` to the layout's."""


class ShrunkPosterior(LatentPosterior):
    """With a few coefficients under Student's t or Laplace's prior.

    Its layout and its quadratic are the stand-in's, and its target is exact.
    """

    def __init__(self, stand_in: StandIn, data: RowSums, quadratic: Quadratic) -> None:
        self.stand_in, self.correction = stand_in, correction(data.layout)
        self._prior = ProductTarget(data.layout.prior, self.correction)
        super().__init__(data, quadratic)
        self.kinked = not all(each.term.dfs.all() for each in placed_mixtures(data.layout))

    def prior(self) -> Target:
        return self._prior

    def check_method(self, method: str) -> None:
        if method not in _EXACT_METHODS:
            raise NotApplicableError(
                f"{method!r} needs normal priors for the coefficients, and some have StudentT or "
                "Laplace. Use the default method."
            )

    def factorised(self) -> "ShrunkPosterior | None":
        if (data := self.data.factorised()) is None:
            return None
        return (
            self if data is self.data else ShrunkPosterior(self.stand_in, data, fit_quadratic(data))
        )

    def hessian(self, point: Floats) -> Floats:
        """At the corner of Laplace's density, the stand-in's curvature is kept."""
        hessian = super().hessian(point)
        for each in placed_mixtures(self.layout):
            at, dfs, squares = np.r_[each.shrunk], each.term.dfs, point[each.shrunk] ** 2
            bends = (dfs + 1) * (dfs - squares) / (dfs + squares + (dfs == 0)) ** 2
            hessian[at, at] += np.where(dfs, 1 / each.term.variances - bends, 0)
        return hessian


class SweptPosterior(LayoutPosterior):
    """With a horseshoe, or with too many shrunk coefficients for a stand-in to hold them all."""

    def __init__(self, stand_in: StandIn) -> None:
        self.stand_in, self.layout = stand_in, stand_in.layout
        if stuck := [each.term.name for each in self.layout.placed if not each.term.sweepable]:
            raise NotApplicableError(
                f"a horseshoe, or over {MOST_KEPT} coefficients under StudentT or Laplace priors, "
                f"cannot be combined with {stuck[0]}. Use a smooth s() or a factor in its place, "
                "or other priors."
            )
        self.start, fitted = self.layout.start(), stand_in.quadratic.point
        held = stand_in.data.layout
        for ours, theirs in zip(self.layout.placed, held.placed, strict=True):
            if ours.term is theirs.term:
                self.start[ours.x], self.start[ours.theta] = fitted[theirs.x], fitted[theirs.theta]
        self.start[self.layout.parameters] = fitted[held.parameters]
        data = stand_in.sums_of([each.term for each in self.layout.placed])
        prior = ProductTarget(self.layout.prior, correction(self.layout))
        self.target = AnchoredTarget(data, data.by_rows(self.start), prior)
        pooled = any(each.term.pooled for each in placed_mixtures(self.layout))
        self.needs_sweeps = (
            "the horseshoe's density is infinite wherever a slope is zero"
            if pooled
            else f"over {MOST_KEPT} coefficients have StudentT or Laplace priors"
        )


def shrunk_posterior(stand_in: StandIn) -> ShrunkPosterior | SweptPosterior:
    if stand_in.same_coordinates:
        return ShrunkPosterior(stand_in, stand_in.data, stand_in.quadratic)
    return SweptPosterior(stand_in)
