"""Prior and posterior predictive checks: replicates of the data, set beside the data."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from psomh._typing import Floats, Seed, Values
from psomh.models.definition import BaseModel, ModelDefinition, definition_of
from psomh.results.checks.criteria import log_mean_density
from psomh.results.draw_matrix import Draws, blocks, joined, map_rows
from psomh.results.quantities import frame
from psomh.runtime import validate
from psomh.runtime.seeds import Seeds

if TYPE_CHECKING:
    from pandas import DataFrame

Discrepancies: TypeAlias = Mapping[str, Callable[..., float]] | None
"""Functions of a whole response, `f(y)`, or of that and one draw's variables, `f(y, draw)`."""

_KEPT_REPLICATES = 30


@dataclass(frozen=True, repr=False, eq=False)
class PredictiveCheck:
    """How the observations sit among their replicates."""

    table: "DataFrame"
    """A row for each observation."""
    prob: float
    """The probability of each row's interval."""
    discrepancies: "DataFrame"
    """For each function given: its mean for the data and for replicates, and the p-value."""
    replicates: Floats
    """A few whole replicates, one per row."""

    @property
    def concordance(self) -> float:
        """The share of observations inside their intervals."""
        return float(
            self.table["observed"].between(self.table["lower"], self.table["upper"]).mean()
        )

    @property
    def chi_square(self) -> float:
        """The sum of squared residuals, each over its predictive variance."""
        return float(self.table["chi_square"].sum(skipna=False))

    @property
    def l_criterion(self) -> float:
        """The sum of the root mean squared errors of prediction; lower is better."""
        residual = self.table["observed"] - self.table["mean"]
        return float(np.hypot(self.table["sd"], residual).sum(skipna=False))

    @property
    def _binary(self) -> bool:
        return bool(
            np.isin(self.replicates, (0, 1)).all() and self.table["observed"].isin([0, 1]).all()
        )

    def plot(self, kind: str = "overlay", *, ax: Any = None) -> Any:
        """Draw the data's distribution over its replicates', or "fitted" against observed."""
        from psomh.results.plots.plot import plot

        return plot(self, kind, ax=ax)

    def __repr__(self) -> str:
        lines = [
            f"Predictive check of {len(self.table):,} rows",
            f"Concordance: {self.concordance:.3f} are inside their {100 * self.prob:g}% intervals",
            f"Chi-square: {self.chi_square:.5g}",
            f"L-criterion: {self.l_criterion:.5g}",
        ]
        if self._binary:
            lines[1] += " (binary data nearly always are)"
        if "log_density" in self.table:
            lines.append(f"Log predictive density: {self.table['log_density'].sum():.5g}")
        if len(self.discrepancies):
            lines.append(self.discrepancies.to_string(float_format="{:.4g}".format))
        return "\n".join(lines)


def check_prior(
    model: BaseModel, *, prob: float = 0.95, discrepancies: Discrepancies = None,
    draws: int = 1000, seed: Seed = None,
) -> PredictiveCheck:  # fmt: skip
    """Set the data beside what the priors alone predict. The options are those of `Fit.check`."""
    seeds = Seeds.from_user(seed)
    rng = seeds.child("prior").generator()
    definition = definition_of(model)
    values = definition.sample_prior(validate.integer("draws", draws, minimum=2), rng)
    return Replicator(definition, Draws(values), 0, seeds, 1).check(prob, discrepancies)


@dataclass(frozen=True)
class Replicator:
    """Simulates the rows of `model` from `first` on. Rows before that were fitted."""

    model: ModelDefinition
    draws: Draws
    first: int
    seeds: Seeds
    threads: int

    @property
    def rows(self) -> range:
        return range(self.first, self.model.row_count())

    def check(self, prob: float, discrepancies: Discrepancies = None) -> PredictiveCheck:
        prob, observed = validate.number("prob", prob, 0, 1), self.model.observed()
        if not self.rows:
            raise ValueError("new has no rows")
        if self.draws.count < 2:
            raise ValueError("a predictive check needs more than one draw")
        tested = self._test(_checked(discrepancies), observed[self.first :])

        def simulate(rows: slice) -> Floats:
            rng = self.seeds.child("rows", rows.start).generator()
            return self.model.simulate(self.draws, rows, rng)

        table = joined(self._map(simulate, lambda x, rows: _describe(x, observed[rows], prob)))
        replicates = table.pop("replicates").T
        if self.first:
            table["log_density"] = self._log_densities()
        return PredictiveCheck(frame(table, None, "row"), prob, tested, replicates)

    def _map(self, ask: Callable[[slice], Floats], reduce: Callable[..., Any]) -> list[Any]:
        return map_rows(ask, reduce, self.rows, self.draws.count, self.threads)

    def _log_densities(self) -> Floats:
        parts = self._map(
            lambda rows: self.model.log_likelihood(self.draws, rows),
            lambda block, _: log_mean_density(block),
        )
        return np.concatenate(parts)

    def _test(self, functions: dict[str, Callable[..., float]], y: Floats) -> "DataFrame":
        """A function needs whole replicates, so these are made in blocks of draws."""
        pairs = np.empty((len(functions), 2, self.draws.count))
        rng, rows = self.seeds.child("draws").generator(), slice(self.rows.start, self.rows.stop)
        for block in blocks(0, self.draws.count if functions else 0, len(y)):
            replicates = self.model.simulate(self.draws.take(block), rows, rng)
            for index, replicate in enumerate(replicates, block.start):
                draw = self.draws.take(index)
                for k, function in enumerate(functions.values()):
                    pairs[k, :, index] = function(y.copy(), draw), function(replicate.copy(), draw)
        observed, replicated = pairs[:, 0], pairs[:, 1]
        table = {
            "observed": observed.mean(axis=1),
            "replicated": replicated.mean(axis=1),
            "p_value": _share_above(replicated, observed),
        }
        return frame(table, list(functions), "discrepancy")


def _checked(discrepancies: Discrepancies) -> dict[str, Callable[..., float]]:
    if not isinstance(discrepancies, Mapping | None):
        raise TypeError(f"discrepancies must be a dict of functions, not {discrepancies!r}")
    return {name: _of_draw(name, function) for name, function in (discrepancies or {}).items()}


def _of_draw(name: str, function: Callable[..., float]) -> Callable[..., float]:
    """The function with the signature (y, draw), returning a float."""
    if not callable(function):
        raise TypeError(f"discrepancies[{name!r}] must be a function, not {function!r}")
    try:
        inspect.signature(function).bind(None)
        arguments = 1
    except TypeError:
        arguments = 2
    except ValueError:  # a builtin with no signature, like max
        arguments = 1

    def call(y: Floats, draw: Values) -> float:
        value = function(*(y, draw)[:arguments])
        if np.ndim(value):
            raise ValueError(f"discrepancies[{name!r}] must return one number")
        return float(value)

    return call


def _share_above(replicated: Floats, observed: Floats) -> Floats:
    """Ties count half, so that discrete data centre on 0.5 too."""
    share = ((replicated > observed).mean(axis=1) + (replicated >= observed).mean(axis=1)) / 2
    return np.where(
        np.isnan(replicated).any(axis=1) | np.isnan(observed).any(axis=1), np.nan, share
    )


def _describe(replicates: Floats, y: Floats, prob: float) -> Values:
    count = replicates.shape[1]
    mean, sd = replicates.mean(axis=1), replicates.std(axis=1, ddof=1)
    levels = np.array([(1 - prob) / 2, 0.5, (1 + prob) / 2])
    # Order statistics, so that an interval of counts ends on counts.
    lower, median, upper = np.sort(replicates)[:, np.rint(levels * (count - 1)).astype(int)].T
    kept = min(count, _KEPT_REPLICATES)
    return {
        "observed": y,
        "mean": mean,
        "sd": sd,
        "lower": lower,
        "median": median,
        "upper": upper,
        "predictive_quantile": _share_above(replicates, y[:, None]),
        "chi_square": np.where(y == mean, 0, np.square((y - mean) / sd)),
        "replicates": replicates[:, np.arange(kept) * count // kept],
    }
