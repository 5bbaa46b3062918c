"""The definition inside a `Model` that came from PyMC or NumPyro."""

import numpy as np
from numpy.typing import NDArray

from psomh._typing import Floats, Table, Values
from psomh.models.custom.custom_data import entries
from psomh.models.custom.imported.program_layout import ProgramLayout
from psomh.models.custom.imported.program_posterior import ProgramPosterior
from psomh.models.definition import ModelDefinition
from psomh.posterior import lacks
from psomh.runtime.errors import NotApplicableError
from psomh.runtime.validate import listing

_PART_NUMBERS, _KEPT_NUMBERS = 1 << 23, 1 << 25
"""Draws times rows: 64 MB for what is computed at once, and 256 MB for what is kept."""


class ProgramModel(ModelDefinition):
    """Its rows are those of each observed variable in turn. `fitted` is 0 for any left out."""

    def __init__(self, layout: ProgramLayout, fitted: Floats | None = None) -> None:
        self.layout, self.program, self.fitted = layout, layout.program, fitted
        self.variables, self.more_kinds = (
            layout.variables,
            (*self.program.deterministics, *self.program.observed),
        )
        self._scored: tuple[Floats, int, Floats] | None = None

    def __repr__(self) -> str:
        shown = (f"{name}{list(site.shape) or ''}" for name, site in self.program.free.items())
        return f"Model from {self.program.language}({', '.join(shown)})"

    def posterior(self) -> ProgramPosterior:
        weights = None if self.fitted is None else np.append(self.fitted, 1)
        return ProgramPosterior(self.layout, weights)

    def _by_row(self, arrays: Values, draws: int) -> Floats:
        """Arrays shaped like the observed variables, as (draw, row) or (draw, row, component)."""
        program = self.program
        if not program.observed:
            lacks("an observed variable")
        if all(np.size(y) == program.row_counts[name] for name, y in program.observed.items()):
            return np.hstack([np.reshape(y, (draws, -1)) for y in arrays.values()], dtype=float)
        if len(arrays) > 1:
            raise NotApplicableError(
                "a multivariate response cannot be checked beside others: predict each by its name"
            )
        (only,) = arrays.values()
        return np.reshape(only, (draws, self.layout.row_count, -1)).astype(float)

    def observed(self) -> Floats:
        return self._by_row(self.program.observed, 1)[0]

    def response_name(self) -> str:
        return ", ".join(self.program.observed) or "response"

    def discrete_response(self) -> bool:
        return all(y.dtype.kind in "biu" for y in self.program.observed.values())

    def row_count(self) -> int:
        return self.layout.row_count or lacks("an observed variable")

    def log_likelihood(self, values: Values, rows: slice) -> Floats:
        """The program scores every row at once, so the next blocks of rows are kept for a while."""
        (begin, end, _), points = (
            rows.indices(count := self.row_count()),
            self.layout.locate(values),
        )
        known, first, terms = self._scored or (points[:0], 0, points[:0])
        if not (first <= begin and end <= first + terms.shape[1] and np.array_equal(known, points)):
            wanted = slice(first := begin, max(end, begin + _KEPT_NUMBERS // len(points)))
            parts = (self.program.pointwise(part)[:, wanted].copy() for part in self._parts(points))
            terms = np.vstack([*parts])
        self._scored = (points, first, terms) if end < count else None
        return terms[:, begin - first : end - first].copy()

    def _parts(self, draws: Floats) -> list[Floats]:
        """Few enough draws at a time that all their rows fit in memory."""
        count = -(-len(draws) * self.layout.row_count // _PART_NUMBERS)
        return np.array_split(draws, min(max(count, 1), len(draws)))

    def in_range(self, values: Values) -> NDArray[np.bool_]:
        return self.layout.in_range(values)

    def evidence_caveat(self) -> str:
        if self.layout.known_prior and self.layout.prior_points is None:
            return "a transform such as `ordered` cuts a prior down without normalising it"
        names = listing(list(self.program.unnormalised))
        return names and f"{self.program.language}'s density of {names} has a wrong constant"

    def log_prior(self, values: Values) -> Floats:
        return self.program.log_prior(self.layout.locate(values))

    def total_log_likelihood(self, values: Values) -> Floats:
        """Potentials count as likelihood."""
        return self.posterior().likelihood(slice(None)).log_density(self.layout.locate(values))

    def sample_prior(self, count: int, rng: np.random.Generator) -> Values:
        if self.program.has_potentials:
            lacks("a prior that can be sampled (a potential or a factor may be part of it)")
        return super().sample_prior(count, rng)

    def simulate(self, values: Values, rows: slice, rng: np.random.Generator) -> Floats:
        def replicates(flat: Floats) -> Floats:
            drawn = self.program.simulate(flat, list(self.program.observed), {}, rng)
            return self._by_row(drawn, len(flat))[:, rows].copy()

        return np.concatenate([*map(replicates, self._parts(self.layout.join(values)))])

    def predict(
        self, values: Values, new: Table, kind: str, rng: np.random.Generator, **options: object
    ) -> Floats:
        program = self.program
        if options:
            raise TypeError(f"predict takes no option {next(iter(options))!r} for a Model")
        if kind in self.more_kinds:
            names = [kind]
        elif kind != "response":
            lacks(f"a {kind} to predict (kind may be 'response', or a variable's name)")
        elif new is None:
            return self.simulate(values, slice(None), rng)
        elif len(names := list(program.observed)) != 1:
            raise NotApplicableError(f"for new rows, kind must name one of {listing(names)}")
        data = {} if new is None else entries("new", new)
        return program.simulate(self.layout.join(values), names, data, rng)[names[0]].astype(float)

    def without(self, held: Floats) -> "ProgramModel":
        self.row_count()
        return ProgramModel(self.layout, (1 if self.fitted is None else self.fitted) - held)
