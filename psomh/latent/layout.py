"""A mixed model's unconstrained coordinates, and its prior in them."""

import math
from collections.abc import Mapping
from functools import cached_property

import numpy as np

from psomh._core.latent.latent_prior import LatentPrior
from psomh._typing import Floats, Values
from psomh.models.glmm.blocks import block_kind, sample_form
from psomh.models.glmm.coefficients import Coefficients
from psomh.models.glmm.data_scales import DataScales
from psomh.models.glmm.default_priors import ModelPriors
from psomh.models.glmm.families import Family
from psomh.models.glmm.terms import Term


class Layout:
    """A point is x, then theta.

    x holds the coefficients, the effects of basis terms (together, the `dense` coordinates) and
    the effects of grouped terms. theta holds each term's scales, and last, if the family has a
    parameter of its own, its logarithm phi. Terms are sorted, so their order never matters.
    """

    def __init__(
        self,
        names: list[str],
        terms: Mapping[str, Term],
        family: Family,
        priors: ModelPriors,
        columns: DataScales,
        collapse: bool = True,
    ) -> None:
        self.coefficient_names, self.columns = names, columns
        self.coefficients = Coefficients(priors, columns)
        self.dispersion = family.dispersion
        self.dispersion_form = None if priors.dispersion is None else priors.dispersion.form
        self.blocks = [
            block_kind(term, collapse)(
                name, term, priors.terms[name], columns.typical_sds(name, term)
            )
            for name, term in sorted(terms.items(), key=lambda t: (t[1].codes is not None, t[0]))
        ]
        self.bases = [block for block in self.blocks if block.term.codes is None]
        self.grouped = self.blocks[len(self.bases) :]
        self.dense = len(names) + sum(block.size for block in self.bases)
        self.latent = self.dense + sum(block.size for block in self.grouped)
        x, theta = len(names), self.latent
        for block in self.blocks:
            block.x = slice(x, x := x + block.size)
            block.theta = slice(theta, theta := theta + len(block.forms()))
        self.dim = theta + (self.dispersion is not None)

    @property
    def has_joint_mode(self) -> bool:
        return all(block.has_joint_mode for block in self.blocks)

    @property
    def log_sds(self) -> list[int]:
        """The terms' log standard deviations, counted within theta."""
        return [b.theta.start - self.latent + j for b in self.blocks for j in range(b.width)]

    @cached_property
    def names(self) -> list[str]:
        """The variable that each coordinate stands for, as nearly as one name can say."""
        names = [f"coef[{name}]" for name in self.coefficient_names]
        for block in self.blocks:
            names += [f"effect_{block.name}[{i}]" for i in range(block.size)]
        for block in self.blocks:
            angles = block.theta.stop - block.theta.start - block.width
            names += [f"sd_{block.name}"] * block.width + [f"corr_{block.name}"] * angles
        return [*names, self.dispersion] if self.dispersion else names

    @cached_property
    def prior(self) -> LatentPrior:
        lower = np.tril_indices(self.coefficients.size)
        root = self.coefficients.prior_root
        slots = [(lower[0], lower[1], (root.T @ root)[lower])]
        table, forms = [], []
        constant = self.coefficients.log_constant
        for block in self.blocks:
            table.append((block.theta.start - self.latent, block.width, block.levels, len(slots)))
            slots += [(block.x.start + i, block.x.start + j, v) for i, j, v in block.entries()]
            forms += block.forms()
            constant += block.log_constant()
        if self.dispersion_form is not None:
            forms.append(self.dispersion_form[:5])
            constant += self.dispersion_form.constant
        first, second, entries = (np.concatenate(parts) for parts in zip(*slots, strict=True))
        return LatentPrior(
            self.latent,
            np.array(table, dtype=np.intp).reshape(-1, 4),
            np.array(forms, dtype=np.float64).reshape(-1, 5),
            np.cumsum([0, *(len(slot[0]) for slot in slots)], dtype=np.intp),
            first.astype(np.intc),
            second.astype(np.intc),
            entries,
            np.concatenate([[0.0], *(block.added() for block in self.blocks)]),
            constant,
        )

    def _point(
        self, coef: Floats, blocks: list[tuple[Floats, Floats]], phi: Floats | None
    ) -> Floats:
        parts = [coef, *(x for x, _ in blocks), *(theta for _, theta in blocks)]
        return np.concatenate(parts if phi is None else [*parts, phi[..., None]], axis=-1)

    def start(self) -> Floats:
        """No effects, and scales that suit the data."""
        phi = math.log(self.columns.scale) if self.dispersion == "sd_residual" else 1.0
        return self._point(
            self.coefficients.start(),
            [(np.zeros(block.size), block.start()) for block in self.blocks],
            np.array(phi) if self.dispersion else None,
        )

    def sample_prior(self, count: int, rng: np.random.Generator) -> Floats:
        form = self.dispersion_form
        with np.errstate(over="ignore", invalid="ignore"):
            return self._point(
                self.coefficients.sample_prior(count, rng),
                [block.sample_prior(count, rng) for block in self.blocks],
                None if form is None else sample_form(form, count, rng),
            )

    def record(self, points: Floats, rng: np.random.Generator | None) -> Values:
        values = {"coef": self.coefficients.record(points[:, : self.coefficients.size])}
        with np.errstate(all="ignore"):
            for block in self.blocks:
                values |= block.record(points[:, block.x], points[:, block.theta], rng)
            if self.dispersion:
                values[self.dispersion] = np.exp(points[:, -1])
        return values

    def locate(self, values: Values, rng: np.random.Generator | None) -> Floats:
        try:
            return self._point(
                self.coefficients.locate(values["coef"]),
                [block.locate(values, rng) for block in self.blocks],
                np.log(values[self.dispersion]) if self.dispersion else None,
            )
        except KeyError as missing:
            raise ValueError(f"this needs values of every variable, {missing} included") from None

    def log_prior(self, values: Values) -> Floats:
        """The prior density of the recorded variables, for a layout that does not `collapse`."""
        points = self.locate(values, None)
        density = self.prior.log_density(points) + self.prior.offset
        density -= self.coefficients.log_jacobian
        for block in self.blocks:
            density -= block.log_jacobian(points[:, block.theta])
        return density - points[:, -1] if self.dispersion else density
