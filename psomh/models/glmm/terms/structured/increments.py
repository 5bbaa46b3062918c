"""Terms whose prior says that some linear combinations of the effects are independent normals."""

from collections.abc import Iterator

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import SuperLU

from psomh._core.latent.precisions import Precision
from psomh._core.latent.structured_precisions import PenaltyPrecision
from psomh._typing import Floats, Values
from psomh.latent.rows import TermRows
from psomh.latent.term import DesignSlot, LevelSteps, SparseMatrix, TermPoints
from psomh.models.glmm.terms.known_precision import basis_slots, lower_triangle
from psomh.models.glmm.terms.structured.structured_term import StructuredTerm
from psomh.numerics.sparse_factor import log_determinant, symmetric_lu
from psomh.runtime.forks import cached_property


class IncrementTerm(StructuredTerm):
    """The effects are `basis` @ x, which builds any constraints in.

    Each matrix of its precision is R'R for one of its `roots`, and their ranks add up to `size`.
    By default the first is over the variance and has this `rank`, and the second is fixed.
    """

    basis: sparse.csr_array
    rank: int

    @cached_property
    def roots(self) -> list[sparse.csr_array]:
        raise NotImplementedError

    @cached_property
    def _squares(self) -> list[sparse.csr_array]:
        return [root.T @ root for root in self.roots]

    @cached_property
    def kernel(self) -> Precision:
        return PenaltyPrecision(np.ones((1, 1)), np.array([float(self.rank)]))

    def matrices(self) -> Iterator[SparseMatrix]:
        return map(lower_triangle, self._squares)

    def log_constant(self) -> float:
        return self._half_log_determinant

    @cached_property
    def _half_log_determinant(self) -> float:
        return 0.5 * log_determinant(symmetric_lu((self._squares[0] + self._squares[1]).tocsc()))

    def slots(self, rows: TermRows) -> list[DesignSlot]:
        return basis_slots(self.basis, rows)

    def effects(self, x: Floats) -> Values:
        return {self.variable: np.ascontiguousarray((self.basis @ x.T).T)}

    def _gram(self) -> SuperLU:
        return symmetric_lu((self.basis.T @ self.basis).tocsc())

    def coordinates(self, effects: Floats) -> Floats:
        """The inverse of `basis`."""
        return self._gram().solve(self.basis.T @ effects.T).T

    def level_steps(self) -> LevelSteps:
        gram = self._gram()
        return lambda level: [gram.solve(self.basis[[level]].toarray()[0])]

    def locate(self, values: Values, rng: np.random.Generator | None) -> TermPoints:
        return TermPoints(self.coordinates(values[self.variable]), self.theta_of(values))

    def log_jacobian(self, theta: Floats) -> Floats:
        return super().log_jacobian(theta) + 0.5 * log_determinant(self._gram())
