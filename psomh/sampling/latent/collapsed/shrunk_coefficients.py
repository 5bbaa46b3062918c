"""Coefficients under scale mixtures in a working model, and the updates that move them."""

from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple

import numpy as np
from scipy import sparse

from psomh._core.collapsed.shrunk_columns import ShrunkColumns
from psomh._core.collapsed.shrunk_scales import GlobalUpdate, LocalUpdate, SlabUpdate, StretchUpdate
from psomh._core.collapsed.shrunk_updates import BlockUpdate, ScanUpdate, SwapUpdate, TinyUpdate
from psomh._core.collapsed.sweep import Update
from psomh._core.latent.precisions import Hyperprior
from psomh._typing import Floats
from psomh.sampling.latent.collapsed.anchor import Anchor
from psomh.sampling.latent.collapsed.working_model import WorkingTerm
from psomh.sampling.latent.collapsed.working_shrinkage import WorkingShrinkage

Solvers = Mapping[WorkingTerm, Callable[[Floats], Floats]]

_MOST_STEPS, _RESIDUAL_SHARE = 30, 1e-5
"""Of conjugate gradients. Any followers are valid, and these are right to a few in a thousand."""
_LARGEST_GRAM = 1500
"""Coefficients. With more, and with fewer rows, a block works out its share of the curvature."""
_FEW = 32
"""Coefficients, which then always move as one block. Without a horseshoe, little else is needed."""
_SELDOM = 4
"""The period of an update that only a hard case needs, and that costs several passes."""
_TINY_PERIOD = 2
"""Tiny coefficients are drawn anew each time, so they still mix sooner than the global scale."""


class Rationed(NamedTuple):
    update: Update
    period: int = 1
    """It is made once in this many sweeps."""


def shrinkage_updates(
    anchor: Anchor, own: WorkingShrinkage, solvers: Solvers, angle: Floats, climbing: Floats
) -> Iterator[Rationed]:
    """The block comes first. `solvers` multiply by each sparse term's conditional covariance."""
    term, k, quadratic = own.term, own.term.predictor, anchor.model.family.quadratic
    followers, columns, bends = _followed(anchor, own, solvers)
    weighted = columns * (curvature := np.ascontiguousarray(anchor.curvature[k, k]))
    compiled = ShrunkColumns(
        own.coefficients.start, term.pooled, k, term.dfs, anchor.point[own.coefficients].copy(),
        columns, followers, curvature, np.vecdot(weighted, columns), bends,
    )  # fmt: skip
    kept = len(columns) <= max(_LARGEST_GRAM, len(curvature))
    yield Rationed(BlockUpdate(compiled, weighted @ columns.T if kept else np.empty((0, 0)), angle))
    priors = [Hyperprior(form) for form in term.hyperpriors()]
    yield Rationed(LocalUpdate(compiled, *priors))
    period = 1 if term.pooled or len(columns) > _FEW else _SELDOM
    yield Rationed(ScanUpdate(compiled, climbing), period)
    yield Rationed(TinyUpdate(compiled), max(period, _TINY_PERIOD))
    if len(own.like_columns.partners):
        yield Rationed(SwapUpdate(compiled, *own.like_columns), period)
    if term.pooled:
        yield Rationed(GlobalUpdate(compiled, *priors))
        yield Rationed(SlabUpdate(compiled, *priors))
    if not quadratic or len(columns) > _FEW:
        yield Rationed(StretchUpdate(compiled, *priors), _SELDOM)


def _followed(
    anchor: Anchor, own: WorkingShrinkage, solvers: Solvers
) -> tuple[Floats, Floats, Floats]:
    """How the mean of x follows each coefficient, the columns net of that, and its prior curvature.

    Only the terms of the same predictor follow. Without them, a column that is constant within
    groups, or like another predictor, could hardly move.
    """
    model, k = anchor.model, own.term.predictor
    followers, columns = np.zeros((len(own.columns), model.latent)), own.columns.copy()
    bends = np.zeros(len(columns))
    if not (terms := [term for term in model.terms if term.predictor == k and term.size]):
        return followers, columns, bends
    noise = anchor.noise_scale
    blocks = np.empty((len(terms), len(terms)), dtype=object)
    for i, j in np.ndindex(blocks.shape):
        blocks[i, j] = noise * anchor.gram(terms[i], terms[j])
    priors = [anchor.prior(term) for term in terms]
    for i, prior in enumerate(priors):
        blocks[i, i] = blocks[i, i] + prior
    each_solves = [
        solvers[term] if term.slots else np.linalg.inv(blocks[i, i].toarray()).dot
        for i, term in enumerate(terms)
    ]
    ends = np.cumsum([term.size for term in terms])[:-1]

    def by_terms(vectors: Floats) -> Floats:
        pairs = zip(each_solves, np.split(vectors, ends), strict=True)
        return np.concatenate([solve(part) for solve, part in pairs])

    weighted = (own.columns * (-noise * anchor.curvature[k, k])).T
    coupling = np.concatenate([term.columns.T @ weighted for term in terms])
    found = _conjugate_gradients(sparse.block_array(blocks, format="csr"), by_terms, coupling)
    for term, prior, part in zip(terms, priors, np.split(found, ends), strict=True):
        followers[:, term.x] = part.T
        columns += (term.columns @ part).T
        bends += _products(part, prior @ part)
    return followers, columns, bends


def _conjugate_gradients(
    matrix: sparse.csr_array, preconditioned: Callable[[Floats], Floats], right: Floats
) -> Floats:
    """Solves for each column of `right`, within the range of the preconditioner."""
    solution, residual = np.zeros(right.shape), right.copy()
    direction = preconditioned(residual)
    sizes = _products(residual, direction)
    enough = _RESIDUAL_SHARE * np.abs(sizes)
    for _ in range(_MOST_STEPS):
        if not (going := sizes > enough).any():
            break
        change = matrix @ direction
        lengths = going * sizes / np.where(going, _products(direction, change), 1)
        solution += lengths * direction
        residual -= lengths * change
        turned = preconditioned(residual)
        sizes, previous = _products(residual, turned), sizes
        direction = turned + going * sizes / np.where(going, previous, 1) * direction
    return solution


def _products(left: Floats, right: Floats) -> Floats:
    """Of each pair of columns."""
    return np.einsum("ij,ij->j", left, right)
