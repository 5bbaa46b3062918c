"""Adaptive Gauss-Hermite quadrature (Naylor and Smith, 1982).

Each rule is placed at the mean and covariance that the one before it found, and has more nodes.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import takewhile

import numpy as np

from psomh._core.t_mixture import TMixture
from psomh._typing import Floats
from psomh.approx.approximator import ApproximationTask, Approximator, Estimate, Moments
from psomh.approx.importance import resampling_estimate
from psomh.approx.proposals import lower_root
from psomh.approx.reliability import normal_estimate, other_modes
from psomh.numerics.gauss_hermite import line_rule, product_rule, sparse_rule, sparse_size
from psomh.numerics.importance_weights import log_sum_exp
from psomh.runtime import validate
from psomh.runtime.errors import NotApplicableError

_SIZES = (3, 5, 7, 9, 12, 16, 21, 28, 37, 50, 67, 90)  # nodes on an axis, a third more each time
_SPARSE_LEVELS = range(2, 30)  # lower levels have no node off the axes, and so see no correlation
_NUMBERS_PER_NODE = 50  # with more coordinates, a sparse rule gets fewer nodes, to limit memory
_LEAST_SD = 1e-3  # relative to the last rule's; less means that one node took all the mass
_DRAWS_DF = 5  # heavy tails, since the posterior is only roughly normal
_LOG_SQRT_2PI = math.log(2 * math.pi) / 2


@dataclass(frozen=True)
class _Integral:
    """What one rule found. `points` and `weights` are its nodes, weighted by the posterior."""

    mean: Floats
    root: Floats
    log_evidence: float
    points: Floats | None = None
    weights: Floats | None = None

    def distance(self, other: "_Integral") -> float:
        """The largest change in a mean (in sds), a log sd, or the log evidence."""
        ours, theirs = (np.linalg.norm(side.root, axis=1) for side in (self, other))
        changes = [(self.mean - other.mean) / ours, np.log(ours / theirs)]
        return max(float(np.abs(changes).max()), abs(self.log_evidence - other.log_evidence))


@dataclass(frozen=True, kw_only=True)
class Quadrature(Approximator):
    """The product rule. It grows until the change is under `tolerance`, or past `max_nodes`."""

    tolerance: float = 0.005
    max_nodes: int = 300_000

    def __post_init__(self) -> None:
        validate.number("tolerance", self.tolerance, 0)
        validate.integer("max_nodes", self.max_nodes)

    def _rules(self, dim: int) -> Iterator[tuple[Floats, Floats]]:
        sizes = takewhile(lambda size: size**dim <= self.max_nodes, _SIZES)
        return (product_rule([size] * dim) for size in sizes)

    def _integrate(
        self, task: ApproximationTask, old: _Integral, nodes: Floats, weights: Floats
    ) -> _Integral | None:
        """None if the rule gives no positive mass or covariance."""
        points = old.mean + nodes @ old.root.T
        logs = task.score(points) + np.square(nodes).sum(axis=1) / 2
        masses = weights * np.exp(logs - logs.max())
        if not (total := masses.sum()) > 0:
            return None
        found = Moments.of(nodes, masses / total)
        if not np.linalg.eigvalsh(found.covariance)[0] > _LEAST_SD**2:
            return None
        volume = np.linalg.slogdet(old.root)[1] + nodes.shape[1] * _LOG_SQRT_2PI
        root = old.root @ np.linalg.cholesky(found.covariance)
        evidence = float(logs.max() + math.log(total) + volume)
        return _Integral(old.mean + old.root @ found.mean, root, evidence, points, found.weights)

    def _estimate(self, task: ApproximationTask, integral: _Integral) -> Estimate:
        """Nodes are not draws, so those are resampled from a t with the moments found."""
        proposal = TMixture([1], [integral.mean], [lower_root(integral.root)], _DRAWS_DF)
        estimate = resampling_estimate(task, proposal)
        if integral.points is not None:
            estimate.moments = task.moments(integral.points, integral.weights)
        estimate.problems += other_modes(task)
        return estimate

    def run(self, task: ApproximationTask) -> Estimate:
        mode, change, nodes = task.mode, math.inf, None
        integral = _Integral(mode.point, mode.root, mode.log_evidence)
        for number, (nodes, weights) in enumerate(self._rules(len(mode.point))):
            if found := self._integrate(task, integral, nodes, weights):
                change, integral = found.distance(integral), found
                if number and change < self.tolerance:
                    break
        if nodes is None:
            raise NotApplicableError(
                f"the smallest rule in {len(mode.point)} dimensions has more nodes than max_nodes: "
                "try 'sparse-quadrature' or 'componentwise-quadrature'"
            )
        estimate = self._estimate(task, integral)
        estimate.log_evidence, estimate.log_evidence_se = integral.log_evidence, math.nan
        estimate.stats.update(nodes=len(nodes), change=change)
        if not change < self.tolerance:
            estimate.problems.append(
                f"The quadrature has not settled at {len(nodes):,} nodes: its last change was "
                f"{change:.2g}, and the tolerance is {self.tolerance:g}."
            )
        return estimate


@dataclass(frozen=True, kw_only=True)
class SparseQuadrature(Quadrature):
    """Smolyak's sparse grids, a level at a time."""

    def _rules(self, dim: int) -> Iterator[tuple[Floats, Floats]]:
        most = min(self.max_nodes, _NUMBERS_PER_NODE * self.max_nodes // dim)
        levels = takewhile(lambda level: sparse_size(dim, level) <= most, _SPARSE_LEVELS)
        return (sparse_rule(dim, level) for level in levels)


@dataclass(frozen=True, kw_only=True)
class ComponentwiseQuadrature(Quadrature):
    """A rule along each axis of the Laplace approximation in turn, through the current mean."""

    def _rules(self, dim: int) -> Iterator[tuple[Floats, Floats]]:
        return (line_rule(size) for size in _SIZES if size <= self.max_nodes)

    def _integrate(
        self, task: ApproximationTask, old: _Integral, nodes: Floats, weights: Floats
    ) -> _Integral | None:
        mean, root = old.mean.copy(), old.root.copy()
        evidence = np.linalg.slogdet(root)[1]
        for j in task.rng.permutation(len(mean)):
            scores = task.score(mean + np.outer([*nodes, 0], root[:, j]))
            logs = scores[:-1] - scores[-1] + np.log(weights) + nodes**2 / 2
            total = log_sum_exp(logs)
            found = Moments.of(nodes[:, None], np.exp(logs - total))
            if not found.sd[0] > _LEAST_SD:
                return None
            mean += found.mean * root[:, j]
            root[:, j] *= found.sd
            evidence += total + _LOG_SQRT_2PI
            # Exact if the density is a product along these axes.
            evidence += scores[-1] - task.score(mean[None])[0]
        return _Integral(mean, root, float(evidence + task.score(mean[None])[0]))

    def _estimate(self, task: ApproximationTask, integral: _Integral) -> Estimate:
        return normal_estimate(task, integral.mean, integral.root)[0]
