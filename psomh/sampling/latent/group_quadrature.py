"""The "quadrature" sampler: each group's effects are summed out, and the rest is proposed whole."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from psomh._core.latent.group_integrals import GroupIntegrals
from psomh._core.stream import Stream
from psomh._core.t_mixture import TMixture
from psomh._typing import Floats
from psomh.approx.proposals import Proposal, Proposed
from psomh.latent.effect_tree import EffectTree, effect_tree
from psomh.latent.group_blocks import CentralQuadratics, GroupBlocks
from psomh.latent.latent_posterior import LatentPosterior
from psomh.latent.quadratic import Quadratic
from psomh.numerics.ridge_mixture import LocalNormal
from psomh.runtime.errors import NotApplicableError
from psomh.sampling.latent.nested import latent_posterior
from psomh.sampling.latent.ridge_proposal import (
    MOST_COORDINATES,
    RidgeKernel,
    fit_ridges,
    is_loose,
    peak_near,
)
from psomh.sampling.sampler import Choice, Job, Sampler

_GRIDS: dict[int, list[tuple[int, ...]]] = {
    1: [(3,), (4,), (5,), (6,), (8,), (11,), (15,), (21,), (30,), (64,)],
    2: [(3, 3), (4, 3), (5, 3), (4, 4), (5, 4), (6, 5), (8, 6), (11, 8), (16, 12)],
    3: [(3, 3, 3), (4, 3, 3), (4, 4, 3), (5, 4, 4), (6, 5, 5), (8, 7, 7)],
}
"""By the number of layers: the nodes to try, innermost first. The last only judges the others."""
_GENEROUS_GRIDS = 7
"""The finest of these reaches the prior's tails from a group whose likelihood is a step."""
CHEAP = 2e4
"""Nanoseconds. A default run of proposals that cost less takes under a tenth of a second."""
_NOISE, _CHEAP_NOISE, _REPLICATES = 0.08, 0.01, 12
"""The mean squared error allowed in a log estimate. It costs about that share of the effective
draws, and the next finer grid adds about that share to the time."""
_FAR_SDS, _SKEW = 2.0, 3.0
"""Wide groups are the hardest, so the noise is measured this far out in the scales, or up to twice
as far if a log sd has a posterior sd of one over the second."""
_FAR_LEEWAY = 3.0
"""Few proposals fall that far out, so a costly grid may be this many times noisier there."""
_ROW_COST, _UNIT_COST, _LAPLACE_NODES = 2.0, 8.0, 3
"""Nanoseconds at each node, besides the family's. Placing the nodes costs about three more."""


def summable_tree(posterior: LatentPosterior) -> EffectTree | None:
    """The effects that quadrature would sum out, if it applies.

    They must be all that have a scale. Any others would form a funnel with theirs, and a proposal
    can miss its neck without a sign in the weights.
    """
    if posterior.data.in_memory() is None:
        return None
    design = posterior.compiled_rows("'quadrature'").design
    tree = effect_tree(posterior.layout, design, posterior.start)
    if tree is None or not 0 < len(tree.shared) <= MOST_COORDINATES:
        return None
    scaled = {each.index for each in posterior.layout.placed if each.term.log_sds}
    return tree if scaled <= {layer.term for layer in tree.layers} else None


def proposal_cost(posterior: LatentPosterior, tree: EffectTree, nodes: Sequence[int] = ()) -> float:
    """Nanoseconds for one proposal, roughly. By default, the grid is the usual one."""
    nodes = nodes or _usual_nodes(tree)
    per_row = posterior.layout.family.kernel.row_cost + _ROW_COST
    per_node = per_row * tree.unit_of_row.shape[1] + _UNIT_COST * tree.layers[0].units
    return posterior.cost + (math.prod(nodes) + _LAPLACE_NODES * len(nodes)) * per_node


def _usual_nodes(tree: EffectTree) -> tuple[int, ...]:
    return _GRIDS[len(tree.layers)][1]


@dataclass(frozen=True)
class Grid:
    """Nodes for each layer of a tree, and the quadratics from which they are placed."""

    posterior: LatentPosterior
    blocks: GroupBlocks
    central: CentralQuadratics
    nodes: tuple[int, ...]

    @classmethod
    def usual(cls, posterior: LatentPosterior, tree: EffectTree) -> "Grid":
        blocks = GroupBlocks(tree, posterior.compiled_rows("'quadrature'"))
        return cls(posterior, blocks, blocks.quadratics(posterior.start), _usual_nodes(tree))

    def centred(self, point: Floats) -> "Grid":
        return replace(self, central=self.blocks.quadratics(point))

    def integrals(self) -> GroupIntegrals:
        rows, prior = self.posterior.compiled_rows("'quadrature'"), self.posterior.layout.prior
        return GroupIntegrals(rows, prior, self.blocks, self.nodes, self.central)

    @property
    def cost(self) -> float:
        return proposal_cost(self.posterior, self.blocks.tree, self.nodes)

    def generous(self) -> "Grid":
        """With more nodes, as far as they cost next to nothing."""
        ladder = (replace(self, nodes=nodes) for nodes in _GRIDS[len(self.nodes)][:_GENEROUS_GRIDS])
        return max([self, *(g for g in ladder if g.cost < CHEAP / 2)], key=lambda grid: grid.nodes)

    def fine_enough(self, places: list[Floats], leeway: list[float], stream: Stream) -> "Grid":
        """With the fewest nodes that keep the estimates' errors small at each of `places`.

        Their scatter alone would not do: a narrow grid is seldom wrong, but then by far.
        """
        *grids, finest = (replace(self, nodes=nodes) for nodes in _GRIDS[len(self.nodes)])
        exact = finest.integrals().log_density(np.array(places))[:, None]
        replicates = np.repeat(places, _REPLICATES, axis=0)
        for grid in grids:
            errors = grid.integrals().draw(replicates, stream)[1].reshape(-1, _REPLICATES) - exact
            allowed = _CHEAP_NOISE if grid.cost < CHEAP else _NOISE * np.array(leeway)
            if (np.square(errors).mean(axis=1) <= allowed).all():
                break
        return grid


class QuadratureProposal(Proposal):
    """The shared coordinates come from `mixture`, and the grid draws the others."""

    def __init__(self, grid: Grid, mixture: TMixture) -> None:
        self.target, self.integrals = grid.posterior.target, grid.integrals()
        self.mixture, self.cost, self.factor = mixture, grid.cost, grid.posterior.correction

    def weighed(self, count: int, stream: Stream) -> Proposed:
        shared, densities = self.mixture.sample(count, stream)
        points, estimates = self.integrals.draw(shared, stream)
        if self.factor is not None:  # it involves only shared coordinates
            estimates += self.factor.log_density(points)
        logs, thresholds = estimates - densities, -stream.generator.standard_exponential(count)
        return Proposed(points, logs, np.zeros(count), thresholds, {"log_weight": logs})


def _peak(grid: Grid, fit: Quadratic, stream: Stream) -> tuple[LocalNormal, Grid]:
    """The summed density's mode near a quadratic's, and a grid that is centred there."""
    shared = grid.blocks.tree.shared
    grid = grid.centred(fit.point).fine_enough([fit.point[shared]], [1], stream)
    peak = peak_near(fit, integrals := grid.integrals(), shared)
    return peak, grid.centred(integrals.at_modes(peak.point))


def _wide_place(posterior: LatentPosterior, peak: LocalNormal) -> Floats:
    """Where the terms' standard deviations are large. An uncertain one has a long tail that way."""
    if not (layout := posterior.layout).log_sds:
        return peak.point
    rows = peak.root[np.array(layout.log_sds) + layout.latent - layout.dim]
    direction, spread = rows.sum(axis=0), np.linalg.norm(rows, axis=1).max()
    distance = _FAR_SDS * (1 + min(_SKEW * spread, 1))
    return peak.point + peak.root @ direction * (distance / np.linalg.norm(direction))


@np.errstate(all="ignore")
def quadrature_kernel(posterior: LatentPosterior, tree: EffectTree, job: Job) -> RidgeKernel:
    stream, quadratic = job.seeds.child("pilot", "quadrature").stream(), posterior.quadratic
    usual = Grid.usual(posterior, tree)
    found = [_peak(usual, fit, stream) for fit in (quadratic, *quadratic.theta_modes)]
    peaks = [peak for peak, _ in found]
    places = [place for peak in peaks for place in (peak.point, _wide_place(posterior, peak))]
    grid = max(found, key=lambda each: each[0].log_mass)[1]
    grid = grid.fine_enough(places, [1, _FAR_LEEWAY] * len(peaks), stream)
    if is_loose(peaks[0], len(quadratic.theta)):  # the hardest groups may then be at neither place
        grid = grid.generous()
    integrals = grid.integrals()
    ridges = fit_ridges(
        integrals, lambda shared: integrals.draw(shared, stream)[1], usual.cost, peaks,
        len(quadratic.theta), stream,
    )  # fmt: skip
    proposal = QuadratureProposal(grid, ridges.mixture)
    return RidgeKernel(posterior, proposal, ridges, job, {"nodes": list(grid.nodes)})


@dataclass(frozen=True)
class QuadratureSampler(Sampler):
    """For small groups, whose effects are far from normal but few."""

    def prepare(self, job: Job) -> RidgeKernel:
        posterior = latent_posterior(job, "quadrature")
        posterior.compiled_rows("'quadrature'")  # which refuses partitions
        if (tree := summable_tree(posterior)) is None:
            raise NotApplicableError(
                "'quadrature' needs grouped terms that are nested in one another, with at most "
                f"three columns in all, no other random term, and 1 to {MOST_COORDINATES} other "
                "parameters. Use the default method."
            )
        return quadrature_kernel(posterior, tree, job)

    def choices(self, name: str, job: Job) -> Iterator[Choice]:
        kernel = self.prepare(job)
        yield Choice(name, kernel, stride=kernel.stride)
