"""The definition inside a `Model` that came from PyMC or NumPyro."""

import numpy as np

from psomh._typing import Floats, Table, Values
from psomh.models.custom.custom_data import entries
from psomh.models.custom.imported.program_layout import ProgramLayout
from psomh.models.custom.imported.program_posterior import ProgramPosterior
from psomh.models.definition import ModelDefinition
from psomh.posterior import lacks


class ProgramModel(ModelDefinition):
    """Its rows are those of each observed variable in turn. `fitted` is 0 for any left out."""

    def __init__(self, layout: ProgramLayout, fitted: Floats | None = None) -> None:
        self.layout, self.program, self.fitted = layout, layout.program, fitted
        self.variables, self.more_kinds = layout.variables, tuple(self.program.deterministics)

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
            lacks("one response, rather than a multivariate one among others")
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
        self.row_count()
        return self.program.pointwise(self.layout.locate(values))[:, rows]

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
        flat = self.layout.join(values)
        replicates = self.program.simulate(flat, list(self.program.observed), {}, rng)
        return self._by_row(replicates, len(flat))[:, rows]

    def predict(
        self, values: Values, new: Table, kind: str, rng: np.random.Generator, **options: object
    ) -> Floats:
        program = self.program
        if options:
            raise TypeError(f"predict takes no option {next(iter(options))!r} for a Model")
        if kind in program.deterministics:
            names = [kind]
        elif kind != "response":
            lacks(f"a {kind} to predict (kind may be 'response', or a deterministic's name)")
        elif new is None:
            return self.simulate(values, slice(None), rng)
        elif len(names := list(program.observed)) != 1:
            lacks("just one observed variable, to predict new rows")
        data = {} if new is None else entries("new", new)
        return program.simulate(self.layout.join(values), names, data, rng)[names[0]].astype(float)

    def without(self, held: Floats) -> "ProgramModel":
        self.row_count()
        return ProgramModel(self.layout, (1 if self.fitted is None else self.fitted) - held)
