"""Grows a mixture proposal along the tails that a survey finds it to miss.

New components start at the survey's points, with the curvature there, as in incremental mixture
importance sampling (Raftery and Bao, 2010). EM then fits them all to the posterior.
"""

import numpy as np

from psomh._core.stream import Stream
from psomh._core.t_mixture import TMixture
from psomh._typing import Floats
from psomh.approx.proposals import MixtureProposal, lower_root
from psomh.numerics.finite_differences import Density, scaled_steps, taylor_terms
from psomh.numerics.mixture_adaptation import component_shares, fit_mixture
from psomh.sampling.tail_survey import TailSurvey, survey_tails

_HEAVY_WEIGHT, _COVERED = 6.0, 0.1
"""Growth ends once weights above the first hold less than the second, as a share of any variance.
Local moves deal with what is left at less cost than another round would."""
_MOST_ROUNDS, _NEW_COMPONENTS = 10, 4
"""A funnel needs a component for about each doubling of its width, so up to a few dozen."""
_USUAL_ROUNDS, _LITTLE_MASS = 4, 0.02
"""After so many rounds, it is enough to leave this little mass: some tails go on for ever."""
_NEW_SHARE, _NEW_DF = 0.4, 12.0
"""The new components' share of the mixture, large enough that each gets draws to be fitted to; and
their degrees of freedom, few enough that each reaches beyond its neighbours."""
_REFITS, _DRAWS, _EM_STEPS = 2, 2000, 3
"""The first refit moves the new components onto the posterior, and the second shapes them."""
_STEP, _LEAST_CURVATURE = 0.5, 0.1
"""Curvature is measured over this many conditional sds. Off a mode it can vanish in a direction,
so it is held above this share of that along the steps."""
_TAIL_FAVOUR = 0.4
"""A component's share is its mass to the power of one less this, so that tails get spare draws."""
_SLOW_WEIGHT, _SLOW_VARIANCE = 3.0, 0.08
"""If more of a variance than the second lies above the first, its estimate comes from a few stays
in the tail, and is far more skewed than its standard error admits."""
_SLOW_STRIDE, _GROWN_STRIDE, MOST_STRIDE = 4, 8, 16
"""Iterations per draw for such a tail; for a mixture that had to be grown, since a survey may
overlook one of many tails; and for one that still leaves a tail uncovered."""


def tail_stride(survey: TailSurvey, grown: bool) -> int:
    """The iterations for each draw that the surveyed tails call for."""
    if not is_covered(survey):
        return MOST_STRIDE
    if grown:
        return _GROWN_STRIDE
    return _SLOW_STRIDE if survey.variance_above(_SLOW_WEIGHT) > _SLOW_VARIANCE else 1


def is_covered(survey: TailSurvey) -> bool:
    """Whether little of any variance lies where the surveyed proposal is thin."""
    return survey.variance_above(_HEAVY_WEIGHT) < _COVERED


@np.errstate(all="ignore")
def cover_tails(
    proposal: MixtureProposal, survey: TailSurvey, stream: Stream
) -> tuple[MixtureProposal, TailSurvey]:
    """The best of `proposal` and of ever larger mixtures, with a survey of its own."""
    best = proposal, survey
    for rounds in range(_MOST_ROUNDS):
        enough = rounds >= _USUAL_ROUNDS and best[1].mass_above(_HEAVY_WEIGHT) < _LITTLE_MASS
        if enough or is_covered(survey):
            break
        density = proposal.target.log_density
        mixture = _extended(proposal.mixture, survey, density, stream.generator)
        for _ in range(_REFITS):
            mixture = _refitted(mixture, density, stream)
        proposal = MixtureProposal(proposal.target, mixture, proposal.cost)
        latest = survey_tails(proposal, stream)
        if latest is not None and is_covered(latest):  # among several rounds, one may be lucky
            latest = survey_tails(proposal, stream)
        if latest is None:
            break
        survey = latest
        if is_covered(survey) or _uncovered(survey) < _uncovered(best[1]):
            best = proposal, survey
    return best


def _uncovered(survey: TailSurvey) -> float:
    """Mass counts too, since a variance that is infinite lies wholly beyond any proposal."""
    return survey.variance_above(_HEAVY_WEIGHT) * survey.mass_above(_HEAVY_WEIGHT)


def _extended(
    mixture: TMixture, survey: TailSurvey, density: Density, rng: np.random.Generator
) -> TMixture:
    """With new components, each at a heavy point that those before it leave uncovered."""
    heavy = survey.weights > _HEAVY_WEIGHT
    points, weights = survey.points[heavy], survey.weights[heavy]
    stakes = survey.masses[heavy] * (1 + survey.squares[heavy].max(axis=1))
    before, nearest = mixture.log_density(points), component_shares(mixture, points).argmax(axis=0)
    means, factors, cover = [], [], np.ones(len(points))
    for _ in range(_NEW_COMPONENTS):
        chances = np.nan_to_num(stakes * np.log(np.maximum(weights / cover, 1)))
        if not chances.sum() > 0:
            break
        i = rng.choice(len(points), p=chances / chances.sum())
        means.append(points[i])
        factors.append(_local_factor(density, points[i], mixture.factors[nearest[i]]))
        added = TMixture([1], means[-1:], factors[-1:], _NEW_DF).log_density(points)
        cover += _NEW_SHARE / _NEW_COMPONENTS * np.exp(added - before)
    return TMixture(
        [*((1 - _NEW_SHARE) * mixture.weights), *[_NEW_SHARE / _NEW_COMPONENTS] * len(means)],
        [*mixture.means, *means],
        [*mixture.factors, *factors],
        [*mixture.df, *[_NEW_DF] * len(means)],
    )


def _local_factor(density: Density, point: Floats, nearby: Floats) -> Floats:
    """A factor from the size of the curvature at `point`. Beside a wall it is the `nearby` one."""
    steps = scaled_steps(density, point, nearby.T, _STEP)
    curvature = taylor_terms(density, point, steps)[2]
    if not np.isfinite(curvature).all():
        return nearby
    values, vectors = np.linalg.eigh(curvature)
    return lower_root(steps.T @ vectors / np.sqrt(np.abs(values) + _LEAST_CURVATURE * _STEP**2))


def _refitted(mixture: TMixture, density: Density, stream: Stream) -> TMixture:
    """Fitted to its own weighed draws, with those of the lighter components counted for more."""
    points, densities = mixture.sample(_DRAWS, stream)
    logs = density(points) - densities
    if not (inside := np.isfinite(logs)).any():
        return mixture
    points, logs = points[inside], logs[inside]
    shares = component_shares(mixture, points)
    masses = shares @ np.exp(logs - logs.max())
    favours = (masses / masses.sum() + 1 / _DRAWS) ** -_TAIL_FAVOUR
    return fit_mixture(points, logs + np.log(favours @ shares), mixture, _EM_STEPS)
