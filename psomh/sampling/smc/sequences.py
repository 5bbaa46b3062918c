"""Sequences of targets that lead from something easy to sample to the posterior."""

import numpy as np

from psomh._core.smc.label_ordering import Ordering
from psomh._core.stream import Stream
from psomh._core.t_mixture import TMixture
from psomh._typing import Floats, Values
from psomh.latent.latent_posterior import latent_structure
from psomh.posterior import Posterior
from psomh.runtime.errors import NotApplicableError
from psomh.sampling.sampler import Job
from psomh.sampling.smc.preconditioner import Preconditioner
from psomh.sampling.smc.tempering_stages import Batch, Path, TemperingStage

SEQUENCES = ("auto", "data", "tempering", "laplace")
_LEAST_DF = 4.0


class TargetSequence:
    """Stages, of which each starts at the target where the last one ended."""

    name: str
    posterior: Posterior
    length = 1
    batch: int | None = None

    def draw(self, count: int, stream: Stream) -> Floats:
        """Points from the first target."""
        raise NotImplementedError

    def frame(self, ordering: Ordering, points: Floats) -> Preconditioner:
        """The rough shape of the first target, which `points` follow."""
        return Preconditioner.around(ordering, points)

    def stage(self, index: int) -> TemperingStage:
        raise NotImplementedError


class ByRows(TargetSequence):
    """Brings in rows `first` to `last`, `batch` at a time, or all at once if that is None."""

    def __init__(
        self, posterior: Posterior, first: int, last: int | None, batch: int | None
    ) -> None:
        self.name = "tempering" if batch is None else "data"
        self.posterior, self.batch = posterior, batch
        self._begins = range(first, last, batch) if batch and last else [first]
        self._ends = [*self._begins[1:], last]
        self.length = len(self._begins)

    def draw(self, count: int, stream: Stream) -> Floats:
        return self.posterior.sample_prior(count, stream.generator)

    def stage(self, index: int) -> TemperingStage:
        return Batch(self.posterior, self._begins[index], self._ends[index])


class Between(TargetSequence):
    """From an earlier posterior with the same coordinates, when rows cannot be told apart."""

    name = "tempering"

    def __init__(self, earlier: Posterior, posterior: Posterior) -> None:
        self.posterior, self._path = posterior, Path(earlier.target, posterior.target)

    def stage(self, index: int) -> TemperingStage:
        return self._path


class FromLaplace(TargetSequence):
    """From a t around each mode."""

    name = "laplace"

    def __init__(self, job: Job) -> None:
        self.posterior = posterior = job.posterior.without_funnels()
        dim = posterior.target.dim
        # With more dimensions, a t needs more degrees of freedom to overlap with a normal.
        df = max(_LEAST_DF, dim)
        if posterior.whitened:
            self._target = posterior.target
            self._start = TMixture([1.0], [posterior.start], [np.eye(dim)], df)
            return
        modes = [job.mode, *job.mode.others]
        masses = np.array([mode.log_evidence for mode in modes])
        masses = np.exp(masses - masses.max())
        self._target = job.mode.target
        self._start = TMixture(
            masses + 0.1 * masses.mean(),  # Laplace may underrate a mode
            [mode.point for mode in modes],
            [np.linalg.qr(mode.root.T).R.T for mode in modes],  # lower triangular
            df,
        )

    def draw(self, count: int, stream: Stream) -> Floats:
        return self._start.sample(count, stream)[0]

    def frame(self, ordering: Ordering, points: Floats) -> Preconditioner:
        return Preconditioner.of(ordering, self._start.means[0], self._start.factors[0])

    def stage(self, index: int) -> TemperingStage:
        return Path(self._start, self._target)


def choose_sequence(name: str, batch: int | None, job: Job) -> TargetSequence:
    """The sequence that the settings ask for."""
    if name == "data" or batch is not None:
        return _from_prior(job, batch or 1)
    if name == "tempering":
        return _from_prior(job, None)
    # A latent Gaussian model's approximation is far closer to its posterior than its prior is.
    if name == "laplace" or latent_structure(job.posterior):
        return FromLaplace(job)
    try:
        return _from_prior(job, None)
    except NotApplicableError:
        return FromLaplace(job)


def _from_prior(job: Job, batch: int | None) -> ByRows:
    posterior = job.posterior.natural()
    try:
        posterior.sample_prior(1, job.seeds.child("probe").generator())
        sequence = ByRows(posterior, 0, batch and job.definition.row_count(), batch)
        sequence.stage(0)
    except NotApplicableError as error:
        raise NotApplicableError(
            f"particles cannot start from the prior: {error}. "
            "Method('asmc', sequence='laplace') needs only the log density"
        ) from None
    return sequence


def sequel(old: Job, new: Job, batch: int | None, values: Values) -> TargetSequence:
    """From the posterior of `old` to that of `new`. `values` are a few draws of the first."""
    earlier, posterior = old.posterior.natural(), new.posterior.natural()
    try:
        first, last = old.definition.row_count(), new.definition.row_count()
        posterior.likelihood(slice(0, first))
    except NotApplicableError:
        return Between(earlier, posterior)
    before, after = (job.definition.log_likelihood(values, slice(0, first)) for job in (old, new))
    if not np.allclose(before, after):  # as when the likelihood centres a column on its mean
        return Between(earlier, posterior)
    return ByRows(posterior, first, last, batch)
