"""Sequences of targets that lead from something easy to sample to the posterior.

A sequence is made of stages. In each, a temperature runs from 0 to 1, and the log target is
`powers(temperature) @ scores`, where `scores` has a row of log densities for each of the stage's
`parts` and a column for each particle. A particle's log weight grows with the temperature at the
rate `gains(scores) + offset`.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from psomh._core.smc.particle_moves import score
from psomh._core.stream import Stream
from psomh._core.t_mixture import TMixture
from psomh._core.target import Target
from psomh._typing import Floats, Values
from psomh.latent.latent_posterior import latent_structure
from psomh.posterior import Posterior
from psomh.runtime.errors import NotApplicableError
from psomh.runtime.forks import cached_property
from psomh.sampling.sampler import Job

_LEAST_DF = 4.0  # of the t around a mode: heavy tails, yet a finite variance
_EXTRA_MODE_MASS = 0.1  # times the mean mass, for each mode, since Laplace's estimate may be low


def score_parts(parts: Sequence[Target], points: Floats, gate: Floats, stream: Stream) -> Floats:
    """Each part at each point whose `gate` is finite. Once one is -inf, so are the later ones."""
    scores = np.empty((len(parts), len(points)))
    for row, part in zip(scores, parts, strict=True):
        gate = row[:] = score(part, points, gate, stream)
    return scores


class GeometricStage:
    """From one density to another, by their weighted geometric means."""

    subject = "the density"  # for messages
    rows = None  # it does not count observations

    def __init__(self, first: Target, second: Target) -> None:
        self.parts, self.offset = (first, second), second.offset - first.offset

    def powers(self, temperature: float) -> Floats:
        return np.array([1 - temperature, temperature])

    def gains(self, scores: Floats) -> Floats:
        return np.subtract(scores[1], scores[0], out=scores[1].copy(), where=scores[1] > -np.inf)


class LikelihoodStage:
    """Tempers in the likelihood of rows `begin` to `end`; of every row, if `end` is None."""

    def __init__(self, posterior: Posterior, begin: int, end: int | None) -> None:
        self._posterior, self._begin, self.rows = posterior, begin, end
        self._new = posterior.likelihood(slice(None) if end is None else slice(begin, end))
        self.offset, self.subject = self._new.offset, "the likelihood"
        if end is not None:
            self.subject += f" of row {begin}" if end == begin + 1 else f" of rows {begin}:{end}"

    @cached_property
    def parts(self) -> list[Target]:
        """The prior, any earlier rows, and the new. Made on demand: most batches need no move."""
        earlier = [self._posterior.likelihood(slice(0, self._begin))] if self._begin else []
        return [self._posterior.prior(), *earlier, self._new]

    def powers(self, temperature: float) -> Floats:
        return np.array([1.0] * (len(self.parts) - 1) + [temperature])

    def gains(self, scores: Floats) -> Floats:
        return scores[-1]

    def rescore(self, scores: Floats, points: Floats, stream: Stream) -> Floats:
        """This stage's scores of `points`, made by overwriting those of the stage before."""
        if len(scores) == 2:
            scores = np.vstack([scores, np.zeros(len(points))])
        scores[1] += scores[2]
        scores[2] = score(self._new, points, scores[1], stream)
        return scores


@dataclass(frozen=True)
class TargetSequence:
    """The one stage `path`, if there is one. Otherwise it brings in the likelihood of rows `first`
    to `last`, `batch` rows to a stage, or all in one stage if `batch` is None.
    """

    posterior: Posterior
    first: int = 0
    last: int | None = None
    batch: int | None = None
    path: GeometricStage | None = None
    laplace: TMixture | None = None  # where new particles are drawn from, if not the prior

    @property
    def name(self) -> str:
        return "laplace" if self.laplace else "data" if self.batch else "tempering"

    @property
    def length(self) -> int:
        return len(range(self.first, self.last, self.batch)) if self.batch and self.last else 1

    def likelihood_stage(self, index: int) -> LikelihoodStage:
        size = self.batch or 0
        begin = self.first + index * size
        end = self.last if index == self.length - 1 else begin + size
        return LikelihoodStage(self.posterior, begin, end)

    def draw(self, count: int, stream: Stream) -> Floats:
        """Points from the first target."""
        if self.laplace:
            return self.laplace.sample(count, stream)[0]
        return self.posterior.sample_prior(count, stream.generator)


def choose_sequence(name: str, batch: int | None, job: Job) -> TargetSequence:
    """The sequence that the settings ask for."""
    if name == "data" or batch is not None:
        return _from_prior(job, batch or 1)
    if name == "tempering":
        return _from_prior(job, None)
    # A latent Gaussian model's approximation is far closer to its posterior than its prior is.
    if name == "laplace" or latent_structure(job.posterior):
        return _from_laplace(job)
    try:
        return _from_prior(job, None)
    except NotApplicableError:
        return _from_laplace(job)


def _from_prior(job: Job, batch: int | None) -> TargetSequence:
    posterior = job.posterior.natural()
    try:
        posterior.sample_prior(1, job.seeds.child("probe").generator())
        sequence = TargetSequence(posterior, 0, batch and job.definition.row_count(), batch)
        sequence.likelihood_stage(0)
    except NotApplicableError as error:
        raise NotApplicableError(
            f"particles cannot start from the prior: {error}. "
            "Method('asmc', sequence='laplace') needs only the log density"
        ) from None
    return sequence


def _from_laplace(job: Job) -> TargetSequence:
    """From a t around each mode."""
    posterior = job.posterior.without_funnels()
    target = posterior.target
    df = max(_LEAST_DF, target.dim)  # in many dimensions, a heavy t hardly overlaps with a normal
    if posterior.whitened:
        start = TMixture([1.0], [posterior.start], [np.eye(target.dim)], df)
    else:
        target, modes = job.mode.target, [job.mode, *job.mode.others]
        masses = np.array([mode.log_evidence for mode in modes])
        masses = np.exp(masses - masses.max())
        masses += _EXTRA_MODE_MASS * masses.mean()
        lower_roots = [np.linalg.qr(mode.root.T).R.T for mode in modes]
        start = TMixture(masses, [mode.point for mode in modes], lower_roots, df)
    return TargetSequence(posterior, path=GeometricStage(start, target), laplace=start)


def update_sequence(old: Job, new: Job, batch: int | None, values: Values) -> TargetSequence:
    """From the posterior of `old` to that of `new`, which has more rows.

    It brings in the new rows alone if the old rows' likelihood is unchanged at the few draws
    `values`. That fails when, say, the likelihood centres a column on its mean.
    """
    earlier, posterior = old.posterior.natural(), new.posterior.natural()
    direct = TargetSequence(posterior, path=GeometricStage(earlier.target, posterior.target))
    try:
        first, last = old.definition.row_count(), new.definition.row_count()
        posterior.likelihood(slice(0, first))
    except NotApplicableError:
        return direct
    before, after = (job.definition.log_likelihood(values, slice(0, first)) for job in (old, new))
    return TargetSequence(posterior, first, last, batch) if np.allclose(before, after) else direct
