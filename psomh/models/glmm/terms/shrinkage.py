"""Which coefficients have StudentT, Laplace or Horseshoe priors, and in what units."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from psomh._typing import Floats, Ints, Saved
from psomh.distribution import Distribution
from psomh.latent.data_scales import ColumnMoments, ResponseScale
from psomh.priors import (
    HalfT,
    InverseGamma,
    Normal,
    ScalePrior,
    read_distribution,
    saved_distribution,
)
from psomh.runtime import validate
from psomh.runtime.forks import cached_property
from psomh.shrinkage_priors import Horseshoe, Laplace, Shrinking, StudentT

GLOBAL, SLAB = "horseshoe_global", "horseshoe_slab"
"""A horseshoe's variables, before the ending of its predictor."""


@dataclass(frozen=True)
class Shrinkage:
    """The `priors` of all the columns, with None for those that are normal."""

    priors: list[Shrinking | None]
    centred: bool
    """Whether the intercept's prior is for the predictor at the means of the other columns."""
    global_scale: float | None
    """Of the horseshoe, if there is one."""

    @classmethod
    def chosen(
        cls, given: Sequence[Distribution | None], centred: bool, rows: int
    ) -> "Shrinkage | None":
        """None if all the `given` priors are normal."""
        priors = [prior if isinstance(prior, Shrinking) else None for prior in given]
        pooled = [prior for prior in priors if isinstance(prior, Horseshoe)]
        if len(set(pooled)) > 1:
            raise ValueError(
                "the slopes of one predictor share one horseshoe, so give them all the same "
                f"arguments, not {' and '.join(sorted(map(str, set(pooled))))}"
            )
        scale = _global_scale(pooled[0], len(pooled), rows) if pooled else None
        return cls(priors, centred, scale) if any(priors) else None

    @cached_property
    def normal(self) -> Ints:
        """The other columns."""
        return np.flatnonzero([prior is None for prior in self.priors])

    @cached_property
    def shrunk(self) -> Ints:
        """Its own columns, with the horseshoe's first."""
        own = np.flatnonzero([prior is not None for prior in self.priors])
        return np.array(sorted(own, key=lambda j: not isinstance(self.priors[j], Horseshoe)))

    @cached_property
    def horseshoe(self) -> Horseshoe | None:
        first = self.priors[self.shrunk[0]]
        return first if isinstance(first, Horseshoe) else None

    @cached_property
    def pooled(self) -> int:
        return sum(isinstance(prior, Horseshoe) for prior in self.priors)

    def scale_priors(self) -> dict[str, ScalePrior]:
        """Of the horseshoe's variables, if there is one."""
        if (prior := self.horseshoe) is None or self.global_scale is None:
            return {}
        slab = InverseGamma(prior.slab_df / 2, prior.slab_df * prior.slab_scale**2 / 2)
        overall = HalfT(prior.global_df, self.global_scale)
        return {GLOBAL: ScalePrior(overall), SLAB: ScalePrior(slab, squared=True)}

    def standard_forms(self, moments: ColumnMoments, response: ResponseScale) -> Floats:
        """The centres, the units and the degrees of freedom of the `shrunk`, in three rows."""
        forms = []
        for j in self.shrunk:
            match self.priors[j]:
                case StudentT(df, mean, scale):
                    forms.append((mean, scale, df))
                case Laplace(mean, scale):
                    forms.append((mean, scale, 0))
                case Horseshoe(df=df):
                    size = moments.sds[j] or abs(moments.means[j]) or 1
                    forms.append((0, response.scale / size, df))
        return np.array(forms, np.float64).T.copy()

    def columns(self, X: Floats, moments: ColumnMoments, which: Ints) -> Floats:
        """Some of the columns X, as the priors take them."""
        if not self.centred or (j := moments.intercept) is None:
            return X[:, which]
        ones = X[:, j, None] / moments.means[j]
        return np.where(which == j, ones, X[:, which] - ones * moments.means[which])

    def normal_moments(self, moments: ColumnMoments) -> ColumnMoments:
        """Of the `normal` columns. Beside a shrunk intercept, they need not carry the level."""
        own, j = self.normal, moments.intercept
        means = moments.means[own]
        if j is not None and (self.centred or j not in own):
            means = 1.0 * (own == j)
        taken = ColumnMoments(means, moments.sds[own])
        return (
            taken if moments.root is None else taken.with_root(moments.root[:, own], moments.count)
        )

    def saved(self) -> Saved:
        distinct = {prior: place for place, prior in enumerate(dict.fromkeys(self.priors))}
        return {
            "priors": [saved_distribution(prior) for prior in distinct],
            "of_columns": np.array([distinct[prior] for prior in self.priors]),
            "centred": self.centred,
            "global_scale": self.global_scale,
        }

    @classmethod
    def read(cls, saved: Saved, moments: ColumnMoments) -> "Shrinkage":
        distinct = [each and read_distribution(each, Distribution) for each in saved["priors"]]
        by_place = dict(enumerate(distinct))
        given = [by_place.get(place, Normal()) for place in np.ravel(saved["of_columns"])]
        found = cls.chosen(given, bool(saved["centred"]), 1)
        if found is None or found.priors != given or len(given) != len(moments.sds):
            raise ValueError("the priors do not match the coefficients")
        if not found.pooled:
            return found
        scale = validate.number("the horseshoe's global scale", saved["global_scale"], low=0)
        return cls(found.priors, found.centred, scale)


def _global_scale(prior: Horseshoe, slopes: int, rows: int) -> float:
    """The scale at which `nonzero` slopes are expected to escape (Piironen and Vehtari, 2017)."""
    if prior.global_scale is not None:
        return prior.global_scale
    nonzero = prior.nonzero or min(math.sqrt(slopes), slopes / 2)
    if prior.nonzero is not None and nonzero < 1:
        nonzero *= slopes
    if nonzero >= slopes:
        raise ValueError(
            f"Horseshoe's nonzero must be below the number of slopes that it covers, which is "
            f"{slopes}, not {nonzero:g}"
        )
    return nonzero / (slopes - nonzero) / math.sqrt(rows)
