"""The collapsed sampler, on models small enough for another method to give the answer.

The groups are small and the counts low, so that every correction to a quadratic matters.
"""

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from support import mixed
from support.models import natural
from support.montecarlo import assert_same_posterior

import psomh
from psomh import GLMM, Basis, Grouped, HalfNormal, Normal, Priors
from psomh.sampling.latent.collapsed import fields, subspace
from psomh.sampling.latent.collapsed.anchor import Anchor
from psomh.sampling.latent.collapsed.working_model import WorkingModel

PRIORS = Priors(coef=Normal(0, 2), sd=HalfNormal(1.5))


def response(family, eta, rng):
    if family == "ordinal":  # with three gaps, which are proposed together
        return np.digitize(eta + rng.logistic(size=len(eta)), [-2, -0.7, 0.5, 1.8])
    link = dict(reversed(mixed.KINDS))[family]
    values = {"sd_residual": 0.8} | dict.fromkeys(mixed.shapes(family), 3.0)
    return mixed.response(family, link, eta, values).rvs(random_state=rng)


def layered(family, slopes):
    """Pupils lie within schools, except for one who moves. Raters are crossed with both."""
    rng = np.random.default_rng(3)
    pupil, rater, x = np.arange(32) // 4, rng.integers(3, size=32), rng.normal(size=32)
    school = np.where(np.arange(32) == 0, 1, pupil // 3)
    eta = 0.5 * x + rng.normal(size=8)[pupil] + np.array([-1, 0, 0.5])[school] + 0.5 * rater - 0.5
    X = np.c_[np.ones(32), x]
    effects = {"pupil": Grouped(pupil, n_levels=9), "rater": Grouped(rater)}
    effects["school"] = Grouped(school, values=X) if slopes else Grouped(school)
    return GLMM(response(family, eta, rng), X, effects=effects, family=family, priors=PRIORS)


def spatial(family, basis):
    """Three connected groups of areas, one of them without rows, and an island."""
    rng = np.random.default_rng(4)
    pairs = [(0, 2), (2, 3), (3, 0), (3, 5), (5, 6), (1, 4), (8, 9)]
    area = np.arange(16) % 8
    effects = {"area": Grouped(area, n_levels=10, precision=psomh.icar(pairs))}
    if basis:
        effects["smooth"] = Basis(rng.normal(size=(16, 3)))
    y = response(family, rng.normal(size=8)[area] - 0.3, rng)
    return GLMM(y, np.ones(16), effects=effects, family=family, priors=PRIORS)


def crossed(family, rows, levels):
    rng = np.random.default_rng(5)
    data = dict(zip("ab", rng.integers(levels, size=(2, rows)), strict=True))
    eta = sum(rng.normal(size=levels)[data[name]] for name in "ab")
    return GLMM.from_formula(
        "y ~ (1|a) + (1|b)", data | {"y": response(family, eta, rng)}, family=family
    )


@pytest.mark.filterwarnings("ignore::psomh.PsomhWarning")
@pytest.mark.parametrize(
    ("build", "family", "more", "reference"),
    [
        (layered, "gaussian", True, "nested"),
        (layered, "negative_binomial", False, "nuts"),
        (spatial, "poisson", False, "nuts"),
        (spatial, "gaussian", True, "nested"),
    ],
)
def test_it_agrees_with_another_method(build, family, more, reference, monkeypatch):
    # As in a large model: some terms only mimic the shared ones, and the factor is incomplete.
    monkeypatch.setattr(subspace, "_ALWAYS_SMALL", 3)
    monkeypatch.setattr(subspace, "_NUMBERS_PER_SLOT", 0)
    monkeypatch.setattr(fields, "_DROPS", (0.2,))
    model, draws = build(family, more), {"nested": 5000, "nuts": 1500}[reference]
    fit = psomh.sample(model, method="collapsed", draws=2000, seed=1, threads=1)
    assert fit.ok
    assert_same_posterior(fit, psomh.sample(model, method=reference, draws=draws, seed=2))


@pytest.mark.filterwarnings("ignore::psomh.PsomhWarning")
@pytest.mark.parametrize(
    "fixed", [["residual"], ["area", "smooth"], ["area", "smooth", "residual"]]
)
def test_fields_agree_beside_fixed_scales(fixed):
    sds = dict.fromkeys(fixed, psomh.Fixed(0.7))
    model = spatial("gaussian", True).with_priors(Priors(coef=PRIORS.coef, sd=sds))
    fit = psomh.sample(model, method="collapsed", draws=2000, seed=1, threads=1)
    assert_same_posterior(fit, psomh.sample(model, method="nested", draws=2000, seed=2))


def test_newton_proposals_for_many_cutpoints_agree_with_another_method(monkeypatch):
    # With the right covariance, a proposal is so nearly exact that its correction hardly shows.
    root = Anchor.parameter_root
    monkeypatch.setattr(Anchor, "parameter_root", lambda anchor: 1.2 * root(anchor))
    model = crossed("ordinal", 60, 6)
    fit = psomh.sample(model, method="collapsed", draws=4000, seed=1, threads=1)
    assert fit.ok
    assert_same_posterior(fit, psomh.sample(model, method="whitened", draws=4000, seed=2))


@pytest.mark.parametrize(
    ("family", "reference"), [("gaussian", "marginal"), ("poisson", "whitened")]
)
def test_factors_whose_rows_repeat_are_tabulated_and_agree(family, reference, monkeypatch):
    monkeypatch.setattr(subspace, "_ALWAYS_SMALL", 4)
    monkeypatch.setattr(subspace, "_NUMBERS_PER_SLOT", 0)
    rng, g = np.random.default_rng(6), np.arange(96) // 4
    data = {"g": g, "h": rng.integers(3, size=96), "arm": g % 3, "time": np.arange(96) % 4}
    data["y"] = response(family, rng.normal(size=24)[g] + 0.3 * data["time"], rng)
    formula = "y ~ C(arm) + C(time) + (1|g) + (1|h)"
    model = GLMM.from_formula(formula, data, family=family, priors=PRIORS)
    data = natural(model).data
    assert WorkingModel(data, data.layout).table.size
    fit = psomh.sample(model, method="collapsed", seed=1)
    assert fit.ok
    assert_same_posterior(fit, psomh.sample(model, method=reference, seed=2))


@pytest.mark.filterwarnings("ignore:The draws from 'collapsed'")
def test_rows_that_say_little_of_each_effect_are_whitened_without_the_exact_factor():
    model = crossed("bernoulli", 1200, 240)
    assert not natural(model).data.pattern.exact
    fit = psomh.sample(model, draws=300, seed=1)
    assert (fit.method, fit.ok) == ("whitened", True)
    assert_same_posterior(fit, psomh.sample(model, method="collapsed", draws=200, seed=2))


def test_the_default_uses_it_for_large_crossed_terms_and_mixes_well():
    """One term at a time, the intercept and the terms' means would take about 40 sweeps to mix."""
    fit = psomh.sample(crossed("gaussian", 4000, 200), draws=400, seed=1)
    assert (fit.method, fit.ok) == ("collapsed", True)
    assert fit.stats["sweeps_per_iteration"] <= 2
    assert fit.summary(["coef", "sd_a", "sd_b", "sd_residual"]).ess_bulk.min() > 500


def test_a_method_that_factorises_still_may_where_sweeps_are_only_quicker():
    model = crossed("gaussian", 2000, 200)
    assert not natural(model).data.pattern.exact
    assert psomh.sample(model, method="nested", draws=150, seed=1).acceptance_rate > 0.7


@pytest.mark.filterwarnings("ignore::psomh.PsomhWarning")
def test_a_spatial_term_resumes_from_a_checkpoint(tmp_path):
    def run(**options):
        return psomh.sample(model, method="collapsed", draws=50, seed=1, **options).extend(20)

    model, file = spatial("poisson", True), tmp_path / "run"
    first, resumed = run(threads=1, checkpoint=file), run(threads=3, checkpoint=file)
    assert_array_equal(resumed.draws["effect_area"], first.draws["effect_area"])


def test_it_refuses_a_model_without_groups():
    with pytest.raises(psomh.NotApplicableError, match="needs a grouped term"):
        psomh.sample(GLMM([2, 3, 4], np.ones(3), family="poisson"), method="collapsed")
