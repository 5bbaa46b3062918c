"""The "quadrature" sampler: each group's effects are summed out, and the rest is proposed whole."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag

from psomh._core.latent.group_integrals import GroupIntegrals
from psomh._core.stream import Stream
from psomh._core.t_mixture import TMixture
from psomh._typing import Floats
from psomh.approx.proposals import Proposal, Proposed
from psomh.latent.effect_tree import EffectTree, effect_tree
from psomh.latent.latent_posterior import LatentPosterior
from psomh.latent.quadratic import Quadratic
from psomh.latent.theta_search import scorer
from psomh.numerics.importance_weights import WeightDiagnostics
from psomh.numerics.mixture_adaptation import defended, fit_mixture
from psomh.numerics.ridge_mixture import LocalNormal, mixture_of, ridge_components, summit
from psomh.runtime.errors import NotApplicableError
from psomh.sampling.independence import IndependenceKernel, degrees_of_freedom
from psomh.sampling.latent.nested import latent_posterior
from psomh.sampling.sampler import Job, Sampler

MOST_SHARED = 40
"""The Hessian in the shared coordinates takes the square of this many sums over the groups."""
_FEWEST_NODES, _USUAL_NODES, _NODE_GROWTH, _MOST_GRID = 3, 5, 1.3, 256
"""Nodes in each layer; and in all layers together, beyond which more would cost too much."""
_CHEAP = 2e4
"""Nanoseconds. A default run of proposals that cost less takes under a tenth of a second."""
_NOISE, _CHEAP_NOISE, _REPLICATES = 0.12, 0.005, 16
"""The variance allowed in a log estimate. It costs about that share of the effective draws,
and one more node in a layer adds about that share to the time."""
_FAR_SDS = 2.0
"""The noise is also measured this far out in the scales, since wide groups are the hardest."""
_ROW_COST, _UNIT_COST, _LAPLACE_NODES = 2.0, 8.0, 3
"""Nanoseconds at each node, besides the family's. Placing the nodes costs about three more."""
_PILOT, _REFIT_DRAWS, _REFITS, _EM_STEPS, _WORTH_REFITTING = 400, 50, 3, 3, 0.6
"""A refit takes these draws for each coordinate. A better proposal than this gains little by it."""
_RIDGE_SHARE = 0.25
"""A refit knows only where its draws fell, so the ridges keep this share of the proposal."""


def summable_tree(posterior: LatentPosterior) -> EffectTree | None:
    """The effects that quadrature would sum out, if it applies."""
    if posterior.data.in_memory() is None:
        return None
    tree = effect_tree(posterior.layout, posterior.compiled_rows("").design, posterior.start)
    return tree if tree is not None and len(tree.shared) <= MOST_SHARED else None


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
    nodes: int = _FEWEST_NODES

    def integrals(self) -> GroupIntegrals:
        rows, prior = self.posterior.compiled_rows(""), self.posterior.layout.prior
        return GroupIntegrals(rows, prior, self.tree, self.nodes, self.centre)

    @property
    def cost(self) -> float:
        return quadrature_cost(self.posterior, self.tree, self.nodes)

    def fine_enough(self, places: list[Floats], stream: Stream) -> "_Grid":
        """With the fewest nodes that keep the estimates' noise small at each of `places`."""
        grid = replace(self, nodes=_FEWEST_NODES)
        for place in places:
            replicates = np.tile(place, (_REPLICATES, 1))
            while (finer := math.ceil(_NODE_GROWTH * grid.nodes - 0.5)) ** len(
                self.tree.layers
            ) <= _MOST_GRID:
                noise = grid.integrals().draw(replicates, stream)[1].var(ddof=1)
                if not noise > (
                    _CHEAP_NOISE if grid.cost < _CHEAP else _NOISE * len(self.tree.layers)
                ):
                    break
                grid = replace(grid, nodes=finer)
        return grid


def _peak(grid: _Grid, fit: Quadratic, stream: Stream) -> tuple[LocalNormal, _Grid]:
    """The summed density's mode near a quadratic's, and a grid that is centred there."""
    shared = grid.tree.shared
    effects = shared[: len(shared) - len(fit.theta)]
    root = block_diag(np.linalg.cholesky(fit.covariance(effects)), fit.root)
    grid = replace(grid, centre=fit.point).fine_enough([fit.point[shared]], stream)
    integrals = grid.integrals()
    peak = summit(scorer(integrals), fit.point[shared], root)
    return peak, replace(grid, centre=integrals.at_modes(peak.point))


def _wide_place(posterior: LatentPosterior, peak: LocalNormal) -> Floats:
    """Where the terms' standard deviations are large."""
    layout = posterior.layout
    direction = peak.root[np.array(layout.log_sds) + layout.latent - layout.dim].sum(axis=0)
    return peak.point + peak.root @ direction * (_FAR_SDS / np.linalg.norm(direction))


def _refitted(
    integrals: GroupIntegrals, ridges: TMixture, stream: Stream
) -> tuple[TMixture, WeightDiagnostics]:
    """The best of the ridges' mixture and a few refits of it, and what its pilot showed."""

    def weigh(mixture: TMixture, count: int) -> tuple[Floats, Floats]:
        points, densities = mixture.sample(count, stream)
        return points, integrals.draw(points, stream)[1] - densities

    core, best = ridges, defended(ridges)
    points, log_weights = weigh(best, _PILOT)
    weights = WeightDiagnostics.of(log_weights)
    for _ in range(_REFITS):
        if weights.efficiency > _WORTH_REFITTING or not weights.efficiency:
            break
        core = fit_mixture(points, log_weights, core, _EM_STEPS)
        mixture = defended(_blend(core, ridges))
        points, log_weights = weigh(mixture, max(_PILOT, _REFIT_DRAWS * ridges.dim))
        if not (found := WeightDiagnostics.of(log_weights)).efficiency > weights.efficiency:
            break
        best, weights = mixture, found
    return best, weights


def _blend(refit: TMixture, ridges: TMixture) -> TMixture:
    return TMixture(
        [*((1 - _RIDGE_SHARE) * refit.weights), *(_RIDGE_SHARE * ridges.weights)],
        [*refit.means, *ridges.means],
        [*refit.factors, *ridges.factors],
        [*refit.df, *ridges.df],
    )


@np.errstate(all="ignore")
def quadrature_pilot(
    posterior: LatentPosterior, tree: EffectTree, job: Job
) -> tuple[IndependenceKernel, WeightDiagnostics]:
    """The kernel, and the weights of the pilot that chose its proposal."""
    stream, quadratic = job.seeds.child("pilot", "quadrature").stream(), posterior.quadratic
    grid = _Grid(posterior, tree, posterior.start)
    found = [_peak(grid, fit, stream) for fit in (quadratic, *quadratic.theta_modes)]
    if not (found := [each for each in found if math.isfinite(each[0].height)]):
        raise NotApplicableError("'quadrature' found no finite density near the mode")
    peaks, grid = [peak for peak, _ in found], max(found, key=lambda each: each[0].log_mass)[1]
    grid = grid.fine_enough([_wide_place(posterior, peak) for peak in peaks], stream)
    integrals = grid.integrals()
    components = ridge_components(
        scorer(integrals), peaks, posterior.layout.dim - posterior.layout.latent
    )
    ridges = mixture_of(components, degrees_of_freedom(None, integrals.dim))
    mixture, weights = _refitted(integrals, ridges, stream)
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
                f"{MOST_SHARED} parameters outside it and the terms that it is nested in"
            )
        return quadrature_pilot(posterior, tree, job)[0]
