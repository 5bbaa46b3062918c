"""The "quadrature" sampler: each group's effects are summed out, and the rest is proposed whole."""

from dataclasses import dataclass, replace

import numpy as np

from psomh._core.latent.group_integrals import GroupIntegrals
from psomh._core.stream import Stream
from psomh._core.t_mixture import TMixture
from psomh._typing import Floats
from psomh.approx.proposals import Proposal, Proposed
from psomh.latent.effect_tree import EffectTree, effect_tree
from psomh.latent.latent_posterior import LatentPosterior
from psomh.latent.quadratic import Quadratic
from psomh.numerics.importance_weights import WeightDiagnostics
from psomh.numerics.ridge_mixture import LocalNormal
from psomh.runtime.errors import NotApplicableError
from psomh.sampling.independence import IndependenceKernel
from psomh.sampling.latent.nested import latent_posterior
from psomh.sampling.latent.ridge_proposal import MOST_COORDINATES, peak_near, ridge_proposal
from psomh.sampling.sampler import Job, Sampler

_NODES = {1: (3, 4, 5, 6, 8, 11, 15, 21, 30, 64), 2: (3, 4, 5, 6, 8, 11, 16), 3: (3, 4, 5, 6, 8)}
"""By the number of layers: the nodes to try in each. The last grid only judges the others."""
_USUAL_NODES = 5
_CHEAP = 2e4
"""Nanoseconds. A default run of proposals that cost less takes under a tenth of a second."""
_NOISE, _CHEAP_NOISE, _REPLICATES = 0.12, 0.01, 12
"""The mean squared error allowed in a log estimate. It costs about that share of the effective
draws, and one more node in a layer adds about that share to the time."""
_FAR_SDS, _SKEW = 2.0, 3.0
"""Wide groups are the hardest, so the noise is measured this far out in the scales, or up to twice
as far if a log sd has a posterior sd of one over the second."""
_ROW_COST, _UNIT_COST, _LAPLACE_NODES = 2.0, 8.0, 3
"""Nanoseconds at each node, besides the family's. Placing the nodes costs about three more."""


def summable_tree(posterior: LatentPosterior) -> EffectTree | None:
    """The effects that quadrature would sum out, if it applies."""
    if posterior.data.in_memory() is None:
        return None
    tree = effect_tree(posterior.layout, posterior.compiled_rows("").design, posterior.start)
    return tree if tree is not None and len(tree.shared) <= MOST_COORDINATES else None


def quadrature_cost(
    posterior: LatentPosterior, tree: EffectTree, nodes: int = _USUAL_NODES
) -> float:
    """Nanoseconds for one proposal, roughly."""
    per_row = posterior.layout.family.kernel.row_cost + _ROW_COST
    depth, per_node = len(tree.layers), per_row * len(tree.rows) + _UNIT_COST * tree.layers[0].units
    return posterior.cost + (nodes**depth + _LAPLACE_NODES * depth) * per_node


class QuadratureProposal(Proposal):
    """The shared coordinates come from `mixture`, and `integrals` draws the others."""

    spans_modes = True

    def __init__(
        self, posterior: LatentPosterior, integrals: GroupIntegrals, mixture: TMixture, cost: float
    ) -> None:
        self.target, self.integrals = posterior.target, integrals
        self.mixture, self.cost = mixture, cost

    def weighed(self, count: int, stream: Stream) -> Proposed:
        shared, densities = self.mixture.sample(count, stream)
        points, estimates = self.integrals.draw(shared, stream)
        log_weights, thresholds = (
            estimates - densities,
            -stream.generator.standard_exponential(count),
        )
        return Proposed(
            points, log_weights, np.zeros(count), thresholds, {"log_weight": log_weights}
        )


@dataclass(frozen=True)
class _Grid:
    """What makes a `GroupIntegrals`."""

    posterior: LatentPosterior
    tree: EffectTree
    centre: Floats
    nodes: int = _USUAL_NODES

    def integrals(self) -> GroupIntegrals:
        rows, prior = self.posterior.compiled_rows(""), self.posterior.layout.prior
        return GroupIntegrals(rows, prior, self.tree, self.nodes, self.centre)

    @property
    def cost(self) -> float:
        return quadrature_cost(self.posterior, self.tree, self.nodes)

    def fine_enough(self, places: list[Floats], stream: Stream) -> "_Grid":
        """With the fewest nodes that keep the estimates' errors small at each of `places`.

        Their scatter alone would not do: a narrow grid is seldom wrong, but then by far.
        """
        depth = len(self.tree.layers)
        *grids, finest = (replace(self, nodes=nodes) for nodes in _NODES[depth])
        exact = np.repeat(finest.integrals().log_density(np.array(places)), _REPLICATES)
        replicates = np.repeat(places, _REPLICATES, axis=0)
        for grid in grids:
            errors = (grid.integrals().draw(replicates, stream)[1] - exact).reshape(-1, _REPLICATES)
            allowed = _CHEAP_NOISE if grid.cost < _CHEAP else _NOISE * depth
            if not (np.square(errors).mean(axis=1) > allowed).any():
                break
        return grid


def _peak(grid: _Grid, fit: Quadratic, stream: Stream) -> tuple[LocalNormal, _Grid]:
    """The summed density's mode near a quadratic's, and a grid that is centred there."""
    grid = replace(grid, centre=fit.point).fine_enough([fit.point[grid.tree.shared]], stream)
    peak = peak_near(fit, integrals := grid.integrals(), grid.tree.shared)
    return peak, replace(grid, centre=integrals.at_modes(peak.point))


def _wide_place(posterior: LatentPosterior, peak: LocalNormal) -> Floats:
    """Where the terms' standard deviations are large. An uncertain one has a long tail that way."""
    layout = posterior.layout
    rows = peak.root[np.array(layout.log_sds) + layout.latent - layout.dim]
    direction, spread = rows.sum(axis=0), np.linalg.norm(rows, axis=1).max()
    distance = _FAR_SDS * (1 + min(_SKEW * spread, 1))
    return peak.point + peak.root @ direction * (distance / np.linalg.norm(direction))


@np.errstate(all="ignore")
def quadrature_pilot(
    posterior: LatentPosterior, tree: EffectTree, job: Job
) -> tuple[IndependenceKernel, WeightDiagnostics]:
    """The kernel, and the weights of the pilot that chose its proposal."""
    stream, quadratic = job.seeds.child("pilot", "quadrature").stream(), posterior.quadratic
    grid = _Grid(posterior, tree, posterior.start)
    found = [_peak(grid, fit, stream) for fit in (quadratic, *quadratic.theta_modes)]
    peaks = [peak for peak, _ in found]
    grid = max(found, key=lambda each: each[0].log_mass)[1]
    grid = grid.fine_enough([_wide_place(posterior, peak) for peak in peaks], stream)
    integrals = grid.integrals()
    mixture, weights = ridge_proposal(
        integrals,
        lambda shared: integrals.draw(shared, stream)[1],
        peaks,
        len(quadratic.theta),
        stream,
    )
    proposal = QuadratureProposal(posterior, integrals, mixture, grid.cost)
    return IndependenceKernel(posterior, proposal, job, {"nodes": grid.nodes}), weights


@dataclass(frozen=True)
class QuadratureSampler(Sampler):
    """For small groups, whose effects are far from normal but few."""

    def prepare(self, job: Job) -> IndependenceKernel:
        posterior = latent_posterior(job, "quadrature")
        posterior.compiled_rows("'quadrature'")
        if (tree := summable_tree(posterior)) is None:
            raise NotApplicableError(
                "'quadrature' needs a grouped term with at most three columns, and at most "
                f"{MOST_COORDINATES} parameters outside it and the terms that it is nested in"
            )
        return quadrature_pilot(posterior, tree, job)[0]
