"""The declaration of a term: normal effects that add to one linear predictor."""

import copy
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, NamedTuple, Self, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from psomh._core.latent.precisions import Precision
from psomh._typing import Floats, Ints, Saved, Values
from psomh.latent.data_scales import ColumnMoments, ResponseScale
from psomh.latent.rows import TermRows
from psomh.log_form import LogForm
from psomh.posterior import Variable
from psomh.priors import Priors
from psomh.runtime.state_pickling import without_cache

if TYPE_CHECKING:
    from scipy import sparse

LevelSteps: TypeAlias = Callable[[int], list[Floats]]
"""For a level: changes in x that raise its effect, and others' only as constraints require."""


class SparseMatrix(NamedTuple):
    """The lower triangle of a symmetric matrix."""

    rows: Ints
    columns: Ints
    values: Floats

    @property
    def sizes(self) -> list[int]:
        """As for a `MatrixStack` of this one alone."""
        return [len(self.values)]

    def shifted(self, by: int) -> "SparseMatrix":
        """Moved down the diagonal of a larger matrix."""
        return SparseMatrix(self.rows + by, self.columns + by, self.values)


class MatrixStack(NamedTuple):
    """Many `SparseMatrix`es end to end, where one object for each would be slow."""

    rows: Ints
    columns: Ints
    values: Floats
    sizes: Ints
    """The entries of each."""

    @classmethod
    def of_entries(cls, width: int, blocks: int) -> "MatrixStack":
        """A matrix for each entry of a block's lower triangle, with ones in all the `blocks`."""
        rows, columns = (at[:, None] + width * np.arange(blocks) for at in np.tril_indices(width))
        return cls(rows.ravel(), columns.ravel(), np.ones(rows.size), np.full(len(rows), blocks))

    def shifted(self, by: int) -> "MatrixStack":
        return self._replace(rows=self.rows + by, columns=self.columns + by)

    def apart(self) -> Iterator[SparseMatrix]:
        return map(SparseMatrix, *(np.split(each, self.sizes.cumsum()[:-1]) for each in self[:3]))


class DenseDesign(NamedTuple):
    columns: Floats
    """What the term's coordinates multiply, (coordinate, row)."""
    offset: Floats | float = 0.0


class DesignSlot(NamedTuple):
    """One of the few coordinates that each row touches, counted within the term."""

    coordinates: Ints
    multipliers: Floats | None
    """None for ones."""


class LevelForm(NamedTuple):
    """A term in other coordinates, `basis` @ x, in which its design and precision are sparser."""

    basis: "sparse.csr_array"
    """Its columns are orthonormal, and span all that the `zero_sums` allow."""
    slots: list[DesignSlot]
    matrices: list[SparseMatrix]
    zero_sums: list[Ints]
    """Groups of coordinates that each sum to zero. No matrix or row links one to anything else."""


class TermPoints(NamedTuple):
    """A term's share of some points, with a row for each point."""

    x: Floats
    theta: Floats


class NormalSlab(NamedTuple):
    means: Floats
    sds: Floats
    correlations: Floats | None
    """None for the identity."""


class Term:
    """Coordinates x that are a centred normal given the term's hyperparameters theta.

    A term holds no data. The same term serves the fitted rows, each partition of them, and new
    rows, all of which it is given as `TermRows`. It is made with its labels alone, and gets its
    scale and its prior from `with_prior` or `with_saved_prior`.
    """

    name: str
    """Its name in messages, in `Priors` and in a saved fit."""
    predictor = 0
    """The index of the family's predictor that it adds to."""
    population = False
    """Whether it is a function of predictors, which a prediction without effects still has."""
    response: ResponseScale
    moments: ColumnMoments

    def named(self, name: str, predictor: int = 0) -> Self:
        term = copy.copy(self)
        term.name, term.predictor = name, predictor
        return term

    # Labels

    @property
    def variable(self) -> str:
        """The variable that holds its effects."""
        raise NotImplementedError

    def variables(self) -> dict[str, Variable]:
        """Everything that `record` gives."""
        raise NotImplementedError

    def x_names(self) -> list[str]:
        """For messages: what each coordinate of x stands for, as nearly as one name can say."""
        return [f"{self.variable}[{i}]" for i in range(self.size)]

    def theta_names(self) -> list[str]:
        return []

    def describe(self) -> str | None:
        """Its line in `print(model)`, if it needs one."""
        return None

    # Design

    size: int
    """The number of coordinates in x."""
    dense: bool
    """Whether every row touches every coordinate. If so it has a `dense_design`, else `slots`."""
    columns = 1
    """The number of consecutive coordinates that belong to one level."""
    independent_width = 0
    """If x falls into pieces that are independent and alike under the prior, their length.

    Its `Precision` must then be able to draw one piece.
    """

    multiplies_values = False
    """Whether its `contribution` is linear in the rows' `values`."""

    def dense_design(self, rows: TermRows) -> DenseDesign:
        raise NotImplementedError

    def slots(self, rows: TermRows) -> list[DesignSlot]:
        """Within a row, the slots whose multipliers are not zero must have distinct coordinates."""
        raise NotImplementedError

    def level_axes(self) -> list[tuple[int, Floats]]:
        """Lines through one level's coordinates to search for modes, each with its column."""
        return list(enumerate(np.eye(self.columns)))

    def elimination_order(self) -> Ints:
        """An order of its coordinates that keeps a Cholesky factor sparse."""
        return np.arange(self.size)

    def level_form(self, rows: TermRows) -> LevelForm | None:
        """For speed, if its coordinates were chosen to build constraints in."""
        return None

    def level_steps(self) -> LevelSteps | None:
        """For leaving a row out, if no single coordinate is the effect of the row's level."""
        return None

    def contribution(self, rows: TermRows, effects: Floats) -> Floats:
        """Its share of the predictor, (draw, row), from draws of its `variable`."""
        raise NotImplementedError

    def new_rows(self, given: ArrayLike, values: Floats | None) -> TermRows:
        """Rows to predict for, from the groups or the matrix that a user has `given`."""
        raise NotImplementedError

    def unseen_levels(self, rows: TermRows) -> int:
        """The number of levels that new rows have after the term's own."""
        return 0

    def draw_unseen(self, values: Values, rows: TermRows, rng: np.random.Generator) -> Floats:
        """Effects for the `unseen_levels` of `rows`, given each draw of `values`."""
        raise NotImplementedError

    def population_variance(self, rows: TermRows, values: Values) -> Floats | None:
        """That of its `contribution` if each row were in a new group, (draw, row).

        None if its levels are no sample from a population, as those of a map are not.
        """
        return None

    # Priors

    def measure(self, rows: TermRows, shares: Floats) -> ColumnMoments:
        """What its default prior is scaled to, in rows whose `shares` sum to 1."""
        raise NotImplementedError

    def prior_keys(self) -> dict[str, list[str]]:
        """The arguments of `Priors` that apply to it, each with the keys that it answers to."""
        raise NotImplementedError

    def choose_prior(self, priors: Priors) -> None:
        """Take the user's priors, and fill their gaps with defaults."""
        raise NotImplementedError

    def describe_prior(self) -> dict[str, str]:
        """The two sides of each of its lines in `print(model)`."""
        raise NotImplementedError

    selectable = False
    """Whether reversible jump may set its effects to zero."""

    def slab(self, optional: Ints) -> NormalSlab:
        """If it is `selectable`, the prior of these effects when all of them are in."""
        raise NotImplementedError

    def with_prior(self, response: ResponseScale, moments: ColumnMoments, priors: Priors) -> Self:
        term = self._scaled(response, moments)
        term.choose_prior(priors)
        return term

    def with_saved_prior(
        self, response: ResponseScale, moments: ColumnMoments, saved: Saved
    ) -> Self:
        term = self._scaled(response, moments)
        term.read_prior(saved)
        return term

    def _scaled(self, response: ResponseScale, moments: ColumnMoments) -> Self:
        term = object.__new__(type(self))
        vars(term).update(without_cache(self), response=response, moments=moments)
        return term

    # Precision

    log_sds = 0
    """The number of coordinates at the start of theta that are log standard deviations."""
    needs_factor = False
    """Whether its theta mixes well only with x integrated out, which is worth a costly factor."""
    sweepable = True
    """Whether theta can move at all while x is held. If so, it has no `MatrixStack`."""
    full_precision = False
    """Whether its prior links nearly every pair of coordinates."""
    has_funnel = False
    """Whether the joint density of x and theta may be unbounded, whatever the priors of its sds."""

    def precision(self) -> Precision:
        """The kernel that weighs `matrices`, given theta."""
        raise NotImplementedError

    def matrices(self) -> Iterator[SparseMatrix | MatrixStack]:
        """The fixed matrices whose weighted sum is the precision of x."""
        raise NotImplementedError

    def hyperpriors(self) -> list[LogForm]:
        """The prior of each coordinate of theta."""
        return []

    def log_constant(self) -> float:
        """What normalises the prior, besides the hyperpriors' constants and the powers of 2 pi."""
        return 0.0

    # Coordinates

    def start(self) -> TermPoints:
        """One point from which to search for the mode."""
        raise NotImplementedError

    def sample_prior(self, count: int, rng: np.random.Generator) -> TermPoints:
        raise NotImplementedError

    def record(self, points: TermPoints, rng: np.random.Generator | None) -> Values:
        """Its variables. See `Posterior.record`."""
        raise NotImplementedError

    def locate(self, values: Values, rng: np.random.Generator | None) -> TermPoints:
        """The inverse of `record`."""
        raise NotImplementedError

    def log_jacobian(self, theta: Floats) -> Floats | float:
        """Of the map from its coordinates to its variables."""
        raise NotImplementedError

    def uncollapsed(self) -> "Term":
        """The same term with nothing integrated out, so that `record` is one to one."""
        return self

    # Saved form

    def saved(self, rows: TermRows) -> Saved:
        """Its labels and its rows. See docs/files.md."""
        raise NotImplementedError

    def saved_prior(self) -> Saved:
        raise NotImplementedError

    def read_prior(self, saved: Saved) -> None:
        """The inverse of `saved_prior`. It must check sizes, because kernels trust them."""
        raise NotImplementedError
