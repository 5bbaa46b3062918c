"""Every kind of plot that a fit has."""

from psomh.results.drawing.canvas import Plot
from psomh.results.plots import (
    chain_plots,
    effect_plots,
    fit_check_plots,
    interval_plots,
    method_plots,
    prior_plot,
    residual_plots,
    smooth_plots,
)

FIT_PLOTS: dict[str, Plot] = {
    each.__name__: each
    for each in (
        chain_plots.trace,
        chain_plots.rank,
        chain_plots.pairs,
        chain_plots.cumulative,
        chain_plots.hellinger,
        effect_plots.effects,
        effect_plots.survival,
        smooth_plots.smooths,
        interval_plots.caterpillar,
        interval_plots.groups,
        prior_plot.prior,
        fit_check_plots.overlay,
        fit_check_plots.fitted,
        fit_check_plots.rootogram,
        fit_check_plots.calibration,
        fit_check_plots.predictive,
        residual_plots.residuals,
        method_plots.adaptation,
        method_plots.weights,
        method_plots.kernels,
    )
}
