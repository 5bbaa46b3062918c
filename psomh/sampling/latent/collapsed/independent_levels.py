"""Builds the updates of terms whose levels are independent."""

from collections.abc import Sequence

import numpy as np

from psomh._core.collapsed.level_update import Followers, LevelTerm, LevelUpdate
from psomh._typing import Floats, Ints
from psomh.sampling.latent.collapsed.anchor import Anchor
from psomh.sampling.latent.collapsed.repeated_rows import kinds
from psomh.sampling.latent.collapsed.working_model import WorkingTerm

_NOTABLE_SHARE = 0.3
"""A finer term that can undo less of a column's effect than this slows it by less than twice."""
_LARGEST_GAIN = 1e11
"""The effects' squared length in posterior sds. Beyond it their integral would be mostly rounding,
and they are known so well that there is nothing to gain from it."""
_MANY_ROWS = 20
"""For each effect. A term with more takes too little from the residuals to slow their sd."""


class IndependentLevels:
    """One term's levels at an anchor. Each is a normal of its own, given the other terms."""

    def __init__(
        self, anchor: Anchor, term: WorkingTerm, level_of_row: Ints, correlation: Floats
    ) -> None:
        self.anchor, self.term, self.level_of_row = anchor, term, level_of_row
        self.correlation = correlation
        self.width = width = term.placed.term.columns
        self.count, self.multipliers = term.size // width, term.multipliers()
        self.blocks = np.array([m[:width, :width].toarray() for m in term.symmetric_matrices])
        self.curvatures = self._products(self.multipliers, self.multipliers)
        prior = np.tensordot(anchor.weights()[term.matrices], self.blocks, 1)
        self.covariances = np.linalg.inv(anchor.noise_scale * self.curvatures + prior)

    def _products(self, left: Floats, right: Floats) -> Floats:
        """(level, left, right): sums over the rows, weighted by their curvature."""
        weights = self.anchor.curvature[self.term.predictor, self.term.predictor]
        return _outer_sums(self.level_of_row, self.count, weights * left, right)

    def solve(self, vectors: Floats) -> Floats:
        """The term's conditional covariance times some columns."""
        by_level = vectors.reshape(self.count, self.width, -1)
        return (self.covariances @ by_level).reshape(vectors.shape)

    def compiled(self) -> LevelTerm:
        return LevelTerm(self.term.placed.index, self.term.x.start, self.blocks)

    def updates(self, finer: Sequence["IndependentLevels"]) -> list[tuple[LevelUpdate, Floats]]:
        """One for each of the `finer` terms that is nested in this one, or else one with none.

        Each comes with its tilt, which a pilot may set.
        """
        nested = [found for other in finer if (found := self._with_followers(other))]
        with_noise = not finer or len(self.level_of_row) < _MANY_ROWS * self.term.size
        return nested or [self._update(self.multipliers, self.curvatures, None, with_noise)]

    def _with_followers(self, finer: "IndependentLevels") -> tuple[LevelUpdate, Floats] | None:
        """Those of its levels that lie within one of ours follow it, if that frees ours much."""
        if finer.term.predictor != self.term.predictor:
            return None
        leader = np.zeros(finer.count, np.intc)
        leader[finer.level_of_row] = self.level_of_row
        strays = leader[finer.level_of_row] != self.level_of_row
        within = np.bincount(finer.level_of_row, strays, finer.count) == 0
        coupling = finer.coupling(self.multipliers) * within[:, None, None]
        response = -self.anchor.noise_scale * finer.covariances @ coupling
        undone = -np.einsum("lij,lij->j", coupling, response)
        if not (undone > _NOTABLE_SHARE * np.einsum("ljj->j", self.curvatures)).any():
            return None
        multipliers = self.multipliers.copy()
        for column, by_level in zip(finer.multipliers, response.swapaxes(0, 1), strict=True):
            multipliers += column * by_level[finer.level_of_row].T
        levels = np.flatnonzero(within).astype(np.intc)
        leader, response = leader[levels], response[levels]
        grams = np.zeros((len(finer.blocks), *self.curvatures.shape))
        for gram, block in zip(grams, finer.blocks, strict=True):
            np.add.at(gram, leader, response.swapaxes(1, 2) @ block @ response)
        followers = Followers(finer.compiled(), levels, leader, response, grams)
        return self._update(multipliers, self._products(multipliers, multipliers), followers)

    def coupling(self, columns: Floats) -> Floats:
        """The rows' curvature between each level's effects and other `columns` of its predictor."""
        return self._products(self.multipliers, columns)

    def _update(
        self, multipliers: Floats, curvatures: Floats, followers: Followers | None,
        with_noise: bool = False,
    ) -> tuple[LevelUpdate, Floats]:  # fmt: skip
        anchor, model, predictor = self.anchor, self.anchor.model, self.term.predictor
        first: Ints = np.arange(self.count)
        kind_of = first
        moved = model.theta_of(self.term)
        if model.family.quadratic and followers is None:
            first, kind_of = kinds(curvatures.reshape(self.count, -1))
            moved += [model.thetas - 1] * (with_noise and model.has_residual_sd)
        effects = anchor.point[self.term.x].reshape(self.count, self.width)
        gain = anchor.noise_scale * np.einsum("li,lij,lj->", effects, curvatures, effects)
        tilt = np.zeros(model.thetas)
        update = LevelUpdate(
            self.compiled(), followers, predictor, self.level_of_row,
            multipliers[:0] if self.width == 1 and (multipliers == 1).all() else multipliers,
            anchor.value, anchor.score[predictor], anchor.curvature[predictor],
            kind_of.astype(np.intc), curvatures[first],
            anchor.axes(moved if gain < _LARGEST_GAIN else []), tilt, self.correlation,
        )  # fmt: skip
        return update, tilt


def _outer_sums(groups: Ints, count: int, left: Floats, right: Floats) -> Floats:
    sums = np.empty((count, len(left), len(right)))
    for i, j in np.ndindex(len(left), len(right)):
        sums[:, i, j] = np.bincount(groups, left[i] * right[j], count)
    return sums
