import pickle
import subprocess
import sys
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest
from scipy import optimize, special, stats
from support.densities import Density, Gaussian, PoissonRegression

import psomh


def badly_scaled(dim, **options):
    rng = np.random.default_rng(dim)
    sd = np.geomspace(1e-5, 1e3, dim)
    correlation = 0.95 ** np.abs(np.subtract.outer(np.arange(dim), np.arange(dim)))
    return Gaussian(sd * rng.normal(0, 30, dim), correlation * np.outer(sd, sd), **options)


def mixture(means, weights):
    means = np.asarray(means, dtype=float)

    def density(points):
        squares = np.sum((points[:, None] - means) ** 2, axis=2)
        return special.logsumexp(np.log(weights) - squares / 2, axis=1)

    return Density(density, np.zeros(means.shape[1]))


@pytest.mark.parametrize(
    ("dim", "analytic", "constant"),
    [(1, False, 0), (6, True, -3), (6, False, -3), (6, False, -1e9), (70, False, 2)],
)
def test_a_gaussian_is_recovered_whatever_its_scales(dim, analytic, constant):
    model = badly_scaled(dim, constant=constant, analytic=analytic)
    mode = psomh.find_mode(model, seed=1)
    error = mode.point - model.mean
    assert error @ model.precision @ error < 1e-5
    np.testing.assert_allclose(mode.root.T @ model.precision @ mode.root, np.eye(dim), atol=2e-3)
    np.testing.assert_allclose(mode.root.T @ mode.precision @ mode.root, np.eye(dim), atol=1e-8)
    assert mode.log_evidence == pytest.approx(constant, abs=2e-3)
    assert not mode.others


@pytest.mark.parametrize("analytic", [True, False])
@pytest.mark.parametrize("intercept", [1.0, 14.0])
def test_poisson_regression_agrees_with_scipy(analytic, intercept):
    model = PoissonRegression(analytic, intercept)
    guess = [intercept, 0.5, -0.3]
    expected = optimize.root(model.slope, guess, jac=model.curvature, tol=1e-14).x
    mode = psomh.find_mode(model, seed=1)
    assert np.abs(np.linalg.solve(mode.root, mode.params["x"] - expected)).max() < 1e-3
    np.testing.assert_allclose(mode.precision, -model.curvature(expected), rtol=2e-3)
    first = "newton" if analytic else "quasi-newton"
    assert [stage.name for stage in mode.stages][:3] == [first, "swarm", "polish"]
    rise = mode.log_density - model.value(model.start[None])[0]
    assert sum(stage.gain for stage in mode.stages) == pytest.approx(rise)
    assert pickle.loads(pickle.dumps(mode)).log_density == mode.log_density


@pytest.mark.parametrize("dim", [1, 2, 10])
@pytest.mark.parametrize("seed", range(3))
def test_separated_modes_are_found_and_the_highest_wins(dim, seed):
    means = np.outer([0.5, 12, -9], np.ones(dim)) / np.sqrt(dim)
    mode = psomh.find_mode(mixture(means, [0.2, 0.7, 0.1]), seed=seed)
    found = [mode, *mode.others]
    np.testing.assert_allclose([m.point for m in found], means[[1, 0, 2]], atol=1e-5)
    masses = special.softmax([m.log_evidence for m in found])
    np.testing.assert_allclose(masses, [0.7, 0.2, 0.1], rtol=1e-4)


def test_a_start_on_a_saddle_is_left():
    model = Density(lambda x: -((x[:, 0] ** 2 - 4) ** 2) - x[:, 1] ** 2, [0, 0])
    mode = psomh.find_mode(model, method="newton")
    np.testing.assert_allclose(np.abs(mode.point), [2, 0], atol=1e-6)


@pytest.mark.parametrize(
    ("density", "culprits"),
    [
        (lambda x: -(x[:, 0] ** 2) - x[:, 2] ** 2, [1]),
        (lambda x: -(x[:, 0] ** 2) - (x[:, 1] + 3 * x[:, 2] - 1) ** 2, [1, 2]),
        (lambda x: -(x[:, 0] ** 2) - (x[:, 1] * x[:, 2] - 1) ** 2, [1, 2]),
        (lambda x: -(x[:, 0] ** 2) - x[:, 1] ** 2 - np.logaddexp(0, -x[:, 2]), [2]),
        (lambda x: x[:, 0] - x[:, 1] ** 2 - x[:, 2] ** 2, [0]),
        (lambda x: np.where(x[:, 1] < 1, x[:, 1], -np.inf) - x[:, 0] ** 2 - x[:, 2] ** 2, [1]),
    ],
    ids=["unused", "ridge", "curved ridge", "separation", "unbounded", "edge"],
)
def test_an_improper_mode_names_its_parameters(density, culprits):
    with pytest.raises(psomh.ModeError) as caught:
        psomh.find_mode(Density(density, [0.1, 0.2, 0.3]), seed=1)
    assert [j for j in range(3) if f"x[{j}]" in str(caught.value)] == culprits


def test_a_kink_gives_a_usable_scale_and_a_warning():
    model = Density(lambda x: -np.abs(x[:, 0] - 1) - (x[:, 1] - 2) ** 2 / 2, [0, 0])
    with pytest.warns(psomh.ConvergenceWarning, match=r"kink along x\[0\]"):
        mode = psomh.find_mode(model, seed=1)
    np.testing.assert_allclose(mode.point, [1, 2], atol=1e-3)
    np.testing.assert_allclose(np.sqrt(mode.covariance.diagonal()), [1, 1], atol=0.45)


def test_heavy_tails_from_far_away():
    model = Density(lambda x: stats.t.logpdf(x, 2, loc=[300, -40]).sum(axis=1), [0, 0])
    mode = psomh.find_mode(model, seed=1)
    np.testing.assert_allclose(mode.point, [300, -40], atol=1e-5)
    np.testing.assert_allclose(mode.precision, 1.5 * np.eye(2), atol=1e-3)


def test_an_executor_changes_nothing():
    model = PoissonRegression(analytic=False)
    local = psomh.find_mode(model, seed=3)
    with ThreadPoolExecutor(2) as executor:
        remote = psomh.find_mode(model, seed=3, executor=executor)
    np.testing.assert_array_equal(remote.precision, local.precision)
    np.testing.assert_array_equal(remote.history["best"], local.history["best"])
    assert remote.stages == local.stages


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_mixed_model_has_one_answer_on_threads_and_in_processes():
    rng = np.random.default_rng(0)
    X, codes = rng.normal(size=(4000, 3)), rng.integers(8, size=4000)
    y = rng.poisson(np.exp(X @ [0.3, 0.2, 0.1] + rng.normal(size=8)[codes]))
    model = psomh.GLMM(y, X, effects={"group": psomh.Grouped(codes)}, family="poisson")
    options = {"method": "at-pso", "max_evals": 200, "polish": True, "seed": 1}
    serial = psomh.find_mode(model, threads=1, **options)
    np.testing.assert_allclose(serial.params["coef"], [0.3, 0.2, 0.1], atol=0.05)
    with ProcessPoolExecutor(1) as executor:
        for where in ({"threads": 2}, {"executor": executor}):
            mode = psomh.find_mode(model, **where, **options)
            np.testing.assert_equal(mode.history, serial.history)
            np.testing.assert_array_equal(mode.point, serial.point)


def test_the_default_search_does_not_import_scipy_optimize():
    script = (
        "import sys, psomh\n"
        "psomh.find_mode(psomh.GLMM([1, 2, 4], [[1], [1], [1]], family='poisson'))\n"
        "sys.exit('scipy.optimize' in sys.modules)"
    )
    subprocess.run([sys.executable, "-c", script], check=True)


def test_an_error_is_forgiven_only_in_the_far_tails():
    def fragile(x):
        calls.append(x)
        if abs(x) > 20 or len(calls) > lifetime:
            raise ValueError("mine")
        return -x * x / 2

    model = psomh.Model(fragile, {"x": psomh.Real()})
    calls, lifetime = [], np.inf
    assert psomh.find_mode(model, seed=1).params["x"] == pytest.approx(0, abs=1e-6)
    assert np.abs(calls).max() > 20
    calls, lifetime = [], len(calls) // 2
    with pytest.raises(ValueError, match="mine"):
        psomh.find_mode(model, seed=1)


LOCAL = (
    "adaptive-gradient bfgs bhhh cg dfp hit-and-run hooke-jeeves l-bfgs levenberg-marquardt "
    "nelder-mead newton newton-cg rprop sgd soma spg sr1 trust-region"
)


@pytest.mark.parametrize("method", [*LOCAL.split(), "at-pso", "at-bbpso-mc"])
def test_each_named_method_reaches_the_mode_alone(method):
    model = PoissonRegression()
    expected = optimize.root(model.slope, [1, 0, 0], jac=model.curvature).x
    mode = psomh.find_mode(model, method=method, seed=1)
    assert np.linalg.norm(np.linalg.solve(mode.root, mode.point - expected)) < 0.02
    assert [stage.name for stage in mode.stages] == [method, "curvature"]
    assert mode.evaluations < 35_000


def test_an_unfinished_method_warns_unless_polished():
    options = {"method": "pso", "init": (-3, 3), "max_evals": 80, "seed": 1}
    with pytest.warns(psomh.ConvergenceWarning, match="still rising"):
        rough = psomh.find_mode(PoissonRegression(), **options)
    polished = psomh.find_mode(PoissonRegression(), polish=True, **options)
    assert polished.stages[1].gain == pytest.approx(polished.log_density - rough.log_density)
    assert polished.stages[1].gain > 0.1


@pytest.mark.parametrize("init", [None, (-1, 1)])
def test_a_swarm_ends_no_lower_than_its_start(init):
    model = Gaussian(np.full(12, 5.0), 1e-4 * np.eye(12))
    options = {"start": {"x": 5.0}, "init": init, "max_evals": 200, "seed": 1}
    np.testing.assert_array_equal(psomh.find_mode(model, method="bbpso", **options).point, 5)


@pytest.mark.filterwarnings("ignore::psomh.ConvergenceWarning")
def test_newton_counts_evaluations_and_not_steps():
    model = psomh.Model(lambda x: -np.cosh(x - 3 * np.arange(4)).sum(), {"x": psomh.Real(4)})
    one_step, few, whole = (
        psomh.find_mode(model, method="newton", max_evals=budget).stages[0].evaluations
        for budget in (1, 30, 10_000)
    )
    assert 30 < one_step == few < whole


def test_explore_must_be_true_or_false():
    with pytest.raises(TypeError, match="explore must be True"):
        psomh.find_mode(PoissonRegression(), method=psomh.Method("auto", explore="no"))


def test_start_chooses_the_basin_of_a_local_method():
    mode = psomh.find_mode(mixture([[0], [12]], [0.9, 0.1]), method="bfgs", start={"x": [10]})
    assert mode.point == pytest.approx(12)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "bgfs"}, "Did you mean 'bfgs'"),
        ({"start": {"y": 1}}, "start must be one of"),
        ({"start": {"x": [1, 2]}}, "must have shape"),
        ({"init": (0, 1)}, "named swarm"),
        ({"max_evals": 5}, "named method"),
        ({"method": psomh.Method("rprop", step=-1)}, "step must be"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(ValueError, match=message):
        psomh.find_mode(PoissonRegression(), **options)
