"""Bases and precision matrices for areas and for time."""

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.linalg import orth

from psomh._typing import Floats
from psomh.runtime import validate
from psomh.runtime.threads import serial_blas

_TOLERANCE = 1e-9
"""Relative differences below this are ties, among eigenvalues and among a vector's entries."""
_MOST_AREAS = np.iinfo(np.int32).max // 100  # a larger number in a pair is a code, not a row
_ROUNDING = 1e-13  # all that is left of a unit vector when it is projected away


def moran_basis(adjacency: ArrayLike | sparse.sparray, X: ArrayLike, rank: int = 30) -> Floats:
    """The smoothest spatial patterns that are orthogonal to the predictors.

    Args:
        adjacency: A symmetric sparse or dense matrix, or pairs of neighbours counted from 0.
        X: The fixed predictors, with one row per area.
        rank: The number of patterns.

    Returns:
        Shaped (area, rank): the orthonormal eigenvectors of P A P with the largest eigenvalues,
        where P projects out the columns of `X`. The largest entry of each is positive.

    Example:
        >>> psomh.moran_basis([(0, 1), (1, 2), (2, 3)], np.ones(4), rank=2).shape
        (4, 2)
    """
    predictors = validate.float_array("X", X)
    if predictors.ndim not in (1, 2) or not len(predictors):
        raise ValueError(f"X must have one row per area, but has shape {predictors.shape}")
    areas, rank = len(predictors), validate.integer("rank", rank)
    graph = adjacency_matrix(adjacency, areas)
    if not graph.nnz:
        raise ValueError("adjacency has no pair of neighbours")
    with serial_blas():
        span = _span(predictors.reshape(areas, -1))
        if rank > (most := areas - span.shape[1]):
            raise ValueError(f"rank must be at most {most}, the areas less the rank of X")
        basis = _leading_eigenvectors(graph / graph.sum(axis=1).max(), span, rank)
    size = np.abs(basis)
    largest = np.argmax(size >= (1 - _TOLERANCE) * size.max(axis=0), axis=0)
    return np.ascontiguousarray(basis * np.sign(basis[largest, np.arange(rank)]))


def icar(adjacency: ArrayLike | sparse.sparray, *, n: int | None = None) -> sparse.csr_array:
    """The precision of an intrinsic conditional autoregression.

    Args:
        adjacency: A symmetric sparse or dense matrix, or pairs of neighbours counted from 0.
        n: The number of areas, if the last ones are in no pair.

    Returns:
        A sparse matrix: each area's total weight on the diagonal, less the adjacency.

    Example:
        >>> psomh.icar([(0, 1), (1, 2), (1, 3)]).diagonal()
        array([1., 3., 1., 1.])
    """
    graph = adjacency_matrix(adjacency, None if n is None else validate.integer("n", n))
    return sparse.csr_array(sparse.diags_array(graph.sum(axis=1)) - graph)


def random_walk(n: int) -> sparse.csr_array:
    """The precision of a first-order random walk.

    Args:
        n: The number of times, which are equally spaced.

    Returns:
        A sparse matrix, that of `icar` with each time the neighbour of the next.

    Example:
        >>> psomh.random_walk(3).toarray()[1]
        array([-1.,  2., -1.])
    """
    steps = np.arange(validate.integer("n", n, minimum=2) - 1)
    return icar(np.column_stack([steps, steps + 1]), n=n)


def adjacency_matrix(adjacency: ArrayLike | sparse.sparray, areas: int | None) -> sparse.csr_array:
    """A sparse symmetric matrix with an empty diagonal: no area is its own neighbour."""
    if not sparse.issparse(adjacency):
        adjacency = np.asarray(adjacency)
        if adjacency.ndim != 2 or adjacency.dtype.kind not in "biuf":
            raise TypeError(
                "adjacency must be a square matrix or pairs of row numbers. Convert names to "
                "row numbers with pandas.Index(areas).get_indexer(names)."
            )
        # A 2 x 2 array is two pairs, unless it has a zero diagonal and there may be two areas.
        of_two = adjacency.shape == (2, 2) and areas in (None, 2)
        if adjacency.shape[1] == 2 and not (of_two and not adjacency.diagonal().any()):
            adjacency = _from_pairs(adjacency, areas)
    graph = sparse.csr_array(adjacency).astype(np.float64)
    expected = (areas or graph.shape[0],) * 2
    if graph.shape != expected:
        raise ValueError(f"adjacency must have shape {expected} or two columns, not {graph.shape}")
    if not (np.isfinite(graph.data) & (graph.data >= 0)).all():
        raise ValueError("adjacency must be finite and not negative")
    if abs(graph - graph.T).max() > _TOLERANCE * graph.max():
        raise ValueError("adjacency must be symmetric")
    upper = sparse.triu(graph, k=1, format="csr")
    return upper + upper.T


def _from_pairs(pairs: ArrayLike, areas: int | None) -> sparse.csr_array:
    ends = validate.float_array("adjacency", pairs)
    areas = areas or int(ends.max(initial=0)) + 1
    if areas > _MOST_AREAS:
        raise ValueError(f"adjacency implies {areas} areas; its pairs must count from 0")
    valid = (ends == np.floor(ends)) & (ends >= 0) & (ends < areas)
    validate.require("adjacency", ends, valid, f"pair row numbers from 0 to {areas - 1}")
    first, second = ends.astype(np.intp).T
    graph = sparse.coo_array((np.ones(len(ends)), (first, second)), shape=(areas, areas))
    return (graph + graph.T) > 0


def _span(X: Floats) -> Floats:
    """An orthonormal basis of the columns, whatever their units."""
    sizes = np.abs(X).max(axis=0)
    scaled = X[:, sizes > 0] / sizes[sizes > 0]
    return orth(scaled) if scaled.size else scaled


def _leading_eigenvectors(graph: sparse.csr_array, span: Floats, rank: int) -> Floats:
    """Eigenvectors, orthogonal to `span`, of a graph whose eigenvalues lie in [-1, 1].

    Lanczos iterations can miss copies of a repeated eigenvalue. So the search goes on outside
    what was found until it has passed the last eigenvalue wanted.
    """
    rng = np.random.default_rng(0)
    values, vectors = _lanczos(graph, span, rank, rng)
    while (left := len(span) - span.shape[1] - len(values)) > 0:
        count = min(left, max(1, len(values) - rank))
        more, found = _lanczos(graph, np.hstack([span, vectors]), count, rng)
        if more[0] < values[rank - 1] + _TOLERANCE:
            break
        values, vectors = np.concatenate([values, more]), np.hstack([vectors, found])
        order = np.argsort(-values, kind="stable")
        values, vectors = values[order], vectors[:, order]
    return vectors[:, :rank]


def _lanczos(
    graph: sparse.csr_array, known: Floats, count: int, rng: np.random.Generator
) -> tuple[Floats, Floats]:
    """`count` eigenpairs orthogonal to `known`, the largest first, by Lanczos iterations.

    The basis is restarted from its best vectors when it is full. ARPACK is not used because its
    restarts after a breakdown are not reproducible, and regular graphs do break down.
    """
    free = len(known) - known.shape[1]
    # Spare vectors let the wanted ones converge in fewer restarts.
    width = min(free, max(3 * count, count + 40))
    basis, images = (np.empty((len(known), width), order="F") for _ in range(2))
    direction, filled = rng.standard_normal(len(known)), 0
    while True:
        for j in range(filled, width):
            basis[:, j] = _orthonormal(direction, known, basis[:, :j], rng)
            image = graph @ basis[:, j]
            images[:, j] = direction = image - known @ (known.T @ image)
        values, rotation = np.linalg.eigh(basis.T @ images)
        filled = (width + count) // 2
        values, rotation = values[::-1][:count], rotation[:, ::-1][:, :filled]
        direction = direction - basis @ (basis.T @ direction)
        basis[:, :filled], images[:, :filled] = basis @ rotation, images @ rotation
        error = np.linalg.norm(images[:, :count] - basis[:, :count] * values, axis=0).max()
        if width == free or error < _TOLERANCE / 100:
            return values, basis[:, :count].copy()


def _orthonormal(vector: Floats, known: Floats, basis: Floats, rng: np.random.Generator) -> Floats:
    """The part of `vector` outside both sets of columns, or a random one if there is none."""
    while True:
        for _ in range(2):
            vector = vector - known @ (known.T @ vector) - basis @ (basis.T @ vector)
        if (size := np.linalg.norm(vector)) > _ROUNDING:
            return vector / size
        vector = rng.standard_normal(len(vector))
