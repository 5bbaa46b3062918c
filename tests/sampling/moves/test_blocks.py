import numpy as np
import pytest
from support.known import snacks

import psomh
from psomh import Method
from psomh.runtime.seeds import Seeds
from psomh.runtime.state_pickling import StatePickler
from psomh.sampling.moves.blocks import Blocks
from psomh.sampling.sampler import Job


def blocked(blocks, model=None, **options):
    method = Method("blocks", blocks=blocks)
    return psomh.sample(model or snacks().models[0], method=method, seed=1, **options)


@pytest.mark.parametrize(
    "blocks",
    [
        {"coef": "ess", "sigma": "slice"},
        {"coef": "im", "sigma": "agg"},
        {"coef": "ram", "sigma": "rdmh"},
        {"coef": "nuts", "sigma": Method("mtm", tries=3)},
        {"coef": "mala", "sigma": "hmc"},
        {"coef": "rss"},
        {("sigma", "coef"): "admg"},
    ],
    ids=str,
)
def test_mixed_samplers_match_the_exact_posterior(blocks):
    snacks().check(blocked(blocks, target_ess=3000).draws)


def test_each_block_is_tuned_and_reported_apart():
    blocks = {"coef": Method("harm", target_rate=0.2), "sigma": Method("amwg", target_rate=0.7)}
    fit = blocked(blocks, warmup=4000, thin=20)
    assert np.mean(fit.stats["acceptance_rate[coef]"]) == pytest.approx(0.2, abs=0.04)
    assert np.mean(fit.stats["acceptance_rate[sigma]"]) == pytest.approx(0.7, abs=0.04)


@pytest.mark.filterwarnings("ignore::psomh.ConvergenceWarning")
def test_only_a_short_block_learns_a_covariance_by_default():
    parameters = {"few": psomh.Real(2), "many": psomh.Real(21)}
    model = psomh.Model(lambda few, many: -few @ few - many @ many, parameters)
    fit = blocked(None, model, draws=20, warmup=0, chains=1)
    assert {"covariance[few]", "scale[many]"} <= set(fit.stats)


def test_blocks_of_a_mixed_model():
    snacks().check(blocked({"coef": "nuts"}, snacks().models[1], target_ess=2000).draws)


@pytest.mark.parametrize(
    ("blocks", "error", "message"),
    [
        ({"coef": "aies"}, psomh.NotApplicableError, "walkers"),
        ({"coef": "imh"}, psomh.NotApplicableError, "'independence'"),
        ({"coef": "thmc"}, psomh.NotApplicableError, "whole model"),
        ({"cof": "am"}, ValueError, "Did you mean 'coef'"),
        ({"coef": "am", ("coef", "sigma"): "am"}, ValueError, "repeats 'coef'"),
        ({"coef": Method("am", init={})}, ValueError, "init is a setting of 'blocks'"),
        (["coef"], TypeError, "blocks must be a dict"),
    ],
)
def test_refusals_say_why(blocks, error, message):
    with pytest.raises(error, match=message):
        blocked(blocks)


def test_a_gradient_block_can_be_copied_during_warm_up():
    """As a checkpoint or an executor does. Its target must still follow the learnt metric."""
    job = Job(model=snacks().models[0], draws=10, chains=1, warmup=200, seeds=Seeds(1), threads=1)
    kernel, ends = Blocks(blocks={"coef": "nuts"}).prepare(job), []
    pickler = StatePickler(kernel)
    for copied in (False, True):
        stream = Seeds(2).stream()
        state = kernel.start(0, stream)
        while kernel.warm(state, stream):
            state = pickler.loads(pickler.dumps(state)) if copied else state
        ends.append(kernel.advance(state, 10, stream, None).points)
    np.testing.assert_array_equal(*ends)
