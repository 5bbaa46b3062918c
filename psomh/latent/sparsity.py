"""Chooses how the precision of the effects x is factorised."""

from itertools import combinations, product

import numpy as np

from psomh._core.latent.sparse_cholesky import CholeskyPattern, elimination_tree, fill_in, postorder
from psomh._typing import Ints
from psomh.latent.layout import Layout, PlacedTerm
from psomh.latent.term import Term

_SMALL = 32
"""Terms with at most this many effects, other than the largest, always join the dense border."""
_NONE = np.zeros(0, np.intp)
_ALWAYS_AFFORDABLE = 3e5
"""Nanoseconds for one factorisation: a few thousand of them then take about a second."""
FACTOR_PASSES = 30.0
"""An exact factor may cost this many passes over the rows, which NUTS would spend on a draw."""
_QUADRATIC_WORTH = 10
"""With a quadratic family an exact factor gives exact draws, so it is worth this much more."""
_SWEEP_PASSES, _QUADRATIC_SWEEP_PASSES, _QUICKER_THAN_SWEEPS = 10.0, 4.0, 1e5
"""The passes that "collapsed" spends on a draw, and the nanoseconds of a factorisation that is too
quick for that method's pilot to repay."""
_LINKED_COST = 2e4
"""Nanoseconds for each coordinate of a term that `needs_factor`. NUTS spends more on a draw."""
_CROWDED = 10
"""A coordinate that meets this many times the root of their number goes last, which is where a
search for an order would put it after a long time."""
_FEW_ROWS = 6
"""For each effect of the crossed terms. With more, no order leaves much less fill."""
_CORE_SHARE, _LEAST_CORE_SHARE, _CUBE_COST = 0.6, 0.03, 0.013
"""Where each effect meets d others at random, about 1 - 2 / d times the first share of them ends in
a dense core. That takes so many nanoseconds for the cube of its size."""
_DENSE_COLUMN = 0.3
"""The core begins with the first column of the factor that is this full."""


def factor_budget(layout: Layout, pass_cost: float, required: bool) -> float:
    """Nanoseconds for an exact factor that beats sweeps, or that is bearable if `required`."""
    quadratic, terms = layout.family.quadratic, [each.term for each in layout.placed]
    linked = _LINKED_COST * sum(term.size for term in terms if term.needs_factor)
    if required or not layout.sweepable:
        passes = FACTOR_PASSES * (_QUADRATIC_WORTH if quadratic else 1)
        return max(passes * pass_cost, _ALWAYS_AFFORDABLE, linked)
    passes = _QUADRATIC_SWEEP_PASSES if quadratic else _SWEEP_PASSES
    return max(passes * pass_cost, _QUICKER_THAN_SWEEPS, linked)


def dense_pattern(latent: int) -> CholeskyPattern:
    """A full matrix, in the order of the coordinates."""
    return CholeskyPattern(np.arange(latent), np.zeros(1, np.intc), np.zeros(0, np.intc), [], True)


def choose_pattern(layout: Layout, indices: Ints, budget: float) -> CholeskyPattern:
    """The cheapest exact factorisation, or an inexact one if that costs over `budget` ns.

    `indices` are the design's slots. The largest term is eliminated first. The next largest may
    follow it in the sparse part, which pays when they are nested, or else form the border's tail,
    which pays when they are crossed but seldom meet. If they meet very seldom, their levels are
    best mixed.
    """
    thin = [each for each in layout.sparse if not each.term.full_precision]
    if not (by_size := sorted(thin, key=lambda each: -each.term.size)):
        return dense_pattern(layout.latent)
    large = by_size[:1] + [each for each in by_size[1:] if each.term.size > _SMALL]
    inexact = _block_diagonal(layout, large)
    if inexact.exact:
        return inexact
    if any(each.term.needs_factor for each in large):
        own, pairs = _links(large, indices)
        return _least_degree_pattern(layout.latent, own, pairs, budget + inexact.cost) or inexact
    best = None
    for count, tail in product(range(len(large), 0, -1), (False, True)):
        rest = large[count:] if tail else []
        if tail and not rest:
            continue
        limit = budget + inexact.cost if best is None else best.cost
        best = _exact(layout, large[:count], rest, indices, limit) or best
    if len(large) > 1 and (best is None or best.cost > _QUICKER_THAN_SWEEPS + 2 * inexact.cost):
        # A costly core means levels that are well linked, where sweeps are quick: half the budget.
        limit = budget / 2 + inexact.cost if best is None else best.cost
        best = _by_least_degree(layout, large, indices, limit) or best
    return best or inexact


def pattern_without_rows(layout: Layout, budget: float) -> CholeskyPattern:
    """The same, when it is not known which levels meet: only the largest term can be sparse."""
    by_size = sorted(layout.sparse, key=lambda each: -each.term.size)
    plain = [each for each in by_size if each.term.independent_width]
    exact = _block_diagonal(layout, plain[:1]) if plain else dense_pattern(layout.latent)
    large = by_size[:1] + [each for each in by_size[1:] if each.term.size > _SMALL]
    affordable = exact.cost <= max(budget, _ALWAYS_AFFORDABLE) or not large
    return exact if affordable else _block_diagonal(layout, large)


def pattern_of_term(term: Term) -> CholeskyPattern:
    """For its prior alone."""
    pairs = [(matrix.rows, matrix.columns) for matrix in term.matrices()]
    thin = (
        None
        if term.full_precision
        else _least_degree_pattern(term.size, np.arange(term.size), pairs, np.inf)
    )
    return thin or dense_pattern(term.size)


def _order(latent: int, sparse: Ints, tail: Ints = _NONE) -> Ints:
    middle = np.ones(latent, dtype=bool)
    middle[sparse] = middle[tail] = False
    return np.concatenate([sparse, np.flatnonzero(middle), tail])


def _distinct(keys: Ints) -> Ints:
    """Sorted. `np.unique` hashes integers, which is many times slower."""
    keys = np.sort(keys)
    return keys[np.diff(keys, prepend=-1) != 0]


def _term_order(placed: PlacedTerm, slots: list[Ints]) -> Ints:
    """Levels that meet the same level of another term are eliminated side by side.

    Their columns of the factor then share their rows, and form one block. `slots` are those of the
    terms that are not in the dense part of the border.
    """
    term = placed.term
    others = [slot for slot in slots if not placed.owns(slot)]
    if not (others and term.independent_width):
        return placed.x.start + term.elimination_order()
    met = np.zeros(term.size // term.columns, np.intp)
    own = next(slot for slot in slots if placed.owns(slot))
    met[(own - placed.x.start) // term.columns] = max(others, key=np.ptp)
    by_level = np.arange(placed.x.start, placed.x.stop).reshape(len(met), -1)
    return by_level[np.argsort(met, kind="stable")].ravel()


def _rows(pairs: list[tuple[Ints, Ints]], order: Ints) -> tuple[Ints, Ints]:
    """Pairs of coordinates as the compressed rows of a lower triangle, in `order`."""
    size, position = len(order), np.argsort(order)
    keys: list[Ints] = [_NONE]
    for first, second in pairs:
        row = np.maximum(position[first], position[second])
        column = np.minimum(position[first], position[second])
        keys.append(_distinct((row * size + column)[column < row]))
    row, column = np.divmod(_distinct(np.concatenate(keys)), size)
    return np.searchsorted(row, np.arange(size + 1)).astype(np.intc), column.astype(np.intc)


def _exact(
    layout: Layout, sparse: list[PlacedTerm], tail: list[PlacedTerm], indices: Ints, budget: float
) -> CholeskyPattern | None:
    size, tail_size = (sum(each.term.size for each in group) for group in (sparse, tail))
    border = layout.latent - size
    matrices = [m.shifted(each.x.start) for each in sparse for m in each.term.matrices()]
    entries = max(len(matrix.values) for matrix in matrices)  # a factor has at least as many
    if size * (border - tail_size) + border**2 + 0.5 * entries**2 / size > budget:
        return None
    structured_last = sorted(sparse, key=lambda each: not each.term.independent_width)
    slots = [s for s in indices if any(each.owns(s) for each in (*sparse, *tail))]
    order = _order(
        layout.latent,
        np.concatenate([_term_order(each, slots) for each in structured_last]),
        np.concatenate([_NONE, *(np.arange(each.x.start, each.x.stop) for each in tail)]),
    )
    pairs = [(matrix.rows, matrix.columns) for matrix in matrices]
    return _filled([*pairs, *combinations(slots, 2)], order, size, tail_size, budget)


def _filled(
    pairs: list[tuple[Ints, Ints]], order: Ints, size: int, tail: int, budget: float
) -> CholeskyPattern | None:
    """The exact pattern whose sparse part and tail have these sizes, if it is within `budget`."""
    if (filled := fill_in(*_rows(pairs, order), size, budget)) is None:
        return None
    pattern = CholeskyPattern(order, *filled, np.ones(size), True, tail)
    return pattern if pattern.cost <= budget else None


def _links(large: list[PlacedTerm], indices: Ints) -> tuple[Ints, list[tuple[Ints, Ints]]]:
    """Some terms' coordinates, and the pairs of them that a prior or a row joins."""
    own = np.concatenate([np.arange(each.x.start, each.x.stop) for each in large])
    matrices = [m.shifted(each.x.start) for each in large for m in each.term.matrices()]
    slots = [s for s in indices if any(each.owns(s) for each in large)]
    return own, [*((matrix.rows, matrix.columns) for matrix in matrices), *combinations(slots, 2)]


def _by_least_degree(
    layout: Layout, large: list[PlacedTerm], indices: Ints, budget: float
) -> CholeskyPattern | None:
    """For crossed terms, if their levels meet so seldom that it may pay."""
    if indices.shape[1] > _FEW_ROWS * sum(each.term.size for each in large):
        return None
    own, pairs = _links(large, indices)
    links = len(_rows(pairs, _order(layout.latent, own))[1])
    share = max(_CORE_SHARE * (1 - len(own) / max(links, 1)), _LEAST_CORE_SHARE)
    if _CUBE_COST * (share * len(own)) ** 3 > budget:  # even to find the order would cost that
        return None
    return _least_degree_pattern(layout.latent, own, pairs, budget)


def _least_degree_pattern(
    latent: int, own: Ints, pairs: list[tuple[Ints, Ints]], budget: float
) -> CholeskyPattern | None:
    """The effects that meet fewest others go first, whatever their term. The rest are the tail."""
    from scipy import sparse  # most models never need it

    from psomh.numerics.sparse_factor import symmetric_lu

    size, (starts, columns) = len(own), _rows(pairs, _order(latent, own))
    lower = sparse.csr_array((np.ones(len(columns)), columns, starts[: size + 1]), (size, size))
    links = lower + lower.T
    degrees = np.diff(links.indptr)
    crowded = (degrees > _CROWDED * np.sqrt(size)) & (degrees > degrees.min())
    kept = np.flatnonzero(~crowded)
    factor = symmetric_lu((links[kept][:, kept] + 2 * size * sparse.eye_array(len(kept))).tocsc())
    full = np.diff(factor.L.indptr) >= _DENSE_COLUMN * np.arange(len(kept), 0, -1)
    first, rest = np.split(own[kept[np.argsort(factor.perm_c)]], [max(int(full.argmax()), 1)])
    rest = np.concatenate([rest, own[crowded]])
    starts, columns = _rows(pairs, _order(latent, first, rest))
    first = first[postorder(elimination_tree(starts[: len(first) + 1], columns))]
    return _filled(pairs, _order(latent, first, rest), len(first), len(rest), budget)


def _block_diagonal(layout: Layout, large: list[PlacedTerm]) -> CholeskyPattern:
    """Keeps what joins the effects of one level, and joins only the largest term to the border.

    What remains are principal blocks of a positive definite matrix, so it stays one.
    """
    pairs = []
    for each in large:
        columns = each.term.columns
        first = np.arange(each.x.start, each.x.stop, columns)
        pairs += [(first + i, first + j) for i, j in combinations(range(columns), 2)]
    sparse = np.concatenate([np.arange(each.x.start, each.x.stop) for each in large])
    order, lead = _order(layout.latent, sparse), large[0]
    unstructured = lead.term.independent_width > 0
    coupled = np.arange(len(sparse)) < lead.term.size * unstructured
    return CholeskyPattern(order, *_rows(pairs, order), coupled, unstructured and len(large) == 1)
