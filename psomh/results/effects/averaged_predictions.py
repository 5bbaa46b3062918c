"""Weighted sums of predictions over rows for every draw, made a small tile at a time."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from psomh._typing import Floats, Ints
from psomh.latent.design import linear_predictors
from psomh.latent.pooling import equal_keys
from psomh.latent.rows import Rows, TermRows
from psomh.latent.term import Term
from psomh.models.glmm.families.links import GUMBEL_VARIANCE
from psomh.models.glmm.families.response_family import FamilyDraws
from psomh.models.glmm.prediction import on_scale
from psomh.models.glmm.specification import Specification
from psomh.results.draw_matrix import Draws
from psomh.results.effects.new_group_integrals import over_new_groups
from psomh.runtime.seeds import Seeds
from psomh.runtime.threads import parallel_map

_TILE_ROWS, _TILE_NUMBERS = 1 << 7, 1 << 16
"""Predictions are made in tiles of draws by rows, of half a megabyte, which stay in a cache.
A tile has few rows where there are many draws, since a smooth makes its basis anew for each."""
_MOST_NEW_NUMBERS = 1 << 26
"""In the draws of a series or a process at new points, which then take 500 MB."""
_TILE_TIMES = 16
"""Each time of a survival curve is a call of its own, so a tile may be this many times larger."""


class WeightedRows(NamedTuple):
    """Rows whose predictions are to be summed into cells."""

    rows: Rows
    weights: Floats
    cells: Ints
    """They never fall."""
    together: int = 1
    """Each run of this many rows is a finite difference, whose errors must be alike."""

    def take(self, which: slice | Ints) -> "WeightedRows":
        return WeightedRows(
            self.rows.take(which), self.weights[which], self.cells[which], self.together
        )


@dataclass
class PredictionSums:
    """Adds up predictions of one `kind` in `totals`, which is (draw, cell, category or time)."""

    parts: Specification
    draws: Draws
    kind: str
    times: Floats | None
    integrated: Sequence[Term]
    """The terms whose effects are averaged over their population, and not taken from the draws."""
    totals: Floats
    threads: int = 1
    unseen: set[str] = field(default_factory=set)
    """The terms in which some row had a level that the model lacks."""
    invalid: bool = False
    """Whether a bounded link gave no valid mean somewhere."""
    _drawn: list[Term] = field(default_factory=list)
    """The terms whose `draws` have been extended to new points."""

    @property
    def _linear(self) -> bool:
        family = self.parts.family
        plain = family.mean_form == "linear" and not (family.options.zeros or family.link.bounded)
        return self.kind == "link" or (self.kind == "mean" and plain)

    def add(self, block: WeightedRows) -> None:
        """Each block must have the same `TermRows.unseen`."""
        self._draw_new_points(block.rows)
        step = 2 * max(_TILE_ROWS, _TILE_NUMBERS // self.draws.count // 2)  # keeps pairs together
        for piece in self._linear_pieces(block) if self._linear else [_pooled(block)]:
            for start in range(0, len(piece.cells), step):
                self._add_tiles(piece.take(slice(start, start + step)))

    def _draw_new_points(self, rows: Rows) -> None:
        """Such as a walk's future. The seed is fixed, so that a table needs none."""
        for k, term in enumerate(self.parts.others):
            own = rows.terms.get(term.variable)
            if own is None or own.unseen is None or term in (*self.integrated, *self._drawn):
                continue
            require_few_new_points(term, own, self.draws.count)
            fresh = term.draw_unseen(self.draws, own, Seeds(0).child("effects", k).generator())
            effects = np.concatenate([self.draws[term.variable], fresh], axis=1)
            self.draws = Draws({**self.draws, term.variable: effects})
            self._drawn.append(term)

    def _linear_pieces(self, block: WeightedRows) -> Iterator[WeightedRows]:
        """A sum of linear predictors can be taken a term at a time, most by summing its design."""
        rows, cells = block.rows, block.cells
        self.totals[:, :, 0] += np.bincount(
            cells, block.weights * rows.offset, self.totals.shape[1]
        )
        for term in self.parts.terms:
            if (own := rows.terms.get(term.variable)) is None or term in self.integrated:
                continue
            summed = term.multiplies_values and own.values is not None and own.values.size
            pool, first = _distinct([cells, own.codes, None if summed else own.values])
            weights, merged = _sums(pool, block.weights), own.take(first)
            if summed:
                sums = [_sums(pool, block.weights * column) for column in own.matrix.T]
                weights, merged = np.ones(len(first)), replace(merged, values=np.column_stack(sums))
            alone = Rows.checked(np.zeros(len(first)), {term.variable: merged})
            yield WeightedRows(alone, weights, cells[first])

    def _add_tiles(self, piece: WeightedRows) -> None:
        cells, starts = np.unique(piece.cells, return_index=True)
        depth = self.totals.shape[2] if self.times is None else -(-len(self.times) // _TILE_TIMES)
        step = max(_TILE_NUMBERS // (len(piece.cells) * depth), 1)

        def add_tile(first: int, _: object) -> None:
            some = slice(first, first + step)
            with np.errstate(all="ignore"):
                predictions = np.atleast_3d(self._predictions(piece.rows, self.draws.take(some)))
                weighted = predictions * piece.weights[:, None]
                self.totals[some, cells] += np.add.reduceat(weighted, starts, axis=1)

        parallel_map(add_tile, range(0, self.draws.count, step), self.threads)

    def _predictions(self, rows: Rows, values: Draws) -> Floats:
        family, kind = self.parts.family, "link" if self._linear else self.kind
        eta, variances = self._predictors(rows, values)
        if kind == "mean" and family.link.bounded and not family.link.admits(eta[0]).all():
            self.invalid = True
        if variances is None or kind == "link":
            return on_scale(family, kind, eta, values, rows, self.times)
        own = Draws((name, values[name]) for name in family.variables() if name in values)

        def predict(moved: Floats, which: Ints) -> Floats:
            return on_scale(family, kind, moved, own.take(which), rows, self.times)

        steepness = None
        if self.times is not None:  # survival falls over the width of the noise in log time
            noise = family.link_variance(eta, FamilyDraws(own), rows).min(axis=1)
            steepness = np.sqrt(GUMBEL_VARIANCE / noise)
        return over_new_groups(family, kind, predict, eta, variances, steepness)

    def _predictors(self, rows: Rows, draws: Draws) -> tuple[Floats, Floats | None]:
        """The linear predictors without the effects of new groups, and the variance of those."""
        present = [term for term in self.parts.terms if term.variable in rows.terms]
        strange = [
            term
            for term in present
            if term in self.integrated
            or (term not in self._drawn and term.unseen_levels(rows.terms[term.variable]))
        ]
        known = [term for term in present if term not in strange]
        eta = linear_predictors(self.parts.family, known, rows, draws)
        variances = np.zeros_like(eta) if strange else None
        for term in strange:
            own = rows.terms[term.variable]
            if (variance := term.population_variance(own, draws)) is None:
                raise ValueError(f"a row has a level of {term.name!r} that the model lacks")
            if term not in self.integrated:
                effects = draws[term.variable]
                seen = own.levels < effects.shape[1]
                eta[term.predictor] += seen * term.contribution(
                    replace(own, codes=own.levels * seen), effects
                )
                variance = variance * ~seen
                self.unseen.add(term.name)
            assert variances is not None
            variances[term.predictor] += variance
        return eta, variances


def require_few_new_points(term: Term, rows: TermRows, draws: int) -> None:
    if (count := term.unseen_levels(rows)) * draws > _MOST_NEW_NUMBERS:
        raise ValueError(
            f"{term.name} would have to be drawn at {count:,} new points or more, in each of "
            f"{draws:,} draws. Ask for fewer values with at=, or for fewer draws=."
        )


def _sums(pool: Ints, weights: Floats) -> Floats:
    return np.bincount(pool, weights).astype(np.float64)


def _distinct(arrays: Sequence[Floats | Ints | None], together: int = 1) -> tuple[Ints, Ints]:
    """Each run of rows' place among the distinct ones, and where each of those first occurs."""
    given = (each for each in arrays if each is not None and each.size)
    first, pool = equal_keys([key for x in given for key in x.reshape(len(x) // together, -1).T])
    order = np.argsort(first)  # which keeps the cells in order
    return np.argsort(order)[pool], first[order]


def _pooled(block: WeightedRows) -> WeightedRows:
    """Equal rows of a cell as one. Once its predictors are set, a table often has few others."""
    rows, together = block.rows, block.together
    terms = [array for each in rows.terms.values() for array in (each.codes, each.values)]
    arrays = [block.cells, rows.offset, rows.trials, *rows.additions.values(), *terms]
    pool, first = _distinct(arrays, together)
    within = np.arange(together)
    weights = _sums((pool[:, None] * together + within).ravel(), block.weights)
    return block.take((first[:, None] * together + within).ravel())._replace(weights=weights)
