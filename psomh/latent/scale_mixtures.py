"""The declaration of a term with coefficients whose priors are scale mixtures of normals."""

from functools import reduce
from typing import NamedTuple, Self

from psomh._core.composite_targets import ProductTarget
from psomh._core.latent.shrinkage_densities import MixtureCorrection
from psomh._core.target import Target
from psomh._typing import Floats, Ints
from psomh.latent.layout import Layout, PlacedTerm
from psomh.latent.rows import TermRows
from psomh.latent.term import Term


class ScaleMixtureTerm(Term):
    """A dense term whose last coordinates are shrunk: their local scales are integrated out.

    The first `pooled` of those have a horseshoe, and theta holds the logs of its global and slab
    scales. The others have a standard Student's t, or Laplace's distribution where the `dfs` are
    zero. Its `matrices` give them independent normal stand-ins instead, so the prior of a `Layout`
    is the model's only when it is multiplied by the `correction`.
    """

    dense = True
    normal_size: int
    """The number of coordinates before the shrunk ones."""
    pooled: int
    dfs: Floats
    kept: Ints
    """Which shrunk coefficients it has coordinates for. The others are at their priors' centres."""
    variances: Floats
    """Of the stand-ins for those."""

    def held(self, kept: Ints, variances: Floats | None = None) -> Self:
        """An ordinary term, with no theta. By default the stand-ins leave the data to decide."""
        raise NotImplementedError

    def shrunk_columns(self, rows: TermRows) -> Floats:
        """What all the shrunk coefficients multiply, (coefficient, row), `kept` or not."""
        raise NotImplementedError


class PlacedMixtures(NamedTuple):
    """Such a term in a layout."""

    term: ScaleMixtureTerm
    placed: PlacedTerm

    @property
    def shrunk(self) -> slice:
        """The coordinates of its `kept` coefficients."""
        first = self.placed.x.start + self.term.normal_size
        return slice(first, first + len(self.term.kept))


def placed_mixtures(layout: Layout) -> list[PlacedMixtures]:
    return [PlacedMixtures(p.term, p) for p in layout.dense if isinstance(p.term, ScaleMixtureTerm)]


def correction(layout: Layout) -> Target:
    """The factor that turns the stand-ins into the priors, if the terms kept all coefficients."""
    factors: list[Target] = [
        MixtureCorrection(
            layout.dim, each.shrunk.start, each.term.pooled, each.placed.theta.start, each.term.dfs,
            each.term.variances,
        )
        for each in placed_mixtures(layout)
    ]  # fmt: skip
    return reduce(ProductTarget, factors)
