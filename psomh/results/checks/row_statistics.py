"""The discrepancy statistics of LaplacesDemon: each is a sum or a mean over the rows of a check."""

from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from psomh._typing import Floats, Values

if TYPE_CHECKING:
    from pandas import DataFrame

SHAPES = ("variance", "skewness", "kurtosis", "further", "lowest", "highest", "mismatch")
"""What `statistics` needs of each row: its `row_shapes`, and how often a replicate differs."""
_OUTLYING = 0.025
"""A row is outlying if fewer than this share of its replicates lie further from their mean."""


def row_shapes(ordered: Floats, observed: Floats, mean: Floats) -> Values:
    """From each row's replicates in rising order."""
    centred = ordered - mean[:, None]
    squares, count = np.square(centred), ordered.shape[1]
    variance, own = squares.mean(axis=1), np.square(observed - mean)[:, None]
    return {
        "variance": variance,
        "skewness": np.einsum("rd,rd->r", squares, centred) / (count * variance**1.5),
        "kurtosis": np.einsum("rd,rd->r", squares, squares) / (count * variance**2) - 3,
        "further": np.count_nonzero(squares >= own, axis=1) / count,
        "lowest": ordered[:, 0],
        "highest": ordered[:, -1],
    }


def statistics(table: "DataFrame", shapes: Values, weights: Floats) -> dict[str, float]:
    """See `PredictiveCheck.statistics`. `shapes` has the `SHAPES`."""
    counted = weights > 0
    rows = {name: table[name].to_numpy() for name in ("observed", "mean", "sd")} | shapes
    rows, weights = {name: column[counted] for name, column in rows.items()}, weights[counted]

    def mean(values: ArrayLike) -> float:
        return float(np.average(np.asarray(values), weights=weights))

    def mean_where_defined(values: Floats) -> float:
        """A row whose replicates are all the same has no shape."""
        defined = np.isfinite(values)
        return mean(np.where(defined, values, 0)) / mean(1.0 * defined) if defined.any() else np.nan

    y, residuals = rows["observed"], rows["observed"] - rows["mean"]
    squared_errors, change = rows["variance"] + residuals**2, np.abs(np.diff(y)).sum()
    return {
        "mse": mean(squared_errors),
        "rmse": mean(np.sqrt(squared_errors)),
        "mase": mean(np.abs(residuals)) * (len(y) - 1) / change if change else np.nan,
        "ppl": float(weights @ (rows["sd"] ** 2 + residuals**2)),
        "mismatch": mean(rows["mismatch"]),
        "outlying": mean(1.0 * (rows["further"] < _OUTLYING)),
        "skewness": mean_where_defined(rows["skewness"]),
        "kurtosis": mean_where_defined(rows["kurtosis"]),
        "above_mean": mean(1.0 * (rows["mean"] > mean(y))),
        "above_sd": mean(1.0 * (rows["sd"] ** 2 > mean(np.square(y - mean(y))))),
        "above_max": mean(1.0 * (rows["highest"] > y.max())),
        "below_min": mean(1.0 * (rows["lowest"] < y.min())),
    }
