/* Branch-free gamma functions and the normal distribution function, for simd_loops.h. */

/* A function's value and its first two derivatives. Whatever a loop does not store is optimised away. */
typedef struct { double value, slope, bend; } psomh_curve;

#define PSOMH_STIRLING_FROM 8 /* smaller arguments are raised by this, through the recurrence */

/* log gamma(x) less (x - 1/2) log x - x + log(2 pi) / 2, from t = 1 / x. */
PSOMH_INLINE psomh_curve psomh_stirling(double t)
{
    double s = t * t;
    psomh_curve out = {
        t * (1. / 12 - s * (1. / 360 - s * (1. / 1260 - s * (1. / 1680 - s * (1. / 1188
            - s * (691. / 360360 - s * (1. / 156))))))),
        -s * (1. / 12 - s * (1. / 120 - s * (1. / 252 - s * (1. / 240 - s * (1. / 132
            - s * (691. / 32760)))))),
        t * s * (1. / 6 - s * (1. / 30 - s * (1. / 42 - s * (1. / 30 - s * (5. / 66))))),
    };
    return out;
}

/* x (x + 1) ... (x + 7), with the derivatives of its logarithm. If not `raised`, an empty product. */
PSOMH_INLINE psomh_curve psomh_eight_factors(double x, int raised)
{
    double u = x * (x + 7), rate = 2 * x + 7, product = u * (720 + u * (252 + u * (28 + u)));
    double by_u = 720 + u * (504 + u * (84 + 4 * u)), inverse = 1 / product;
    double slope = rate * by_u * inverse;
    double bend = (rate * rate * (504 + u * (168 + 12 * u)) + 2 * by_u) * inverse - slope * slope;
    psomh_curve out = {raised ? product : 1, raised ? slope : 0, raised ? bend : 0};
    return out;
}

/* For x > 0. */
PSOMH_INLINE psomh_curve psomh_log_gamma(double x)
{
    int raised = x < PSOMH_STIRLING_FROM;
    double large = raised ? x + PSOMH_STIRLING_FROM : x, t = 1 / large, log_large = psomh_log(large);
    psomh_curve tail = psomh_stirling(t), factors = psomh_eight_factors(x, raised);
    psomh_curve out = {
        (large - 0.5) * log_large - large + 0.91893853320467274178 + tail.value
            - psomh_log(factors.value),
        log_large - 0.5 * t + tail.slope - factors.slope,
        t + 0.5 * t * t + tail.bend - factors.bend,
    };
    return out;
}

/* log gamma(x + step) - log gamma(x) and its derivatives in x, with no cancellation for a large x. */
PSOMH_INLINE psomh_curve psomh_log_rising(double x, double step)
{
    int raised = x < PSOMH_STIRLING_FROM;
    double low = raised ? x + PSOMH_STIRLING_FROM : x, t = 1 / low, u = 1 / (low + step);
    double ratio = step * t, sum = 1 + ratio, gap = ratio * u; /* gap = t - u */
    double growth = psomh_log(sum) + (ratio - (sum - 1)) * low * u;
    psomh_curve from = psomh_stirling(t), to = psomh_stirling(u);
    psomh_curve below = psomh_eight_factors(x, raised), above = psomh_eight_factors(x + step, raised);
    psomh_curve out = {
        (low - 0.5) * growth + step * (psomh_log(low + step) - 1) + (to.value - from.value)
            + psomh_log(below.value / above.value),
        growth + 0.5 * gap + (to.slope - from.slope) + (below.slope - above.slope),
        -gap * (1 + 0.5 * (t + u)) + (to.bend - from.bend) + (below.bend - above.bend),
    };
    return out;
}

/* Phi(-t) exp(t^2 / 2) for t >= 0. Times t + 5, it is interpolated at 24 Chebyshev nodes in s. */
PSOMH_INLINE double psomh_scaled_normal_tail(double t)
{
    double inverse = 1 / (t + 5), s = 1 - 10 * inverse, q = s * s;
    double even = 0.769193049750063 + q * (0.49530561596998063 + q * (0.16502036617018967
        + q * (0.02079506680331947 + q * (-0.0007978694284287862 + q * (-5.9375585163440916e-05
        + q * (1.6680843519640492e-05 + q * (-2.768861633372941e-06 + q * (4.334561019475754e-07
        + q * (-6.740161179772032e-08 + q * (9.268659037027118e-09 + q * -7.842796363635921e-10))))))))));
    double odd = -0.6653825028900568 + q * (-0.31353315667128584 + q * (-0.06911863870695671
        + q * (-0.002993376760347635 + q * (0.0005448989774454366 + q * (-4.976236467507681e-05
        + q * (3.979457180792049e-06 + q * (-3.337060350835977e-07 + q * (3.87533092243584e-08
        + q * (-7.068045653980906e-09 + q * (1.322102962781694e-09 + q * -1.4191921893580604e-10))))))))));
    return (even + s * odd) * inverse;
}

PSOMH_INLINE psomh_curve psomh_log_normal_cdf(double x)
{
    double scaled = psomh_scaled_normal_tail(fabs(x)), bell = psomh_decay(0.5 * x * x);
    double tail = bell * scaled, rest = 1 - tail, inner = x < 0 ? scaled : rest;
    double slope = 0.39894228040143267794 * (x < 0 ? 1 : bell) / inner, fall = slope * (slope + x);
    /* On the right, what `rest` lost to rounding is put back. Far left, `fall` is only rounding. */
    psomh_curve out = {
        psomh_log(inner) + (x < 0 ? -0.5 * x * x : (1 - rest) - tail), slope, x < -1e5 ? -1 : -fall,
    };
    return out;
}
