"""(1|mm(a, b)): each row belongs to several groups of one kind, and takes a share of each."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Self

import numpy as np

from psomh._core.latent.precisions import Precision, ScaledPrecision
from psomh._typing import Floats, Values
from psomh.latent.design import require_draws
from psomh.latent.rows import TermRows
from psomh.latent.term import DesignSlot, SparseMatrix
from psomh.models.formula.levels import known_codes
from psomh.models.formula.term_calls import CallColumns, TermCall
from psomh.models.formula.unseen_groups import extended_codes
from psomh.models.glmm.terms.structured.hyperparameters import Sd
from psomh.models.glmm.terms.structured.structured_term import Setting, StructuredTerm
from psomh.runtime import validate
from psomh.runtime.forks import cached_property
from psomh.tables.typed_column import Column, concatenated


class MembershipTerm(StructuredTerm):
    """A row's codes and values are (row, member): its groups, and their weights.

    Args:
        labels: The groups.
        members: The number in each row.
        scale: Whether a row's weights are made to add up to 1.
    """

    kind = "mm"

    def __init__(self, labels: list[str], members: int, scale: bool) -> None:
        super().__init__(labels=labels, members=members, scale=scale)
        self.labels, self.scale = validate.label_list("labels", labels, len(labels)), bool(scale)
        self.size, self.inputs = len(labels), validate.integer("members", members)
        self.hyperparameters = [Sd()]

    @classmethod
    def learn(cls, call: TermCall, columns: CallColumns, setting: Setting) -> Self:
        declared = [
            setting.levels[e.subject] for e in call.arguments if e.subject in setting.levels
        ]
        labels = list(dict.fromkeys(text for each in declared for text in each))
        for name, column in columns.arguments if labels else ():
            known_codes(name, column, labels)
        labels = labels or _stacked(columns).used_labels()
        return cls(labels, len(call.arguments), call.flag("scale", True))

    def known_labels(self, call: TermCall) -> dict[str, list[str]]:
        return {each.text: self.labels for each in call.arguments}

    def describe(self) -> str:
        return f"{self.size:,} levels, {self.inputs} in each row"

    def rows_of(self, columns: CallColumns) -> TermRows:
        name = " or ".join(name for name, _ in columns.arguments)
        members = _stacked(columns).spelt_as(self.labels)
        unseen = sorted(set(members.used_labels()).difference(self.labels))
        codes = members.positions([*self.labels, *unseen]).reshape(self.inputs, -1)
        # For its notice, which counts each row once: by an unseen member, if it has one.
        shown = codes.argmax(axis=0) * codes.shape[1] + np.arange(codes.shape[1])
        extended_codes(name, members.take(shown), self.labels)
        codes = np.ascontiguousarray(codes.T, np.int32)
        weights = np.ones(codes.shape)
        for j, (name, column) in enumerate(columns.weights):
            weights[:, j] = column.numbers(name)
            validate.require(name, weights[:, j], weights[:, j] >= 0, "be zero or more")
        if self.scale:
            totals = weights.sum(axis=1)
            validate.require("the sum of the weights", totals, totals > 0, "be above zero")
            weights /= totals[:, None]
        for later in range(self.inputs):  # a group that is named twice gets both weights at once
            for earlier in range(later):
                moved = weights[:, later] * (codes[:, earlier] == codes[:, later])
                weights[:, earlier] += moved
                weights[:, later] -= moved
        count = int(codes.max()) + 1 - self.size
        return TermRows(codes, weights, np.empty((count, 0)) if count > 0 else None)

    @property
    def codes_in_a_row(self) -> tuple[int, ...]:  # type: ignore[override]
        return (self.inputs,)

    def slots(self, rows: TermRows) -> list[DesignSlot]:
        return [DesignSlot(*each) for each in zip(rows.levels.T, rows.matrix.T, strict=True)]

    def contribution(self, rows: TermRows, effects: Floats) -> Floats:
        pairs = zip(rows.levels.T, rows.matrix.T, strict=True)
        return np.asarray(sum(effects[:, codes] * weights for codes, weights in pairs))

    @cached_property
    def kernel(self) -> Precision:
        return ScaledPrecision(self.size)

    def matrices(self) -> Iterator[SparseMatrix]:
        every = np.arange(self.size)
        yield SparseMatrix(every, every, np.ones(self.size))

    def population_variance(self, rows: TermRows, values: Values) -> Floats:
        require_draws(values, [self.sd_variable])
        return np.outer(np.square(values[self.sd_variable]), np.square(rows.matrix).sum(axis=1))

    def draw_unseen(self, values: Values, rows: TermRows, rng: np.random.Generator) -> Floats:
        require_draws(values, [self.sd_variable])
        sds = values[self.sd_variable][:, None]
        return sds * rng.standard_normal((len(sds), self.unseen_levels(rows)))


def _stacked(columns: CallColumns) -> Column:
    parts = [column.coded() for _, column in columns.arguments]
    return concatenated(columns.arguments[0][0], [replace(each, kind="text") for each in parts])
