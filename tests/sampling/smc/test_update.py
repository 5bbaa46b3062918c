import numpy as np
import pytest
from scipy import stats
from support.particles import GaussianMean, assert_both_evidences, assert_particles

import psomh


@pytest.mark.parametrize("sequence", ["tempering", "data", "laplace"])
def test_updates_reach_the_posterior_of_all_the_data(sequence):
    exact = GaussianMean()
    method = psomh.Method("asmc", sequence=sequence)
    first = psomh.sample(exact.model(slice(10)), method=method, chains=2, draws=600, seed=1)
    second = first.update({"y": exact.y[10:99]})
    last = second.update({"y": exact.y[99:]})
    exact.assert_matches(last)
    assert len(last.stats["history"]["ess"]) == len(second.stats["history"]["ess"]) + 2
    # The first fit is untouched, so the same update gives the same result.
    assert first.update({"y": exact.y[10:99]}).log_evidence == second.log_evidence


def test_a_single_density_can_be_updated():
    def log_density(theta, y):
        rows = stats.norm.logpdf(y, theta[:, None]).sum(axis=(1, 2))
        return rows + stats.norm.logpdf(theta, 0, 5**0.5).sum(axis=1)

    exact = GaussianMean(rows=20, dim=2)
    model = psomh.Model(log_density, {"theta": psomh.Real(2)}, data={"y": exact.y[:3]}, batch=True)
    fit = psomh.sample(model, method="asmc", chains=2, seed=1)
    exact.assert_matches(fit.update({"y": exact.y[3:]}))


def test_new_rows_may_change_the_likelihood_of_old_ones():
    y = np.array([0.0, 1.0, 2.0, 9.0, 8.0])
    model = psomh.Model(
        parameters={"mu": psomh.Real()}, prior={"mu": stats.norm()}, data={"y": y[:3]}, batch=True,
        log_likelihood=lambda mu, y: stats.norm.logpdf(y - y.max(), mu[:, None]),
    )  # fmt: skip
    fit = psomh.sample(model, method="asmc", seed=1).update({"y": y[3:]})
    assert_particles(fit, fit.draws["mu"], (y - 9).sum() / 6)
    assert_both_evidences(fit, stats.multivariate_normal(cov=np.eye(5) + 1).logpdf(y - 9))


def test_particles_cannot_be_extended_or_thinned():
    model = GaussianMean(rows=3, dim=1).model()
    with pytest.raises(psomh.NotApplicableError, match="more draws"):
        psomh.sample(model, method="asmc", chains=1, seed=1).extend(10)
    with pytest.raises(psomh.NotApplicableError, match="thin"):
        psomh.sample(model, method="asmc", chains=1, thin=2, seed=1)
