"""Randomised quantile residuals, which are standard normal under a right model of any family.

That is exact for the residuals at any one draw. Those of the posterior mean are too small and are
tilted wherever a row has a large say in its own prediction, so the plots pool single draws.
"""

from typing import TYPE_CHECKING

import numpy as np

from psomh._typing import Floats
from psomh.latent.design import linear_predictors
from psomh.models.glmm.families.tail_chances import tail_chances
from psomh.results.checks.predictive import rows_by_weight
from psomh.results.drawing import canvas
from psomh.results.drawing.canvas import DATA, GUIDE, MODEL, PROB, Panels
from psomh.results.drawing.labels import interval_name
from psomh.results.effects.model_rows import mixed_parts
from psomh.results.effects.predictor_values import FEW_VALUES
from psomh.results.effects.reference_rows import reference_rows
from psomh.results.effects.residuals import normal_scores
from psomh.results.fit_record import FitRecord
from psomh.results.plots.fit_check_plots import SEEDS

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_DRAWS, _MOST_ROWS = 20, 20_000
"""Enough to average out the chance in one draw, and more rows than a picture can show."""
_ROWS_PER_BIN, _MOST_BINS, _MOST_POINTS = 60, 12, 2000
"""Fewer rows give no steady quartiles, and more bins or points would only overprint."""
_QUARTILES = (0.25, 0.5, 0.75)


def residuals(
    record: FitRecord, variables: str | None, given: object, *, prob: float = PROB
) -> Panels:
    """Against normal quantiles; and against the prediction, or the column `variables`."""
    what = "the plot 'residuals'"
    record.require_one_table(what)
    parts, rng = mixed_parts(record, what), SEEDS.generator()
    draws = record.pooled_draws().at_most(_DRAWS)
    if not isinstance(variables, str | None):
        raise TypeError(f"variables must be the name of one column, not {variables!r}")
    every = parts.store.rows()
    chosen = rows_by_weight(every.weights * (every.trials > 0))
    rows = every.take(chosen := chosen[canvas.spaced(len(chosen), _MOST_ROWS)])
    with np.errstate(all="ignore"):
        eta = linear_predictors(parts.family, parts.terms, rows, draws)
        scores = normal_scores(np.stack(tail_chances(parts.family, eta, draws, rows), -1), rng)
    levels: list[str] = []
    if variables is not None:
        column = reference_rows(parts, None, "link", [variables], what).column(variables)
        column, name = column.take(chosen), variables
        x = column.values
        if column.kind != "numbers":
            used, x = np.unique(x, return_inverse=True)
            levels = [column.labels[code] for code in used]
        x = np.broadcast_to(
            x.astype(np.float64).reshape(-1, *[1] * (scores.ndim - 2)), scores.shape
        )
    elif scores.ndim == 3:
        x = record.definition.predict(draws, None, "mean", rng)[:, chosen]
        name = "predicted probability"
    else:
        identity = parts.family.link.name == "identity"
        x, name = eta[0], "fitted value" if identity else "linear predictor"
    left, right = axes = canvas.panels(given, (2,), (9, 3.7))
    _against_normal(left, scores.reshape(len(scores), -1), prob)
    _against(right, x.reshape(len(x), -1), scores.reshape(len(scores), -1), levels)
    canvas.set_labels(right, name, "quantile residual")
    return axes


def _against_normal(ax: "Axes", scores: Floats, prob: float) -> None:
    """Each order statistic's median over the draws, in the band where it should lie."""
    from scipy.special import betaincinv, ndtri

    count = scores.shape[1]
    # Evenly spaced on the axis, so that every point in the tails is kept.
    expected = ndtri((np.arange(count) + 0.5) / count)
    wanted = np.linspace(expected[0], expected[-1], _MOST_POINTS)
    ranks = np.unique(np.searchsorted(expected, wanted).clip(max=count - 1))
    low, high = (ndtri(betaincinv(ranks + 1, count - ranks, p)) for p in canvas.tails(prob))
    text = f"{interval_name(prob)} under the model"
    ax.fill_between(expected[ranks], low, high, color=MODEL, alpha=0.2, linewidth=0, label=text)
    ax.axline((0, 0), slope=1, color=GUIDE, linewidth=0.7)
    seen = np.median(np.sort(scores), axis=0)[ranks]
    ax.plot(expected[ranks], seen, "o", color=DATA, markersize=2.5, markeredgewidth=0)
    ax.set(xlabel="normal quantile", ylabel="quantile residual")
    canvas.add_legend(ax, loc="upper left")


def _against(ax: "Axes", x: Floats, scores: Floats, levels: list[str]) -> None:
    """The points of one draw, and the quartiles of all of them in bins."""
    from scipy.special import ndtri

    some = canvas.spaced(x.shape[1])
    jitter = SEEDS.generator().uniform(-0.25, 0.25, x.shape[1]) * bool(levels)
    points = (x[-1] + jitter)[some], scores[-1, some]
    ax.plot(*points, color="0.3", **canvas.point_style(len(points[0])))
    known = ~np.isnan(x)
    # The bins are placed by the draw that is shown, since the predictions move between draws.
    distinct, own_bins = np.unique(x[-1], return_inverse=True)
    bins = np.broadcast_to(own_bins, x.shape)
    if not levels and len(distinct) > FEW_VALUES:
        count = int(np.clip(x.shape[1] // _ROWS_PER_BIN, 2, _MOST_BINS))
        cuts = np.nanquantile(x, np.arange(1, count) / count, axis=1).T
        bins = np.array([np.searchsorted(*each) for each in zip(cuts, x, strict=True)])
    members = [known & (bins == k) for k in np.unique(bins[-1, known[-1]])]
    places = [np.median(x[-1, own[-1]]) for own in members]
    quartiles = np.transpose([np.quantile(scores[own], _QUARTILES) for own in members])
    apart = bool(levels) or len(distinct) <= 2
    for k, (line, share) in enumerate(zip(quartiles, _QUARTILES, strict=True)):
        texts = (None, None) if k else ("expected", "quartiles")
        ax.axhline(ndtri(share), color=GUIDE, linewidth=0.8, linestyle="--", label=texts[0])
        style = "_" if apart else ".-"
        ax.plot(places, line, style, color=MODEL, ms=14 if apart else 4, mew=2, label=texts[1])
    if levels:
        canvas.set_categories(ax, levels)
    canvas.add_legend(ax, loc="lower right", bbox_to_anchor=(1, 0.97), ncols=2, borderaxespad=0)
