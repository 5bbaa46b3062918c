"""A Gibbs step that the user wrote, checked against the model's density as it runs."""

import math
from collections.abc import Callable, Mapping
from typing import TypeAlias

import numpy as np

from psomh._core.moves.chain import Chain
from psomh._core.stream import Stream
from psomh._typing import Floats, Ints, Values
from psomh.posterior import Posterior
from psomh.results.sampler_report import Problem
from psomh.runtime import validate
from psomh.runtime.errors import NotApplicableError
from psomh.sampling.adaptation.tuned_chain import TuningRule
from psomh.sampling.moves.move_sampler import MoveContext

Conditional: TypeAlias = Callable[[Values, np.random.Generator], object]

_LEAST_PROBES, _MOST_PROBES = 300, 3000
"""Fewer probes are too noisy to judge by. Each costs a density, so there is a limit."""
_PROBE_STEP = 1.5
"""Over sqrt(dim), in standard deviations: short enough that many probes would be accepted."""
_ALARM = 6.0
"""Standard errors. The probes are skewed, so this is wider than a normal deviate would need."""


class UserConditional(TuningRule):
    """Calls `function(values, rng)` for new values of `names`, on the user's scale.

    It also tests that they follow the target's conditional distribution. If they do, a Metropolis
    step from one (a probe) changes nothing in expectation. So the acceptance chance times the
    change in the log density, or in any coordinate, has mean zero.
    """

    def __init__(
        self, function: Conditional, posterior: Posterior, names: tuple[str, ...],
        coordinates: Ints, context: MoveContext,
    ) -> None:  # fmt: skip
        if posterior.natural() is not posterior:
            raise NotApplicableError("your own conditional draws need a psomh.Model")
        self.function, self.posterior = function, posterior
        self.names, self.coordinates = names, coordinates
        self.role = f"the conditional of {', '.join(names)}"
        self.factor = _PROBE_STEP / math.sqrt(context.dim) * context.factor
        self.factor[list(context.discrete)] = 0
        self.discrete = context.discrete
        self.changes: list[Floats] = []

    def __call__(self, chain: Chain, stream: Stream) -> None:
        rng = stream.generator
        values = self.posterior.record(chain.points)
        drawn = self.function({name: value[0].copy() for name, value in values.items()}, rng)
        new = self._checked(drawn, values)
        located = self.posterior.locate(values | new, rng)[0, self.coordinates]
        legal = all(located[j] in choices for j, choices in self.discrete.items())
        if legal and np.isfinite(located).all():
            chain.points[0, self.coordinates] = located
            chain.values[0] = chain.target.log_density(chain.points[0])
            if math.isfinite(chain.values[0]):
                self._probe(chain, rng)
                return
        raise ValueError(f"{self.role} returned {drawn!r}, where the posterior density is zero")

    def _checked(self, drawn: object, values: Values) -> Values:
        if isinstance(drawn, Mapping):
            drawn = [drawn[name] for name in self.names if name in drawn]
        elif len(self.names) == 1:
            drawn = [drawn]
        if not isinstance(drawn, tuple | list) or len(drawn) != len(self.names):
            raise ValueError(f"{self.role} must return a value for each name, not {drawn!r}")
        new = {}
        for name, value in zip(self.names, drawn, strict=True):
            array, shape = validate.float_array(self.role, value), values[name].shape
            if array.shape != shape[1:] and not array.size == values[name].size == 1:
                raise ValueError(
                    f"{self.role} must return shape {shape[1:]} for {name}, not {array.shape}"
                )
            new[name] = array.reshape(shape)
        return new

    def _probe(self, chain: Chain, rng: np.random.Generator) -> None:
        if len(self.changes) == _MOST_PROBES:
            return
        point = chain.points[0].copy()
        step = self.factor @ rng.standard_normal(len(self.factor))
        if self.discrete:
            j = list(self.discrete)[rng.integers(len(self.discrete))]
            step[j] = rng.choice(self.discrete[j]) - point[self.coordinates[j]]
        point[self.coordinates] += step
        gain = chain.target.log_density(point) - chain.values[0]
        if math.isfinite(gain):
            self.changes.append(math.exp(min(gain, 0)) * np.append(step, gain))

    def problems(self) -> list[Problem]:
        if len(self.changes) < _LEAST_PROBES:
            return []
        changes = np.array(self.changes)
        # The largest change sets a floor to the error, for when rare moves carry all the weight.
        errors = np.sqrt(np.sum(changes**2, axis=0)) + np.abs(changes).max(axis=0)
        if not (np.abs(changes.sum(axis=0)) > _ALARM * errors).any():
            return []
        message = (
            f"The draws of {', '.join(self.names)} from your conditional do not follow the "
            "model's log density: one of the two is wrong."
        )
        return [Problem("conditional", message, self.names)]
