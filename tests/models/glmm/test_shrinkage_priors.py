"""Models with StudentT, Laplace and Horseshoe priors: densities, defaults, files and messages."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, stats
from support.montecarlo import assert_same_posterior
from support.shrinkage import horseshoe_draws

import psomh
from psomh import GLMM, Horseshoe, Laplace, Normal, Priors, StudentT
from psomh.cli.flag_syntax import parse_priors, priors_for
from psomh.models.definition import definition_of

pytestmark = pytest.mark.filterwarnings("ignore::psomh.ConvergenceWarning")
RNG = np.random.default_rng(0)
DATA = pd.DataFrame(
    {"a": RNG.normal(3, 2, 40), "b": RNG.normal(-1, 5, 40), "c": RNG.normal(size=40)}
)
DATA = DATA.assign(y=RNG.poisson(np.exp(0.3 * DATA.a)), g=np.arange(40) % 5)
DATA = DATA.assign(grade=np.digitize(DATA.y, [2, 4]))
MEANS = DATA[["a", "b", "c"]].mean().to_numpy()


def model_of(formula="y ~ a + b + c", family="poisson", data=DATA, options=None, **priors):
    return GLMM.from_formula(formula, data, family=family, priors=Priors(**priors), **options or {})


def quick(model, **options):
    return psomh.sample(model, draws=50, chains=2, seed=1, threads=1, **options)


@pytest.mark.parametrize("argument", ["intercept", "coef"])
@pytest.mark.parametrize("level", [StudentT(3, 1, 2), Normal(1, 2)], ids=str)
def test_the_prior_density_is_that_of_scipy(argument, level):
    own = {argument: level if argument == "intercept" else {"Intercept": level}}
    slopes = {"a": Laplace(0.2, 0.5), "b": Normal(0, 3), "c": StudentT(1.5, -1, 0.1)}
    coef = np.random.default_rng(1).normal(size=(5, 4))
    at = coef[:, 0] + (argument == "intercept") * coef[:, 1:] @ MEANS
    expected = stats.t.logpdf(at, getattr(level, "df", np.inf), 1, 2)
    expected += stats.laplace.logpdf(coef[:, 1], 0.2, 0.5) + stats.norm.logpdf(coef[:, 2], 0, 3)
    expected += stats.t.logpdf(coef[:, 3], 1.5, -1, 0.1)
    assert_allclose(
        definition_of(model_of(slopes=slopes, **own)).log_prior({"coef": coef}), expected
    )


@pytest.mark.parametrize("df", [0.5, 1, 30])
def test_the_horseshoes_density_is_its_integral(df):
    prior = Horseshoe(global_scale=0.1, df=df, global_df=2, slab_scale=1.5, slab_df=6)
    model, unit = definition_of(model_of("y ~ 0 + b", slopes=prior)), 1 / DATA.b.std(ddof=0)
    for b, overall, slab in [(1e-4, 0.2, 1), (0.5, 0.01, 2), (-3, 5, 0.9)]:

        def integrand(u, b=b, overall=overall, slab=slab):
            sd = ((overall * np.exp(u)) ** -2 + slab**-2) ** -0.5
            return 2 * np.exp(u) * stats.t.pdf(np.exp(u), df) * stats.norm.pdf(b, 0, sd)

        grid = np.linspace(-15, 60, 5001)
        expected = integrate.trapezoid(integrand(grid), grid) / unit
        expected *= 2 * stats.t.pdf(overall, 2, 0, 0.1) * 2 * slab
        expected *= stats.invgamma.pdf(slab**2, 3, scale=3 * 1.5**2)
        values = {"coef": [b * unit], "horseshoe_global": overall, "horseshoe_slab": slab}
        found = model.log_prior({name: np.array([x], float) for name, x in values.items()})
        assert_allclose(found, np.log(expected), atol=1e-5)


def test_prior_draws_have_the_stated_distributions():
    slopes = {"a": Laplace(1, 2), "b": Horseshoe(global_scale=0.3), "c": StudentT(2, 0, 3)}
    rng = np.random.default_rng(2)
    coef = definition_of(model_of(slopes=slopes)).sample_prior(4000, rng)["coef"]
    b = horseshoe_draws(slopes["b"], (4000, 1), rng)[0][:, 0] / DATA.b.std(ddof=0)
    for drawn, other in zip(
        coef.T[1:], [stats.laplace(1, 2).cdf, b, stats.t(2, 0, 3).cdf], strict=True
    ):
        assert stats.kstest(drawn, other).pvalue > 1e-4


def test_the_default_horseshoe_ignores_units():
    other = DATA.assign(a=1e6 * DATA.a + 7, b=-1e-4 * DATA.b, y=50 * DATA.y + 3)
    first, second = (
        definition_of(model_of(family="gaussian", data=data, slopes=Horseshoe())).sample_prior(
            20, np.random.default_rng(3)
        )
        for data in (DATA, other)
    )
    assert_allclose(second["coef"][:, 1:], 50 * first["coef"][:, 1:] / [1e6, 1e-4, 1])


@pytest.mark.parametrize(("nonzero", "odds"), [(None, 1), (1, 0.5), (0.25, 1 / 3)])
def test_the_guess_at_nonzero_slopes_sets_the_global_scale(nonzero, odds):
    assert f"HalfT(1, {odds / 40**0.5:.4g})" in str(model_of(slopes=Horseshoe(nonzero=nonzero)))


KINDS = {
    "cutpoints": {"formula": "grade ~ a + b + c", "family": "ordinal", "slopes": Horseshoe()},
    "categories": {"formula": "grade ~ a + b", "family": "categorical", "slopes": Horseshoe()},
    "zeros": {
        "formula": "y ~ a + (1|g)", "options": {"zero_inflation": "~ b + c"},
        "slopes": {"b_zero": Horseshoe(), "c_zero": Horseshoe(), "a": Laplace()},
    },
    "all heavy": {"coef": StudentT(3)},
}  # fmt: skip


@pytest.mark.parametrize("kind", KINDS)
def test_a_fit_is_saved_and_loaded(kind, tmp_path):
    fit = quick(model := model_of(**KINDS[kind]))
    fit.save(tmp_path / "fit.psomh")
    loaded = psomh.load(tmp_path / "fit.psomh")
    assert str(loaded.model) == str(model)
    values = {name: x[0] for name, x in fit.draws.items()}
    assert_allclose(*(definition_of(each).log_prior(values) for each in (model, loaded.model)))
    assert_array_equal(loaded.predict(DATA[:3], seed=1), fit.predict(DATA[:3], seed=1))


def test_priors_can_be_exchanged_and_compared():
    model = model_of(slopes=Horseshoe())
    assert str(model.with_priors(None)) == str(plain := model_of())
    assert str(plain.with_priors(Priors(slopes=Horseshoe()))) == str(model)
    table = psomh.sample(plain, seed=1).sensitivity(Priors(slopes=StudentT(3, 0, 1)))
    assert np.isfinite(table.to_numpy()).all()


@pytest.mark.filterwarnings("error::psomh.PsomhWarning", "ignore::psomh.ConvergenceWarning")
def test_only_coefficients_with_normal_priors_get_cautions():
    data = DATA.assign(twin=DATA.a, y=1.0 * (DATA.a > 3))
    quick(model_of("y ~ a + twin + b", "bernoulli", data, slopes=Horseshoe()))
    with pytest.raises(psomh.PsomhWarning, match=r"determines coef\[a\], coef\[twin\]"):
        quick(model_of("y ~ a + b + twin", "bernoulli", data, slopes={"b": Horseshoe()}))
    with pytest.raises(psomh.PsomhWarning, match=r"conflicts.*coef\[a\]"):
        quick(model_of(slopes={"a": Normal(-1, 0.05), "b": Laplace()}))


def test_a_horseshoe_refuses_a_term_that_sweeps_cannot_move():
    with pytest.raises(psomh.NotApplicableError, match=r"cannot be combined with gp\(c\)"):
        quick(model_of("y ~ a + b + gp(c)", slopes=Horseshoe()))


def test_partitions_take_heavy_tails_but_no_horseshoe(tmp_path):
    for part in (0, 1):
        DATA[part::2].to_parquet(tmp_path / f"{part}.parquet")
    whole, parts = (
        psomh.sample(model_of(data=data, slopes=Laplace(0, 0.5)), draws=300, seed=1)
        for data in (DATA, tmp_path)
    )
    assert_same_posterior(parts, whole)
    with pytest.raises(psomh.NotApplicableError, match="partitioned"):
        quick(model_of(data=tmp_path, slopes=Horseshoe()))


def test_the_command_takes_them():
    texts = ["slopes=Horseshoe(nonzero=2)", "intercept=student_t(3, 0, 2.5)"]
    expected = Priors(slopes=Horseshoe(nonzero=2), intercept=StudentT(3, 0, 2.5))
    assert priors_for(model_of(), parse_priors(texts)) == expected


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: StudentT(0), "StudentT's df"),
        (lambda: Laplace(0, -1), "Laplace's scale"),
        (lambda: Horseshoe(slab_df=None), "slab_df"),
        (lambda: Horseshoe(nonzero=2, global_scale=1), "not both"),
        (lambda: Priors(coef=Horseshoe()), "takes psomh.Normal, StudentT or Laplace"),
        (lambda: model_of(slopes=Horseshoe(nonzero=3)), "below the number of slopes"),
        (lambda: model_of(slopes={"a": Horseshoe(), "b": Horseshoe(df=3)}), "share one horseshoe"),
    ],
)
def test_bad_priors_are_refused(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make()
