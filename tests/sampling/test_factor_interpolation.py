"""The interpolated factor of "whitened", and the prior that is scored in lanes."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

import psomh
from psomh._core.latent.interpolated_factor import Interpolated
from psomh._core.latent.wide_prior import WidePrior
from psomh.models.definition import definition_of
from psomh.results.fit import record_of
from psomh.runtime.seeds import Seeds
from psomh.sampling.latent import factor_interpolation, nested_proposal
from psomh.sampling.latent.whitening import Whitening
from tests.support.montecarlo import assert_expectation


@pytest.fixture
def lattice(monkeypatch):
    """Small, but treated as if its factor were costly."""
    monkeypatch.setattr(factor_interpolation, "_COSTLY", 0)
    monkeypatch.setattr(factor_interpolation, "_ENTRY_COST", 1e-6)
    cells = np.arange(64).reshape(8, 8)
    pairs = [np.column_stack([m[:-1].ravel(), m[1:].ravel()]) for m in (cells, cells.T)]
    rng, area = np.random.default_rng(0), np.arange(64)
    data = {"area": area, "y": rng.poisson(np.exp(2 + np.sin(area / 10) + rng.normal(0, 0.4, 64)))}
    return psomh.GLMM.from_formula(
        "y ~ bym2(area)", data, family="poisson", adjacency={"area": np.vstack(pairs)},
        levels={"area": area},
    )  # fmt: skip


def test_it_is_a_change_of_variables_with_an_exact_gradient(lattice):
    posterior, stream = definition_of(lattice).posterior().natural(), Seeds(1).stream()
    fitted, rng = posterior.quadratic, np.random.default_rng(1)
    target = Whitening(posterior, lambda z: fitted.theta + z @ fitted.root.T, stream).target
    assert isinstance(target, Interpolated)
    target = pickle.loads(pickle.dumps(target))
    points = rng.normal(size=(11, target.dim)) + np.append(np.zeros(target.dim - 2), fitted.theta)
    values, gradients = target.gradients(points)
    assert_allclose(target.log_density(points), values)
    steps = 1e-5 * np.eye(target.dim)
    ahead, behind = points[9] + steps, points[9] - steps
    slopes = (target.log_density(ahead) - target.log_density(behind)) / 2e-5
    assert_allclose(gradients[9], slopes, rtol=1e-5, atol=1e-5)
    assert_allclose(target.gradient(points[9])[1], gradients[9])
    jacobian = (target.to_natural(ahead, stream) - target.to_natural(behind, stream)) / 2e-5
    exact = posterior.target.log_density(target.to_natural(points, stream))[9]
    assert values[9] == pytest.approx(exact + np.linalg.slogdet(jacobian)[1], abs=1e-5)


def test_its_draws_agree_with_those_under_the_exact_factor(lattice, monkeypatch):
    quick = psomh.sample(lattice, method="whitened", seed=1)
    monkeypatch.setattr(factor_interpolation, "_COSTLY", np.inf)
    exact = psomh.sample(lattice, method="whitened", seed=2)
    assert quick.ok and exact.ok
    assert isinstance(record_of(quick).live.choice.kernel.whitening.target, Interpolated)
    for name in ("sd_bym2(area)", "mixing_bym2(area)"):
        assert_expectation(quick.draws[name] - exact.draws[name], 0, what=name)


def test_as_a_proposal_it_gives_the_posterior_and_evidence_of_the_exact_factor(
    lattice, monkeypatch
):
    monkeypatch.setattr(nested_proposal, "_MOST_ERROR", 0.5)
    quick = psomh.sample(lattice, method="nested", seed=1)
    assert record_of(quick).live.choice.kernel.proposal.quick is not None
    monkeypatch.setattr(factor_interpolation, "_COSTLY", np.inf)
    exact = psomh.sample(lattice, method="nested", seed=2)
    error = np.hypot(quick.log_evidence_se, exact.log_evidence_se)
    assert abs(quick.log_evidence - exact.log_evidence) < 4.5 * error
    for name in ("sd_bym2(area)", "mixing_bym2(area)"):
        assert_expectation(quick.draws[name] - exact.draws[name], 0, what=name)


def test_the_prior_in_lanes_is_the_prior(lattice):
    prior = definition_of(lattice).posterior().natural().prior()
    points = np.random.default_rng(2).normal(size=(11, prior.dim))
    values, gradients = WidePrior(prior).gradients(points)
    assert_allclose(WidePrior(prior).log_density(points), prior.log_density(points))
    assert_allclose(values, prior.log_density(points))
    assert_allclose(gradients, [prior.gradient(point)[1] for point in points], atol=1e-9)
