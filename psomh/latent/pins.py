"""Coordinates of theta whose prior is `Fixed`. They are pinned, and are no part of a point."""

from collections.abc import Sequence

import numpy as np

from psomh._core.latent.pinned_kernels import PinnedKernel
from psomh._core.latent.row_likelihood import ParameterTable
from psomh._typing import Floats, Ints
from psomh.latent.family import Family, KernelRecipe
from psomh.latent.family_parameters import FamilyParameter
from psomh.latent.rows import Rows
from psomh.log_form import FixedForm, LogForm


class Pins:
    """Which coordinates of one term's theta, or of a family's parameters, are pinned and where."""

    def __init__(self, forms: Sequence[LogForm]) -> None:
        self.pinned = {j: form for j, form in enumerate(forms) if isinstance(form, FixedForm)}
        self.free = np.array([j for j in range(len(forms)) if j not in self.pinned], np.intp)
        self.free_forms = [forms[j] for j in self.free]
        self.values = np.zeros(len(forms))
        self.values[list(self.pinned)] = [form.coordinate for form in self.pinned.values()]

    def filled(self, free: Floats) -> Floats:
        """All the coordinates, from the free ones along the last axis."""
        if not self.pinned:
            return free
        whole = np.tile(self.values, (*free.shape[:-1], 1))
        whole[..., self.free] = free
        return whole


class PinnedFamily(Family):
    """The likelihood of a `whole` family, as a function of its free parameters alone."""

    def __init__(self, whole: Family, pins: Pins) -> None:
        self.whole, self.pins = whole, pins
        for name, default in vars(Family).items():  # every declaration that is not a method
            if not (name.startswith("_") or callable(default) or isinstance(default, property)):
                setattr(self, name, getattr(whole, name))
        self.name, self.link = whole.name, whole.link
        self.parameters = tuple(whole.parameters[j] for j in pins.free)

    @property
    def kernel(self) -> KernelRecipe:
        inner = self.whole.kernel
        return KernelRecipe(PinnedKernel, inner.row_cost, (inner, self.pins.values, self.pins.free))

    def statistics(self, rows: Rows) -> list[Floats]:
        return self.whole.statistics(rows)

    def row_order(self, statistics: Floats) -> Ints:
        return self.whole.row_order(statistics)

    def parameter_table(self, rows: Rows, cell: Ints) -> ParameterTable:
        return self.whole.parameter_table(rows, cell)

    def constant(self, rows: Rows) -> Floats:
        return self.whole.constant(rows)

    @property
    def noise(self) -> tuple[FamilyParameter, ...]:
        return () if 0 in self.pins.pinned else self.whole.noise

    def units(self, coordinates: Floats) -> Floats:
        return self.whole.units(self.pins.filled(coordinates))

    def unpinned(self, coordinates: Floats) -> tuple[Family, Floats]:
        return self.whole, self.pins.filled(coordinates)
