"""The choices of `auto` for a user's own model.

The proposal and the run's length are fixed before the run, so that few runs fail. A run that finds
a thin tail is the likeliest to, and so a choice among runs would understate that tail.
"""

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace

from psomh._core.t_mixture import TMixture
from psomh.approx.proposals import MixtureProposal, lower_root
from psomh.numerics.importance_weights import WeightDiagnostics
from psomh.runtime.errors import FunnelError, ModeError, NotApplicableError
from psomh.sampling.costs import Costs
from psomh.sampling.independence import (
    IndependenceKernel,
    degrees_of_freedom,
    laplace_proposal,
)
from psomh.sampling.independence_with_slices import IndependenceWithSlices
from psomh.sampling.sampler import Choice, Job
from psomh.sampling.samplers import SAMPLERS
from psomh.sampling.tail_coverage import MOST_STRIDE, cover_tails, is_covered, tail_stride
from psomh.sampling.tail_survey import TailSurvey, survey_tails

_MOST_GROWN = 16
"""With more parameters than this, a mixture needs too many draws to be fitted along the tails."""
_GOOD, _USABLE = 0.8, 0.3
"""Effective sample sizes of the weights, per proposal. A good proposal is not refitted. One that
is not grown must be usable, and quicker than NUTS."""
_HOPELESS = 0.01
"""With so few effective draws, a survey rests on one point, and sees no tail to grow toward."""
_STICKY_WEIGHT, _MOST_STICKY_MASS = 8.0, 0.3
"""With more of the posterior than the second above the first, slice steps would be doing most of
the work, and NUTS does that better."""
_UNTHINNED, _WEIGHTS_PER_DRAW = 0.75, 2.0
"""With a lower effective sample size than the first, a run is often too short. It is thinned so
that each draw rests on the second's worth of weights, and is nearly independent."""
_LIGHT_DF = 6
"""For each coordinate. Such a t wastes about a hundredth of its draws on a normal."""
_UNWEIGHED_PEAKS = (
    "The posterior has several modes, in too many dimensions to weigh them. Order any parameters "
    "that are exchangeable, or fix the sign of any that is symmetric."
)
_HARD_NUTS_STRIDE = 4
"""On a small posterior that no mixture could follow, NUTS too is slow to cross the tails."""


def own_model_choices(job: Job) -> Iterator[Choice]:
    """See docs/own-models.md for their order."""
    posterior = job.posterior
    if posterior.discrete:
        yield _named("gibbs", job, "The model has discrete parameters.")
    elif posterior.orderings:
        yield _named("asmc", job, "A mixture's posterior has many modes.")
    elif posterior.has_gradient:
        yield from _by_gradients(job, Costs.of(posterior))
    elif Costs.of(posterior).affords_normal:
        yield from _by_search(job)
    else:
        yield _local(job, "A Hessian by differences would cost too much.")


def _by_gradients(job: Job, costs: Costs) -> Iterator[Choice]:
    """The full search and a grown mixture cost more than NUTS, so they are kept in reserve."""
    normal, small = job.normal, costs.dim <= _MOST_GROWN
    grows = small and costs.affords_growth
    needs_search = (small and not normal.converged) or (grows and normal.root is None)
    if costs.affords_normal and (normal.other_peaks or needs_search):
        yield from _by_search(job)
        return
    found = "No normal fits." if costs.affords_normal else "A Hessian would cost too much."
    if normal.root is not None:
        df = degrees_of_freedom(None, costs.dim)
        mixture = TMixture([1], [normal.mean], [lower_root(normal.root)], df)
        proposal = MixtureProposal(job.posterior.target, mixture, costs.proposal)
        kernel, stride, found = _independent(proposal, {"modes": 1, "mode_caveats": []}, job, grows)
        if kernel is not None:
            yield Choice("imh", kernel, found, stride=stride, lengthens=True)
    if grows:
        yield _last_resort(job, found)
        return
    doubts = (_UNWEIGHED_PEAKS,) * normal.other_peaks
    yield replace(_local(job, found), lengthens=not small, doubts=doubts)
    if small:
        yield from _by_search(job)


def _by_search(job: Job) -> Iterator[Choice]:
    """From the modes that the full search finds."""
    dim = len(job.posterior.start)
    try:
        proposal, notes = laplace_proposal(job, None)
        modes = 1 + len(job.mode.others)
        found = f"The swarm found {modes} modes, so the proposal is a mixture. " * (modes > 1)
    except ModeError as error:
        found = f"There is no Laplace approximation: {error}"
        if not isinstance(error, FunnelError) or dim > _MOST_GROWN:
            yield _local(job, found)
            return
        proposal, notes, modes = _at_mouth(error, job), {"modes": 0}, 0
        found = "There is a funnel and no mode, so the proposal was grown from its mouth. "
    doubts = tuple(job.mode_doubts)
    if doubts and _can_sample_prior(job):
        yield _named("asmc", job, "The search found too many modes, so SMC ran from the prior.")
        return
    kernel, stride, pilots = _independent(proposal, notes, job, may_grow=True)
    found += pilots
    if kernel is not None:
        yield Choice("imh", kernel, found, doubts, stride, lengthens=True)
    if modes > 1:
        smc = _named("asmc", job, f"{found} So SMC was used, which weighs the modes.")
        yield replace(smc, doubts=doubts)
    else:
        yield _last_resort(job, found)


def _last_resort(job: Job, found: str) -> Choice:
    """For a posterior that no independent proposal could follow."""
    local = _local(job, found)
    hard = local.name == "nuts" and len(job.posterior.start) <= _MOST_GROWN
    return replace(local, stride=_HARD_NUTS_STRIDE, lengthens=False) if hard else local


def _local(job: Job, found: str) -> Choice:
    """NUTS, unless its gradient would be differences of a noisy density."""
    if job.posterior.has_gradient or not job.posterior.noise(1.0):
        return _named("nuts", job, f"{found} So NUTS was used.")
    walk = _named(
        "robust-adaptive", job, f"{found} The density is noisy, so a random walk was used."
    )
    return replace(walk, stride=len(job.posterior.start))


def _named(name: str, job: Job, reason: str) -> Choice:
    return Choice(name, SAMPLERS.resolve(name)[1].prepare(job), reason, lengthens=True)


def _can_sample_prior(job: Job) -> bool:
    try:
        job.posterior.sample_prior(1, job.seeds.child("probe").generator())
    except NotApplicableError:
        return False
    return True


def _at_mouth(funnel: FunnelError, job: Job) -> MixtureProposal:
    point, root = funnel.mouth
    mixture = TMixture([1], [point], [lower_root(root)], degrees_of_freedom(None, len(point)))
    return MixtureProposal(job.posterior.target.recentred(point), mixture, job.posterior.cost)


def _independent(
    proposal: MixtureProposal, notes: Mapping[str, object], job: Job, may_grow: bool
) -> tuple[IndependenceWithSlices | None, int, str]:
    """A kernel, unless no proposal is good enough; its stride; and what the pilots found."""
    weights, costs = _pilot(proposal, job, "imh"), Costs.of(job.posterior)
    if not weights.sound(_GOOD):
        proposal, weights = _improved(proposal, weights, job, may_grow)
    found = f"The independent proposal's pilot gave {weights}."
    growable, stream = may_grow and costs.dim <= _MOST_GROWN, job.seeds.child("tails").stream()
    least = max(_USABLE, _WEIGHTS_PER_DRAW * costs.proposal / costs.nuts_draw)
    if not growable and not weights.sound(least):
        return None, 1, found
    if (survey := survey_tails(proposal, stream, job.threads)) is None:
        return None, 1, found
    if grown := growable and not is_covered(survey):
        proposal, survey = cover_tails(proposal, survey, stream)
        weights = _pilot(proposal, job, "grown")
        found += (
            f" Local moves found tails that it missed, so it was grown to "
            f"{len(proposal.mixture.weights)} components, which gave {weights}."
        )
    job.posterior.forget_incidents()  # the survey probes far beyond the posterior
    if not grown and weights.efficiency < _HOPELESS:
        return None, 1, found
    if (sticky := survey.mass_above(_STICKY_WEIGHT)) > _MOST_STICKY_MASS:
        return None, 1, f"{found} It seldom reaches {sticky:.0%} of the posterior."
    stride = _stride(weights, survey, grown)
    notes = {"proposal_df": float(proposal.mixture.df[0]), **notes}
    kernel = IndependenceWithSlices(proposal, survey.log_mean_weight, stride, job, notes)
    return kernel, stride, found


def _pilot(proposal: MixtureProposal, job: Job, label: str) -> WeightDiagnostics:
    return IndependenceKernel(job.posterior, proposal, job).pilot(job, label)


def _improved(
    proposal: MixtureProposal, weights: WeightDiagnostics, job: Job, may_refit: bool
) -> tuple[MixtureProposal, WeightDiagnostics]:
    """The better of the proposal, which has these `weights`, and another.

    That is fitted to the posterior, or else has lighter tails: in many dimensions, even a t with
    the usual degrees of freedom wastes a third of its draws on a normal.
    """
    old = proposal.mixture
    if may_refit:
        adapted = proposal.adapted(job.seeds.child("adapt").stream())
    elif (df := _LIGHT_DF * old.dim) > 2 * old.df.max():
        lighter = TMixture(old.weights, old.means, old.factors, df)
        adapted = MixtureProposal(proposal.target, lighter, proposal.cost)
    else:
        return proposal, weights
    judged = _pilot(adapted, job, "adapted")
    better = judged.efficiency > weights.efficiency or weights.heavy_tailed
    return (adapted, judged) if better else (proposal, weights)


def _stride(weights: WeightDiagnostics, survey: TailSurvey, grown: bool) -> int:
    if weights.efficiency * MOST_STRIDE <= _WEIGHTS_PER_DRAW:
        return MOST_STRIDE
    even = weights.efficiency >= _UNTHINNED
    return max(
        1 if even else math.ceil(_WEIGHTS_PER_DRAW / weights.efficiency), tail_stride(survey, grown)
    )
