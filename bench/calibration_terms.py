"""Studies of the smooths, series, maps and processes, for calibration.py.

Their parameters come from psomh's own `sample_prior`, so they test the samplers against it. The
tests compare those priors with closed forms.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

import psomh
from psomh.models.definition import definition_of, wrapped
from psomh.models.glmm.mixed_model import MixedModel

ROWS, AREAS = 60, 15
NEIGHBOURS = [(i, i + step) for step in (1, 4) for i in range(10 - step)] + [
    (10, 11),
    (11, 12),
    (12, 13),
]
"""Two connected parts. The last area is an island."""
KINSHIP = 0.6 ** np.abs(np.subtract.outer(*[np.arange(AREAS)] * 2))
PRIORS = psomh.Priors(coef=psomh.Normal(0.5, 0.5), sd=psomh.HalfNormal(0.6))


def predictors() -> pd.DataFrame:
    rng, row = np.random.default_rng(1), np.arange(ROWS)
    rows = pd.DataFrame({name: rng.uniform(0, 1, ROWS) for name in "xz"})
    rows = rows.assign(g=row // 4, visit=row % 4, t=row // 2, area=row % AREAS, arm=row % 2)
    rows = rows.assign(grade=rng.integers(4, size=ROWS), other=rng.integers(AREAS, size=ROWS))
    rows["u"], rows["v"] = rng.uniform(0, 1, (2, ROWS // 4))[:, rows.g]
    return rows.assign(day=rows.visit + rows.x, coarse=rows.x.round(1), n=4)


@dataclass(frozen=True)
class TermStudy:
    terms: str
    family: str

    def model(self, y: np.ndarray) -> psomh.GLMM:
        more = {"trials": "n"} if self.family == "binomial" else {}
        if "icar" in self.terms or "bym2" in self.terms:
            more |= {"adjacency": {"area": NEIGHBOURS}, "levels": {"area": range(AREAS)}}
        if "(1|area)" in self.terms:
            more |= {"covariance": {"area": KINSHIP}, "levels": {"area": range(AREAS)}}
        return psomh.GLMM.from_formula(
            f"y ~ {self.terms}", predictors().assign(y=y), family=self.family, priors=PRIORS, **more
        )

    @cached_property
    def template(self) -> MixedModel:
        """Priors that follow the response's scale would spoil the ranks, so all keep these."""
        return definition_of(self.model(np.arange(ROWS) % 2))

    def simulation(self, number: int) -> tuple:
        """For `calibration_of`."""
        rng, first = np.random.default_rng([number, *repr(self).encode()]), self.template
        drawn = first.sample_prior(1, rng)
        parts = definition_of(self.model(first.simulate(drawn, slice(None), rng)[0])).parts
        own = MixedModel(parts, first.terms, first.parameter_priors, first.given)
        truth = {name: x[0] for name, x in drawn.items()}

        def likelihood(values):
            if values is truth:
                return likelihood(drawn)[0]
            return own.log_likelihood(values, slice(None)).sum(axis=1)

        return wrapped(psomh.GLMM, own), truth, likelihood, rng


TERM_STUDIES = {
    "smooth_and_series": TermStudy("s(x, k=6, by=factor(arm)) + ar1(visit|g)", "gaussian"),
    "walks": TermStudy("rw2(t) + seasonal(t, 3)", "gaussian"),
    "process_and_kinship": TermStudy("gp(u, v, cov='matern32') + (1|area)", "gaussian"),
    "toeplitz": TermStudy("toep(visit|g) + mo(grade)", "gaussian"),
    "bym2": TermStudy("bym2(area) + s(x, k=5, bs='cc', period=1)", "poisson"),
    "icar_and_walk": TermStudy("icar(area) + rw1(t)", "poisson"),
    "ou_and_process": TermStudy("ou(day|g) + gp(coarse)", "poisson"),
    "symmetry": TermStudy("cs(visit|g) + mo(grade)", "poisson"),
    "tensor_and_members": TermStudy("te(x, z, k=3) + (1|mm(g, other))", "binomial"),
    "process_basis": TermStudy("gp(x, k=20)", "binomial"),
}
