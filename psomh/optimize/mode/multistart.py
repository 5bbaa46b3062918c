"""The search for further modes: rounds of swarms, and climbs from the places that they found.

A posterior that shows one mode gets one short round. Any other gets larger rounds, until one adds
almost no mass.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import islice, zip_longest

import numpy as np

from psomh._core.stream import Stream
from psomh._typing import Floats
from psomh.numerics.quasi_newton import quasi_newton
from psomh.optimize.mode import starting_points as starts
from psomh.optimize.mode.climb import climb
from psomh.optimize.mode.mode_checks import LEAST_LOG_SHARE, ModeCandidate, polish
from psomh.optimize.objective import Objective
from psomh.runtime.errors import TOO_FAR

UNFINISHED = "the search was still finding modes when it reached its limit, so it may miss many"
"""The caveat of every mode that such a search found."""

# A swarm's particles, and the iterations whose personal bests are kept; later, low modes are
# abandoned. Across a whole prior, many starts matter more than a long flight.
_NEAR_SWARM, _PRIOR_SWARM = (32, (0, 4, 16)), (48, (1,))
_LONG_CLIMBS = 3  # from the prior in the first round, since each costs several times a near one
_GROWTH = 4  # of both swarms, once there is known to be more than one mode
_SWEPT_MODES = 3  # in a round, as the coordinates that a sweep holds fixed can hide a peak
_SWEEP_DRAWS = 2048  # unscored points, enough to give the quantiles that a sweep follows
# Each climb costs about as much as the first, so a round ends once they stop paying. A miss is a
# climb that adds no mass. One that ends in no proper mode is longer, and counts as several.
_MOST_MISSES, _FAULT_MISSES = 10, 4
_ROUND_MODES = 16  # after this many, the starts that are left were ranked on too little knowledge
_SETTLED_SHARE = 0.01  # a round that adds less of the mass than this is the last
_MOST_ROUNDS = 8
# Each mode costs about dim² values, so fewer are sought in many dimensions.
_MODE_COORDINATES, _MODES_RANGE = 640, (12, 64)
_RIPPLE_DEPTH, _PATH_POINTS = 2.0, 17  # in log density, along a straight line of so many points
_SAME_MODE = 0.5  # standard deviations; a climb that comes this near a known mode will end there
_RETURN_STEPS = 30  # plus one for each coordinate; a climb that takes longer may lead elsewhere


def further_modes(
    objective: Objective, first: ModeCandidate, start: Floats, stream: Stream
) -> list[ModeCandidate]:
    """`first`, and the end of each climb that went somewhere new."""
    objective.recentre(first.point)
    search = _Multistart(objective, first, start, stream)
    settled = search.run()
    objective.value(first.point)  # an error that was not confined to the tails must not be lost
    return search.found if settled else [replace(c, caveat=UNFINISHED) for c in search.found]


class _Multistart:
    """One search. `found` holds the end of every climb that went somewhere new."""

    def __init__(
        self, objective: Objective, first: ModeCandidate, start: Floats, stream: Stream
    ) -> None:
        self.objective, self.found, self.start, self.stream = objective, [first], start, stream
        self.most_modes = np.clip(_MODE_COORDINATES // objective.dim, *_MODES_RANGE)
        self.swept: set[int] = set()  # the ids of the modes whose axes have been swept

    @property
    def modes(self) -> list[ModeCandidate]:
        """The proper ones, from the most mass to the least."""
        return sorted((c for c in self.found if not c.fault), key=lambda c: -c.log_evidence)

    def run(self) -> bool:
        """Whether the search ended because it stopped finding mass, or found only ripples."""
        self._climb_from(self._starts(thorough=False))
        if len(self.modes) < 2:
            return True
        for _ in range(_MOST_ROUNDS):
            earlier = len(self.found)
            self._climb_from(self._starts(thorough=True))
            logs = np.array([-np.inf if c.fault else c.log_evidence for c in self.found])
            masses = np.exp(logs - logs.max())
            if masses[earlier:].sum() < _SETTLED_SHARE * masses.sum():
                return True
            if sum(map(self._holds_mass, self.modes)) > self.most_modes:
                break
        return self._only_ripples()

    def _only_ripples(self) -> bool:
        """Whether each mode with mass is joined to a higher one by a dip that any chain crosses."""
        modes = sorted(filter(self._holds_mass, self.modes), key=lambda mode: -mode.log_density)
        for rank, mode in enumerate(modes[1:], 1):
            nearest = min(modes[:rank], key=lambda higher: mode.distance(higher.point))
            path = np.linspace(mode.point, nearest.point, _PATH_POINTS)
            heights = starts.tolerant_values(self.objective, path)
            if not heights.min() > heights[0] - _RIPPLE_DEPTH:
                return False
        return True

    def _holds_mass(self, mode: ModeCandidate) -> bool:
        return mode.log_evidence > self.modes[0].log_evidence + LEAST_LOG_SHARE

    def _starts(self, thorough: bool) -> Iterator[Floats]:
        """Points to climb from. Each source has its own order of promise, and they take turns."""
        objective, rng, modes = self.objective, self.stream.generator, self.modes or self.found
        best, growth = modes[0], _GROWTH if thorough else 1
        root = None if best.fault else best.ascent.root
        near = starts.near_points(best.point, root, self.start, growth * _NEAR_SWARM[0], rng)
        bests = starts.swarm_bests(objective, near, _NEAR_SWARM[1], self.stream)
        queues = [starts.by_promise(objective, modes, *bests)]
        wide = objective.posterior.scattered(growth * _PRIOR_SWARM[0], rng)
        if np.isfinite(wide).any():
            wide = np.where(np.isfinite(wide), wide, best.point)
            bests = starts.swarm_bests(objective, wide, _PRIOR_SWARM[1], self.stream)
            ordered = starts.by_promise(objective, modes, *bests)
            queues.append(ordered if thorough else ordered[:_LONG_CLIMBS])
        if thorough:
            wide = objective.posterior.scattered(_SWEEP_DRAWS, rng)
            near = starts.near_points(best.point, root, self.start, _SWEEP_DRAWS, rng)
            spread = np.where(np.isfinite(wide), wide, near)
            fresh = [m for m in modes if self._holds_mass(m) and id(m) not in self.swept]
            through = fresh[:_SWEPT_MODES] or [best]
            self.swept.update(map(id, through))
            queues.insert(0, starts.axis_peaks(objective, through, spread, rng))
        ranked = len(self.found)
        for turn in zip_longest(*queues):
            for number, point in enumerate(turn):
                if point is not None:
                    swept = thorough and number == 0  # these were not compared with any mode
                    if not self._explained(point, 0 if swept else ranked):
                        yield point

    def _explained(self, point: Floats, since: int) -> bool:
        """Whether `point` is on the slope of its nearest mode, and that is in `found[since:]`."""
        if not any(recent := [not c.fault for c in self.found[since:]]):
            return False
        modes = [c for c in self.found if not c.fault]
        [index], _ = starts.nearest_modes(modes, point[None])
        if index < len(modes) - sum(recent):
            return False
        objective, mode = self.objective, modes[index]
        height = starts.tolerant_values(objective, point[None])
        if height[0] + objective.target.offset > mode.log_density:
            return False
        return not starts.across_valleys(objective, point[None], height, mode.point[None])[0]

    def _climb_from(self, points: Iterator[Floats]) -> None:
        misses = gains = 0
        for point in points:
            new = None
            with suppress(*TOO_FAR):
                new = _climb_elsewhere(self.objective, point, self.modes)
            if new is not None:
                self.found.append(new)
            if new is None or new.fault:
                misses += 1 if new is None else _FAULT_MISSES
            elif self._holds_mass(new):
                misses, gains = 0, gains + 1
            else:
                misses += 1
            if misses >= _MOST_MISSES or gains == _ROUND_MODES:
                return


def _climb_elsewhere(
    objective: Objective, origin: Floats, known: list[ModeCandidate]
) -> ModeCandidate | None:
    """Climb from `origin`, and give up on coming close to a known mode."""

    def is_known(point: Floats) -> bool:
        return any(mode.distance(point) < _SAME_MODE for mode in known)

    point = origin
    if known:  # most climbs return to one, and quickly if they start with its curvature
        root = min(known, key=lambda mode: mode.distance(origin)).ascent.root
        path = quasi_newton(objective.value, objective.gradient, origin, root @ root.T)
        for point, _ in islice(path, _RETURN_STEPS + objective.dim):
            if is_known(point):
                return None
    end = climb(objective, point, origin if known else None)
    if end.funnel is not None:
        return end.funnel
    if is_known(end.point):
        return None
    found = polish(objective, end.point)
    return None if is_known(found.point) else found
