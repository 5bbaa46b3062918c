"""A `Program`'s variables by name, with their labels, and a point from which to start."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from psomh._typing import Floats, Values
from psomh.models.custom.derivatives import check_traced_gradient, general_point
from psomh.models.custom.imported.program import Program, Site, spans
from psomh.models.custom.parameter_space import ParameterSpace, described
from psomh.models.custom.parameters import Discrete, Real
from psomh.posterior import Variable
from psomh.runtime.validate import listing

_PRIOR_DRAWS = 256
"""Enough to start a search for modes from, and to show a transform that cuts the prior down."""
_FARTHEST = 700.0
"""The coordinate of a draw that has rounded to an end of its range. Its exponential is finite."""
_TRIAL_SPREADS = np.geomspace(0.01, 3, 64)
"""Of the points around the first guess that replace it if they must, and that show constants."""
_SAME_VALUE = 1e-6
"""Lets a simplex be given to about single precision."""
_MOST_SHOWN = 20
"""A deterministic with more elements is left out of short summaries, like a group's effects."""


class ProgramLayout:
    """Attributes:
    space: The coordinates, which need no further transform.
    known_prior: Whether every free variable has a sampler, and so a proper prior.
    prior_points: Some draws, or None unless such draws follow the prior's density.
    """

    @np.errstate(all="ignore")
    def __init__(self, program: Program) -> None:
        self.program, free = program, program.free
        if not any(site.coordinate_count for site in free.values()):
            raise ValueError(f"the {program.language} model has no free variables to sample")
        self.sites = free | program.deterministics
        self.coordinates = spans({name: site.coordinate_count for name, site in free.items()})
        self.elements = spans({name: site.size for name, site in self.sites.items()})
        self.row_count = sum(program.row_counts.values())
        self.space = ParameterSpace(
            {f"site{k}": _declared(s) for k, s in enumerate(free.values()) if s.coordinate_count}
        )
        rng = np.random.default_rng(0)
        drawn = program.draw_prior(_PRIOR_DRAWS, rng)
        self.known_prior, self.prior_points = drawn is not None, _if_in_range(drawn)
        moves = _TRIAL_SPREADS[:, None] * rng.standard_normal((len(_TRIAL_SPREADS), self.space.dim))
        moves[:, list(self.space.discrete)] = 0
        trials = program.first_guess + moves
        self.start = self._finite_start(trials).copy()
        for j, values in self.space.discrete.items():
            trials[:, j] = rng.choice(values, len(trials))
        seen = self.record(trials)
        self.variables = {n: self._variable(n, seen[n]) for n, s in self.sites.items() if s.size}
        if program.language == "NumPyro":
            target = program.density.target
            check_traced_gradient(target, self.space, general_point(target, self.space, self.start))
        self.coordinate_names = [each for name in free for each in self._coordinate_names(name)]

    def record(self, points: Floats) -> Values:
        flat = self.program.constrain(points)
        values = {n: flat[:, span] for n, span in self.elements.items() if self.sites[n].size}
        shaped = {n: x.reshape(len(x), *self.sites[n].shape) for n, x in values.items()}
        return {n: x.astype(np.int64) if self.sites[n].whole else x for n, x in shaped.items()}

    def join(self, values: Values) -> Floats:
        """The free variables end to end."""
        sizes = {name: site.size for name, site in self.program.free.items() if site.size}
        parts = [np.reshape(values[name], (-1, size)) for name, size in sizes.items()]
        return np.concatenate(parts, axis=1, dtype=np.float64)

    def locate(self, values: Values) -> Floats:
        return _finite(self.program.unconstrain(self.join(values)))

    def parameters_at(self, point: Floats) -> Values:
        values = self.record(point[None])
        return {name: x[0] for name, x in values.items() if name in self.program.free}

    @np.errstate(all="ignore")
    def in_range(self, values: Values) -> NDArray[np.bool_]:
        """A transform may also map values that break its constraint, but not back to them."""
        flat = self.join(values)
        back = self.program.constrain(self.locate(values))[:, : flat.shape[1]]
        return np.asarray(np.isclose(back, flat, _SAME_VALUE, _SAME_VALUE).all(axis=1))

    def draw(self, count: int, rng: np.random.Generator) -> Floats | None:
        """Points from the prior. None if some are out of range, as unsorted ones may be."""
        return _if_in_range(self.program.draw_prior(count, rng))

    def _finite_start(self, trials: Floats) -> Floats:
        program = self.program
        for points in (program.first_guess[None], self.prior_points, trials):
            if points is not None:
                heights = program.density.target.log_density(points)
                if (finite := np.isfinite(heights)).any():
                    return points[finite][heights[finite].argmax()]
        terms = program.terms_at(program.first_guess)
        blamed = listing([name for name, term in terms.items() if not np.isfinite(term)])
        raise ValueError(
            f"the log density of {blamed or 'the model'} is NaN or infinite at "
            f"{described(self.parameters_at(program.first_guess))}, and that of the model is "
            "wherever else it was tried. Check the data, or give initial values."
        )

    def _variable(self, name: str, seen: Floats) -> Variable:
        site, axes = self.sites[name], {}
        for k, length in enumerate(site.shape):
            dim = site.dims[k] if len(site.dims) == len(site.shape) else None
            labels = self.program.labels.get(dim or "", ())
            if len(labels) != length:
                labels = [str(i) for i in range(length)]
            axes[f"{name}_dim_{k}" if dim is None or dim in axes else dim] = labels
        variable = Variable(axes, minor=not site.coordinate_count and site.size > _MOST_SHOWN)
        # Whole numbers may be constant only here, as an indicator is; not so a matrix's diagonal.
        constant = np.isclose(seen, seen[0], 1e-14, 0).all(axis=0) & (not site.whole)
        square = len(site.shape) > 1 and site.shape[-1] == site.shape[-2]
        if square or (constant.all() and (seen != np.round(seen)).any()):
            return replace(variable, fixed=tuple(np.flatnonzero(constant).tolist()))
        return variable

    def _coordinate_names(self, name: str) -> list[str]:
        site = self.sites[name]
        if site.coordinate_count == site.size > 0:
            return self.variables[name].element_names(name)
        return [f"{name} (coordinate {j})" for j in range(site.coordinate_count)]


def _if_in_range(points: Floats | None) -> Floats | None:
    return None if points is None or np.isnan(points).any() else _finite(points)


def _finite(points: Floats) -> Floats:
    return np.where(np.isinf(points), np.copysign(_FARTHEST, points), points)


def _declared(site: Site) -> Real | Discrete:
    if len(site.support):
        return Discrete(site.support.tolist(), site.coordinate_count)
    return Real(site.coordinate_count)
