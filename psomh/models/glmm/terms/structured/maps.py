"""icar() and bym2(): effects of areas that resemble their neighbours."""

from collections.abc import Iterator
from typing import Self

import numpy as np
from scipy import sparse

from psomh._core.latent.precisions import Precision
from psomh._core.latent.structured_precisions import SharedVariancePrecision
from psomh._typing import Floats, Ints, Values
from psomh.latent.rows import TermRows
from psomh.latent.term import DesignSlot, LevelSteps, TermPoints
from psomh.models.formula.term_calls import CallColumns, TermCall
from psomh.models.glmm.terms.level_matrices import codes_in_matrix, labelled_adjacency
from psomh.models.glmm.terms.structured.hyperparameters import Mixing, Sd
from psomh.models.glmm.terms.structured.increments import IncrementTerm
from psomh.models.glmm.terms.structured.neighbourhood import Neighbourhood
from psomh.models.glmm.terms.structured.structured_term import RowFit, Setting, whole_numbers
from psomh.posterior import Variable
from psomh.runtime import validate
from psomh.runtime.forks import cached_property

_SURE = 4.5
"""Standard errors. Chance gives more once in 150,000."""


class IcarTerm(IncrementTerm):
    """An intrinsic conditional autoregression, scaled as `Neighbourhood` describes.

    Args:
        labels: The areas.
        pairs: (pair, 2): the neighbours, each pair once.
        weights: Of the pairs.
    """

    kind = "icar"

    def __init__(self, labels: list[str], pairs: Ints, weights: Floats) -> None:
        super().__init__(labels=labels, pairs=pairs, weights=weights)
        self.labels = validate.label_list("labels", labels, len(labels))
        pairs = whole_numbers("pairs", pairs, len(labels))
        weights = validate.float_array("weights", weights, 1, len(pairs))
        if not len(pairs):
            raise ValueError("the adjacency has no pair of neighbours")
        if pairs.shape[1:] != (2,) or (pairs[:, 0] >= pairs[:, 1]).any() or weights.min() <= 0:
            raise ValueError(
                "the pairs of neighbours must be distinct areas, with positive weights"
            )
        self.map = Neighbourhood(len(labels), pairs, weights)
        self.basis, self.hyperparameters = self.map.basis, [Sd()]
        self.size = self.rank = self.basis.shape[1]
        self.checks_itself = bool(np.count_nonzero(self.map.sizes > 1) > 1)

    @classmethod
    def learn(cls, call: TermCall, columns: CallColumns, setting: Setting) -> Self:
        name = call.arguments[0].subject
        if name not in setting.adjacency:
            raise ValueError(
                f"it needs the neighbours of each area: pass adjacency={{{name!r}: ...}}"
            )
        column, declared = columns.arguments[0][1], setting.levels.get(name)
        labels, graph = labelled_adjacency(name, setting.adjacency[name], declared, column)
        upper = sparse.triu(graph, 1, "coo")
        return cls(labels, np.column_stack(upper.coords), upper.data)

    def stated_matrix(self) -> sparse.coo_array:
        """As adjacency= takes it."""
        places = tuple(np.asarray(self.state["pairs"], np.intp).T)
        upper = sparse.coo_array((self.state["weights"], places), shape=(len(self.labels),) * 2)
        return upper + upper.T

    def rows_of(self, columns: CallColumns) -> TermRows:
        return TermRows(codes_in_matrix(*columns.arguments[0], self.labels, "adjacency"))

    def known_labels(self, call: TermCall) -> dict[str, list[str]]:
        return {call.arguments[0].text: self.labels}

    def describe(self) -> str:
        parts, islands = np.count_nonzero(self.map.sizes > 1), np.count_nonzero(self.map.sizes == 1)
        return f"{len(self.labels):,} areas: {parts} connected set(s) and {islands} island(s)"

    def cautions(self, fit: RowFit) -> Iterator[str]:
        """A score test of each connected set's mean, which the constraint holds at zero."""
        part, sizes = self.map.part[fit.rows.levels], self.map.sizes
        scores, curvatures = (
            np.bincount(part, x, len(sizes)) for x in (fit.scores, fit.curvatures)
        )
        if (held := np.flatnonzero((sizes > 1) & (scores**2 > _SURE**2 * np.abs(curvatures)))).size:
            least = held[sizes[held].argmin()]
            yield (
                f"{self.name} gives each connected set of areas a mean effect of zero, but the "
                f"data disagree for the {sizes[least]} areas with "
                f"{self.labels[int(np.argmax(self.map.part == least))]!r}. Use bym2(), or add a "
                "factor for the sets."
            )

    @cached_property
    def roots(self) -> list[sparse.csr_array]:
        return [self.map.increments @ self.basis, sparse.csr_array((0, self.size))]


class Bym2Term(IcarTerm):
    """An ICAR and independent effects, which share one variance (Riebler and others, 2016).

    x is the areas' whole effects, and then the coordinates of their spatial part.
    """

    kind = "bym2"

    def __init__(self, labels: list[str], pairs: Ints, weights: Floats) -> None:
        super().__init__(labels, pairs, weights)
        self.size, self.checks_itself = self.size + len(labels), False
        self.hyperparameters = [Sd(), Mixing(distance=self.map.distance_from_independence)]

    @cached_property
    def roots(self) -> list[sparse.csr_array]:
        spatial, areas = self.map.increments @ self.basis, len(self.labels)
        blocks = [
            [sparse.csr_array((spatial.shape[0], areas)), spatial],
            [sparse.eye_array(areas), -self.basis],
        ]
        return [sparse.csr_array(sparse.hstack(row, "csr")) for row in blocks]

    @cached_property
    def kernel(self) -> Precision:
        return SharedVariancePrecision(self.rank, len(self.labels))

    def slots(self, rows: TermRows) -> list[DesignSlot]:
        return [DesignSlot(rows.levels, None)]

    def level_steps(self) -> LevelSteps:
        """One for the independent part of an area's effect, and one for its spatial part."""
        of_spatial = super().level_steps()

        def steps(level: int) -> list[Floats]:
            (spatial,) = of_spatial(level)
            return [np.eye(1, self.size, level)[0], np.concatenate([self.basis @ spatial, spatial])]

        return steps

    def variables(self) -> dict[str, Variable]:
        found = super().variables()
        return found | {self.variable_of("spatial"): found[self.variable]}

    def effects(self, x: Floats) -> Values:
        whole, spatial = np.split(x, [len(self.labels)], axis=1)
        return {
            self.variable: whole,
            self.variable_of("spatial"): super().effects(spatial)[self.variable],
        }

    def locate(self, values: Values, rng: np.random.Generator | None) -> TermPoints:
        spatial = self.coordinates(values[self.variable_of("spatial")])
        return TermPoints(np.column_stack([values[self.variable], spatial]), self.theta_of(values))
