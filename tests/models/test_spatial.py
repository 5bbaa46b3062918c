import tracemalloc

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, sparse
from support.data import data_folder, reference

from psomh import icar, moran_basis, random_walk


def dense(pairs, n):
    matrix = np.zeros((n, n))
    matrix[tuple(np.transpose(pairs))] = 1
    return np.maximum(matrix, matrix.T)


def ring(n):
    return np.column_stack([np.arange(n), (np.arange(n) + 1) % n])


def assert_leading(basis, matrix, X):
    """Against a dense eigendecomposition in the complement of X."""
    rank, free = basis.shape[1], linalg.null_space(X.T)
    values = np.linalg.eigvalsh(free.T @ matrix @ free)[::-1][:rank]
    np.testing.assert_allclose(basis.T @ basis, np.eye(rank), atol=1e-9)
    np.testing.assert_allclose(X.T @ basis, 0, atol=1e-9)
    np.testing.assert_allclose(free @ (free.T @ matrix @ basis), basis * values, atol=1e-7)
    assert (basis.max(axis=0) >= -basis.min(axis=0) - 1e-8).all()


def test_county_eigenvalues_match_the_reference():
    areas = pd.Index(pd.read_csv(data_folder() / "county_population.csv").fips)
    table = pd.read_csv(data_folder() / "county_adjacency.csv")
    pairs = np.column_stack([areas.get_indexer(table[end]) for end in table])
    basis = moran_basis(pairs, np.ones(len(areas)), 31)
    values = 2 * (basis[pairs[:, 0]] * basis[pairs[:, 1]]).sum(axis=0)
    np.testing.assert_allclose(values, reference("moran_eigenvalues"), atol=1e-7)


@pytest.mark.parametrize(
    ("pairs", "n", "rank"),
    [
        (ring(200), 200, 9),  # every eigenvalue is double
        (np.vstack([ring(12) + 12 * i for i in range(20)]), 240, 25),  # up to 40 copies
        (ring(30), 200, 40),  # islands, and past the positive eigenvalues
        (ring(30), 30, 29),  # all there are
        ([(0, i) for i in range(1, 150)], 150, 5),  # a star: nearly all are zero
    ],
)
def test_repeated_zero_and_negative_eigenvalues(pairs, n, rank):
    X = np.ones((n, 1))
    basis = moran_basis(pairs, X, rank)
    assert_leading(basis, dense(pairs, n), X)
    np.testing.assert_array_equal(basis, moran_basis(pairs, X, rank))


@given(st.integers(0, 10_000), st.integers(8, 120))
def test_random_graphs_in_every_form(seed, n):
    rng = np.random.default_rng(seed)
    pairs = np.array([rng.choice(n, 2, replace=False) for _ in range(rng.integers(1, 3 * n))])
    matrix, x, rank = dense(pairs, n), rng.normal(size=n), int(rng.integers(1, min(n - 2, 15)))
    X = np.column_stack([np.ones(n), 1e9 * x, x])
    basis = moran_basis(pairs, X, rank)
    assert_leading(basis, matrix, X[:, ::2])
    for form in (matrix, sparse.coo_matrix(matrix), np.vstack([pairs, pairs[::-1, ::-1]])):
        np.testing.assert_array_equal(moran_basis(form, X, rank), basis)


def test_memory_is_linear_in_the_areas():
    n = 20_000
    hubs = [(hub, i) for hub in range(3) for i in range(10 + 100 * hub, 100 + 90 * hub)]
    tracemalloc.start()
    moran_basis(np.vstack([ring(n), hubs]), np.ones(n), 2)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * n * n / 50


def test_precisions_are_laplacians():
    steps = np.diff(np.eye(6), axis=0)
    np.testing.assert_array_equal(random_walk(6).toarray(), steps.T @ steps)
    expected = [[1, -1, 0, 0], [-1, 2, -1, 0], [0, -1, 1, 0], [0, 0, 0, 0]]
    np.testing.assert_array_equal(icar([(0, 1), (2, 1)], n=4).toarray(), expected)
    np.testing.assert_array_equal(icar(dense([(0, 1), (2, 1)], 4) + np.eye(4)).toarray(), expected)
    np.testing.assert_array_equal(icar([[0, 2], [2, 0]]).toarray(), [[2, -2], [-2, 2]])
    np.testing.assert_array_equal(random_walk(3).toarray(), np.array(expected)[:3, :3])


@pytest.mark.parametrize(
    ("adjacency", "rank", "message"),
    [
        (np.triu(np.ones((5, 5))), 2, "symmetric"),
        (-dense(ring(5), 5), 2, "not negative"),
        (np.eye(4), 2, "shape"),
        ([(0, 1), (1, 2), (4, 5)], 2, "from 0 to 4, but row 2"),
        ([("a", "b")], 2, "row numbers"),
        (np.zeros((5, 5)), 2, "no pair"),
        (ring(5), 5, "at most 4"),
    ],
)
def test_bad_input(adjacency, rank, message):
    with pytest.raises((ValueError, TypeError), match=message):
        moran_basis(adjacency, np.ones(5), rank)
