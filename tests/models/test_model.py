import ctypes
import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats

import psomh
from psomh import Covariance, Discrete, Interval, Model, Ordered, Positive, Real, Simplex
from psomh.models.custom.parameter_space import ParameterSpace
from psomh.models.definition import definition_of

KINDS = [
    Real(), Real(1), Real((2, 2)), Positive(2), Interval(-1, 3), Ordered((2, 3)), Simplex((2, 3)),
    Interval([0, -np.inf], [np.inf, 2]), Covariance(1), Covariance(3), Covariance(2, 2),
]  # fmt: skip
RNG = np.random.default_rng(0)
X = RNG.normal(size=(12, 2))
Y = X @ [1.0, -1.0] + RNG.normal(size=12)
REGRESSION = {"beta": Real(2), "sigma": Positive()}
PRIOR = {"beta": stats.norm(0, 5), "sigma": stats.halfcauchy(0, 2)}


def slopes(function, point):
    moves = 1e-6 * np.eye(len(point))
    return np.array([function(point + move) - function(point - move) for move in moves]) / 2e-6


def pointwise(beta, sigma, X, y):
    return stats.norm.logpdf(y, X @ beta, sigma)


def likelihood_gradient(beta, sigma, X, y):
    residual = y - X @ beta
    return residual @ X / sigma**2, residual @ residual / sigma**3 - len(y) / sigma


def regression(**options):
    options = {"prior": PRIOR, "log_likelihood": pointwise, "data": {"X": X, "y": Y}} | options
    return Model(parameters=REGRESSION, **options)


@given(st.sampled_from(KINDS), st.integers(0, 1000))
def test_transforms_invert_and_have_the_right_jacobian(parameter, seed):
    space, rng = ParameterSpace({"before": Real(), "x": parameter}), np.random.default_rng(seed)
    point, slope = rng.normal(size=space.dim), rng.normal(size=space.size)
    flat, log_jacobian = space.bijector.forward(point[None])
    np.testing.assert_allclose(space.unconstrain(flat)[0], point, atol=1e-9)
    jacobian = slopes(lambda z: space.bijector.forward(z[None])[0][0], point)
    free = [0, *(1 + space.parameters["x"].free)]
    assert np.linalg.slogdet(jacobian[:, free])[1] == pytest.approx(log_jacobian[0], abs=1e-5)
    expected = jacobian @ slope + slopes(lambda z: space.bijector.forward(z[None])[1][0], point)
    np.testing.assert_allclose(
        space.bijector.backward(point, [slope], True)[0], expected, atol=1e-6
    )


def test_arguments_arrive_by_name_in_their_shapes():
    seen = {}

    def density(k, one, /, matrix, *, scalar, unused=3):
        seen.update(scalar=scalar, one=one, matrix=matrix, k=k)
        return 0

    parameters = {"scalar": Real(), "one": Real(1), "matrix": Real((2, 1)), "k": Discrete([2, 5])}
    posterior = definition_of(Model(density, parameters)).posterior()
    assert posterior.target.log_density([1, 2, 3, 4, 5]) == 0
    assert {n: v.tolist() for n, v in seen.items()} == {
        "scalar": 1, "one": [2], "matrix": [[3], [4]], "k": 5,
    }  # fmt: skip
    assert seen["k"].dtype == np.int64
    assert posterior.target.log_density([1, 2, 3, 4, 3]) == -np.inf
    assert posterior.names == ["scalar", "one[0]", "matrix[0, 0]", "matrix[1, 0]", "k"]
    assert posterior.coordinates("matrix").tolist() == [2, 3]
    assert posterior.discrete[4].tolist() == [2, 5]


def test_python_batch_and_compiled_densities_agree():
    def density(a, b):
        return -(a**2) - b + np.log(b)

    signature = ctypes.CFUNCTYPE(ctypes.c_double, ctypes.c_int, ctypes.POINTER(ctypes.c_double))
    compiled = signature(lambda n, x: density(x[0], x[1]))
    parameters, points = {"a": Real(), "b": Positive()}, RNG.normal(size=(5000, 2))
    points[::7, 1] = -800  # b rounds to zero, which the density must never see
    expected = -(points[:, 0] ** 2) - np.exp(points[:, 1]) + 2 * points[:, 1]
    expected[::7] = -np.inf
    for function, batch in ((density, False), (density, True), (compiled, False)):
        target = definition_of(Model(function, parameters, batch=batch)).posterior().target
        np.testing.assert_allclose(target.log_density(points), expected, atol=1e-12)
        np.testing.assert_allclose(target.gradient([1, 0])[1], [-2, 1], rtol=1e-7)
        assert target.needs_gil == (function is density)


@pytest.mark.parametrize("scale", [1e-8, 1e-3, 1, 1e7])
def test_differences_follow_the_scale(scale):
    model = Model(lambda x: 500 - np.log1p((x / scale) ** 2), {"x": Real()})
    slope = definition_of(model).posterior().target.gradient([1e-3 * scale])[1][0]
    assert slope * scale == pytest.approx(-2e-3, rel=1e-3)


@pytest.mark.parametrize(
    ("parameter", "prior"),
    [
        (Positive(), stats.norm(-1, 2)), (Real(), stats.t(4, 1, 2)), (Real(), stats.cauchy(1, 2)),
        (Real(), stats.gamma(2, scale=3)), (Positive(), stats.invgamma(a=3, scale=2)),
        (Interval(0, 4), stats.expon(1, 2)), (Real(), stats.beta(2, 3, -1, 4)),
        (Real(), stats.uniform(2, 3)), (Positive(), stats.lognorm(0.5, scale=2)),
        (Real(), stats.laplace(0, 2)), (Positive(), stats.weibull_min(2)),
        (Interval(10, 11), stats.norm()), (Real(), stats.truncnorm(-1, 2, 1, 3)),
    ],
)  # fmt: skip
def test_priors_are_normalised_over_the_range_and_can_be_sampled(parameter, prior):
    model = Model(parameters={"x": parameter}, prior={"x": prior}, log_likelihood=lambda x: 0.0)
    posterior = definition_of(model).posterior()
    target, grid = posterior.prior(), np.sinh(np.linspace(-12, 12, 6001))
    cdf = integrate.cumulative_trapezoid(np.exp(target.log_density(grid[:, None])), grid, initial=0)
    assert cdf[-1] == pytest.approx(1, abs=2e-4)
    draws = posterior.sample_prior(2000, np.random.default_rng(1))[:, 0]
    assert stats.kstest(draws, lambda z: np.interp(z, grid, cdf)).pvalue > 1e-4
    point = np.array([0.3])
    np.testing.assert_allclose(target.gradient(point)[1], slopes(target.log_density, point), 1e-5)


@pytest.mark.parametrize(
    ("parameter", "prior"),
    [
        (Simplex((2, 2)), stats.dirichlet([3, 4])), (Ordered(3), stats.norm()),
        (Covariance(2), stats.invwishart(12, 9 * np.eye(2))),
        (Real(2), stats.multivariate_normal([1, 0], [[1, 0.5], [0.5, 1]])),
    ],
)  # fmt: skip
def test_joint_priors_integrate_to_one(parameter, prior):
    model = Model(parameters={"x": parameter}, prior={"x": prior}, log_likelihood=lambda x: 0.0)
    posterior, rng = definition_of(model).posterior(), np.random.default_rng(2)
    draws = posterior.sample_prior(1000, rng)
    proposal = stats.multivariate_t(draws.mean(axis=0), np.cov(draws.T), df=6)
    points = proposal.rvs(2000, random_state=rng)
    weights = np.exp(posterior.prior().log_density(points) - proposal.logpdf(points))
    assert abs(weights.mean() - 1) < 4.5 * stats.sem(weights) < 0.1


def test_a_discrete_prior_is_renormalised():
    prior = {"k": stats.poisson([1, 3])}
    model = Model(parameters={"k": Discrete(3, 2)}, prior=prior, log_likelihood=lambda k: 0.0)
    grid = np.indices((3, 3)).reshape(2, -1).T
    expected = prior["k"].pmf(grid).prod(axis=1)
    np.testing.assert_allclose(
        np.exp(definition_of(model).log_prior({"k": grid})), expected / expected.sum()
    )


def lagged(beta, sigma, y):
    return stats.norm.logpdf(y, beta[0] + beta[1] * np.r_[0, y[:-1]], sigma)


def closed(beta, sigma):
    return pointwise(beta, sigma, X, Y)


@pytest.mark.parametrize(
    "options",
    [
        {}, {"gradient": likelihood_gradient}, {"log_likelihood": lagged},
        {"log_likelihood": closed, "data": None},
    ],
)  # fmt: skip
def test_the_prior_and_the_rows_add_up_to_the_target(options):
    model = pickle.loads(pickle.dumps(regression(**options)))
    posterior, point = (
        pickle.loads(pickle.dumps(definition_of(model).posterior())),
        np.array([0.5, -0.2, 0.3]),
    )
    parts = [posterior.prior(), *map(posterior.likelihood, (slice(0, 5), slice(5, 12)))]
    value, gradient = pickle.loads(pickle.dumps(posterior.target)).gradient(point)
    assert sum(part.log_density(point) for part in parts) == pytest.approx(value)
    np.testing.assert_allclose(sum(part.gradient(point)[1] for part in parts), gradient, 1e-6)
    np.testing.assert_allclose(gradient, slopes(posterior.target.log_density, point), 1e-6)
    terms = definition_of(model).log_likelihood(posterior.record(point[None]), slice(5, 12))
    assert terms.shape == (1, 7) and terms.sum() == pytest.approx(parts[2].log_density(point))
    assert definition_of(model).row_count() == 12


def test_more_rows_simulation_and_derived_quantities():
    model = regression(
        data={"X": X[:8], "y": Y[:8]},
        simulate=lambda beta, sigma, X, rng: rng.normal(X @ beta, sigma),
        derived={"variance": lambda sigma: sigma**2, "fitted": lambda beta, X: X @ beta},
    )
    assert definition_of(model).variables["fitted"].shape == (8,)
    longer, point = (
        definition_of(model).with_rows({"X": X[8:], "y": Y[8:]}),
        np.array([[1, 2, -30.0]]),
    )
    expected = definition_of(regression()).posterior().target.log_density(point)
    assert longer.posterior().target.log_density(point) == expected
    values = longer.posterior().record(point)
    np.testing.assert_allclose(values["variance"], np.exp(-60))
    np.testing.assert_allclose(longer.simulate(values, slice(8, 12), RNG), values["fitted"][:, 8:])
    predicted = definition_of(model).predict(values, {"X": X[8:]}, "response", RNG)
    np.testing.assert_allclose(predicted, values["fitted"][:, 8:])


def test_supplied_derivatives_are_transformed_and_checked():
    def model(slope=1, bend=1):
        return definition_of(Model(
            lambda p, s: 3 * np.log(p[0]) + np.log(p[1]) - s * p[2] - s**2,
            {"p": Simplex(3), "s": Positive()},
            gradient=lambda p, s: {"p": [3 / p[0], 1 / p[1], -s], "s": -p[2] - slope * 2 * s},
            hessian=lambda p, s: [
                [-3 / p[0] ** 2, 0, 0, 0], [0, -1 / p[1] ** 2, 0, 0],
                [0, 0, 0, -bend], [0, 0, -bend, -2],
            ],
        )).posterior()  # fmt: skip

    posterior, point = model(), np.array([0.4, -0.3, 0.2])
    expected = slopes(lambda z: posterior.target.gradient(z)[1], point)
    np.testing.assert_allclose(posterior.hessian(point), expected, atol=1e-6)
    with pytest.raises(ValueError, match="gradient disagrees with the density for s "):
        _ = model(slope=1.02).target
    with pytest.raises(ValueError, match="hessian disagrees"):
        _ = model(bend=-1).target


def test_single_precision_and_many_coordinates_pass_the_check():
    def model(factor):
        return Model(
            lambda x: np.float32(-(x @ x)), {"x": Real(5000)}, gradient=lambda x: -factor * x
        )

    assert definition_of(model(2)).posterior().target.dim == 5000
    with pytest.raises(ValueError, match="gradient disagrees"):
        _ = definition_of(model(1)).posterior().target


def test_a_numerically_singular_covariance_is_out_of_range():
    bijector = ParameterSpace({"x": Covariance(2)}).bijector
    correlated, badly_scaled = bijector.forward([[0, 1e3, -8], [-20, 0, 20]])[1]
    assert correlated == -np.inf and np.isfinite(badly_scaled)


def test_nan_is_counted_and_exceptions_pass_through():
    class Mine(Exception):
        pass

    def density(x):
        if x > 9:
            raise Mine
        return np.nan if x > 2 else np.inf if x < -2 else 0.0

    model = Model(density, {"x": Real()})
    posterior = definition_of(model).posterior()
    assert posterior.target.log_density([[0], [3], [-4]]).tolist() == [0, -np.inf, -np.inf]
    report = posterior.incidents()
    assert (report["nan_count"], report["first_nan"]) == (2, {"x": 3})
    assert "x=3" in report["warning"] and definition_of(model).posterior().incidents() == {
        "nan_count": 0
    }
    with pytest.raises(Mine):
        posterior.target.log_density([10])


def test_a_start_is_found_or_its_absence_explained():
    model = Model(lambda x, s: np.log(x - 50) - x - s, {"x": Real(), "s": Positive()})
    assert definition_of(model).posterior().start[0] > 50
    model = Model(lambda x, s: -(x**2) - s, {"x": Real(), "s": Positive()}, start={"s": np.e})
    assert definition_of(model).posterior().start.tolist() == [0, 1]
    with pytest.raises(ValueError, match="NaN or infinite at x=0"):
        _ = definition_of(Model(lambda x: np.nan, {"x": Real()})).posterior().start


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Model(lambda bta: 0, {"beta": Real()}), "Did you mean 'beta'"),
        (lambda: Model(lambda x: 0, {"x": Real}), "parentheses"),
        (lambda: Model(lambda x: 0, {}), "must not be empty"),
        (lambda: Model(parameters=REGRESSION), "needs log_density"),
        (lambda: definition_of(Model(lambda x: x, {"x": Real(2)})).posterior().start, "one number"),
        (lambda: Model(lambda x: 0, {"x": Positive()}, start={"x": -1}), "inside the range"),
        (lambda: regression(prior={"beta": stats.norm()}), "lacks sigma"),
        (lambda: regression(prior=PRIOR | {"beta": stats.norm([0, 0, 0])}), "has shape"),
        (lambda: regression(prior=PRIOR | {"beta": stats.norm(0, -1)}), "invalid arguments"),
        (lambda: regression(prior=PRIOR | {"sigma": stats.uniform(-2, 1)}), "no probability"),
        (lambda: regression(prior=PRIOR | {"sigma": stats.norm}), "frozen"),
        (lambda: regression(data={"X": X, "y": Y[1:]}), "11 rows"),
        (lambda: regression(simulate=lambda beta: beta), "rng"),
        (
            lambda: (
                definition_of(regression(data={"X": X, "y": np.r_[Y[1:], np.nan]}))
                .posterior()
                .start
            ),
            "row 11 is nan",
        ),
        (lambda: Interval(1, 1), "less than high"),
        (lambda: Real(0), "at least 1"),
        (lambda: Simplex(1), "at least 2"),
        (lambda: Discrete([0.5]), "integers"),
    ],
)
def test_bad_input_is_named(build, message):
    with pytest.raises((TypeError, ValueError), match=message):
        build()


def test_missing_pieces_are_named():
    with pytest.raises(psomh.NotApplicableError, match="prior apart"):
        definition_of(Model(lambda x: -(x**2), {"x": Real()})).posterior().prior()
