"""One run of Algorithm 3 of Fearnhead and Taylor: reweight, resample, move."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from psomh._core.smc.label_ordering import Ordering
from psomh._core.smc.particle_moves import Proposer, accept, propose
from psomh._core.smc.resampling import SCHEMES, resample, reweight
from psomh._core.stream import Stream
from psomh._typing import Floats, Ints
from psomh.results.checks.evidence import optimal_bridge
from psomh.runtime import validate
from psomh.sampling.adaptation.smc_kernel_tuning import KernelAssignment, KernelTuner
from psomh.sampling.adaptation.smc_move_count import MixingMonitor, drift
from psomh.sampling.adaptation.smc_preconditioner import CrossFittedNormals, ParticleNormal
from psomh.sampling.smc.genealogy import Resampling, effective_size, family_count
from psomh.sampling.smc.target_sequences import TargetSequence, score_parts

_LAGGING_DRIFT = 4.0  # standard errors: seldom chance, so the particles were behind their target


@dataclass(frozen=True, kw_only=True)
class SMCSettings:
    """What "asmc" and "ibis" share. docs/smc.md describes each setting."""

    sequence: str = "auto"
    batch: int | None = None
    moves: int | None = None
    max_moves: int = 200
    max_steps: int = 1000
    resampling: str = "systematic"
    ess_threshold: float = 0.5

    def __post_init__(self) -> None:
        validate.choice("sequence", self.sequence, ("auto", "data", "tempering", "laplace"))
        validate.choice("resampling", self.resampling, SCHEMES)
        validate.number("ess_threshold", self.ess_threshold, 0, 1)
        validate.integer("max_moves", self.max_moves)
        validate.integer("max_steps", self.max_steps)
        if self.moves is not None:
            validate.integer("moves", self.moves)
        if self.batch is not None:
            validate.integer("batch", self.batch)
            if self.sequence not in ("auto", "data"):
                raise ValueError(f"batch applies to sequence='data', not {self.sequence!r}")


@dataclass
class RunHistory:
    """What a run has found so far. It carries on when new data come."""

    log_evidence: float = 0.0
    ancestry: list[Resampling] = field(default_factory=list)
    steps: list[dict[str, float]] = field(default_factory=list)  # rows of `fit.stats["history"]`
    cut_short: bool = False  # whether `max_steps` forced a jump to the end


class MoveOutcome(NamedTuple):
    """What one move did to each particle."""

    others: Floats  # the point that the particle left, or the one that it refused
    chances: Floats  # of acceptance
    accepted: NDArray[np.bool_]
    mean_jump: float  # of acceptance probability times squared Mahalanobis distance
    assignment: KernelAssignment
    fitness: Floats


class EvidenceEstimate(NamedTuple):
    """A log evidence and its standard error."""

    value: float
    se: float


class ParticlePopulation:
    """Weighted particles on their way along a sequence of targets."""

    last_move: MoveOutcome
    bridge_evidence: EvidenceEstimate  # set by the last step

    def __init__(
        self, sequence: TargetSequence, tuner: KernelTuner, settings: SMCSettings, points: Floats,
        assignment: KernelAssignment, history: RunHistory, stream: Stream,
    ) -> None:  # fmt: skip
        self.sequence, self.tuner, self.settings, self.history = sequence, tuner, settings, history
        self.points, self.assignment = np.array(points, dtype=np.float64, order="C"), assignment
        self.normals = CrossFittedNormals(self._first_normals(), len(points))
        self.log_weights = np.full(len(points), -math.log(len(points)))
        self.stage_index, self.temperature, self.steps_taken = 0, 0.0, 0
        self.stage = sequence.path or sequence.likelihood_stage(0)
        self.scores = score_parts(self.stage.parts, self.points, self.log_weights, stream)
        self.returned_as_draws = False

    def _first_normals(self) -> dict[int, ParticleNormal]:
        """The rough shape of the first target, under each ordering that a kernel uses."""
        finite = self.points[np.isfinite(self.points).all(axis=1)]
        if not len(finite):
            raise ValueError("every first particle is NaN or infinite: check the prior's sampler")
        orderings = [*self.sequence.posterior.orderings.values()] or [Ordering(finite.shape[1])]
        used = {kind.ordering for kind in self.tuner.types}
        if start := self.sequence.laplace:
            return {k: ParticleNormal(orderings[k], start.means[0], start.factors[0]) for k in used}
        return {k: ParticleNormal.diagonal(orderings[k], finite) for k in used}

    @property
    def finished(self) -> bool:
        return self.temperature == 1 and self.stage_index == self.sequence.length - 1

    def step(self, stream: Stream) -> None:
        """Reweight until the weights have degenerated or the posterior is reached; then move."""
        while True:
            if self.temperature == 1:
                self.stage_index, self.temperature = self.stage_index + 1, 0.0
                self.stage = self.sequence.likelihood_stage(self.stage_index)
                self.scores = self.stage.rescore(self.scores, self.points, stream)
            weights, ess = self._reweight()
            if self.finished or self.temperature < 1:
                break
            if ess < self.settings.ess_threshold * len(weights) and not self.history.cut_short:
                break
        self._resample(weights, stream)
        row = {"rows": self.stage.rows or math.nan, "temperature": self.temperature, "ess": ess}
        row["log_evidence"] = self.history.log_evidence
        self.history.steps.append(row | self._rejuvenate(stream))
        self.steps_taken += 1
        if self.finished:
            self.bridge_evidence = self._bridge(stream)

    def _reweight(self) -> tuple[Floats, float]:
        """Raise the temperature as far as the ESS allows. Returns the weights and their ESS."""
        gains, left = self.stage.gains(self.scores), 1 - self.temperature
        aim = self.settings.ess_threshold * len(gains)
        # Data come in whole batches, unless one is so surprising that it must be tempered.
        least = aim / 2 if self.sequence.batch else aim
        forced = self.steps_taken + 1 >= self.settings.max_steps
        rise, weights, log_total, ess = reweight(
            self.log_weights, gains, left, 0 if forced else least, aim
        )
        if ess == 0:
            raise ValueError(
                f"every particle has zero weight: {self.stage.subject} is zero or NaN at all "
                f"{len(gains)} of them. Check the data and the prior, or raise draws"
            )
        self.temperature = 1.0 if rise == left else min(self.temperature + rise, 1.0)
        self.history.log_evidence += log_total + rise * self.stage.offset
        self.history.cut_short |= forced and ess < (least if self.finished else aim)
        return weights, ess

    def _resample(self, weights: Floats, stream: Stream) -> None:
        parents = resample(weights, self.settings.resampling, stream)
        self.history.ancestry.append(Resampling(weights, parents))
        self.points = self.points.take(parents, axis=0)
        self.scores = self.scores.take(parents, axis=1)
        self.log_weights.fill(-math.log(len(parents)))
        self._refit_normals(parents)

    def _refit_normals(self, parents: Ints) -> None:
        sizes = [family_count(np.bincount(parents[half])) for half in self.normals.halves]
        self.normals.refit(self.points, sizes)

    def _rejuvenate(self, stream: Stream) -> dict[str, float]:
        """Move until the particles have mixed, or up to the limit; describe that for the history.

        If they drift meanwhile, the proposals were fitted to particles that lagged behind their
        target. Then the proposals are refitted, and the moves start again.
        """
        limit = self.settings.moves or self.settings.max_moves
        means: list[tuple[float, float]] = []  # of each move's acceptance and jump
        while True:
            proposers = self.normals.proposers(self.tuner.types, self.points)
            before, normal = self._tempered_gains(), self.normals.by_half[0][self._main_ordering()]
            monitor = None if self.settings.moves else MixingMonitor(self._monitored(normal))
            while len(means) < limit:
                self.last_move = move = self._move(proposers, stream)
                means.append((move.chances.mean(), move.mean_jump))
                if monitor and monitor.mixed(self._monitored(normal)):
                    break
            shift = drift(before, self._tempered_gains())
            if len(means) == limit or not shift > _LAGGING_DRIFT:
                break
            self._refit_normals(np.arange(len(self.points)))
        acceptance, jump = np.mean(means, axis=0)
        # The median, because a few correlations may stay high, as when modes exchange slowly.
        correlation = float(np.median(monitor.correlations())) if monitor else math.nan
        row = {"moves": len(means), "acceptance": acceptance, "jump": jump}
        row |= {"correlation": correlation, "drift": shift}
        return row | self.tuner.describe(move.assignment, move.fitness)

    def _main_ordering(self) -> int:
        """The ordering of the kernel that most particles use."""
        return self.tuner.types[int(np.bincount(self.assignment.kernels).argmax())].ordering

    def _tempered_gains(self) -> Floats:
        """What the next weights depend on, times the temperature so that it cannot be huge."""
        return self.temperature * self.stage.gains(self.scores)

    def _monitored(self, normal: ParticleNormal) -> Floats:
        return np.array([*normal.standardise(self.points).T, self._tempered_gains()])

    def _move(self, proposers: list[Proposer], stream: Stream) -> MoveOutcome:
        """One Metropolis-Hastings step for each particle, after which the kernels are retuned."""
        used, powers = self.assignment, self.stage.powers(self.temperature)
        which = used.kernels + len(self.tuner.types) * self.normals.half_of_particle
        others, log_ratios, jumps = propose(
            proposers, which, used.scales, used.tails, self.points, stream
        )
        scores = score_parts(self.stage.parts, others, log_ratios, stream)
        chances, accepted = accept(
            self.points, self.scores, others, scores, powers, log_ratios, stream
        )
        jumps *= chances
        fitness = self.tuner.fitness(jumps)
        self.assignment = self.tuner.next(used, fitness, stream)
        return MoveOutcome(others, chances, accepted, jumps.mean(), used, fitness)

    def _bridge(self, stream: Stream) -> EvidenceEstimate:
        """The evidence by bridge sampling, between each half of the particles and its normal.

        The sequential estimate is low if the particles lagged behind any one target, as when a
        vague prior narrows through a funnel. This one needs only the last particles to be right.
        """
        in_posterior = self.stage.powers(1.0) > 0  # which parts
        at_draws, at_proposals = [], []
        for normals, half in zip(self.normals.by_half, self.normals.halves, strict=True):
            normal = normals[self._main_ordering()]
            z = normal.standardise(self.points[half])
            at_draws.append(self.scores[in_posterior, half].sum(axis=0) - normal.log_density(z))
            z = stream.generator.standard_normal(z.shape)
            points = z @ normal.root.T + normal.mean
            in_order = (normal.ordering.sorted(points) == points).all(axis=1)
            scores = score_parts(self.stage.parts, points, np.where(in_order, 0, -np.inf), stream)
            at_proposals.append(scores[in_posterior].sum(axis=0) - normal.log_density(z))
        value, error = optimal_bridge(
            np.concatenate(at_draws),
            np.concatenate(at_proposals),
            lambda terms: effective_size(self.history.ancestry, terms[None]),
        )
        offset = float(in_posterior @ [part.offset for part in self.stage.parts])
        return EvidenceEstimate(value + offset + normal.ordering.log_labellings, error)
