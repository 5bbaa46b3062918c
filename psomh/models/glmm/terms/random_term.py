"""Random effects for each level and each column, and the kind in which all are independent."""

from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import ArrayLike

from psomh._core.latent.level_sums import level_sums
from psomh._core.latent.precisions import Precision, ScaledPrecision
from psomh._typing import Floats, Ints, Saved, Values
from psomh.latent.data_scales import ColumnMoments, check_size
from psomh.latent.design import require_draws
from psomh.latent.rows import TermRows
from psomh.latent.term import DenseDesign, DesignSlot, SparseMatrix, Term, TermPoints
from psomh.log_form import LogForm
from psomh.posterior import Variable
from psomh.priors import Priors, ScalePrior
from psomh.runtime import validate

MOST_LEVELS = 10_000_000
"""More than this suggests identifiers that were taken for codes, and would fill the memory."""


def effect_variable(name: str) -> str:
    return f"effect_{name}"


def checked_codes(codes: ArrayLike, levels: int | None) -> tuple[Ints, int]:
    """A user's codes, and the number of `levels`, which by default is what the codes imply."""
    numbers = validate.float_array("codes", codes, ndim=1)
    levels = int(numbers.max(initial=0)) + 1 if levels is None else levels
    if validate.integer("n_levels", levels) > MOST_LEVELS:
        raise ValueError(
            f"codes imply {levels} levels, above the limit of {MOST_LEVELS}. Codes must "
            "count from 0: convert identifiers with numpy.unique(ids, return_inverse=True)."
        )
    valid = (numbers == np.floor(numbers)) & (numbers >= 0) & (numbers < levels)
    validate.require("codes", numbers, valid, f"be whole numbers from 0 to {levels - 1}")
    return numbers.astype(np.int32), levels


def checked_columns(name: str, value: ArrayLike, rows: int | None = None) -> Floats:
    """A user's matrix, which may be sparse or a single column."""
    array = value.toarray() if hasattr(value, "toarray") else value
    array = validate.float_array(name, array, rows=rows)
    if array.ndim not in (1, 2) or array.shape[1:] == (0,):
        raise ValueError(f"{name} must be a matrix with at least one column, not {array.shape}")
    return array[:, None] if array.ndim == 1 else array


class RandomTerm(Term):
    """An effect for each level and each column. A subclass says how they are correlated.

    Unless it says otherwise too, its precision is one matrix over a variance, and theta is log sd.

    Args:
        labels: The levels, or None for a basis, which is dense and has one level.
        names: The columns.
        has_values: Whether its rows have `values`.
        covariance: As the user spelt it: "iid" or "full".
    """

    log_sds, multiplies_values = 1, True
    sd_priors: list[ScalePrior]

    def __init__(
        self, labels: list[str] | None, names: list[str], has_values: bool, covariance: str
    ) -> None:
        self.dense, self.labels, self.names = labels is None, labels or ["all"], names
        self.has_values, self.covariance = has_values, covariance
        self.columns, self.size = len(names), len(self.labels) * len(names)

    @property
    def variable(self) -> str:
        return effect_variable(self.name)

    @property
    def sd_variable(self) -> str:
        return f"sd_{self.name}"

    def variables(self) -> dict[str, Variable]:
        axes: dict[str, Sequence[str]] = {} if self.dense else {f"{self.name}_level": self.labels}
        if self.dense or self.columns > 1:
            axes[f"{self.name}_column"] = self.names
        return {self.sd_variable: Variable({}), self.variable: Variable(axes, minor=True)}

    def theta_names(self) -> list[str]:
        return [self.sd_variable]

    def describe(self) -> str:
        if self.dense:
            return f"{self.columns} basis functions, {self.covariance} covariance"
        return f"{len(self.labels):,} levels" + f" x ({', '.join(self.names)})" * self.has_values

    def dense_design(self, rows: TermRows) -> DenseDesign:
        return DenseDesign(rows.matrix.T)

    def slots(self, rows: TermRows) -> list[DesignSlot]:
        first = rows.levels * self.columns
        if rows.values is None:
            return [DesignSlot(first, None)]
        columns = enumerate(rows.values.T)
        return [DesignSlot(first + j, None if (each == 1).all() else each) for j, each in columns]

    def contribution(self, rows: TermRows, effects: Floats) -> Floats:
        if rows.codes is None:
            return effects @ rows.matrix.T
        by_column = np.asarray(effects, np.float64).reshape(len(effects), -1, self.columns)
        return level_sums(by_column, rows.codes, rows.values)

    def new_rows(self, given: ArrayLike, values: Floats | None) -> TermRows:
        if self.dense:
            rows = TermRows(None, checked_columns("the basis matrix", given))
        else:
            rows = TermRows(self._new_codes(given), values)
        if np.asarray(rows.values).shape[1:] != ((self.columns,) if self.has_values else ()):
            wanted = f"{self.columns} column(s)" if self.has_values else "no values"
            how = "" if self.dense else ", given as Grouped(codes, values=...)"
            raise ValueError(f"the new rows of {self.name!r} must have {wanted}{how}")
        return rows

    def _new_codes(self, groups: ArrayLike) -> Ints:
        """Numbers are codes and anything else is a label. Unseen groups follow the term's own."""
        from psomh.models.formula.unseen_groups import describe_unseen, extended_codes
        from psomh.runtime.notices import notify
        from psomh.tables.in_memory import read_column
        from psomh.tables.typed_column import describe_missing

        column = read_column(self.name, groups)
        if where := describe_missing({self.name: column}):
            raise ValueError(f"values are missing in {where}")
        if column.kind != "numbers":
            return extended_codes(self.name, column.spelt_as(self.labels), self.labels)
        codes, _ = checked_codes(column.values, None)
        unseen = np.unique(codes[codes >= len(self.labels)])
        if len(unseen):
            notify(describe_unseen(self.name, codes, len(self.labels), unseen.tolist()))
        return np.minimum(codes, len(self.labels)) + np.searchsorted(unseen, codes)

    def unseen_levels(self, rows: TermRows) -> int:
        return 0 if self.dense else max(0, int(rows.levels.max(initial=0)) + 1 - len(self.labels))

    def measure(self, rows: TermRows, shares: Floats) -> ColumnMoments:
        """Effects are centred on zero, so their columns are measured from zero too."""
        if rows.values is None:
            return ColumnMoments(np.zeros(1), np.ones(1))
        check_size(f"term {self.name!r}", rows.values)
        return ColumnMoments(np.zeros(self.columns), np.sqrt(shares @ np.square(rows.values)))

    def column_sizes(self) -> Floats:
        """The root mean square of what each coordinate of a level multiplies."""
        return self.moments.sds

    def typical_sds(self) -> Floats:
        """Standard deviations at which the term moves the predictor by the response's scale."""
        sizes = self.column_sizes()
        if self.log_sds < len(sizes):
            sizes = np.hypot.reduce(sizes, keepdims=True)
        return self.response.scale / np.where(sizes > 0, sizes, 1)

    def prior_keys(self) -> dict[str, list[str]]:
        return {"sd": [self.name], "variance": [self.name]}

    def choose_prior(self, priors: Priors) -> None:
        self.sd_priors = [ScalePrior.of_sd(priors, self.name, sd) for sd in self.typical_sds()]

    def describe_prior(self) -> dict[str, str]:
        labels = self.variables()[self.sd_variable].element_names(self.sd_variable)
        pairs = zip(labels, self.sd_priors, strict=False)
        return {k: v for label, prior in pairs for k, v in prior.described(label).items()}

    def scale_priors(self) -> list[ScalePrior]:
        """The prior of each element of `sd_variable`, or none if theirs is not so simple."""
        return self.sd_priors

    def precision(self) -> Precision:
        return ScaledPrecision(self.size)

    def hyperpriors(self) -> list[LogForm]:
        return [prior.form for prior in self.sd_priors]

    def start(self) -> TermPoints:
        """No effects, and half the typical spread."""
        theta = np.zeros((1, len(self.theta_names())))
        theta[0, : self.log_sds] = np.log(0.5 * self.typical_sds())
        return TermPoints(np.zeros((1, self.size)), theta)

    def effects(self, x: Floats) -> Floats:
        """Its `variable`, from its coordinates."""
        return (
            x
            if self.dense or self.columns == 1
            else x.reshape(len(x), len(self.labels), self.columns)
        )

    def record(self, points: TermPoints, rng: np.random.Generator | None) -> Values:
        return {self.sd_variable: np.exp(points.theta[:, 0]), self.variable: self.effects(points.x)}

    def locate(self, values: Values, rng: np.random.Generator | None) -> TermPoints:
        effects = values[self.variable]
        theta = np.log(values[self.sd_variable])[:, None]
        return TermPoints(effects.reshape(len(effects), -1), theta)

    def log_jacobian(self, theta: Floats) -> Floats:
        return theta[:, 0]

    def saved_design(self, rows: TermRows) -> Saved:
        """The saved form of a term that `Grouped` or `Basis` can state."""
        columns = {"values": rows.values, "names": self.names, "covariance": self.covariance}
        if self.dense:
            return {"kind": "basis", **columns}
        levels = {"codes": rows.codes, "labels": self.labels, "precision": None}
        return {"kind": "grouped", **columns, **levels}

    def saved_prior(self) -> Saved:
        scales = [prior.saved() for prior in self.sd_priors]
        return {"scales": scales, "correlation": None, "covariance": None}

    def read_prior(self, saved: Saved) -> None:
        self.sd_priors = [ScalePrior.read(each) for each in saved["scales"]]
        if len(self.sd_priors) != self.log_sds:
            raise ValueError(f"the priors do not match the term {self.name!r}")


class IndependentTerm(RandomTerm):
    """Independent effects that share one standard deviation."""

    independent_width = 1

    def draw_unseen(self, values: Values, rows: TermRows, rng: np.random.Generator) -> Floats:
        require_draws(values, self.variables())
        seen, count = values[self.variable], self.unseen_levels(rows)
        fresh = self._correlate(rng.standard_normal((len(seen), count, self.columns)), values)
        fresh *= values[self.sd_variable].reshape(len(seen), 1, -1)
        return fresh.reshape(len(seen), count, *seen.shape[2:])

    def population_variance(self, rows: TermRows, values: Values) -> Floats | None:
        if self.dense:
            return None
        require_draws(values, self.variables().keys() - {self.variable})
        sds = values[self.sd_variable]
        axes = np.broadcast_to(np.eye(self.columns), (len(sds), self.columns, self.columns))
        roots = self._correlate(axes, values) * sds.reshape(len(sds), 1, -1)
        columns = np.ones((1, len(rows))) if rows.values is None else rows.values.T
        return np.square(roots @ columns).sum(axis=1)

    def _correlate(self, z: Floats, values: Values) -> Floats:
        """Standard normals shaped (draw, level, column), given each draw's correlations."""
        return z

    def matrices(self) -> Iterator[SparseMatrix]:
        """One for each pair of effects within an independent piece."""
        first = np.arange(0, self.size, self.independent_width)
        for i, j in zip(*np.tril_indices(self.independent_width), strict=True):
            yield SparseMatrix(first + i, first + j, np.ones(len(first)))

    def sample_prior(self, count: int, rng: np.random.Generator) -> TermPoints:
        theta = self.hyperpriors()[0].sample(count, rng)[:, None]
        return TermPoints(np.exp(theta) * rng.standard_normal((count, self.size)), theta)

    saved = RandomTerm.saved_design
