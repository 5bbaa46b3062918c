"""The methods "marginal" and "whitened", and the derivatives and the map that they rest on."""

import pickle
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from support import quadrature
from support.models import natural
from support.montecarlo import LIMIT, assert_distribution

import psomh
from psomh import GLMM, Grouped
from psomh._core import simd
from psomh._core.axis_mixture import AxisMixture
from psomh._core.gradient.walkers import WALKERS, Moves, Walkers
from psomh._core.latent.theta_marginal import ThetaMarginal
from psomh._core.latent.whitened_target import Whitened
from psomh._core.latent.wide_joint import WideJoint
from psomh.numerics.triangular_fit import fit_triangular_map, linear_map
from psomh.runtime.seeds import Seeds
from psomh.sampling.latent import lockstep
from psomh.sampling.latent.theta_transport import transported
from psomh.sampling.latent.whitening import Whitening


def maximal(family, columns=3, others=True):
    """Correlated columns. The `others` are a term that they nest in, and a crossed random walk."""
    rng = np.random.default_rng(3)
    group, time = rng.integers(0, 14, 300), rng.integers(0, 20, 300)
    X = np.c_[np.ones(300), rng.normal(size=(300, columns - 1))]
    eta = 1 + (X * rng.normal(0, 0.4, (14, columns))[group]).sum(axis=1)
    effects = {"group": Grouped(group, values=X)}
    if others:
        effects["outer"] = Grouped(group // 3)
        effects["time"] = Grouped(time, precision=psomh.random_walk(20))
    counts = rng.poisson(np.exp(eta) * rng.gamma(5, 0.2, 300))
    y = counts if family in ("poisson", "negative_binomial") else eta + rng.standard_t(6, 300)
    return GLMM(y, X, effects=effects, family=family)


def central_differences(target, point):
    steps = 1e-5 * np.eye(len(point))
    return (target.log_density(point + steps) - target.log_density(point - steps)) / 2e-5


@pytest.mark.parametrize("path", simd.paths())
def test_the_marginal_is_the_joint_over_the_conditional_and_has_its_gradient(path):
    posterior = natural(maximal("gaussian", columns=5))
    fitted, latent = posterior.quadratic, posterior.layout.latent
    simd.select(path)
    try:
        marginal = ThetaMarginal(fitted.conditional, fitted.marginal.likelihood)
    finally:
        simd.select(simd.paths()[-1])
    thetas = fitted.theta + np.random.default_rng(0).normal(0, 0.3, (11, marginal.dim))
    values, gradients = marginal.gradients(thetas)
    assert_allclose(marginal.log_density(thetas), values, atol=1e-9)
    for theta, value, gradient in zip(thetas[::5], values[::5], gradients[::5], strict=True):
        point = np.concatenate([posterior.start[:latent], theta])
        precision = -posterior.hessian(point)[:latent, :latent]
        joint, slope = posterior.target.gradient(point)
        joint += 0.5 * slope[:latent] @ np.linalg.solve(precision, slope[:latent])
        expected = joint - 0.5 * np.linalg.slogdet(precision / (2 * np.pi))[1]
        assert_allclose(value + marginal.offset, expected + posterior.target.offset, atol=1e-8)
        assert_allclose(gradient, central_differences(marginal, theta), atol=1e-5)
        assert_array_equal(marginal.gradient(theta)[1], gradient)


@pytest.mark.parametrize("family", ["poisson", "negative_binomial", "student_t"])
def test_the_gradient_through_the_factor_and_the_map_matches_differences(family):
    posterior, rng = natural(maximal(family)), np.random.default_rng(0)
    fitted, dim = posterior.quadratic, len(posterior.quadratic.theta)
    joint = WideJoint(posterior.target, fitted.likelihood, posterior.layout.prior)
    inner = Whitened(joint, fitted.conditional, fitted.theta, fitted.root, fitted.marginal.batched)
    curved = rng.normal(size=(500, dim))
    curved[:, 2] = curved[:, 0] * curved[:, 1] + np.exp(curved[:, 0] / 2) * curved[:, 2]
    target = transported(inner, fit_triangular_map(curved / 2, np.ones(500)))
    points = rng.normal(size=(WALKERS, target.dim))
    values, gradients = target.gradients(points)
    assert_allclose(values, target.log_density(points), atol=1e-8)
    for point, gradient in zip(points[::7], gradients[::7], strict=True):
        assert_allclose(gradient, central_differences(target, point), atol=2e-5)
        assert_allclose(target.gradient(point)[1], gradient, atol=1e-8)


def test_a_compacted_design_is_the_same_matrix_in_fewer_slots():
    rng = np.random.default_rng(0)
    group, kind = rng.integers(9, size=300), np.eye(3)[rng.integers(3, size=300)]
    slopes = rng.normal(size=(300, 3)) * (1 - kind)
    effects = {"a": Grouped(group, values=kind), "b": Grouped(group // 2, values=slopes)}
    model = GLMM(rng.poisson(2, 300), np.ones(300), effects=effects, family="poisson")
    design = natural(model).compiled_rows("a test").design
    compact, x = design.compacted(), rng.normal(size=design.dim)
    assert (len(design.indices), len(compact.indices), len(compact.values)) == (6, 3, 2)
    assert_allclose(compact.product(x), design.product(x), atol=1e-12)


def test_groups_that_follow_a_wide_border_are_white_and_keep_the_density():
    rng = np.random.default_rng(0)
    group, item = np.divmod(np.arange(100 * 12), 12)
    y = rng.poisson(np.exp(2 + rng.normal(size=100)[group] + rng.normal(size=12)[item] / 3))
    posterior = natural(GLMM(y, np.eye(12)[item], effects={"g": Grouped(group)}, family="poisson"))
    whitening, theta = Whitening(posterior, None, None), posterior.quadratic.theta
    assert whitening.shear is not None
    points = np.c_[rng.normal(size=(WALKERS, 112)), np.tile(theta, WALKERS)]
    values, gradients = whitening.target.gradients(points)
    exact = posterior.target.log_density(whitening.natural(points, Seeds(1).stream()))
    assert np.ptp(values - exact) < 1e-8
    assert_allclose(gradients[3], central_differences(whitening.target, points[3]), atol=2e-5)
    assert np.std((gradients + points)[:, :112]) < 0.2


def test_the_map_straightens_a_skewed_funnel_and_inverts():
    rng = np.random.default_rng(0)
    log_sd = np.log(np.abs(rng.normal(size=4000)))
    points = np.c_[log_sd, rng.normal(size=4000) / (0.3 + np.exp(log_sd))]
    bend = fit_triangular_map(points, np.ones(4000))
    z, jacobians = bend.inverse(points)
    exact = stats.halfnorm.logpdf(np.exp(log_sd)) + log_sd
    exact += stats.norm.logpdf(points[:, 1], scale=1 / (0.3 + np.exp(log_sd)))
    fitted = stats.norm.logpdf(z).sum(axis=1) - jacobians
    normal = stats.multivariate_normal(points.mean(axis=0), np.cov(points.T)).logpdf(points)
    assert abs(np.mean(exact - fitted)) < np.mean(exact - normal) / 20
    marginal = quadrature_model().quadratic.marginal
    assert_allclose(transported(marginal, bend).to_inner(z)[0], points, atol=1e-5)


def quadrature_model():
    return natural(quadrature.one_way("gaussian", "identity", conjugate=False).model)


@pytest.mark.parametrize(
    ("jumps", "steps"), [(1, 0), (2, 0), (0, 1), (1, 2)], ids=["far", "local", "path", "both"]
)
def test_each_move_keeps_the_prior_under_a_poor_map(jumps, steps):
    """Slopes that multiply zeros keep their prior. So poor a map makes every ratio matter."""
    term = Grouped([0, 1, 2], values=np.zeros((3, 3)))
    priors = psomh.Priors(sd=psomh.HalfNormal(1), correlation=psomh.LKJ(2))
    posterior = natural(GLMM([0.1, -0.4, 1.0], np.ones(3), effects={"g": term}, priors=priors))
    fitted = posterior.quadratic
    root = (1.8 if steps else 1.3) * fitted.root
    target = transported(fitted.marginal, linear_map(fitted.theta - 0.3, root))
    walkers = Walkers(target, np.zeros((WALKERS, target.dim)), Seeds(1).stream())
    moves = Moves(jumps, AxisMixture(target.dim, 8, 0.3), steps, 0.8 * steps)
    z = walkers.run(moves, 2000 if jumps and steps else 4000)[0][:, 100:]
    theta = target.to_inner(z.reshape(-1, target.dim))[0].reshape(z.shape)
    assert_distribution(np.exp(theta[..., 1]), stats.halfnorm(), "sd")
    assert_distribution(np.tanh(theta[..., 3]), stats.beta(2.5, 2.5, -1, 2), "correlation")
    assert_distribution(np.tanh(theta[..., 5]), stats.beta(2, 2, -1, 2), "partial correlation")


@pytest.mark.parametrize("nearly_normal", [0.0, 1.0], ids=["jumps", "paths"])
def test_marginal_matches_quadrature_with_its_evidence(nearly_normal, monkeypatch):
    monkeypatch.setattr(lockstep, "_NEARLY_NORMAL", nearly_normal)
    exact = quadrature.one_way("gaussian", "identity", conjugate=False)
    fit = psomh.sample(exact.model, method="marginal", draws=5000, seed=1)
    exact.check(fit)
    assert ("diverging" in fit.sample_stats) == bool(nearly_normal)
    assert abs(fit.log_evidence - exact.log_evidence) < LIMIT * fit.log_evidence_se < 0.1


@pytest.mark.parametrize("kind", [("binomial", "logit"), ("gamma", "log")], ids="-".join)
def test_whitened_matches_quadrature(kind):
    exact = quadrature.one_way(*kind, conjugate=False)
    fit = psomh.sample(exact.model, method="whitened", draws=5000, seed=1)
    exact.check(fit)
    assert abs(fit.log_evidence - exact.log_evidence) < LIMIT * fit.log_evidence_se


@pytest.mark.parametrize(("family", "method"), [("gaussian", "marginal"), ("poisson", "whitened")])
def test_the_default_for_four_columns_is_the_same_however_it_is_run(family, method, tmp_path):
    model = maximal(family, 4, others=False)
    options = {"draws": 500, "seed": 1, "keep": ["sd_group"]}
    fit = psomh.sample(model, threads=1, **options)
    assert fit.ok and fit.method == method
    with ThreadPoolExecutor(2) as executor:
        others = [
            psomh.sample(pickle.loads(pickle.dumps(model)), executor=executor, **options),
            *(psomh.sample(model, threads=3, checkpoint=tmp_path / "c", **options) for _ in "ab"),
        ]
    for other in others:
        assert_array_equal(other.draws["sd_group"], fit.draws["sd_group"])


@pytest.mark.parametrize("thin", [1, 20])
def test_walkers_that_hardly_move_fail_the_check(thin, monkeypatch):
    """They start from good draws, so taken in rotation they would look independent."""
    tuned = lockstep.tuned_moves

    def with_tiny_paths(*arguments):
        target, _, points = tuned(*arguments)
        return target, Moves(0, None, 1, 0.1 / thin**0.5), points

    monkeypatch.setattr(lockstep, "tuned_moves", with_tiny_paths)
    model = quadrature.one_way("binomial", "logit", conjugate=False).model
    with pytest.warns(psomh.ConvergenceWarning, match="mix slowly"):
        psomh.sample(model, method="whitened", draws=500, thin=thin, seed=1)


@pytest.mark.filterwarnings("ignore::psomh.ConvergenceWarning")
def test_points_that_thinning_drops_take_no_memory():
    y, group = np.random.default_rng(0).poisson(3, 300), np.arange(300) // 3
    model = GLMM(y, np.ones(300), effects={"g": Grouped(group)}, family="poisson")
    tracemalloc.start()
    try:
        fit = psomh.sample(model, method="whitened", draws=64, chains=1, thin=501, seed=1)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 64 * 501 * 100 * 8 / 2
    longer = fit.extend(3).extend(3)
    assert np.isfinite(longer.draws["effect_g"]).all()
    assert longer.sample_stats["accepted"].shape == (1, 70 * 501)


def test_they_say_what_they_need():
    with pytest.raises(psomh.NotApplicableError, match="Gaussian data"):
        psomh.sample(maximal("poisson", others=False), method="marginal")


def test_crossed_levels_that_seldom_meet_have_an_exact_marginal_with_a_small_core():
    rng, g = np.random.default_rng(2), np.arange(750) % 300
    h = rng.permutation(g)
    y = rng.normal(size=300)[g] + rng.normal(size=300)[h] + rng.normal(size=750)
    priors = psomh.Priors(coef=psomh.Normal(0, 2), sd=psomh.HalfNormal(1))
    model = psomh.GLMM.from_formula("y ~ (1|g) + (1|h)", {"y": y, "g": g, "h": h}, priors=priors)
    posterior = natural(model)
    assert posterior.data.pattern.exact and posterior.data.pattern.border < 150
    marginal, sds = posterior.quadratic.marginal, np.array([0.7, 1.2, 0.9])
    same = np.array([g == g[:, None], h == h[:, None], np.eye(750)])
    expected = stats.multivariate_normal(cov=4 + np.tensordot(sds**2, same, 1)).logpdf(y)
    expected += (stats.halfnorm.logpdf(sds) + np.log(sds)).sum()
    assert marginal.log_density(np.log(sds)) + marginal.offset == pytest.approx(expected, abs=1e-7)
