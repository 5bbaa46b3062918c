"""Each hot kernel beside the limit that the hardware sets, on one core and in the same run.

    python bench/kernels.py

The limit of an arithmetic kernel is its count of vector operations at the rate that a large BLAS
product reaches, which is two fused multiply-adds per cycle. Counts are per double, from the source.
"""

import time
from collections.abc import Callable

import cases
import numpy as np
from threadpoolctl import threadpool_limits

from psomh._core import normals, simd
from psomh._core.latent.nested_draws import propose
from psomh._core.stream import Stream
from psomh.latent.taylor_bound import bound_likelihood
from psomh.models.definition import definition_of
from psomh.runtime.seeds import Seeds
from psomh.sampling.latent.theta_proposal import fit_theta_proposal

OPERATIONS = {"exp": 26, "log": 28, "softplus": 42, "softplus_sum": 26}
POINTS = 2048


def nanoseconds(function: Callable[[], object], per: float) -> float:
    """The best of several runs."""
    times = []
    for _ in range(15):
        begun = time.perf_counter()
        function()
        times.append(time.perf_counter() - begun)
    return 1e9 * min(times) / per


def show(name: str, measured: float, limit: float) -> None:
    print(f"{name:52}{measured:10.4g}{limit:10.4g}{limit / measured:8.0%}")


def vector_math(operation: float) -> None:
    x = np.random.default_rng(0).uniform(0.1, 3, 512)
    for name, count in OPERATIONS.items():
        each = nanoseconds(lambda name=name: simd.apply(name, x, 1000), 1000 * len(x))
        show(f"{name}, per number", each, count * operation)


def proposals(case: str, operation: float, normal: float) -> None:
    posterior, stream = definition_of(cases.CASES[case]()).posterior().natural(), Seeds(1).stream()
    fitted, pattern, design = posterior.quadratic, posterior.data.pattern, posterior.data.design
    scales = fit_theta_proposal(fitted, stream)

    def draw() -> np.ndarray:
        return propose(scales, fitted.conditional, POINTS, stream, fitted.marginal.batched)[0]

    products = pattern.border**2 * (pattern.sparse / 2 + pattern.border / 6) + 4 * pattern.size
    limit = products * operation + pattern.dim * normal
    show(f"{case}: factorise and draw, per proposal", nanoseconds(draw, POINTS), limit)
    points = draw()
    link = OPERATIONS["softplus_sum"] if "election" in case else 7  # a short series for Poisson
    limit = design.rows * (len(design.dense) + len(design.indices) + link + 2) * operation
    each = nanoseconds(lambda: fitted.likelihood.log_density(points), POINTS)
    show(f"{case}: likelihood, per proposal", each, limit)
    if bounded := bound_likelihood(posterior.data, fitted.point, 10**5):
        each = nanoseconds(lambda: bounded.bounds(points), POINTS)
        limit = pattern.dim**2 * (pattern.dim + 18) / 6 * operation
        show(f"{case}: envelope, per proposal", each, limit)


def main() -> None:
    rng = Seeds(0).generator()
    matrix, buffer = rng.standard_normal((768, 768)), np.empty(4096)
    operation = nanoseconds(lambda: matrix @ matrix, len(matrix) ** 3)
    stream = Stream(rng)
    normal = nanoseconds(lambda: normals.fill(buffer, stream), len(buffer))
    print(f"{simd.paths()[-1]}: {2 / operation:.1f} GFLOP/s, and {normal:.1f} ns per normal draw")
    print(f"{'':52}{'ns':>10}{'limit':>10}{'share':>8}")
    vector_math(operation)
    for case in ("county_poisson_iid", "election_last", "election_all"):
        proposals(case, operation, normal)


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
