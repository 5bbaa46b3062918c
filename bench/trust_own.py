"""How often the default fit of a user's own density is `ok` and wrong.

    python bench/trust_own.py [--cases 220] [--first 10000] [--shapes banana funnel]

Each case is a random density from trust_own_densities.py, moved to a random origin and unit in each
coordinate. A third of the smooth ones come with a gradient. A case's number fixes it and its fit.
"""

import argparse
import time
import warnings

import numpy as np
from trust_own_densities import SHAPES, Density, log_uniform
from trust_scoring import Outcome, errors, table

import psomh

CHAINS, DRAWS = 4, 1000
EXACT_SETS = 3  # for each case, so that the rate of exact draws is the better known of the two


class Disguised:
    """A density as a user might write it, with an origin and a unit for each element.

    The elements of each support make one parameter, which is named after it.
    """

    def __init__(self, density: Density, rng: np.random.Generator, gradients: float) -> None:
        supports, self.density, self.calls = np.array(density.supports), density, 0
        self.dim, self.positive = len(supports), supports == "positive"
        self.places = {str(name): np.flatnonzero(supports == name) for name in sorted({*supports})}
        self.order = np.argsort(np.concatenate(list(self.places.values())))
        self.units = log_uniform(rng, 0.01, 100) * log_uniform(rng, 0.1, 10, self.dim)
        self.origins = self.units * rng.normal(0, log_uniform(rng, 0.1, 30), self.dim)
        self.origins[self.positive] = 0
        self.differentiated = density.analytic and rng.random() < gradients

    def standard(self, values: dict) -> np.ndarray:
        points = np.concatenate([values[name] for name in self.places], axis=-1)
        return (points.take(self.order, axis=-1) - self.origins) / self.units

    def log_density(self, **values):
        points = self.standard(values)
        self.calls += len(points)
        return self.density.log_density(points)

    def gradient(self, **values):
        """By a complex step, which is exact to rounding."""
        points, dim = self.standard(values), self.dim
        self.calls += len(points)
        stepped = (points[:, None] + 1e-30j * np.eye(dim)).reshape(-1, dim)
        slopes = self.density.log_density(stepped).imag.reshape(-1, dim) * 1e30 / self.units
        return {name: slopes[:, places] for name, places in self.places.items()}

    def model(self) -> psomh.Model:
        parameters, start = {}, None
        for name, places in self.places.items():
            low, unit = self.origins[places], self.units[places]
            kinds = {"real": psomh.Real(len(low)), "positive": psomh.Positive(len(low))}
            parameters[name] = kinds.get(name) or psomh.Interval(low, low + unit, len(low))
            if name == "real" and self.density.walled:  # without one, the model may be refused
                start = {name: low + unit}
        gradient = self.gradient if self.differentiated else None
        return psomh.Model(self.log_density, parameters, gradient=gradient, start=start, batch=True)

    def judged(self, points: np.ndarray) -> dict[str, float]:
        names = [f"x{j}" for j in range(self.dim)]
        columns = dict(zip(names, points.T.reshape(-1, CHAINS, DRAWS), strict=True))
        return errors(columns, dict(zip(names, self.density.truths, strict=True)))


def study(number: int, method: str, exact_sets: int, gradients: float = 1 / 3) -> Outcome:
    rng, shape = np.random.default_rng(number), SHAPES[number % len(SHAPES)]
    case = Disguised(shape(rng), rng, gradients)
    outcome, begun = Outcome(str(number), shape.__name__.replace("_", " ")), time.process_time()
    try:
        fit = psomh.sample(case.model(), method=method, seed=number, threads=1, progress=False)
    except Exception as error:
        outcome.crash = repr(error)
        return outcome
    outcome.ok, outcome.method, outcome.seconds = fit.ok, fit.method, time.process_time() - begun
    outcome.case += f" ({case.dim} parameters, {case.calls:,} calls)"
    points = case.standard(fit.draws).reshape(-1, case.dim)
    outcome.errors = case.judged(np.where(case.positive, np.log(points), points))
    for _ in range(exact_sets):
        outcome.exact_errors.append(case.judged(case.density.exact(CHAINS * DRAWS)))
    return outcome


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--cases", type=int, default=220)
    parser.add_argument("--first", type=int, default=10_000, help="the first case's number")
    parser.add_argument("--shapes", nargs="+", choices=[shape.__name__ for shape in SHAPES])
    parser.add_argument("--method", default="auto")
    parser.add_argument("--exact-sets", type=int, default=EXACT_SETS)
    parser.add_argument("--gradients", type=float, default=1 / 3, help="the share that have one")
    options, outcomes = parser.parse_args(), []
    warnings.simplefilter("ignore")
    for number in range(options.first, options.first + options.cases):
        if not options.shapes or SHAPES[number % len(SHAPES)].__name__ in options.shapes:
            outcomes.append(study(number, options.method, options.exact_sets, options.gradients))
            print(outcomes[-1], flush=True)
    print(table(outcomes))


if __name__ == "__main__":
    main()
