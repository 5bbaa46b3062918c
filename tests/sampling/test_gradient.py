import pickle

import numpy as np
import pytest
from scipy import stats
from support.models import BareModel
from support.montecarlo import LIMIT, assert_distribution, assert_expectation

import psomh
from psomh import Discrete, Method, Model, Positive, Real
from psomh._core.custom.standard_priors import PriorFamily, StandardPrior
from psomh._core.gradient.nuts_tree import Nuts
from psomh._core.gradient.trajectories import Hamiltonian, Langevin, Refractive
from psomh._core.moves.chain import Chain
from psomh._core.stream import Stream
from psomh.posterior import Posterior, Variable
from psomh.results.fit import record_of
from psomh.runtime.seeds import Seeds
from psomh.sampling.adaptation import metric
from psomh.sampling.gradient import gradient_sampler
from psomh.sampling.initial_points import StartingRegion, starting_region
from psomh.sampling.sampler import Job

COVARIANCE = np.array([[1e-4, 0.099], [0.099, 100]])
PRECISION = np.linalg.inv(COVARIANCE)


def density(x, s):
    return -0.5 * x @ PRECISION @ x + 2 * np.log(s) - s


def gradient(x, s):
    return np.append(-PRECISION @ x, 2 / s - 1)


MODEL = Model(density, {"x": Real(2), "s": Positive()}, gradient=gradient)


def independent(family, shape, scales):
    table = np.column_stack(np.broadcast_arrays(shape, 0, 0, scales))
    return StandardPrior(len(table), family, 0, table, 0)


@pytest.mark.parametrize(
    ("kind", "step", "settings"),
    [
        (Nuts, 1.3, [10, np.zeros(1)]), (Nuts, 0.3, [10, np.zeros(1)]),
        (Nuts, 0.6, [2, np.zeros(1)]), (Langevin, 1.5, [0.8]),
        (Hamiltonian, 1.0, [3, np.inf, 1]), (Hamiltonian, 0.7, [5, np.inf, 4]),
        (Hamiltonian, 0.7, [4, np.inf, 4]), (Refractive, 0.7, [3, 1.3]),
    ],
)  # fmt: skip
def test_each_move_is_exact_at_a_coarse_step(kind, step, settings):
    target = independent(PriorFamily.STUDENT, 12, [1.0, 2.0, 3.0])
    chain = Chain(target, np.ones((1, 3)), target.log_density(np.ones((1, 3))))
    move = pickle.loads(pickle.dumps(kind(np.array([1.0, 1.5, 4.0]), np.array([step]), *settings)))
    points = chain.run(move, 60_000, 1, Stream(np.random.default_rng(1))).points
    np.testing.assert_allclose(chain.values, target.log_density(chain.points))
    for j in range(3):
        assert_distribution(points[..., j], stats.t(12, scale=j + 1), least_ess=2000)


@pytest.mark.parametrize(
    "method", ["nuts", "hmc", "hmcda", "thmc", "mala", Method("nuts", init={"x": [1, 1], "s": 30})]
)
def test_warm_up_copes_with_scales_and_correlation(method):
    fit = psomh.sample(MODEL, method=method, chains=2, seed=1)
    assert_distribution(fit.draws["x"][..., 0], stats.norm(0, 0.01))
    assert_distribution(fit.draws["s"], stats.gamma(3))
    assert_expectation(fit.draws["x"].prod(axis=-1), 0.099)
    assert fit.stats["mean_steps"] <= 20


@pytest.mark.parametrize("method", ["ahmc", "refractive"])
def test_the_samplers_with_their_own_tuning(method):
    fit = psomh.sample(MODEL, method=method, chains=2, draws=3000, seed=1)
    assert_distribution(fit.draws["x"][..., 1], stats.norm(0, 10))
    assert_distribution(fit.draws["s"], stats.gamma(3))


class Whitened(Posterior, BareModel):
    whitened = True

    def __init__(self, scales):
        self.target, self.start = independent(PriorFamily.NORMAL, 0, scales), np.zeros(len(scales))
        self.variables = {"x": Variable({"axis": ["first", "last"]})}

    def record(self, points, rng=None):
        return {"x": points[:, [0, -1]]}

    def posterior(self):
        return self


def test_nuts_learns_thousands_of_scales_in_a_short_warm_up():
    fit = psomh.sample(Whitened(np.geomspace(0.5, 2, 2000)), method="nuts", chains=2, seed=1)
    assert_distribution(fit.draws["x"][..., 0], stats.norm(0, 0.5))
    assert_distribution(fit.draws["x"][..., 1], stats.norm(0, 2))
    assert fit.stats["mean_steps"] < 32 and abs(fit.acceptance_rate - 0.8) < 0.1


def test_draws_do_not_depend_on_threads_and_can_be_extended():
    model = Whitened(np.ones(3))
    one, two = (psomh.sample(model, method="nuts", seed=2, threads=n) for n in (1, 2))
    run = record_of(two).live.run
    run.chains[0].state = pickle.loads(pickle.dumps(run.states[0]))
    np.testing.assert_array_equal(one.extend(50).draws["x"], two.extend(50).draws["x"])


def test_a_cliff_raises_the_target_rate_and_is_reported():
    def cliff(x):
        return -(x**2) / 2 - 1e6 * max(x - 1, 0) ** 2

    with pytest.warns(psomh.ConvergenceWarning, match="diverged"):
        method = Method("nuts", max_depth=3)
        fit = psomh.sample(Model(cliff, {"x": Real()}), method=method, chains=1, draws=300, seed=1)
    assert fit.stats["target_rate"][0] > 0.8
    assert fit.stats["divergences"] == fit.sample_stats["diverging"].sum() > 0


def test_tempering_crosses_a_gap_that_plain_paths_cannot():
    def two_modes(x):
        return np.logaddexp(-((x - 6) ** 2) / 2, -((x + 6) ** 2) / 2)

    model = Model(two_modes, {"x": Real()}, gradient=lambda x: 6 * np.tanh(6 * x) - x)
    method = Method("thmc", temperature=100, steps=40, step_size=0.4, init={"x": 6})
    fit = psomh.sample(model, method=method, chains=1, draws=2000, warmup=10, seed=1)
    assert_expectation(fit.draws["x"] > 0, 0.5)


def test_refraction_reports_a_chain_that_circles_one_contour():
    with pytest.warns(psomh.ConvergenceWarning, match="log density mixes slowly"):
        psomh.sample(Whitened(np.ones(100)), method="refractive", seed=1)


def test_sgld_is_close_says_it_is_approximate_and_warns_of_a_long_step():
    y = np.sort(np.random.default_rng(0).normal(3, 1, 400))  # sorted rows are the hard case
    model = Model(
        parameters={"mean": Real()},
        prior={"mean": stats.norm(0, 0.1)},
        log_likelihood=lambda mean, y: -((y - mean) ** 2) / 2,
        gradient=lambda mean, y: y.sum() - len(y) * mean,
        data={"y": y},
    )
    fit = psomh.sample(model, method="sgld", chains=1, draws=1500, seed=1)
    assert_distribution(fit.draws["mean"], stats.norm(y.sum() / 500, 500**-0.5))
    assert fit.stats["approximate"]
    with pytest.warns(psomh.ConvergenceWarning, match="inflate"):
        method = Method("sgld", control_variates=False, step_size=0.05, steps=2)
        psomh.sample(model, method=method, chains=1, seed=1)


def test_sgld_measures_the_inflation_of_a_normal():
    """Without noise, each step is an autoregression whose variance is 1 / (1 - step / 4)."""
    model = psomh.GLMM(np.tile([0, 1], 5000), np.ones(10_000), family="bernoulli")
    method = Method("sgld", step_size=1.0, steps=10)
    with pytest.warns(psomh.ConvergenceWarning, match="inflate"):
        fit = psomh.sample(model, method=method, seed=1)
    # It is a mean of 40,000 squares, each correlated with the last by a quarter.
    error = np.sqrt(2 * (1.25 / 0.75) / 40_000)
    assert fit.stats["variance_inflation"] == pytest.approx(1 / 3, rel=LIMIT * error)


@pytest.mark.filterwarnings("ignore::psomh.ConvergenceWarning", "ignore:Only the prior bounds")
def test_sgld_notices_the_rare_kicks_of_a_few_rows():
    """Five rows without events put a wall on one side of their coefficient, far from its mode."""
    y, exposed = np.ones(3000), np.arange(3000) % 600 == 0
    y[exposed] = 0
    X, priors = np.column_stack([~exposed, exposed]), psomh.Priors(coef=psomh.Normal(0, 4))
    model = psomh.GLMM(y, X, family="poisson", priors=priors)
    grid = np.linspace(-30, 5, 701)
    exact = np.cov(grid, aweights=np.exp(-5 * np.exp(grid) - grid**2 / 32), ddof=0)
    fit = psomh.sample(model, method=Method("sgld", step_size=0.05), seed=1)
    assert fit.draws["coef"][..., 1].var() > 1.5 * exact
    assert "approximate" in record_of(fit).problem_kinds


def test_the_metric_of_a_normal_is_found_from_any_draws():
    points = np.random.default_rng(0).normal(size=(2000, 2)) @ np.linalg.cholesky(COVARIANCE).T * 3
    root = metric.dense_root(points, -points @ PRECISION, np.ones(2))
    np.testing.assert_allclose(root.T @ PRECISION @ root, np.eye(2), atol=0.01)
    assert all(sum(metric.windows(n)) == n for n in range(15, 300))


@pytest.mark.parametrize(("truth", "guess"), [(0, 0.99), (0.99, 0.99)])
def test_a_first_metric_too_large_to_learn_is_kept_only_if_right(truth, guess, monkeypatch):
    """The target and the first metric are autoregressions, with these correlations."""
    lags = np.abs(np.subtract.outer(np.arange(110), np.arange(110)))
    precision, root = np.linalg.inv(truth**lags), np.linalg.cholesky(guess**lags)
    model = Model(
        lambda x: -x @ precision @ x / 2, {"x": Real(110)}, gradient=lambda x: -precision @ x
    )

    def region(job, init, posterior):
        return StartingRegion(posterior, posterior.target, np.zeros((1, 110)), np.ones(110), root)

    monkeypatch.setattr(gradient_sampler, "starting_region", region)
    fit = psomh.sample(model, method="nuts", chains=1, warmup=100, draws=600, seed=1)
    assert fit.stats["mean_steps"] < 16  # a standard normal takes 7 or 15
    x = fit.draws["x"]
    assert_expectation(np.vecdot(x @ precision, x), 110)


def test_chains_start_at_each_mode_or_without_any():
    def start(function):
        return starting_region(
            Job(
                model=Model(function, {"x": Real()}),
                draws=1,
                chains=4,
                warmup=None,
                seeds=Seeds(1),
                threads=1,
            )
        )

    both = start(lambda x: np.logaddexp(-((x - 2) ** 2) * 2, -((x + 2.5) ** 2) * 2))
    np.testing.assert_allclose(np.sort(both.origins[:, 0]), [-2.5, 2], atol=0.01)
    flat = start(lambda x: 0.0 if abs(x) < 1 else -np.inf)
    assert flat.dense_root is None and abs(flat.point(0, np.random.default_rng(0))[0]) < 1


@pytest.mark.parametrize(
    ("model", "method", "message"),
    [
        (Model(lambda k: 0.0, {"k": Discrete(2)}), "nuts", "discrete k"),
        (MODEL, "sgld", "prior apart"),
        (MODEL, Method("nuts", max_depth=99), "max_depth"),
        (MODEL, Method("hmc", target_rate=1), "target_rate"),
        (MODEL, Method("mala", init={"s": -1}), "init"),
        (MODEL, Method("mala", init=[{}, {}]), "each of 4 chains"),
    ],
)
def test_refusals_give_the_reason(model, method, message):
    with pytest.raises(ValueError, match=message):
        psomh.sample(model, method=method)
