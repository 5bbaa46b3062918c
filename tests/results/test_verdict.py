import numpy as np
import pytest
from support.fits import autoregression, fit_of, with_rejections

import psomh
from psomh.results.diagnostics.verdict import warn_of_problems
from psomh.results.fit import record_of
from psomh.results.sampler_report import Problem


@pytest.fixture
def rng():
    return np.random.default_rng(1)


def kinds(fit):
    return [problem.kind for problem in record_of(fit).problems]


@pytest.mark.parametrize("chains", [1, 2, 4])
def test_healthy_runs_pass(rng, chains):
    shape = (chains, 1000, 1000)
    assert fit_of(autoregression(rng, shape, 0.3)).ok
    assert fit_of(with_rejections(rng, rng.standard_cauchy(shape), 0.5)).ok


def test_counts_constants_and_atoms_pass(rng):
    shape = (4, 1000)
    draws = {
        "count": rng.poisson(2, shape),
        "rare": rng.random(shape) < 0.003,
        "always": np.ones(shape, np.int8),
        "flicker": 1 + 2.3e-16 * (autoregression(rng, shape, 0.001) > 0),
        "slab": rng.normal(size=shape) * (rng.random(shape) < 0.02),
        "strided": np.asfortranarray(rng.normal(size=(*shape, 3)), dtype=np.float32),
    }
    assert record_of(fit_of(draws)).problems == []


def shift(x):
    x[2] += 0.7


def widen(x):
    x[1] *= 2


def drift(x):
    x += np.linspace(0, 1.5, x.shape[1])


def stick(x):
    x[3, 400:500] = x[3, 400]


def poison(x):
    x[1, 7] = np.inf


@pytest.mark.parametrize(
    ("damage", "kind"),
    [(shift, "rhat"), (widen, "rhat"), (drift, "rhat"), (stick, "stuck"), (poison, "nonfinite")],
)
def test_one_bad_column_among_many_is_found(rng, damage, kind):
    x = autoregression(rng, (4, 1000, 500), 0.3)
    damage(x[..., 321])
    problem = record_of(fit_of(x)).problems[0]
    assert (problem.kind, problem.parameters[0]) == (kind, "x[321]")


def test_heavy_tails_hide_nothing(rng):
    x = rng.standard_cauchy((4, 1000, 500))
    x[0, :, 77] += 2
    assert record_of(fit_of(x)).problems[0].parameters == ("x[77]",)


def test_one_drifting_chain(rng):
    assert "rhat" in kinds(fit_of(rng.normal(size=(1, 1000)) + np.linspace(0, 2, 1000)))


def test_chains_that_never_move(rng):
    moving = rng.normal(size=(4, 200))
    assert kinds(fit_of(np.zeros((4, 200, 3)))) == ["stuck"]
    assert kinds(fit_of({"x": np.full((4, 200), 0.37), "y": moving})) == ["stuck"]
    assert "stuck" in kinds(fit_of(moving[:, :1] * np.ones(200)))
    assert "rhat" in kinds(fit_of(np.arange(4)[:, None] * np.ones(200, int)))


@pytest.mark.parametrize("draws", [1, 5, 20, 50, 150])
def test_few_good_draws_are_only_short(rng, draws):
    assert kinds(fit_of(autoregression(rng, (4, draws, 30), 0.5))) == ["short"]


def test_slow_mixing_is_not_short(rng):
    assert "ess" in kinds(fit_of(autoregression(rng, (4, 2000, 3), 0.02)))


def test_particles_are_compared_only_between_runs(rng):
    x = np.sort(np.repeat(rng.normal(size=(4, 200)), 5, axis=1), axis=1)
    assert fit_of(x, markov=False).ok
    assert fit_of(x[:1], markov=False).ok
    x[0] += 1
    assert kinds(fit_of(x, markov=False)) == ["rhat"]


def test_one_warning_gives_every_cause(rng):
    x = rng.normal(size=(4, 500))
    shift(x)
    fit = fit_of(x, problems=[Problem("divergences", "3 transitions diverged.")])
    with pytest.warns(psomh.ConvergenceWarning, match="diverged.*R-hat is .* for x") as caught:
        warn_of_problems(record_of(fit))
    assert len(caught) == 1
    assert not fit.ok
