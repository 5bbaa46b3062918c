"""Posteriors and evidence, against closed forms and brute force."""

import pickle

import numpy as np
import pytest
from scipy import special, stats
from support.densities import Gaussian
from support.fits import numbered
from support.mixed import one_way
from support.montecarlo import LIMIT
from support.particles import (
    GaussianMean,
    assert_both_evidences,
    assert_evidence,
    assert_particles,
    two_normals,
)

import psomh
from psomh import Method
from psomh.models.definition import definition_of

SEPARATED = two_normals(0.3, [-1, 1], [0.5, 0.5])


@pytest.mark.parametrize("variance", [5.0, 0.01])
@pytest.mark.parametrize(
    "method",
    [
        "asmc",
        Method("asmc", sequence="laplace"),
        Method("asmc", sequence="data", resampling="residual", kernels=["lw", "rw"]),
        Method("asmc", batch=7, resampling="stratified", kernels="t-lw"),
        Method("asmc", kernels="de", resampling="multinomial"),
        Method("ibis", moves=10),
    ],
    ids=repr,
)
def test_the_gaussian_of_section_5_1(method, variance):
    exact = GaussianMean(variance)
    exact.assert_matches(psomh.sample(exact.model(), method=method, chains=2, draws=600, seed=1))


@pytest.mark.filterwarnings("ignore:.*worth only")  # the paper's single move mixes poorly
def test_the_scale_settles_near_the_optimum():
    method = Method(
        "asmc", sequence="data", kernels="rw", scale=(0, 10), moves=1, jitter=0, explore=0
    )
    fit = psomh.sample(GaussianMean().model(), method=method, draws=2000, seed=1)
    assert fit.stats["history"]["scale_rw"][0] > 1.3
    assert fit.stats["scale"]["rw"] == pytest.approx(1.06, abs=0.1)


@pytest.mark.filterwarnings("ignore::psomh.ConvergenceWarning")
def test_a_single_run_knows_its_errors():
    """With one slow move, errors are well above those of independent particles."""
    model = psomh.NormalMixture(SEPARATED[:30], 1)
    method = Method("ibis", sequence="tempering", moves=1, scale=0.7)
    fits = [psomh.sample(model, method=method, chains=1, draws=2000, seed=s) for s in range(60)]
    allowed = LIMIT / np.sqrt(2 * len(fits))  # of the log of a sample sd
    for kind in ("sequential_evidence", "bridge_evidence"):
        estimates, errors = np.array([fit.stats[kind] for fit in fits]).T
        assert abs(np.log(estimates.std() / np.sqrt(np.mean(errors**2)))) < allowed
    scatter = max(
        np.std([f.draws[name].mean() for f in fits]) / fits[0].draws[name].std()
        for name in ("mean", "sd")
    )
    ess = np.mean([fit.stats["ess"] for fit in fits])
    assert ess < 1000 and abs(np.log(scatter * np.sqrt(ess))) < allowed


def test_many_dimensions_do_not_bias_the_evidence():
    """Proposals fitted to the particles that they move would give too low a value."""
    rng = np.random.default_rng(0)
    mixing = rng.normal(size=(30, 30)) / np.sqrt(30)
    model = Gaussian(0.3 * rng.normal(size=30), 0.7 * np.eye(30) + mixing @ mixing.T)
    model.whitened, model.start = True, np.zeros(30)
    definition_of(model).variables = {"x": numbered("x", (30,))}
    assert_both_evidences(psomh.sample(model, method="asmc", chains=6, seed=1), 0)


@pytest.mark.parametrize("components", [1, 2, 3])
def test_a_mixture_against_brute_force(components):
    y, grid, rng = SEPARATED[:8], np.array([-1.0, 0.0, 1.5]), np.random.default_rng(0)
    shape = (100_000, 1, components)
    weights = special.softmax(rng.normal(0, 0.5**0.5, shape), axis=2)
    normals = stats.norm(rng.normal(0, 0.75, shape), np.exp(rng.normal(-0.75, 0.65, shape)))
    densities = (weights * normals.pdf(np.r_[y, grid][:, None])).sum(axis=2)
    likelihood = densities[:, :8].prod(axis=1)
    error = stats.sem(likelihood) / likelihood.mean()

    model = psomh.NormalMixture(y, components, priors="paper")
    fit = psomh.sample(model, method="asmc", draws=500, seed=1)
    assert_both_evidences(fit, np.log(likelihood.mean()), error)
    expected = np.average(densities[:, 8:], axis=0, weights=likelihood)
    spread = np.sqrt(np.average((densities[:, 8:] - expected) ** 2, axis=0, weights=likelihood))
    allowed = LIMIT * spread * np.hypot(error, fit.stats["ess"] ** -0.5)
    assert (np.abs(model.predictive_density(fit, grid) - expected) < allowed).all()


@pytest.mark.parametrize(
    ("y", "best"),
    [
        (two_normals(0.5, [0, 0], [1, 0.1]), "lw-variance"),
        (SEPARATED, "lw-mean"),
        (two_normals(0.5, [-0.75, 0.75], [0.1, 0.1]), "lw-mean"),
    ],
)
def test_the_right_ordering_wins(y, best):
    fit = psomh.sample(psomh.NormalMixture(y, priors="paper"), method="asmc", chains=1, seed=1)
    shares, history = fit.stats["kernel_share"], fit.stats["history"]
    assert list(shares) == ["rw", "lw-mean", "lw-variance"]
    assert shares[best] > 0.9 and fit.stats["scale"][best] > 0.95
    assert history[f"share_{best}"][-1] == shares[best] and history["temperature"][-1] == 1


@pytest.mark.parametrize("sequence", ["tempering", "laplace"])
def test_far_modes_get_their_true_weights(sequence):
    def log_likelihood(x):
        near, far = (-0.5 * (((x - centre) / 0.1) ** 2).sum(axis=1) for centre in (-2, 2))
        return np.logaddexp(np.log(0.2) + near, np.log(0.8) + far) - np.log(2 * np.pi * 0.01)

    model = psomh.Model(
        parameters={"x": psomh.Real(2)}, prior={"x": stats.norm(0, 3)},
        log_likelihood=log_likelihood, batch=True,
    )  # fmt: skip
    fit = psomh.sample(model, method=Method("asmc", sequence=sequence), seed=1)
    assert_particles(fit, fit.draws["x"] > 0, 0.8)
    assert_both_evidences(fit, 2 * stats.norm(0, np.hypot(3, 0.1)).logpdf(2))


def test_every_sequence_agrees_on_a_mixed_model():
    model = one_way("poisson", groups=4, size=6)
    quick = psomh.sample(model, method="asmc", chains=2, seed=1)
    assert quick.stats["sequence"] == "laplace"
    for method in (Method("asmc", sequence="tempering"), Method("asmc", batch=6)):
        fit = psomh.sample(model, method=method, chains=2, draws=500, seed=1)
        assert_both_evidences(fit, quick.log_evidence, quick.log_evidence_se)


def test_threads_and_pickling_change_nothing():
    model = psomh.NormalMixture(SEPARATED)
    one, two = (psomh.sample(model, method="asmc", chains=2, seed=1, threads=n) for n in (1, 2))
    assert one.log_evidence == two.log_evidence
    first, second = one.update([0.3, 2.0]), pickle.loads(pickle.dumps(two)).update([0.3, 2.0])
    np.testing.assert_array_equal(first.draws["mean"], second.draws["mean"])


def test_a_mixture_is_sampled_by_particles_unless_told_otherwise():
    model = psomh.NormalMixture(SEPARATED)
    fit = psomh.sample(model, chains=1, seed=1)
    assert fit.method == "asmc"
    # Both of these stay in one labelling, and must still find the evidence of two.
    for method in ("nuts", Method("asmc", sequence="laplace")):
        other = psomh.sample(model, method=method, chains=2, seed=1)
        assert_evidence(other, fit.log_evidence, fit.log_evidence_se)
