"""Builds the updates of terms whose effects are linked, by their prior or by the rows."""

from collections.abc import Iterator

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve_triangular

from psomh._core.collapsed.leapfrog_updates import FieldUpdate, earliest_turns
from psomh._core.collapsed.theta_updates import ScalingUpdate
from psomh._typing import Floats
from psomh.numerics.sparse_factor import symmetric_lu
from psomh.sampling.latent.collapsed.anchor import Anchor
from psomh.sampling.latent.collapsed.working_model import WorkingTerm

_RIDGE = 1e-9
"""Of the diagonal. It makes the precision regular in a group that sums to zero and has no rows."""
_PROBES = 8
"""Random vectors that estimate a trace, to about one part in the root of this times the size."""
_DROPS = (0.03, 0.01, 0.003, 0.001)
"""Sizes below which the entries of a unit triangle may be dropped, to be tried in turn."""
_MOST_ERROR = 3.0
"""In the squared Frobenius norm of a standardised precision. It costs about a tenth of the paths of
two steps."""
_THETA_STEP = 1e-4
"""For the derivative of the precision in a log sd."""
_UNSURE = 0.2
"""A log sd with a larger sd than this may reach far down, where only the non-centred move works."""


class Field:
    """One term's normal given all the others at an anchor, from a single sparse factorisation."""

    def __init__(self, anchor: Anchor, term: WorkingTerm) -> None:
        self.anchor, self.term, self.matrices = anchor, term, term.symmetric_matrices
        self.design = term.own_design(len(anchor.model.family.predictors))
        self.rows = anchor.noise_scale * anchor.gram(term, term)
        precision = self.rows + anchor.prior(term)
        if term.zero_sums:
            precision += sparse.diags_array(_RIDGE * precision.diagonal())
        self.precision, self.factor = precision, symmetric_lu(precision.tocsc())
        self.members = np.concatenate([np.zeros(0, np.intp), *term.zero_sums])
        self.ends = np.cumsum([0, *map(len, term.zero_sums)])
        self.sums = sparse.csr_array(
            (np.ones(len(self.members)), self.members, self.ends),
            shape=(len(term.zero_sums), term.size),
        )
        """Its rows add up the groups that must sum to zero."""
        self.probes = np.random.default_rng(0).choice([-1.0, 1.0], (term.size, _PROBES))
        self.rates: dict[int, float] = {}
        """For each log sd in theta that governs the term, the slope of its effects' log spread."""
        self.pulls: dict[int, Floats] = {}
        """And the slope of their conditional mean, times their precision."""
        self._respond_to_scales()

    def _respond_to_scales(self) -> None:
        anchor, model, term = self.anchor, self.anchor.model, self.term
        centre = anchor.point[term.x]
        for j in model.theta_of(term)[: term.placed.log_sds]:
            step = _THETA_STEP * (np.arange(len(anchor.point)) == model.latent + j)
            fall = anchor.prior(term, anchor.point - step) - anchor.prior(term, anchor.point + step)
            fall /= 2 * _THETA_STEP
            self.rates[j], self.pulls[j] = self._share(fall / 2), fall @ centre
        if model.has_residual_sd:  # more noise is to the mean what a smaller sd is
            self.rates[model.thetas - 1] = self._share(self.rows)
            self.pulls[model.thetas - 1] = -2 * anchor.prior(term) @ centre

    def solve(self, vectors: Floats) -> Floats:
        """The term's conditional covariance, given its zero sums too, times some columns."""
        solved = self.factor.solve(vectors)
        with_sums = self.factor.solve(self.sums.sum(axis=0))[:, None]
        return solved - with_sums * (self.sums.T @ (self.sums @ solved / (self.sums @ with_sums)))

    def update(self, angle: Floats) -> FieldUpdate:
        term, model, position = self.term, self.anchor.model, self.factor.perm_c
        rates = np.zeros(model.thetas)
        rates[list(self.rates)] = list(self.rates.values())
        coordinate, scales = np.argsort(position), self.factor.U.diagonal() ** -0.5
        triangle = self._thinned_triangle(scales)
        normals = spsolve_triangular(triangle, self.sums.sum(axis=0)[coordinate])
        normals = (scales * normals)[position]
        normals = normals[self.members] / np.sqrt(self.sums @ normals**2).repeat(np.diff(self.ends))
        entries = sparse.tril(triangle, -1, "csc").tocoo()
        rows, columns = (coordinate[each].astype(np.intc) for each in entries.coords)
        order = np.argsort(earliest_turns(rows, columns, term.size), kind="stable")
        return FieldUpdate(
            self.design, term.x.start, term.matrices.start, term.matrices.stop, rows[order],
            columns[order], entries.data[order], scales[position], self.ends,
            self.members.astype(np.intc), normals, self.anchor.point[model.theta], rates, angle,
        )  # fmt: skip

    def _thinned_triangle(self, scales: Floats) -> sparse.csr_array:
        """The factor's unit triangle, less the small entries that data make unimportant."""
        full, coordinate = sparse.csr_array(self.factor.L), np.argsort(self.factor.perm_c)
        precision = self.precision[coordinate][:, coordinate]
        for least in _DROPS:
            thin = full.copy()
            thin.data[np.abs(thin.data) < least] = 0
            thin.eliminate_zeros()
            steps = spsolve_triangular(thin.T, scales[:, None] * self.probes, lower=False)
            images = scales[:, None] * spsolve_triangular(thin, precision @ steps)
            if np.square(images - self.probes).sum() < _MOST_ERROR * _PROBES:
                return thin
        return full

    def scalings(self) -> Iterator[ScalingUpdate]:
        """Moves of each log sd that governs the term, with its effects kept nearly standardised."""
        centre, own = self.anchor.point[self.term.x], self.anchor.model.theta_of(self.term)
        for j, rate in self.rates.items():
            yield self._scaling(j, rate, centre, self.pulls[j])
        placed = self.term.placed
        if placed.term.log_sds == placed.log_sds == 1 and self.anchor.sds[own[0]] > _UNSURE:
            yield self._scaling(own[0], 1.0, 0 * centre, 0 * centre)

    def _share(self, matrix: sparse.csr_array) -> float:
        """The mean eigenvalue of the covariance times `matrix`. It is kept precise near 1."""
        own, whole = (self.probes * self.solve(m @ self.probes) for m in (matrix, self.precision))
        return float(np.clip(own.sum() / whole.sum(), 0, 1))

    def _scaling(self, j: int, rate: float, centre: Floats, pull: Floats) -> ScalingUpdate:
        anchor, term, at = self.anchor, self.term, self.anchor.model.latent + j
        vectors = np.array([centre, self.solve(pull[:, None])[:, 0]])
        pulls = np.array([vectors @ matrix for matrix in self.matrices], order="C")
        return ScalingUpdate(
            term.placed.index, term.x.start, term.placed.term.size, self.design, term.predictor, at,
            anchor.point[at], rate, vectors, pulls, anchor.axes([j]),
        )  # fmt: skip
