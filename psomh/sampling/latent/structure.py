"""The questions about a mixed model that choose its default method. None of them draws anything."""

import numpy as np

from psomh._core.latent.theta_climbs import ridge
from psomh.latent.effect_tree import EffectTree
from psomh.latent.latent_posterior import LatentPosterior
from psomh.latent.open_tails import OpenTail, open_tails
from psomh.latent.quadratic import WELL_MEASURED
from psomh.numerics.ridge_mixture import LocalNormal
from psomh.runtime.forks import cached_property
from psomh.sampling.latent.group_quadrature import CHEAP, proposal_cost, summable_tree
from psomh.sampling.latent.nested import SWEEP_PASSES
from psomh.sampling.latent.ridge_proposal import MOST_COORDINATES, is_skewed, regression_peaks
from psomh.sampling.latent.weak_levels import weak_share

_FEW_ROWS = 5e3
"""Nanoseconds for a density. Below this, a fit by any method is mostly its set-up."""
_LOOSE_LOG_SD = 0.2
"""With a larger posterior sd of a log sd, its tail reaches where no one quadratic holds."""
_FEW_SCALES, _MANY_SCALES, _VERY_MANY_SCALES = 3, 6, 10
"""Coordinates of theta: too few for a correlation, and those of three and four columns."""
_MANY_PARAMETERS = 3
"""Of a family: the gaps between cutpoints, or the weights of splines. Each may have a long tail."""
_BARELY_MEASURED = 1.0
"""With less curvature for each effect, even a gradient's path stumbles on the effects' skew."""
_MOSTLY_WEAK = 0.5
"""With a larger share of weak levels, local moves for the worst few are no remedy."""
_GROUPWISE_COST = 150.0
"""Nanoseconds for each effect in an iteration of "groupwise", besides its passes over the rows."""
_TINY_LOG_SD, _NEGLIGIBLE_FALL = 2.0, 11.0
"""An sd this far below its mode is tiny. With a smaller fall there, a run should visit it."""
_FEW_SHARED = 8
"""With more parameters outside the groups, fitting their proposal costs more than gradients do."""
_FEW_COORDINATES, _WIDEST_REGRESSION = 10, 200
"""Of a regression. With more than the first, a mixture cannot follow the skew in every direction.
With more than the second, its linear map costs more than the rows do."""
_WALL_DRAWS, _WALL_SHARE = 200, 0.02
"""A path that meets a wall diverges, so with this share of draws beyond one its fit would fail."""


class Structure:
    """The answers for one posterior."""

    def __init__(self, posterior: LatentPosterior) -> None:
        self.posterior, self.layout, self.fitted = posterior, posterior.layout, posterior.quadratic
        self.gaussian = self.layout.family.quadratic
        self.factorises = posterior.data.pattern.exact
        """Whether the effects' precision is cheap enough to factorise for every draw."""
        self.in_memory = posterior.data.in_memory() is not None
        self.has_groups = self.in_memory and bool(self.layout.sparse)
        self.one_mode = not posterior.distant_modes()
        in_lanes = self.factorises and self.one_mode and bool(self.fitted.marginal.batched)
        self.structured = any(each.term.needs_factor for each in self.layout.placed)
        """Whether it has a smooth, a series, a map or the like."""
        grouped = bool(self.layout.sparse) or self.structured
        self.integrates = in_lanes and self.gaussian and grouped
        self.integrates &= len(self.fitted.theta) > 0  # or else "nested" draws exactly
        """Whether "marginal" applies."""
        self.regression = self.in_memory and not (
            self.gaussian or grouped or self.layout.terms_have_theta
        )
        """Whether it has no random terms, and is not Gaussian."""
        self.whitens = in_lanes and not self.gaussian and self.in_memory and grouped
        self.whitens |= self.regression and self.one_mode and self.layout.dim <= _WIDEST_REGRESSION
        """Whether "whitened" applies."""

    @property
    def small_regression(self) -> bool:
        """Whether it has no groups, and few enough coefficients and rows to explore its tails."""
        most = _FEW_COORDINATES if self.whitens and not self.against_walls else MOST_COORDINATES / 2
        return self.regression and self.posterior.cost < CHEAP and self.layout.dim <= most

    @cached_property
    def peaks(self) -> list[LocalNormal]:
        return regression_peaks(self.posterior)

    @cached_property
    def skewed_regression(self) -> bool:
        """Only one that is cheap to examine can be found so."""
        cheap = self.posterior.cost < CHEAP and self.layout.dim <= MOST_COORDINATES
        return self.regression and cheap and is_skewed(self.posterior.target, self.peaks)

    @cached_property
    def against_walls(self) -> bool:
        """Whether many draws of the quadratic give some row a mean that its link does not allow."""
        if not (self.layout.family.link.bounded and self.in_memory):
            return False
        normals = np.random.default_rng(0).standard_normal((_WALL_DRAWS, self.layout.latent))
        points = np.tile(self.fitted.point, (_WALL_DRAWS, 1))
        points[:, : self.layout.latent] += self.fitted.conditional.deviations(
            self.fitted.theta, normals
        )
        return bool(np.isinf(self.fitted.likelihood.log_density(points)).mean() > _WALL_SHARE)

    @property
    def whitens_by_level(self) -> bool:
        """Whether "whitened" may do without the exact factor, as the rows barely link the terms."""
        if self.factorises or self.gaussian or not (self.has_groups and self.one_mode):
            return False
        independent = all(each.term.independent_width for each in self.layout.sparse)
        return independent and bool(self.fitted.marginal.batched) and self.barely_measured

    @property
    def linked_levels(self) -> bool:
        """Whether a prior links a term's levels, so that they do not fall into small groups."""
        return any(each.term.needs_factor for each in self.layout.sparse)

    @property
    def few_scales(self) -> bool:
        return len(self.fitted.theta) <= _FEW_SCALES

    @property
    def plain_gaussian(self) -> bool:
        """Whether "nested" is quicker than "marginal", and no sd has a long tail toward zero."""
        return self.few_scales and self.fitted.marginal.cost <= _FEW_ROWS and not self.may_vanish

    @property
    def may_vanish(self) -> bool:
        """Whether the marginal is still high where an sd is tiny and the other scales make up."""
        axes, marginal = self.layout.log_sds, self.fitted.marginal
        if not axes:
            return False
        low = self.fitted.theta - _TINY_LOG_SD * np.eye(len(self.fitted.theta))[axes]
        heights = ridge(marginal, low, np.array(axes, np.intp), list(range(low.shape[1])), 2)[1]
        return bool((heights > marginal.log_density(self.fitted.theta) - _NEGLIGIBLE_FALL).any())

    @property
    def many_scales(self) -> bool:
        """Whether the pilots of independent proposals would be costly, and all but sure to fail."""
        measured = self.fitted.curvature_per_effect(self.layout) > WELL_MEASURED
        return len(self.fitted.theta) >= (_VERY_MANY_SCALES if measured else _MANY_SCALES)

    @property
    def many_parameters(self) -> bool:
        """Whether the family has so many of its own that fitting proposals for them is slow."""
        return len(self.layout.family.parameters) >= _MANY_PARAMETERS

    @cached_property
    def hidden_tails(self) -> bool:
        """Whether a normal proposal may cut off tails in a way that no pilot would show."""
        if self.gaussian or not self.has_groups:
            return False
        spreads = np.linalg.norm(self.fitted.root[self.layout.log_sds], axis=1)
        if spreads.max(initial=0) < _LOOSE_LOG_SD:
            return False
        # Among many rows, the local moves of "nested" take care of a few weak levels.
        return self.weak_share > (0 if self.posterior.cost < _FEW_ROWS else _MOSTLY_WEAK)

    @cached_property
    def weak_share(self) -> float:
        """Of the levels, those whose tails a normal cuts off."""
        return weak_share(self.posterior)

    @property
    def barely_measured(self) -> bool:
        return self.fitted.curvature_per_effect(self.layout) < _BARELY_MEASURED

    @property
    def skewed_effects(self) -> bool:
        """Whether most effects are so far from normal that a pilot of normal ones would fail."""
        return self.has_groups and self.barely_measured and self.weak_share > _MOSTLY_WEAK

    @cached_property
    def open_tails(self) -> list[OpenTail]:
        """The sds that hardly any level bounds. Only "quadrature" is sure to reach their tails."""
        return open_tails(self.fitted, self.layout) if self.has_groups and not self.gaussian else []

    @cached_property
    def tree(self) -> EffectTree | None:
        """The effects of the groups, if the data are not Gaussian and all can be summed out."""
        return None if self.gaussian else summable_tree(self.posterior)

    @property
    def tiny_groups(self) -> bool:
        """Whether summing the groups out is quicker than following the gradient."""
        if self.tree is None:
            return False
        if len(self.tree.layers) == 1 and len(self.tree.shared) <= _FEW_SHARED:
            return True
        return not self.whitens or (self.barely_measured and self.posterior.cost > _FEW_ROWS)

    @property
    def defeats_paths(self) -> bool:
        """Whether it has a mode, a tail or a wall that a gradient's path may not cope with."""
        return bool(self.fitted.theta_modes or self.open_tails or self.against_walls)

    @property
    def needs_quadrature(self) -> bool:
        """Whether the safest method is called for, or else is cheap or the quickest."""
        if self.tree is None:
            return False
        if self.defeats_paths:
            return True
        if not self.tiny_groups:
            return False
        if (cost := proposal_cost(self.posterior, self.tree)) < CHEAP or self.hidden_tails:
            return True
        groupwise = SWEEP_PASSES * self.posterior.cost + _GROUPWISE_COST * self.layout.latent
        return (self.barely_measured or cost < groupwise) and self.weak_share > _MOSTLY_WEAK
