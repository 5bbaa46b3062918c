"""What the conformance test leaves out: tuning, hard targets, settings and refusals."""

import itertools
import math
import pickle

import numpy as np
import pytest
from scipy import stats
from support.known import compiled, correlated_gaussian
from support.montecarlo import assert_distribution, assert_expectation
from support.moves import MOVE_SAMPLERS

import psomh
from psomh import Method
from psomh.results.fit import record_of

NAMES = list(MOVE_SAMPLERS)
short_run = pytest.mark.filterwarnings("ignore::psomh.ConvergenceWarning")


def gaussian_fit(method, **options):
    return psomh.sample(correlated_gaussian().models[0], method=method, seed=1, **options)


@short_run
@pytest.mark.parametrize("name", NAMES)
def test_draws_ignore_threads_and_nothing_adapts_after_warmup(name):
    fit, threaded = (gaussian_fit(name, draws=50, warmup=120, threads=n) for n in (1, 2))
    np.testing.assert_array_equal(fit.draws["x"], threaded.draws["x"])
    longer = fit.extend(200)
    for tuned in {"scale", "covariance", "temperatures"} & set(fit.stats):
        np.testing.assert_array_equal(fit.stats[tuned], longer.stats[tuned])


@short_run
def test_no_two_names_give_the_same_chain():
    """Each gets the same random numbers, which `sample` would not give them."""
    from psomh.runtime.seeds import Seeds
    from psomh.sampling.sampler import Job
    from psomh.sampling.samplers import SAMPLERS

    model, ends = correlated_gaussian().models[0], set()
    job = Job(model=model, draws=10, chains=2, warmup=200, seeds=Seeds(1), threads=1)
    for name in NAMES:
        kernel, stream = SAMPLERS.resolve(name)[1].prepare(job), Seeds(2).stream()
        state = kernel.start(0, stream)
        while kernel.warm(state, stream):
            pass
        ends.add(kernel.advance(state, 50, stream, None).points.tobytes())
    assert len(ends) == len(NAMES)


@pytest.mark.parametrize(
    "name",
    ["am", "amm", "ram", "dram", "inca", "amwg", "admg", "agg", "uess", "ohss", "demc", "aies"],
)
@pytest.mark.parametrize("variance", [1e-5, 1e4])
def test_adaptation_recovers_from_a_bad_guess(name, variance):
    method = Method(name, covariance=variance * np.eye(3), init={"x": [5, 20, 1]})
    fit = gaussian_fit(
        method, warmup=8000 if name != "aies" else 400, draws=1500, thin=20 if name == "aies" else 6
    )
    assert_distribution(fit.draws["x"][..., 1], stats.norm(-20, 10))


@pytest.mark.parametrize("name", ["ram", "harm", "charm", "amwg", "admg"])
def test_acceptance_reaches_its_target(name):
    fit = gaussian_fit(Method(name, target_rate=0.6), warmup=5000, thin=10)
    assert fit.acceptance_rate == pytest.approx(0.6, abs=0.04)


def test_interchain_shares_one_covariance():
    shared, apart = (gaussian_fit(name, thin=5).stats["covariance"] for name in ("inca", "am"))
    assert (shared == shared[0]).all()
    assert (apart[1] != apart[0]).all()


@pytest.fixture(scope="module")
def two_modes():
    @compiled
    def log_density(n, x):
        near = math.log(0.3) - 0.5 * ((x[0] + 10) ** 2 + (x[1] + 10) ** 2)
        far = math.log(0.7 * 4) - 2 * ((x[0] - 10) ** 2 + (x[1] - 10) ** 2)
        return max(near, far) + math.log1p(math.exp(-abs(near - far)))

    return psomh.Model(log_density, {"x": psomh.Real(2)})


@pytest.mark.parametrize("temperatures", [None, [1, 3, 9, 27, 81, 243]])
def test_tempering_weighs_two_separated_modes(two_modes, temperatures):
    method = Method("mcmcmc", init={"x": -10}, temperatures=temperatures)
    fit = psomh.sample(two_modes, method=method, draws=2000, thin=20, seed=1)
    x = fit.draws["x"][..., 0]
    assert_expectation(x > 0, 0.7)
    assert_expectation(np.where(x > 0, 4 * (x - 10) ** 2, (x + 10) ** 2), 1)
    if temperatures:
        np.testing.assert_allclose(fit.stats["temperatures"][0], temperatures)


@pytest.mark.parametrize(("df", "dim"), [(1, 1), (3, 4)])
def test_tempering_keeps_its_hot_walkers_on_heavy_tails(df, dim):
    """A low power of a t density is improper. Walkers that leave stop swapping, or overflow."""

    @compiled
    def log_density(n, x):
        total = 0.0
        for j in range(n):
            total += math.log1p(x[j] ** 2 / df)
        return -(df + 1) / 2 * total

    model = psomh.Model(log_density, {"x": psomh.Real(dim)})
    fit = psomh.sample(model, method="mcmcmc", thin=20, seed=1)
    assert fit.stats["scale"].max() < 1e4
    assert fit.stats["swap_rate"].min() > 0.1
    assert_distribution(stats.t.cdf(fit.draws["x"][..., 0], df), stats.uniform())


def test_tempering_finds_a_wide_mode_far_from_a_narrow_one():
    """What holds the hot walkers in must not take its width from the first mode alone."""

    @compiled
    def log_density(n, x):
        narrow, wide = math.log(100) - 0.5 * (100 * x[0]) ** 2, -0.5 * (x[0] - 20) ** 2
        return max(narrow, wide) + math.log1p(math.exp(-abs(narrow - wide)))

    model = psomh.Model(log_density, {"x": psomh.Real()})
    fit = psomh.sample(model, method=Method("mcmcmc", init={"x": 0}), thin=200, seed=1)
    assert_expectation(fit.draws["x"] > 10, 0.5)


def test_a_random_walk_never_leaves_its_mode(two_modes):
    fit = psomh.sample(two_modes, method=Method("rwm", init={"x": -10}), thin=20, seed=1)
    assert (fit.draws["x"] < 0).all()


def test_a_broken_ladder_is_reported(two_modes):
    with pytest.warns(psomh.ConvergenceWarning, match="swaps"):
        method = Method("mcmcmc", init={"x": -10}, temperatures=[1, 1e5])
        psomh.sample(two_modes, method=method, thin=10, seed=1)


@pytest.fixture(scope="module")
def coupled_counts():
    """Two coupled counts, and a normal whose mean is the first."""

    @compiled
    def log_density(n, x):
        return 0.3 * x[0] - 0.4 * (x[0] - x[1]) ** 2 - 0.2 * x[1] - 0.5 * (x[2] - x[0]) ** 2

    return psomh.Model(log_density, {"k": psomh.Discrete([-1, 0, 2], 2), "z": psomh.Real()})


@pytest.mark.parametrize(
    "method",
    [
        "gg",
        "agg",
        "gibbs",
        "mwg",
        "mtm",
        "slice",
        "rdmh",
        "blocks",
        Method("blocks", blocks={"z": "nuts"}),
    ],
    ids=str,
)
def test_discrete_parameters_match_exact_sums(coupled_counts, method):
    fit = psomh.sample(coupled_counts, method=method, draws=1500, thin=10, seed=1)
    pairs = np.array(list(itertools.product([-1, 0, 2], repeat=2)))
    weights = np.exp(pairs @ [0.3, -0.2] - 0.4 * np.diff(pairs)[:, 0] ** 2)
    weights /= weights.sum()
    for pair, weight in zip(pairs, weights, strict=True):
        assert_expectation((fit.draws["k"] == pair).all(axis=-1), weight, what=str(pair))
    assert_expectation(fit.draws["z"] ** 2, 1 + weights @ pairs[:, 0] ** 2)


@pytest.mark.parametrize("name", ["rwm", "aies", "ess", "admg", "mcmcmc"])
def test_continuous_methods_refuse_discrete_parameters(coupled_counts, name):
    with pytest.raises(psomh.NotApplicableError, match="has discrete parameters"):
        psomh.sample(coupled_counts, method=name)


@pytest.fixture(scope="module")
def walled():
    @compiled
    def log_density(n, x):
        return -x[0] if 0 < x[0] < 2 else -math.inf

    return psomh.Model(log_density, {"x": psomh.Real()}, start={"x": 1.0})


@pytest.mark.parametrize("name", NAMES)
def test_one_coordinate_between_hard_walls(walled, name):
    method = Method(name, init={"x": 1.0}, covariance=[[0.3]])
    fit = psomh.sample(walled, method=method, thin=20, seed=1)
    assert_distribution(fit.draws["x"], stats.truncexpon(2))


@short_run
@pytest.mark.parametrize("name", ["slice", "ohss", "ess"])
def test_shrinkage_ends_on_a_density_that_keeps_falling(name):
    calls = itertools.count()
    model = psomh.Model(lambda x: -x * x - 1e3 * max(next(calls) - 300, 0), {"x": psomh.Real()})
    method = Method(name, init={"x": 0.0})
    fit = psomh.sample(model, method=method, draws=20, warmup=300, chains=1, seed=1)
    assert fit.acceptance_rate == 0


@short_run
def test_an_exception_in_the_density_propagates():
    def log_density(x):
        if x > 3:
            raise KeyError("mine")
        return -0.5 * x * x

    with pytest.raises(KeyError, match="mine"):
        psomh.sample(
            psomh.Model(log_density, {"x": psomh.Real()}), method=Method("rwm", init={"x": 0})
        )


@short_run
@pytest.mark.parametrize(
    "method", ["aies", "inca", "rj", Method("blocks", blocks={"coef": "hmc"})], ids=str
)
def test_a_pickled_fit_carries_on_alike(method):
    rng = np.random.default_rng(0)
    model = psomh.GLMM(rng.normal(size=30), rng.normal(size=(30, 2)))
    fit = psomh.sample(model, method=method, draws=30, warmup=60, chains=2, seed=1)
    copy = pickle.loads(pickle.dumps(record_of(fit).live))
    np.testing.assert_array_equal(
        copy.extend(record_of(fit), 30).draws["coef"], fit.extend(30).draws["coef"]
    )


@pytest.mark.parametrize(
    ("method", "message"),
    [
        (Method("rwm", scale=0), "scale"),
        (Method("rwm", covariance=np.eye(2)), r"shape \(3, 3\)"),
        (Method("am", covariance=-np.eye(3)), "positive definite"),
        (Method("am", covariance=np.tri(3)), "symmetric"),
        (Method("aies", walkers=7), "even"),
        (Method("aies", walkers=4), "at least 6"),
        (Method("gg", nodes=4), "odd"),
        (Method("mtm", tries=1), "tries"),
        (Method("mcmcmc", temperatures=[2, 3]), "rise from 1"),
        (Method("twalk", traverse=1), "traverse"),
    ],
    ids=str,
)
def test_bad_settings_are_named(method, message):
    with pytest.raises(ValueError, match=message):
        gaussian_fit(method)
