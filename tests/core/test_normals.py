import numpy as np
from scipy import stats

from psomh._core import normals
from psomh.runtime.seeds import Seeds


def test_bulk_draws_are_normal_in_the_wedges_and_the_tails():
    draws = normals.fill(np.empty(10_000_000), Seeds(1).stream())
    for edges in (
        np.linspace(-4, 4, 801),
        np.array([-4.6, -4.2, -3.9, -3.66, 3.66, 3.9, 4.2, 4.6]),
    ):
        counts = np.histogram(draws, [-99, *edges, 99])[0]
        expected = len(draws) * np.diff(stats.norm.cdf([-99, *edges, 99]))
        assert stats.chisquare(counts, expected).pvalue > 1e-4
    assert abs(np.mean(draws[1:] * draws[:-1])) < 4.5 / np.sqrt(len(draws))
