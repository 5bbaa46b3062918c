"""`Model.from_pymc`, against closed forms and PyMC's own evaluation of the same model."""

import pickle

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special, stats
from support.montecarlo import assert_distribution, assert_expectation

import psomh
from psomh._core.callables import as_target
from psomh.models.custom.imported import program_model
from psomh.models.custom.imported.numba_graph import CompiledGraph
from psomh.models.definition import definition_of

GROUP = np.arange(60) % 3
COUNTS = np.random.default_rng(1).poisson(2.0 + GROUP)
SHAPES, RATE = 2 + np.bincount(GROUP, COUNTS), 21


@pytest.fixture(scope="module")
def counts():
    """Each group's rate has a gamma posterior."""
    with pm.Model(coords={"site": ["north", "south", "west"]}) as original:
        rate = pm.Gamma("rate", 2, 1, dims="site")
        pm.Deterministic("wait", 1 / rate, dims="site")
        mean = pm.Deterministic("expected", rate[pm.Data("group", GROUP)])
        y = pm.Poisson("y", mean, observed=pm.Data("counts", COUNTS))
        pm.Deterministic("excess", (y - mean).sum())
        model = psomh.Model.from_pymc()
        pm.set_data({"counts": 0 * COUNTS})  # which must not reach the copy
    assert original["counts"].get_value().sum() == 0
    return psomh.sample(model, seed=1)


def assert_rates(fit):
    for k, shape in enumerate(SHAPES):
        assert_distribution(fit.draws["rate"][..., k], stats.gamma(shape, scale=1 / RATE))


def test_the_posterior_has_the_names_coordinates_and_deterministics(counts):
    assert_rates(counts)
    assert counts.ok and counts.labels["wait"] == ["north", "south", "west"]
    np.testing.assert_allclose(counts.draws["wait"], 1 / counts.draws["rate"])
    assert not definition_of(counts.model).posterior().target.needs_gil


def test_threads_and_blocks_of_rows_change_nothing(counts, monkeypatch):
    monkeypatch.setattr("psomh.approx.gradient_normal._THREADED", 0)
    again = psomh.sample(counts.model, seed=1, threads=9)
    np.testing.assert_array_equal(again.draws["rate"], counts.draws["rate"])
    monkeypatch.setattr(program_model, "_KEPT_NUMBERS", 100)
    monkeypatch.setattr(program_model, "_PART_NUMBERS", 100)
    values, model = {"rate": counts.draws["rate"][0, :5]}, definition_of(counts.model)
    blocks = [model.log_likelihood(values, slice(k, k + 7)) for k in range(0, 60, 7)]
    np.testing.assert_allclose(
        np.hstack(blocks), stats.poisson.logpmf(COUNTS, values["rate"][:, GROUP])
    )


def test_loo_and_evidence_match_their_closed_forms(counts):
    exact = stats.nbinom(SHAPES[GROUP] - COUNTS, (RATE - 1) / RATE).logpmf(COUNTS)
    np.testing.assert_allclose(counts.criterion("loo").pointwise, exact, atol=0.05)
    evidence = np.sum(special.gammaln(SHAPES) - SHAPES * np.log(RATE))
    evidence -= special.gammaln(COUNTS + 1).sum()
    assert abs(counts.log_evidence - evidence) < 4.5 * counts.log_evidence_se
    particles = psomh.sample(counts.model, method="asmc", draws=500, seed=1)
    assert abs(particles.log_evidence - evidence) < 0.3  # its standard error is about 0.06
    # Each group has 10 rows in each fold, which are predicted from its other 10.
    folds = np.arange(60) // 30
    others = np.array([COUNTS[(g == GROUP) & (folds != k)].sum() for g, k in np.c_[GROUP, folds]])
    exact = stats.nbinom(2 + others, 11 / 12).logpmf(COUNTS)
    np.testing.assert_allclose(counts.criterion("kfold", folds=folds).pointwise, exact, atol=0.1)


def test_it_simulates_old_and_new_rows(counts):
    assert_expectation(counts.predict(kind="response", seed=1)[..., 1], SHAPES[1] / RATE)
    short, new = counts.thin(4), {"group": [2, 2, 0, 1]}
    replicates = short.predict(new, kind="response", seed=1)
    assert replicates.shape == (4, 250, 4) and (replicates[..., 0] != replicates[..., 1]).any()
    assert_expectation(replicates[..., 0], SHAPES[2] / RATE)
    assert (short.predict(new, kind="expected") == short.draws["rate"][..., new["group"]]).all()
    with pytest.raises(ValueError, match="new does not fit the model"):
        short.predict({"group": [7]}, kind="response")
    np.testing.assert_allclose(short.predict(kind="excess"), short.draws["excess"], atol=1e-9)
    assert len(short.check(seed=1).table) == 60


def test_it_is_sent_to_another_process_and_saved(counts, tmp_path):
    posterior = definition_of(counts.model).posterior()
    copy = pickle.loads(pickle.dumps(posterior.target))
    assert copy.gradient(posterior.start)[1] == pytest.approx(
        posterior.target.gradient(posterior.start)[1]
    )
    counts.save(tmp_path / "fit.psomh")
    assert psomh.load(tmp_path / "fit.psomh").labels["rate"] == counts.labels["rate"]


def test_transforms_and_potentials_are_those_of_pymc():
    with pm.Model() as original:
        top = pm.HalfNormal("top")
        inside = pm.Uniform("inside", 0, top)
        shares = pm.Dirichlet("shares", [1, 2, 3])
        order = pm.distributions.transforms.ordered
        cuts = pm.Normal("cuts", shape=2, transform=order, initval=[0, 1])
        pm.Potential("pull", -(inside**2) * shares[0])
        pm.Normal("y", cuts.sum(), top, observed=[0.3, 1.2])
    definition = definition_of(psomh.Model.from_pymc(original))
    posterior, rng = definition.posterior(), np.random.default_rng(1)
    point = rng.normal(size=6)
    parts = [*point[:2], point[2:4], point[4:]]
    named = {value.name: part for value, part in zip(original.value_vars, parts, strict=True)}
    value, slope = posterior.target.gradient(point)
    assert value == pytest.approx(original.compile_logp(mode="FAST_COMPILE")(named))
    assert slope == pytest.approx(original.compile_dlogp(mode="FAST_COMPILE")(named))
    values = posterior.record(point[None])
    assert values["inside"] == pytest.approx(np.exp(point[0]) * special.expit(point[1]))
    assert posterior.locate(values, rng)[0] == pytest.approx(point)
    assert definition.in_range(values) and not definition.in_range(
        values | {"shares": 2 * values["shares"]}
    )
    assert "ordered" in definition.evidence_caveat()
    with pytest.raises(psomh.NotApplicableError, match="cut down by a transform"):
        posterior.sample_prior(5, rng)  # PyMC's own draws of the cuts are not sorted


def test_an_angle_and_a_discrete_variable():
    with pm.Model() as original:
        pm.VonMises("angle", 3.1, np.float64(200))  # whose posterior lies across the usual cut
        pm.Normal("y", k := pm.Categorical("k", [0.5, 0.3, 0.2]), observed=1.5)
        pm.Deterministic("half", k + 0.5)
    fit = psomh.sample(psomh.Model.from_pymc(original), seed=1)
    assert_expectation(1.0 * (fit.draws["angle"] < 0), stats.vonmises(200).sf(np.pi - 3.1))
    assert fit.summary("half")["mean"].item() == pytest.approx(fit.draws["half"].mean())
    chances = [0.5, 0.3, 0.2] * stats.norm.pdf(1.5 - np.arange(3))
    assert_expectation(1.0 * (fit.draws["k"] == 2), chances[2] / chances.sum())


def test_vector_math_agrees_with_scipy_at_the_extremes():
    sizes = np.geomspace(1e-300, 1e300, 61)
    x = np.concatenate(
        [sizes, -sizes, np.linspace(-40.1, 40, 64), [0, -1, np.inf, -np.inf, np.nan]]
    )
    pairs = {
        pt.exp: np.exp, pt.log: np.log, pt.log1p: np.log1p, pt.sigmoid: special.expit,
        pt.softplus: lambda x: np.logaddexp(0, x), pt.gammaln: special.gammaln,
    }  # fmt: skip
    flat = pt.tensor(dtype="float64", shape=x.shape)
    vector = pt.specify_shape(pt.concatenate([f(flat) for f in pairs]), len(pairs) * len(x))
    found = CompiledGraph(flat, flat[0], vector).vectors(x[None]).reshape(len(pairs), -1)
    with np.errstate(all="ignore"):
        for row, exact in zip(found, pairs.values(), strict=True):
            kept = x != -np.inf if exact is special.gammaln else slice(None)
            least = 1e-14 if exact is special.gammaln else 1e-306
            np.testing.assert_allclose(row[kept], exact(x)[kept], rtol=1e-13, atol=least)


def test_an_error_inside_the_graph_scores_nan():
    flat = pt.tensor(dtype="float64", shape=(1,))
    target = as_target(CompiledGraph(flat, pt.math.Assert("negative")(flat[0], flat[0] > 0)), 1)
    np.testing.assert_equal(target.log_density(np.array([[2.0], [-2.0]])), [2, np.nan])


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: pm.Poisson("n", 3), "fixed, finite range"),
        (lambda: pm.Normal("y", observed=[1.0]), "no free variables"),
        (lambda: pm.Deterministic("d", pm.Normal("x") + pm.Normal.dist()), "is random"),
        (lambda: pm.Normal("x", dtype="float32"), "single precision"),
        (lambda: pm.Gamma("y", 1, pm.HalfNormal("b"), observed=[-1.0]), "log density of y is"),
    ],
)
def test_what_cannot_be_sampled_is_refused_with_its_cause(build, message):
    with pm.Model() as original:
        build()
    with pytest.raises(ValueError, match=message):
        psomh.Model.from_pymc(original)
