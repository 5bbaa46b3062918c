"""Every family, link and wrapper against SciPy: its density, derivatives, means and draws."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support.family_cases import CASES

from psomh.latent.observations import Observations
from psomh.models.definition import definition_of


@pytest.fixture(scope="module", params=CASES, ids=str)
def built(request):
    """The case, its data, its model, and a point near the truth."""
    case, (data, truth) = request.param, request.param.simulate()
    model = definition_of(case.model(data, weights="w"))
    layout, rng = model._layout, np.random.default_rng(1)
    start = layout.record(layout.start()[None], None)
    values = {name: np.array([truth[name]]) if name in truth else start[name] for name in start}
    point = layout.locate(values, rng)[0] + 0.02 * rng.normal(size=layout.dim)
    return case, data, model, point


def unit_of(model):
    family = model.family
    return family.baseline.heights if family.name == "cox" else family.learnt.get("unit")


def test_the_likelihood_is_scipys(built):
    case, data, model, point = built
    values = model._layout.record(point[None], None)
    expected = data.w * case.log_densities(
        data, {k: v[0] for k, v in values.items()}, unit_of(model)
    )
    tolerance = 1e-5 if case.family == "cox" else 1e-8  # that reference is a difference
    assert np.isfinite(expected).all()
    assert_allclose(model.log_likelihood(values, slice(None))[0], expected, tolerance, tolerance)
    rows = Observations(model.parts.store.rows(), model._layout)
    likelihood = pickle.loads(pickle.dumps(rows.by_rows(model._layout.start())))
    for total in (likelihood.log_density(point), likelihood.gradient(point)[0]):
        assert_allclose(total + likelihood.offset, expected.sum(), tolerance)


def test_its_derivatives_match_differences(built):
    case, _, model, point = built
    rows, latent = Observations(model.parts.store.rows(), model._layout), model._layout.latent
    likelihood, steps = rows.by_rows(point), 1e-7 * np.eye(len(point))
    slopes = (likelihood.log_density(point + steps) - likelihood.log_density(point - steps)) / 2e-7
    assert_allclose(likelihood.gradient(point)[1], slopes, rtol=1e-4, atol=1e-4)
    if case.family != "quantile":  # whose kink has no curvature to compare
        changes = [
            likelihood.gradient(point + s)[1] - likelihood.gradient(point - s)[1]
            for s in 1e3 * steps
        ]
        expected = np.tril(np.array(changes)[:latent, :latent] / 2e-4)
        assert_allclose(np.tril(rows.hessian(point)), expected, rtol=1e-4, atol=1e-4)


def test_its_variables_map_back_with_the_right_jacobian(built):
    _, _, model, point = built
    layout = model._layout

    def flat(point):
        values = layout.record(point[None], None)
        return np.hstack([v[0] for v in values.values()])

    values, steps = layout.record(point[None], None), 1e-6 * np.eye(len(point))
    assert values.keys() == model.variables.keys()
    assert_allclose(layout.locate(values, None)[0], point, atol=1e-9)
    jacobian = np.array([flat(point + step) - flat(point - step) for step in steps]) / 2e-6
    expected = (
        layout.prior.log_density(point) + layout.prior.offset - np.linalg.slogdet(jacobian)[1]
    )
    assert_allclose(model.log_prior(values), expected, atol=1e-6)


def test_simulated_responses_have_the_predicted_mean_and_the_right_distribution(built):
    case, data, model, point = built
    rng, new, count = np.random.default_rng(2), data.head(8), 4000
    values = model._layout.record(np.tile(point, (count, 1)), None)
    drawn = model.predict(values, new, "response", rng)
    mean = model.predict({k: v[:1] for k, v in values.items()}, new, "mean", rng)[0]
    if model.family.takes_trials:
        mean = (mean.T * new.n.to_numpy()).T
    elif model.family.categories:
        drawn = drawn[..., None] == model.family.values
    if case.family == "quantile":
        drawn, mean = drawn < mean, case.more["quantile"]
    assert (np.abs(drawn.mean(axis=0) - mean) < 4.5 * drawn.std(axis=0) / np.sqrt(count)).all()
    if model.family.categories:
        chances = case.chances(new, {k: v[0] for k, v in values.items()})
        assert_allclose(mean / mean.sum(axis=1, keepdims=True), chances)
    elif case.family not in ("cox", "quantile"):
        copies, one = new.loc[np.tile(new.index, count // 4)], {k: v[0] for k, v in values.items()}
        theirs = case.draw(copies, one, rng, unit_of(model)).reshape(-1, len(new))
        for limit in np.quantile(theirs, [0.2, 0.8], axis=0):
            ours, share = (drawn <= limit).mean(axis=0), (theirs <= limit).mean(axis=0)
            assert (np.abs(ours - share) < 4.5 * np.sqrt(0.25 * 5 / count)).all()
