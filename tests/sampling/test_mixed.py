"""The samplers of mixed models, against quadrature and against each other."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from support import quadrature
from support.mixed import KINDS, one_way
from support.models import natural
from support.montecarlo import LIMIT, assert_distribution, assert_marginal, assert_same_posterior

import psomh
from psomh import GLMM, Grouped, Method
from psomh._core import simd
from psomh._core.latent.batched_normal import BatchedNormal
from psomh._core.latent.nested_draws import propose
from psomh.latent import sparsity, taylor_bound
from psomh.runtime.seeds import Seeds
from psomh.sampling import independence
from psomh.sampling.latent import nested_proposal
from psomh.sampling.latent.theta_proposal import fit_theta_proposal

LOCAL = Method("imhwg", laplace="local")
SWEEPS = ["imhwg", LOCAL, "rwwg", "block-rwwg"]


def unjudged(model, **options):
    """For tests that judge the draws themselves."""
    with warnings.catch_warnings(action="ignore", category=psomh.ConvergenceWarning):
        return psomh.sample(model, seed=1, **options)


@pytest.mark.parametrize("kind", KINDS, ids="-".join)
@pytest.mark.parametrize("method", ["nested", "groupwise", "quadrature"])
def test_every_family_matches_quadrature(kind, method):
    exact = quadrature.one_way(*kind, conjugate=False)
    fit = unjudged(exact.model, method=method, draws=10_000)
    exact.check(fit)
    if method != "groupwise":
        assert abs(fit.log_evidence - exact.log_evidence) < LIMIT * fit.log_evidence_se


@pytest.mark.parametrize("conjugate", [True, False])
@pytest.mark.parametrize("method", ["imh", "nuts", *SWEEPS], ids=str)
@pytest.mark.parametrize("kind", [("binomial", "logit"), ("gamma", "log")], ids="-".join)
def test_every_method_matches_quadrature(kind, method, conjugate):
    exact = quadrature.one_way(*kind, conjugate=conjugate)
    if method == "imhwg":  # the global proposal has one width, so it needs heavy tails here
        method = Method("imhwg", proposal_df=2)
    draws, thin = (3000, 1) if method == "nuts" else (5000, 2 if method is LOCAL else 8)
    exact.check(unjudged(exact.model, method=method, draws=draws, thin=thin), least_ess=50)


@pytest.mark.parametrize("conjugate", [True, False])
@pytest.mark.parametrize("family", ["gaussian", "lognormal"])
def test_gibbs_matches_quadrature(family, conjugate):
    exact = quadrature.one_way(family, "identity", conjugate=conjugate)
    exact.check(unjudged(exact.model, method="gibbs", draws=10_000))


def test_without_data_the_posterior_is_the_prior():
    """Slopes that multiply zeros leave an inverse-Wishart as it was, whatever the method."""
    scale = np.array([[2.0, 0.8], [0.8, 1.0]])
    term = Grouped([0, 1, 2], values=np.zeros((3, 2)))
    priors = psomh.Priors(covariance=psomh.InverseWishart(7, scale))
    model = GLMM([0.1, -0.4, 1.0], np.ones(3), effects={"g": term}, priors=priors)
    draws = stats.invwishart(7, scale).rvs(400_000, random_state=1)
    correlation = draws[:, 0, 1] / np.sqrt(draws[:, 0, 0] * draws[:, 1, 1])
    for method in ("gibbs", "nested", "nuts"):
        fit = unjudged(model, method=method, draws=4000)
        for j in (0, 1):
            variance = stats.invgamma(3, scale=scale[j, j] / 2)
            assert_distribution(
                variance.cdf(fit.draws["sd_g"][..., j] ** 2), stats.uniform(), method
            )
        summary = correlation.mean(), correlation.std(), *np.quantile(correlation, [0.05, 0.95])
        assert_marginal(fit.draws["corr_g"][..., 1, 0], *summary, mcse=correlation.std() / 630)


def crossed(family="poisson"):
    """Nested terms, a correlated one, a random walk and a small crossed term."""
    rng = np.random.default_rng(2)
    inner, time, side = rng.integers(0, 70, 700), rng.integers(0, 6, 700), rng.integers(0, 3, 700)
    X = np.c_[np.ones(700), rng.normal(size=700)]
    eta = X @ [1, 0.3] + 0.4 * (rng.normal(size=70)[inner] + rng.normal(size=35)[inner // 2])
    effects = {
        "inner": Grouped(inner),
        "outer": Grouped(inner // 2, values=X),
        "time": Grouped(time, precision=psomh.random_walk(6)),
        "side": Grouped(side),
    }
    y = rng.poisson(np.exp(eta)) if family == "poisson" else eta + 0.5 * rng.normal(size=700)
    priors = psomh.Priors(variance=psomh.InverseGamma(3, 0.4), correlation=psomh.LKJ(3))
    return GLMM(y, X, effects=effects, family=family, priors=priors)


@pytest.mark.parametrize("path", simd.paths())
@pytest.mark.parametrize(("lanes", "tail"), [(True, 0), (True, 70), (False, 0), (False, 70)])
def test_the_nested_proposal_of_gaussian_data_is_the_exact_conditional(
    lanes, tail, path, monkeypatch
):
    filled = sparsity._filled
    monkeypatch.setattr(sparsity, "_filled", lambda *a: filled(*a) if a[3] or not tail else None)
    posterior = natural(crossed("gaussian"))
    fitted, pattern = posterior.quadratic, posterior.data.pattern
    assert (pattern.sparse, pattern.border - pattern.width) == (140 - tail, tail)
    scales = fit_theta_proposal(fitted, Seeds(1).stream())
    simd.select(path)
    try:
        batched = BatchedNormal(fitted.conditional) if lanes else None
        points, densities = propose(scales, fitted.conditional, 11, Seeds(2).stream(), batched)
    finally:
        simd.select(simd.paths()[-1])
    latent = posterior.layout.latent
    for point, density in zip(points, densities, strict=True):
        precision = -posterior.hessian(point)[:latent, :latent]
        slope = posterior.target.gradient(point)[1][:latent]
        conditional = 0.5 * np.linalg.slogdet(precision / (2 * np.pi))[1]
        conditional -= 0.5 * slope @ np.linalg.solve(precision, slope)
        pieces = [
            np.searchsorted(k[1:-1], t) for k, t in zip(scales.knots, point[latent:], strict=True)
        ]
        low, high = (scales.knots[np.arange(scales.dim), np.add(pieces, i)] for i in (0, 1))
        score = (np.add(pieces, (point[latent:] - low) / (high - low)) - 16) / 4
        marginal = scales.mixture.log_density(score) - np.log(4 * (high - low)).sum()
        assert_allclose(density, conditional + marginal, rtol=1e-9)


def test_crossed_terms_agree_with_nuts_on_an_inexact_factor(monkeypatch):
    groupwise = psomh.sample(crossed(), method="groupwise", draws=2500, seed=1)
    monkeypatch.setattr(sparsity, "_filled", lambda *_: None)
    fit = psomh.sample(crossed(), method="nuts", draws=1200, chains=2, seed=1)
    scales = [name for name in fit.draws if name not in ("effect_inner", "effect_outer")]
    fit.draws = {name: fit.draws[name] for name in scales}
    assert_same_posterior(fit, groupwise)
    with pytest.raises(psomh.NotApplicableError, match="Use the default"):
        psomh.sample(fit.model, method="nested")


def one_sided():
    """Large groups, and one whose few outcomes all fail: its likelihood is flat below."""
    trials, y = np.array([400, 400, 400, 400, 12]), np.array([120, 200, 290, 180, 0])
    return GLMM(y, np.ones(5), effects={"g": Grouped(range(5))}, family="binomial", trials=trials)


def longest_hold(fit):
    return max(np.diff(np.flatnonzero(row)).max() for row in fit.sample_stats["accepted"])


def test_local_moves_free_a_chain_from_a_flat_tail(monkeypatch):
    options = {"method": "nested", "draws": 25_000}
    fit, reference = (
        unjudged(one_sided(), **options),
        unjudged(one_sided(), method="nuts", draws=10_000),
    )
    assert_same_posterior(fit, reference)
    monkeypatch.setattr(nested_proposal, "level_moves", lambda _: None)
    assert longest_hold(fit) < longest_hold(unjudged(one_sided(), **options))


def tall(family, rows):
    """The last group is rare, so its rows have large leverages."""
    rng = np.random.default_rng(4)
    X, codes = np.c_[np.ones(rows), rng.normal(size=(rows, 2))], rng.integers(0, 4, rows)
    codes[:6] = 4
    eta = X @ [0.5, 0.4, -0.3] + 0.3 * rng.normal(size=5)[codes]
    y = (
        rng.poisson(np.exp(eta))
        if family == "poisson"
        else rng.random(rows) < 1 / (1 + np.exp(-eta))
    )
    effects = {"g": Grouped(codes, values=X[:, :2], covariance="iid"), "h": Grouped(codes % 2)}
    return GLMM(y, X, effects=effects, family=family)


@pytest.mark.parametrize("family", ["bernoulli", "poisson"])
@pytest.mark.parametrize("exact_rows", [0, 16])
@pytest.mark.parametrize("cubic", [False, True])
def test_an_envelope_encloses_the_likelihood(family, cubic, exact_rows, monkeypatch):
    def plan(data, proposals, leverages):
        return taylor_bound._Plan(0, cubic, leverages.get(exact_rows, 0), exact_rows)

    monkeypatch.setattr(taylor_bound, "_best_plan", plan)
    posterior = natural(tall(family, 20_000))
    fitted = posterior.quadratic
    envelope = taylor_bound.bound_likelihood(posterior.data, fitted.point, 1000)
    z = np.random.default_rng(1).normal(size=(100, posterior.layout.latent))
    moves = np.pad(fitted.conditional.deviations(fitted.theta, z), [(0, 0), (0, 2)])
    misses = []
    for length in (0.1, 0.2, 1, 5, 30):
        points = fitted.point + length * moves
        estimates, errors = envelope.bounds(points)
        misses.append(np.abs(fitted.likelihood.log_density(points) - estimates))
        assert (misses[-1] <= errors).all()
    order = np.median(np.log2(misses[1] / misses[0]))
    assert abs(order - (4 if cubic else 3)) < 0.2


@pytest.mark.parametrize("family", ["bernoulli", "poisson"])
def test_an_envelope_makes_the_decisions_of_full_evaluation(family, monkeypatch):
    model = tall(family, 20_000)
    monkeypatch.setattr(independence, "block_size", lambda *_: 500)
    bounded = unjudged(model, method="nested", draws=3000, chains=2)
    monkeypatch.setattr(nested_proposal, "bound_likelihood", lambda *_: None)
    full = unjudged(model, method="nested", draws=3000, chains=2)
    assert 0 < bounded.sample_stats["read_rows"].mean() < 0.3 and 0.5 < full.acceptance_rate < 0.99
    assert_array_equal(bounded.sample_stats["accepted"], full.sample_stats["accepted"])
    assert_array_equal(bounded.draws["coef"], full.draws["coef"])
    assert abs(bounded.log_evidence - full.log_evidence) < 0.5 * full.log_evidence_se


@pytest.mark.parametrize("groups", [8, 30])
def test_a_shape_that_may_be_huge_gives_the_proposal_no_false_mode(groups):
    """These counts are close to Poisson, so the likelihood levels off as the shape grows."""
    fit = psomh.sample(one_way("negative_binomial", groups=groups), method="nested", seed=1)
    assert fit.acceptance_rate > 0.7


@pytest.mark.parametrize(("size", "method"), [(3, "quadrature"), (12, "groupwise")])
def test_many_small_groups_are_summed_out_or_go_groupwise(size, method):
    model = one_way("poisson", groups=500, size=size)
    fit = psomh.sample(model, draws=500, keep=["coef", "sd_g"], seed=1)
    assert fit.method == method and "pilot" in fit.stats["reason"]
    assert set(fit.draws) == {"coef", "sd_g"}
    nuts = unjudged(model, method="nuts", draws=400, chains=2, keep=["coef", "sd_g"])
    assert_same_posterior(fit, nuts)


def test_a_collapsed_run_says_so():
    model = one_way("bernoulli", groups=60, priors=psomh.Priors(variance=psomh.InverseGamma(1, 1)))
    for method in ("imh", "imhwg"):
        with pytest.warns(psomh.ConvergenceWarning, match="stuck|Pareto|disagree|slowly"):
            assert not psomh.sample(model, method=method, seed=1).ok


def test_auto_falls_back_when_its_final_check_fails(monkeypatch):
    weigh = nested_proposal.NestedProposal._weigh

    def with_a_trap(self, points, *rest):
        block = weigh(self, points, *rest)
        if len(points) == 1000:  # not in the pilot
            block.log_weights[100] += 30
        return block

    monkeypatch.setattr(nested_proposal.NestedProposal, "_weigh", with_a_trap)
    fit = psomh.sample(one_way("gaussian", groups=30), seed=1)  # its sd cannot vanish
    assert fit.ok and fit.method == "marginal"
    assert "'nested' failed its final check" in fit.stats["reason"]


def test_target_ess_is_reached():
    fit = psomh.sample(one_way("poisson"), draws=100, target_ess=5000, seed=1)
    assert 5000 <= fit.summary().ess_bulk.min() < 12_000


@pytest.mark.parametrize(
    ("method", "error", "message"),
    [
        ("gibbs", psomh.NotApplicableError, "poisson family"),
        (Method("imh", proposal_df=0), ValueError, "proposal_df"),
        (Method("imh", proposal_d=3), TypeError, "Did you mean 'proposal_df'"),
        (Method("imhwg", laplace="near"), ValueError, "laplace"),
        ("nestde", ValueError, "Did you mean 'nested'"),
    ],
)
def test_a_method_that_cannot_run_says_why(method, error, message):
    with pytest.raises(error, match=message):
        psomh.sample(one_way("poisson"), method=method)
