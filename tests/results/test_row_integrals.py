"""The compiled smoothing of rows, and every family's integral over an effect."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats
from support.family_cases import CASES, EVERY_SHAPE, Case

from psomh._core import simd
from psomh._core.diagnostics.smoothed_loo import smoothed_loo
from psomh.models.definition import definition_of
from psomh.numerics.importance_weights import smooth, threshold_index
from psomh.runtime.notices import notices_to


@pytest.mark.parametrize("path", simd.paths())
@pytest.mark.parametrize("draws", [2, 9, 101, 4001])
def test_smoothing_agrees_with_sorting_whole_rows(path, draws):
    z = np.random.default_rng(draws).normal(size=draws)
    misleading = np.where(np.arange(draws) % 8, z, z - 5)  # the tail may lie in a few of the sets
    rows = [-z * z, z.round(1), 0 * z, -np.exp(3 * z), np.exp(z), misleading, 400 * z, z - 1e6]
    rows += [np.sort(z)]  # with which the last batch of rows is short
    rows, shares = np.array(rows * 3), np.repeat([1, 0.3, 0], len(rows))
    simd.select(path)
    try:
        found = smoothed_loo(rows, shares, draws - threshold_index(draws, 1.0))
    finally:
        simd.select(simd.paths()[-1])
    ratios, k = smooth(-shares[:, None] * rows)
    elpd = special.logsumexp(ratios + rows, axis=1) - special.logsumexp(ratios, axis=1)
    assert_allclose(found[:, 0], elpd, rtol=1e-8, atol=1e-8)
    assert_allclose(found[:, 1], special.logsumexp(rows, axis=1) - np.log(draws), atol=1e-10)
    assert_allclose(found[:, 2], k, atol=1e-6)


QUICK = [Case(name, "log") for name in ("poisson", "negative_binomial", "gamma")]
QUICK += [Case("bernoulli", "logit"), Case("student_t", "identity"), Case("beta", "logit")]
ONE_MEAN = {
    str(case): case
    for case in [*QUICK, *CASES[:20], *EVERY_SHAPE]
    if case.family not in ("categorical", "multinomial")
}


@pytest.mark.filterwarnings("ignore::psomh.PsomhWarning")
@pytest.mark.parametrize("case", ONE_MEAN.values(), ids=ONE_MEAN)
def test_an_unseen_effect_is_integrated_as_on_a_fine_grid(case):
    """The family's own densities are tested against SciPy's elsewhere."""
    data, _ = case.simulate(rows=60)
    model, rng = definition_of(case.model(data)), np.random.default_rng(0)
    start = model.posterior().record(model.posterior().start[None])
    z, rows = np.linspace(-8, 8, 8001), slice(0, 8)
    with notices_to(None):
        extended = model.with_held_out_rows(data[rows].assign(g=99))
    for sd in (0.2, 3.0):
        values = {name: x.repeat(len(z), axis=0) for name, x in start.items()}
        values["effect_g"] = np.tile(sd * z[:, None], 6)
        with np.errstate(all="ignore"):
            logs = np.nan_to_num(model.log_likelihood(values, rows), nan=-np.inf, neginf=-np.inf)
        expected = special.logsumexp(logs.T + stats.norm.logpdf(z), axis=1) + np.log(z[1] - z[0])
        one = start | {"sd_g": np.array([sd])}
        found = extended.held_out_log_likelihood(one, slice(60, 68), rng)[0]
        # The lattice resolves a corner or a jump less well. A density jumps to zero at the end of
        # a link's range, and where the chance of escaping truncation underflows.
        smooth_enough = not (model.family.kinked or model.may_give_no_mean or "trunc" in str(case))
        assert_allclose(found, expected, atol=1e-3 if smooth_enough else 0.03)
