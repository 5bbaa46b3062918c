"""What a move knows of its target before the first step."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import cho_solve, solve_triangular

from psomh._core.moves.block_moves import ConditionalTarget
from psomh._core.target import Target
from psomh._typing import Floats, Ints
from psomh.approx.proposals import lower_root
from psomh.sampling.initial_points import Start


def principal_axes(factor: Floats) -> Floats:
    """The eigenvectors of factor @ factor.T as rows, each one standard deviation long."""
    return np.linalg.svd(factor)[2] @ factor.T


@dataclass(frozen=True, eq=False)
class MoveContext:
    """The target of one move, and a normal approximation to it."""

    target: Target
    centre: Floats
    root: Floats
    """R with covariance = R R'; or standard deviations, which spare a large model the matrix."""
    discrete: Mapping[int, Floats]

    @classmethod
    def of(cls, start: Start) -> "MoveContext":
        root = start.sds if start.dense_root is None else start.dense_root
        return cls(start.target, start.centre, root, start.posterior.discrete)

    @property
    def dim(self) -> int:
        return len(self.centre)

    @property
    def diagonal(self) -> bool:
        return self.root.ndim == 1

    @cached_property
    def factor(self) -> Floats:
        """The Cholesky factor of the covariance."""
        return np.diag(self.root) if self.diagonal else lower_root(self.root)

    @cached_property
    def precision(self) -> Floats:
        return np.ascontiguousarray(cho_solve((self.factor, True), np.eye(self.dim)))

    @cached_property
    def sds(self) -> Floats:
        return self.root if self.diagonal else np.linalg.norm(self.root, axis=1)

    @cached_property
    def conditional_sds(self) -> Floats:
        """Of each coordinate given all the others."""
        return self.root if self.diagonal else 1 / np.sqrt(np.diag(self.precision))

    def deviations(self, count: int, rng: np.random.Generator) -> Floats:
        """Draws from the approximation, less its centre."""
        noise = rng.standard_normal((count, self.dim))
        return noise * self.root if self.diagonal else noise @ self.root.T

    def given_others(self, block: Ints) -> tuple["MoveContext", Floats]:
        """The site of x[block] - B @ (x - centre), which the others do not shift, and that B.

        Its target is a new `ConditionalTarget`, for one chain.
        """
        if self.diagonal:
            root, regression = self.root[block], np.zeros((len(block), self.dim))
        else:
            lower = np.linalg.cholesky(self.precision[np.ix_(block, block)])
            root = solve_triangular(lower, np.eye(len(block)), lower=True).T
            regression = -root @ (root.T @ self.precision[block])
        discrete = {i: self.discrete[j] for i, j in enumerate(block.tolist()) if j in self.discrete}
        regression[:, block] = regression[list(discrete)] = 0
        base = self.centre.copy()
        base[block] = 0
        view = ConditionalTarget(self.target, block, base)
        return MoveContext(view, self.centre[block], root, discrete), regression
