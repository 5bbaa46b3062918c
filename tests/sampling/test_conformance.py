"""Every sampler, with no settings, against exact means, variances and tails."""

import pytest
from support.known import correlated_gaussian, skewed_bounded, snacks

import psomh

TARGETS = [correlated_gaussian, skewed_bounded, snacks]

MIXED_MODELS_ONLY = {"nested", "marginal", "rwwg", "block-rwwg", "gibbs"}
ELSEWHERE = {
    "quadrature": "needs a grouped term, so it is tested with the mixed models",
    "whitened": "needs a GLMM, so it is tested with the mixed models",
    "collapsed": "needs a grouped term: test_collapsed.py",
    "groupwise": "needs a grouped term, so it is tested with the mixed models",
    "reversible-jump": "samples another posterior: moves/test_selection.py",
    "updating-within-gibbs": "needs an earlier fit: moves/test_state_space.py",
    "updating-adaptive-within-gibbs": "needs an earlier fit: moves/test_state_space.py",
}
# Particles cannot be extended, and each draw of SGLD calls a Python likelihood 40 times.
DRAWS_AND_ESS = {"asmc": (2000, None), "ibis": (2000, None), "sgld": (400, 600)}


@pytest.mark.parametrize("target", TARGETS)
@pytest.mark.parametrize("name", sorted(set(psomh.samplers()) - set(ELSEWHERE)))
def test_sampler_matches_exact_marginals(name, target):
    draws, ess = DRAWS_AND_ESS.get(name, (2000, 3000))
    reasons = []
    for model in target().models:
        try:
            fit = psomh.sample(model, method=name, draws=draws, target_ess=ess, seed=1, threads=1)
        except psomh.NotApplicableError as error:
            reasons.append(str(error))
        else:
            assert fit.ok
            target().check(fit.draws, name)
            return
    assert name in MIXED_MODELS_ONLY and target is not snacks, reasons
    assert all(len(reason.split()) > 5 for reason in reasons)


def test_exceptions_name_real_samplers():
    assert {*MIXED_MODELS_ONLY, *ELSEWHERE, *DRAWS_AND_ESS} <= set(psomh.samplers())
