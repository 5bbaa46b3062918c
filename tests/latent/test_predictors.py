"""The engine with a family of two predictors that is declared here, outside the package."""

import importlib.machinery
import importlib.util
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from support.models import natural
from support.montecarlo import assert_same_posterior

import psomh
from psomh.latent.family import Family
from psomh.latent.rows import Rows, TermRows
from psomh.models.definition import BaseModel, definition_of
from psomh.models.glmm.links import IDENTITY
from psomh.models.glmm.mixed_model import build_model
from psomh.models.glmm.specification import RowStore, Specification, survey
from psomh.models.glmm.terms.fixed_term import FixedTerm
from psomh.models.glmm.terms.term_arguments import grouped_term
from psomh.sampling.latent import weak_levels

RNG = np.random.default_rng(1)
ROWS = 600  # more than two tiles
X = np.c_[np.ones(ROWS), RNG.normal(2, 1, ROWS)]
GROUP, WEIGHTS = RNG.integers(0, 12, ROWS), RNG.choice([1.0, 1, 2], ROWS)
Y = RNG.normal(
    X @ [1, 0.5] + RNG.normal(size=12)[GROUP],
    np.exp(X @ [-1, 0.3] + 0.4 * RNG.normal(size=12)[GROUP]),
)
SETUP = f"""
from Cython.Build import cythonize
from setuptools import Extension, setup

kernel = Extension("modelled_sd", ["modelled_sd.pyx"], extra_compile_args=["-O0", "-g0"])
unchecked = dict(boundscheck=False, wraparound=False, initializedcheck=False, cdivision=True)
root = {str(Path(psomh.__file__).parents[1])!r}
setup(ext_modules=cythonize([kernel], include_path=[root], compiler_directives=unchecked))
"""


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    folder = tmp_path_factory.mktemp("kernel")
    shutil.copy(Path(__file__).with_name("modelled_sd.pyx"), folder)
    subprocess.run([sys.executable, "-c", SETUP, "-q", "build_ext", "-i"], cwd=folder, check=True)
    spec = importlib.machinery.PathFinder.find_spec("modelled_sd", [str(folder)])
    spec.loader.exec_module(compiled := importlib.util.module_from_spec(spec))

    class ModelledSd(Family):
        name = "modelled_sd"
        kernels = {IDENTITY: compiled.ModelledSdKernel}
        predictors = ("mean", "log_sd")

        def constant(self, rows):
            return np.full(len(rows), -0.5 * np.log(2 * np.pi))

    labels, names = [str(level) for level in range(12)], ["Intercept", "x"]
    slopes = grouped_term(labels, names, True, [0, 1]).named("mean")
    spread = grouped_term(labels, names[:1], False, []).named("sd")
    spread.predictor = 1
    fixed, others = FixedTerm(names), (FixedTerm(names, "coef_sd", 1), slopes, spread)
    by_term = {"coef": TermRows(None, X), "coef_sd": TermRows(None, X)}
    by_term |= {"effect_mean": TermRows(GROUP, X), "effect_sd": TermRows(GROUP)}
    family, rows = ModelledSd(), Rows.checked(Y, by_term, weights=WEIGHTS, offset=0.25)
    store = RowStore(rows, [survey(family, [fixed, *others], rows, "y")])
    return BaseModel(build_model(Specification(family, fixed, others, store), None))


def test_the_likelihood_matches_scipy_and_its_derivatives_match_differences(model):
    posterior = natural(model)
    point = posterior.start + 0.05 * np.random.default_rng(2).normal(size=len(posterior.start))
    values = posterior.record(point[None])
    v = {name: value[0] for name, value in values.items()}
    mean = 0.25 + (X * (v["coef"] + v["effect_mean"][GROUP])).sum(axis=1)
    expected = WEIGHTS * stats.norm(mean, np.exp(X @ v["coef_sd"] + v["effect_sd"][GROUP])).logpdf(
        Y
    )
    assert_allclose(definition_of(model).log_likelihood(values, slice(None))[0], expected)
    likelihood, target = posterior.likelihood(slice(None)), posterior.target
    assert_allclose(likelihood.log_density([point, point]) + likelihood.offset, expected.sum())
    steps = 1e-5 * np.eye(len(point))
    slopes = (target.log_density(point + steps) - target.log_density(point - steps)) / 2e-5
    assert_allclose(target.gradient(point)[1], slopes, rtol=1e-5, atol=1e-5)
    changes = [
        target.gradient(point + step)[1] - target.gradient(point - step)[1] for step in steps
    ]
    assert_allclose(posterior.hessian(point), np.array(changes) / 2e-5, rtol=1e-5, atol=1e-4)


@pytest.fixture(scope="module")
def reference(model):
    return psomh.sample(model, method="nuts", draws=1500, chains=2, seed=2)


# Fisher's stand-in leaves out how the predictors interact, so a chain may stick and say so.
@pytest.mark.filterwarnings("ignore::psomh.ConvergenceWarning")
@pytest.mark.parametrize(
    "method",
    ["nested", "groupwise", "quadrature", "collapsed", psomh.Method("imhwg", laplace="local")],
    ids=str,
)
def test_the_structured_samplers_agree_with_nuts(model, reference, method, monkeypatch):
    monkeypatch.setattr(weak_levels, "NOTABLE_EXCESS", -1)  # so that the local move runs too
    assert_same_posterior(
        psomh.sample(
            model, method=method, draws=3000 if method in ("nested", "groupwise") else 1200, seed=1
        ),
        reference,
    )
