"""The six test functions of the paper's Appendix B, as costs, compiled with numba."""

import math
from functools import cache

DIM = 20
SOLVED = 0.01


def sphere(n, x):
    total = 0.0
    for j in range(n):
        total += x[j] ** 2
    return total


def schwefel(n, x):
    total = partial = 0.0
    for j in range(n):
        partial += x[j]
        total += partial**2
    return total


def rosenbrock(n, x):
    total = 0.0
    for j in range(n - 1):
        total += 100 * (x[j + 1] + 1 - (x[j] + 1) ** 2) ** 2 + x[j] ** 2
    return total


def rastrigin(n, x):
    total = 0.0
    for j in range(n):
        total += x[j] ** 2 - math.cos(2 * math.pi * x[j]) + 1
    return total


def griewank(n, x):
    squares, product = 0.0, 1.0
    for j in range(n):
        squares += x[j] ** 2
        product *= math.cos(x[j] / math.sqrt(j + 1))
    return squares / 4000 - product + 1


def ackley(n, x):
    squares = waves = 0.0
    for j in range(n):
        squares += x[j] ** 2
        waves += math.cos(2 * math.pi * x[j])
    return 20 + math.e - 20 * math.exp(-0.2 * math.sqrt(squares / n)) - math.exp(waves / n)


BOXES = {
    sphere: (50, 100),
    schwefel: (50, 100),
    rosenbrock: (15, 30),
    rastrigin: (2.56, 5.12),
    griewank: (300, 600),
    ackley: (16, 32),
}
"""Where each search starts. No box holds the minimum, which is 0 at the origin."""


@cache
def compiled(function):
    import numba

    return numba.cfunc("float64(intc, CPointer(float64))")(function)
