import numpy as np
import pytest
from scipy import stats

from psomh._core import normals, simd
from psomh.runtime.seeds import Seeds


@pytest.mark.parametrize("at_once", [125, 2500], ids=["ziggurat", "vectors"])
def test_bulk_draws_are_normal_in_the_wedges_and_the_tails(at_once):
    draws, stream = np.empty(10_000_000), Seeds(1).stream()
    for piece in draws.reshape(-1, at_once):
        normals.fill(piece, stream)
    for edges in (
        np.linspace(-4, 4, 801),
        np.array([-4.6, -4.2, -3.9, -3.66, 3.66, 3.9, 4.2, 4.6]),
    ):
        counts = np.histogram(draws, [-99, *edges, 99])[0]
        expected = len(draws) * np.diff(stats.norm.cdf([-99, *edges, 99]))
        assert stats.chisquare(counts, expected).pvalue > 1e-4
    for lag in (1, 16, 64):  # neighbours, one generator's turns, and the two normals of a pair
        for values in (draws, (draws**2 - 1) / np.sqrt(2)):
            assert abs(values[lag:] @ values[:-lag]) < 4.5 * np.sqrt(len(draws))


def test_every_instruction_set_gives_the_same_normals():
    found = []
    for path in simd.paths():  # the last is the one in use
        simd.select(path)
        found.append(normals.fill(np.empty(1001), Seeds(1).stream()))
    np.testing.assert_allclose(found, [found[0]] * len(found), rtol=0, atol=1e-13)
