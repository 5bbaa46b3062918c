"""The half-t distribution in SciPy's form, which SciPy itself lacks."""

import math

from scipy import stats

from psomh._typing import Floats


class _HalfT(stats.rv_continuous):
    def _logpdf(self, x: Floats, df: Floats) -> Floats:
        return stats.t.logpdf(x, df) + math.log(2)

    def _pdf(self, x: Floats, df: Floats) -> Floats:
        return 2 * stats.t.pdf(x, df)

    def _sf(self, x: Floats, df: Floats) -> Floats:
        return 2 * stats.t.sf(x, df)

    def _cdf(self, x: Floats, df: Floats) -> Floats:
        return stats.f.cdf(x**2, 1, df)

    def _isf(self, q: Floats, df: Floats) -> Floats:
        return stats.t.isf(q / 2, df)

    def _ppf(self, q: Floats, df: Floats) -> Floats:
        return stats.f.ppf(q, 1, df) ** 0.5


half_t = _HalfT(a=0, name="halft", shapes="df")
