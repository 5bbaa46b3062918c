"""Builds the update that moves the coefficients and small terms together with the large terms."""

from collections.abc import Callable, Mapping
from itertools import combinations_with_replacement

import numpy as np
from scipy import linalg, sparse

from psomh._core.collapsed.leapfrog_updates import SubspaceUpdate
from psomh._typing import Floats, Ints
from psomh.sampling.latent.collapsed.anchor import Anchor
from psomh.sampling.latent.collapsed.repeated_rows import kinds
from psomh.sampling.latent.collapsed.working_model import WorkingModel, WorkingTerm

_ALWAYS_SMALL = 64
"""Effects. This many directions cost less than a pass over any data that have large terms."""
_NUMBERS_PER_SLOT, _FLOPS_PER_SLOT = 8, 60
"""More may join while their directions, and their factorisation, cost about one pass."""
_NOTABLE_SHARE = 0.3
"""A term that can undo less of a combination's effect than this slows it by less than twice."""


def shared_terms(model: WorkingModel) -> list[WorkingTerm]:
    """The dense terms, and the smallest of the others as far as they are cheap to include."""
    shared = [term for term in model.terms if not term.slots]
    free = [term for term in model.terms if term.slots and not term.zero_sums]
    slots, size = model.design.indices.size, 0
    most = min(_NUMBERS_PER_SLOT * slots / model.latent, (_FLOPS_PER_SLOT * slots) ** (1 / 3))
    for term in sorted(free, key=lambda term: term.size):
        if (size := size + term.size) <= max(most, _ALWAYS_SMALL):
            shared.append(term)
    return shared


def subspace_update(
    anchor: Anchor, solvers: Mapping[WorkingTerm, Callable[[Floats], Floats]], angle: Floats
) -> SubspaceUpdate | None:
    """Along each shared coordinate, and each direction in which a large term can mimic them.

    Updates of single terms crawl along the directions in which one undoes another, such as the mean
    of a term against the intercept, or against another term's mean. This subspace holds them all.
    `solvers` multiply by each sparse term's conditional covariance.
    """
    model, shared = anchor.model, shared_terms(anchor.model)
    own = np.concatenate([np.arange(term.x.start, term.x.stop) for term in shared])
    if not len(own):
        return None
    rows = _whole_gram(anchor)
    priors = [
        _placed(matrix, term, model.latent)
        for term in model.terms
        for matrix in term.symmetric_matrices
    ]
    coupling = anchor.noise_scale * rows[:, own]
    weights = anchor.weights()
    precision = coupling[own] + sum(
        w * m[own][:, own] for w, m in zip(weights, priors, strict=True)
    )
    # Coordinates that move alike in every direction share a place. The table's follow the dense.
    dense, cells = model.table.shape
    places, columns = np.zeros(model.latent + cells, np.intc), [np.zeros((model.latent, 0))]
    places[own] = np.arange(len(own)) + cells * (own >= dense)
    places[model.latent :] = dense + np.arange(cells)
    directions = [(0, row) for row in np.hstack([np.eye(dense), model.table])]
    directions += [(int(at), np.ones(1)) for at in places[own[dense:]]]
    used = len(own) + cells
    for term in model.terms:
        if term not in shared:
            found = _mimics(coupling[term.x], solvers[term], precision.toarray())
            first, kind = kinds(found)
            directions += [(used, column) for column in found[first].T]
            places[term.x], used = used + kind, used + len(first)
            columns.append(np.zeros((model.latent, found.shape[1])))
            columns[-1][term.x] = found[first[kind]]
    mimics = np.hstack(columns)
    grams = np.array([_along(matrix, own, mimics) for matrix in (rows, *priors)])
    starts, pieces = zip(*directions, strict=True)
    return SubspaceUpdate(
        model.tabulated, model.latent, places, np.array(starts), np.cumsum([0, *map(len, pieces)]),
        np.concatenate(pieces), grams, model.family.quadratic, angle,
    )  # fmt: skip


def _whole_gram(anchor: Anchor) -> sparse.csr_array:
    terms = anchor.model.terms
    blocks = np.empty((len(terms), len(terms)), dtype=object)
    for i, j in combinations_with_replacement(range(len(terms)), 2):
        blocks[j, i] = anchor.gram(terms[j], terms[i])
        blocks[i, j] = blocks[j, i].T.tocsr()
    return sparse.block_array(blocks, format="csr")


def _placed(matrix: sparse.csr_array, term: WorkingTerm, latent: int) -> sparse.csr_array:
    entries = matrix.tocoo()
    places = tuple(each + term.x.start for each in entries.coords)
    return sparse.csr_array((entries.data, places), shape=(latent, latent))


def _mimics(
    coupling: sparse.csr_array, solve: Callable[[Floats], Floats], precision: Floats
) -> Floats:
    """A term's responses to those combinations of the shared effects that it can largely undo."""
    responses = solve(coupling.toarray())
    shares, combinations = linalg.eigh(coupling.T @ responses, precision)
    return responses @ combinations[:, shares > _NOTABLE_SHARE]


def _along(matrix: sparse.csr_array, own: Ints, mimics: Floats) -> Floats:
    """V' matrix V, where V has a unit column for each of `own`, and then the `mimics`."""
    touched = np.flatnonzero(np.diff(matrix.indptr))
    across = matrix[own] @ mimics
    among = mimics[touched].T @ (matrix[touched] @ mimics)
    return np.block([[matrix[own][:, own].toarray(), across], [across.T, among]])
