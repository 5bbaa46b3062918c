"""The fits that the release saved, and the questions that each file must go on answering.

No question has a random answer, or one that depends on the default priors of a new model. A fit
with weights is not asked for LOO, WAIC, its pointwise log likelihood or a predictive check: this
release's criteria and checks are wrong for such a fit.
"""

import json
import re
import shlex
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats

import psomh
from psomh import (
    GLMM,
    LKJ,
    Basis,
    Exponential,
    Gamma,
    Grouped,
    HalfNormal,
    HalfT,
    InverseGamma,
    InverseWishart,
    Method,
    Normal,
    NormalMixture,
    Priors,
)

from ..answers import command, output
from .tables import FOLDER, read

FITS = Path(__file__).resolve().parent / "fits"
ROWS, NEW = read("rows"), read("new")
ROAD = [(0, 1), (1, 2), (2, 0), (3, 4), (4, 5)]
"""Seven areas, in two connected sets and an island."""
PATTERNS = np.round(np.cos(np.outer(np.arange(7) + 0.5, [0.5, 1, 1.5])), 3)

STORED = [
    "list(fit.draws)",
    "fit.draws",
    "{name: draws.dtype.kind for name, draws in fit.draws.items()}",
    "fit.labels",
    "fit.method, fit.ok, fit.acceptance_rate",
    "fit.settings",
    "fit.stats",
    "fit.sample_stats",
    "fit.summary()",
    "verdict(path)",
    "sorted(fit.advice().parameters)",
]
PRIORS = ["printed_priors(fit.model)", "reweighted(fit, other_priors)"]
PRECISION = ["reweighted(fit, lambda draw: 0.0)"]
"""A term's known precision cancels between two `Priors`, but not against a flat prior."""
NEW_ROWS = [
    "fit.predict(new, **options)",
    "fit.predict(new, kind='link', **options)",
    "fit.predict(new, kind='response', seed=1, **options).shape",
]
WITHOUT_EFFECTS = ["fit.predict(new, effects=False)"]
OWN_ROWS = ["fit.predict()", "fit.criterion('dic').elpd", "sampled_labels(fit.model)"]
UNWEIGHTED = [
    "fit.to_arviz(log_likelihood=True)['log_likelihood']['y'].values",
    "fit.criterion('loo').pointwise",
    "fit.criterion('waic').pointwise",
    "fit.check(seed=1).table['observed'].to_numpy()",
]
BUILT_AGAIN = ["sampled_labels(build())"]
UNSEEN = [
    "fit.predict(new.assign(g='unseen'), effects=False)",
    "fit.predict(new.assign(g=['unseen', *new.g[1:]]), seed=1)[..., 1:]",
    "np.isfinite(fit.predict(new.assign(g='unseen'), seed=1)).all()",
]
WHOLE = [*PRIORS, *NEW_ROWS, *OWN_ROWS, *BUILT_AGAIN]


def short_run(model, **options):
    return psomh.sample(model, **{"draws": 10, "chains": 1, "seed": 1, "threads": 1} | options)


def sampled_labels(model):
    """The labels of a new fit, by the sampler that is quickest to set up."""
    method = "rwwg" if isinstance(model, GLMM) else "amwg"
    return short_run(model, method=method, warmup=0).labels


def verdict(path):
    """The command's exit status for a file, and the reasons that it gives for distrust."""
    outcome = command(f"summary {shlex.quote(str(path))} --format json")
    return outcome.status, json.loads(outcome.out)["problems"]


def printed_priors(model):
    """Each distribution that `print(model)` shows, with its numbers to four digits."""
    names = "Normal|HalfNormal|HalfT|Exponential|Gamma|InverseGamma|LKJ|InverseWishart"
    found = re.findall(rf"\b({names})\(([-+\d.e, ]*)", str(model))
    return sorted(
        [name, *(float(f"{float(number):.4g}") for number in numbers.replace(",", " ").split())]
        for name, numbers in found
    )


def reweighted(fit, prior):
    """The weights are `prior` over the fit's own, so this pins the fit's prior to every digit."""
    return fit.sensitivity(prior)[["new_mean", "weight_ess"]].to_numpy()


def stated(**more):
    """Priors that leave nothing to the defaults."""
    return Priors(**{"coef": Normal(0, 4), "sd": HalfNormal(3), "correlation": LKJ(1.5)} | more)


def repeats_a_draw(fit):
    """Effects do not count: a sampler may draw them afresh while all else stays."""
    parts = [part for name, part in fit.draws.items() if not name.startswith("effect_")]
    draws = np.hstack([part.reshape(part.shape[0] * part.shape[1], -1) for part in parts])
    return len(np.unique(draws, axis=0)) < len(draws)


@dataclass
class Case:
    build: Callable
    """Makes the model."""
    asked: list[str]
    """The questions, besides those for every fit."""
    sampling: dict = field(default_factory=dict)
    """Options of `sample`. Without any, the default method runs, thinned."""
    then: Callable = lambda fit: fit
    """Changes the fit before it is saved."""
    flags: str | None = None
    """If there are any, `psomh fit` writes the file."""
    new: object = field(default_factory=lambda: NEW)
    options: dict = field(default_factory=dict)
    """What `predict` needs besides `new`."""
    other_priors: object = field(default_factory=stated)

    def write(self, path):
        """Save a fit. If its draws will be Pareto-smoothed, it has no draw twice.

        Smoothing ranks the draws, and rounding would decide the ranks of equal ones.
        """
        smoothed = any("reweighted" in text or "loo" in text for text in self.asked)
        for seed in range(1, 100):
            self._save(path, seed)
            if not (smoothed and repeats_a_draw(psomh.load(path))):
                return
        raise ValueError(f"every run for {path.name} repeats a draw")

    def _save(self, path, seed):
        sampling = {"draws": 20, "chains": 2, "seed": seed} | (self.sampling or {"thin": 5})
        if self.flags is None:
            self.then(psomh.sample(self.build(), **sampling)).save(path)
        else:
            table, out = (shlex.quote(str(name)) for name in (FOLDER / "rows.csv", path))
            run = " ".join(f"--{name} {value}" for name, value in sampling.items())
            output(f"fit {table} {self.flags} {run} --out {out}")

    def questions(self, path):
        """The evidence is random unless the file holds it."""
        with np.load(path) as file:
            held = json.loads(file["fit.json"])["log_evidence"] is not None
        return [*STORED, *["fit.log_evidence, fit.log_evidence_se"] * held, *self.asked]


def namespace(name, path):
    """The names that a question may use."""
    case = CASES[name]
    parts = {key: getattr(case, key) for key in ("build", "new", "options", "other_priors")}
    return globals() | parts | {"fit": psomh.load(path), "path": path}


def formula(text, family="gaussian", *, rows=ROWS, more=(), case=None, **arguments):
    """The case of a formula model. `case` replaces its fields."""
    asked = [*WHOLE, *WITHOUT_EFFECTS, *UNWEIGHTED * ("weights" not in arguments), *more]
    has_shape = family in ("negative_binomial", "gamma", "beta")
    fields = {"asked": asked, "other_priors": stated(shape=HalfNormal(20) if has_shape else None)}
    return Case(
        lambda: GLMM.from_formula(text, rows, family=family, **arguments), **fields | (case or {})
    )


def by_command(text, flags, family, **arguments):
    case = {"flags": f"'{text}' --family {family} {flags}"}
    return formula(text, family, case=case, **arguments)


def arrays(rows):
    """The arguments of a model from arrays, with a term of each kind."""
    groups = ["a", "b", "c", "Zoë"]
    codes, columns = rows.g.map(groups.index), np.column_stack([np.ones(len(rows)), rows.x])
    return {
        "X": columns,
        "plain": Grouped(rows.h - 1, 4),
        "slopes": Grouped(codes, labels=groups, values=columns, names=["one", "x"]),
        "iid": Grouped(rows.h - 1, values=rows[["x", "z"]].to_numpy(), covariance="iid"),
        "walk": Grouped(rows.area, precision=psomh.random_walk(7)),
        "basis": Basis(PATTERNS[rows.area], names=["broad", "middling", "fine"]),
        "full": Basis(PATTERNS[rows.area, :2], covariance="full"),
        "offset": rows.log_years.to_numpy(),
        "trials": rows.n.to_numpy(),
        "weights": rows.w.to_numpy() / 2,
    }


def from_arrays(response, family, terms, columns="", *, case=None, **arguments):
    terms, columns = terms.split(), columns.split()

    def build():
        own = arrays(ROWS)
        effects, given = ({name: own[name] for name in names} for names in (terms, columns))
        return GLMM(ROWS[response], own["X"], effects=effects, family=family, **given, **arguments)

    new = {name: value for name, value in arrays(NEW).items() if name in ["X", *terms, *columns]}
    new.pop("weights", None)
    asked = [*WHOLE, *WITHOUT_EFFECTS, *UNWEIGHTED * ("weights" not in columns)]
    asked += PRECISION * ("walk" in terms)
    return Case(build, asked, new=new, **case or {})


def parquet_files():
    ROWS[:20].to_parquet("part-1.parquet")
    ROWS[20:].to_parquet("part-2.parquet")
    return "part-*.parquet"


def dask_frame():
    import dask.dataframe

    return dask.dataframe.from_pandas(ROWS, npartitions=2)


def partitioned(text, source, **arguments):
    """The file has no rows. The model, built as before, brings them back."""
    asked = [
        *PRIORS,
        *NEW_ROWS,
        *WITHOUT_EFFECTS,
        *UNSEEN,
        "psomh.load(path, model=build()).predict(new)",
        "printed_priors(psomh.load(path, model=build()).model)",
    ]
    return Case(
        lambda: GLMM.from_formula(text, source(), **arguments),
        asked,
        other_priors=lambda draw: -np.sum(draw["effect_g"] ** 2),
    )


def mixture(components, sampling, then=lambda fit: fit, **arguments):
    asked = [*WHOLE, *UNWEIGHTED, "fit.predict(new, kind='density')"]
    asked.append("fit.model.predictive_density(fit, new)")
    wide = dict.fromkeys(["mean", "log_variance", "log_weight"], Normal(0, 2))
    return Case(
        lambda: NormalMixture(ROWS.real, components, **arguments),
        asked,
        sampling,
        then,
        new=NEW.real.to_numpy(),
        other_priors=NormalMixture(ROWS.real, components, priors=wide),
    )


def every_parameter():
    def log_density(real, positive, interval, ordered, simplex, covariance, discrete):
        normal = np.sum(real**2) + np.sum(ordered**2) + np.trace(covariance)
        return np.log(simplex).sum() + interval - positive - normal / 2 - discrete.sum() / 4

    parameters = {
        "real": psomh.Real((2, 2)),
        "positive": psomh.Positive(),
        "interval": psomh.Interval(-1, 2),
        "ordered": psomh.Ordered(2),
        "simplex": psomh.Simplex(3),
        "covariance": psomh.Covariance(2),
        "discrete": psomh.Discrete([1, 3, 4], 2),
    }
    return psomh.Model(log_density, parameters, derived={"twice": lambda positive: 2 * positive})


def in_pieces():
    return psomh.Model(
        parameters={"slope": psomh.Real(), "sigma": psomh.Positive()},
        prior={"slope": stats.norm(0, 3), "sigma": stats.expon()},
        log_likelihood=lambda slope, sigma, x, y: (
            -(((y - slope * x) / sigma) ** 2) / 2 - np.log(sigma * np.sqrt(2 * np.pi))
        ),
        simulate=lambda slope, sigma, x, rng: rng.normal(slope * x, sigma),
        data={"x": ROWS.x.to_numpy(), "y": ROWS.real.to_numpy()},
    )


def draw_sigma(values, rng):
    residuals = ROWS.real - values["slope"] * ROWS.x
    return np.sqrt(residuals @ residuals / rng.chisquare(len(ROWS)))


def with_evidence(fit):
    assert np.isfinite(fit.log_evidence)
    return fit


def run_by(method, then=lambda fit: fit, text="real ~ x + (1|g)", **sampling):
    """A case that is about the sampler or the run, and not about the model."""
    asked = ["fit.predict(new, effects=False)", "printed_priors(fit.model)"]
    return formula(
        text, case={"sampling": {"method": method, **sampling}, "then": then, "asked": asked}
    )


_MODEL_GIVEN_BACK = [
    "fit.to_arviz()['observed_data']['y'].values",
    "psomh.load(path, model=build()).criterion('loo').pointwise",
    "psomh.load(path, model=build()).predict({'x': new.x}, kind='response', seed=1).shape",
]
_FUNCTIONS = (
    "real ~ I(log(z) + log2(z) + log10(z) + log1p(z)) + I(exp(x) + exp2(x) + expm1(x))"
    " + I(sqrt(z) + square(x) + abs(x) + sign(x) + floor(x) + ceil(z))"
    " + I(sin(x) + cos(x) + tan(z / 2) + np.tanh(x) + arcsin(z / 3) + 2 * arccos(z / 3))"
    " + I(arctan(x) + minimum(x, z) + 2 * maximum(x, 0) + power(z, 3) + pmin(x, 0) + pmax(z, 1))"
    " + I(x^2 - z**3 + n // 2 + n % 3 - np.pi * as.numeric(flag))"
    " + I(x > 0 & z <= 1 | arm == 'mid') + I((x < 1) + (z >= 1) + (n != 4) + (n == 5))"
)
_RENAMED = {"x": "body mass", "z": "Serving.Size"}
_WITH_GAPS = ROWS.assign(x=ROWS.x.mask(ROWS.index % 16 == 3))
_CATEGORIES = ROWS.assign(
    arm=pd.Categorical(ROWS.arm, ["mid", "low", "high"]),
    g=pd.Categorical(ROWS.g, ["c", "empty", "a", "b", "Zoë"]),
)
_AREAS = {"area": list(range(7))}
_FULL = {"other_priors": stated(covariance={"full": InverseWishart(4, 2)})}

CASES = {
    # Families and links.
    "gaussian": formula("real ~ x + arm + (1|g)", more=UNSEEN),
    "lognormal": formula("positive ~ x + (1|g)", "lognormal"),
    "bernoulli-logit": formula("hit ~ x + (1|g)", "bernoulli"),
    "bernoulli-probit": formula("outcome ~ x + (1|g)", "bernoulli", link="probit"),
    "bernoulli-cloglog": formula('outcome == "died" ~ x + (1|g)', "bernoulli", link="cloglog"),
    "binomial-logit": formula("cbind(s, n - s) ~ x + (1|g)", "binomial"),
    "binomial-probit": formula("s ~ x + (1|g)", "binomial", link="probit", trials="n"),
    "binomial-cloglog": formula("cbind(s, f) ~ x + (1|g)", "binomial", link="cloglog"),
    "poisson": formula(
        "count ~ x + offset(log(years)) + (1|g)", "poisson", more=["fit.predict(new, offset=0)"]
    ),
    "negative-binomial": formula("count ~ x + (1|g)", "negative_binomial", offset="log_years"),
    "gamma": formula("positive ~ x + (1|g)", "gamma"),
    "beta": formula("share ~ x + (1|g)", "beta"),
    # Random terms.
    "correlated-slopes": formula("real ~ x + (1 + x + z|g)", more=UNSEEN),
    "independent-slopes": formula(
        "count ~ x + (x||g)", "poisson", more=[*UNSEEN, "fit.predict(new, effects=['x|g'])"]
    ),
    "slopes-alone": formula("real ~ 0 + x + (0 + x|g) + (0 + arm|h)"),
    "nested": formula("real ~ x + (1|g/h)", more=[*UNSEEN, "fit.predict(new, effects=['g'])"]),
    "crossed": formula(
        "hit ~ x + (1|g) + (1|h)",
        "bernoulli",
        more=[*UNSEEN, "fit.predict(new.assign(g='unseen'), effects=['h'])"],
    ),
    "icar": formula(
        "count ~ x + (1|area)",
        "poisson",
        precision={"area": psomh.icar(ROAD, n=7)},
        levels=_AREAS,
        more=PRECISION,
    ),
    "proper-precision": formula(
        "real ~ x + (1|area)",
        precision={"area": psomh.random_walk(7).toarray() + np.eye(7)},
        levels=_AREAS,
        more=PRECISION,
    ),
    "formula-with-basis": formula(
        "count ~ x + (1|g)",
        "poisson",
        effects={"space": Basis(PATTERNS[ROWS.area])},
        case={"options": {"terms": {"space": PATTERNS[NEW.area]}}},
    ),
    # The fixed part, and the table.
    "functions": formula(_FUNCTIONS),
    "polynomials": formula(
        "log(positive) ~ center(years) + scale(n) + poly(x, 2) + poly(z, 2, raw=True)"
    ),
    "b-splines": formula(
        "real ~ bs(x, df=4) + bs(z, knots=[1, 1.5], degree=2, lower_bound=0, upper_bound=3)"
    ),
    "cubic-splines": formula("real ~ cr(x, df=3) + ns(z, df=2) + cc(years, df=3)"),
    "contrasts": formula(
        "real ~ C(arm, contr.sum) + C(g, contr.helmert) + C(h, contr.poly) + C(w, contr.diff)"
    ),
    "references": formula(
        "real ~ relevel(arm, 'mid') + C(g, ref='b') + C(h, contr.treatment(2)) + factor(w)"
        " + as.factor(hit)"
    ),
    "interactions": formula(
        "real ~ (`body mass` + Serving.Size + flag)^2 - Serving.Size:flag + arm/years + n*w",
        rows=ROWS.rename(columns=_RENAMED),
        case={"new": NEW.rename(columns=_RENAMED)},
    ),
    "levels": formula(
        "outcome ~ arm + (1|g)",
        "bernoulli",
        levels={
            "outcome": ["lived", "died"],
            "arm": ["low", "mid", "high"],
            "g": ["Zoë", "c", "b", "a", "empty"],
        },
        more=["fit.predict(new.assign(g='empty'))"],
    ),
    "categories": formula("flag ~ arm + (1|g)", "bernoulli", rows=_CATEGORIES),
    "dropped-rows": formula("real ~ x + (1|g)", rows=_WITH_GAPS, missing="drop"),
    "weights": formula("real ~ x + (1|g)", weights="w"),
    "offset-array": formula(
        "count ~ x + (1|g)",
        "poisson",
        offset=ROWS.log_years.to_numpy(),
        case={"new": NEW.assign(offset=NEW.log_years)},
    ),
    # Priors.
    "priors-by-name": formula(
        "real ~ x + z + (x|g) + (1|h) + (1|area)",
        priors=Priors(
            coef={"x": Normal(0.4, 0.3)},
            sd={"g": HalfNormal(0.7), "h": HalfT(4, 0.6), "residual": Exponential(1.3)},
            variance={"area": InverseGamma(3, 0.5)},
            correlation={"g": LKJ(3)},
        ),
    ),
    "priors-for-all": formula(
        "positive ~ x + (1|g)",
        "gamma",
        priors=Priors(coef=Normal(0.1, 2), variance=Gamma(2, 3), shape=Gamma(4, 0.5)),
    ),
    "priors-covariance": formula(
        "real ~ x + (x|g)",
        priors=Priors(
            covariance=InverseWishart(5, [[1, 0.3], [0.3, 0.5]]),
            variance={"residual": InverseGamma(2, 1)},
        ),
    ),
    # Models from arrays.
    "arrays-grouped": from_arrays("real", "gaussian", "plain slopes iid", names=["one", "x"]),
    "arrays-spatial": from_arrays("count", "poisson", "walk basis", "offset"),
    "arrays-full-basis": from_arrays("positive", "lognormal", "full", case=_FULL),
    "arrays-weights": from_arrays("s", "binomial", "plain", "offset trials weights"),
    # Models over partitions.
    "parquet": partitioned("hit ~ x + arm + (1|g)", parquet_files, family="bernoulli"),
    "dask": partitioned(
        "count ~ x + (1|g)",
        dask_frame,
        family="poisson",
        offset="log_years",
        weights="w",
        priors=stated(),
    ),
    # Files that the command wrote.
    "command": by_command("count ~ x + arm + (1|g) + (1|h)", "", "poisson"),
    "command-flags": by_command(
        "s ~ x + arm + (1|g)",
        "--link probit --trials n --offset log_years --weights w --levels arm=mid,low,high "
        "--prior 'coef[x]=Normal(0.5, 0.2)' --prior 'sd=HalfT(3, 1)' --method 'imh(proposal_df=9)'",
        "binomial",
        link="probit",
        trials="n",
        offset="log_years",
        weights="w",
        levels={"arm": ["mid", "low", "high"]},
    ),
    # Mixtures.
    "mixture-smc": mixture(2, {"method": "asmc", "draws": 40}),
    "mixture-chains": mixture(3, {"method": "amwg", "thin": 3}, priors="paper", order="variance"),
    "mixture-updated": mixture(
        2,
        {"method": "ibis", "draws": 40, "chains": 1},
        lambda fit: fit.update(NEW.real + 2),
        priors={"mean": Normal(0.5, 1.5)},
    ),
    # A user's own models.
    "model-every-parameter": Case(
        every_parameter, ["psomh.load(path, model=build()).draws"], {"method": "amwg"}
    ),
    "model-in-pieces": Case(in_pieces, _MODEL_GIVEN_BACK),
    "model-smc": Case(in_pieces, _MODEL_GIVEN_BACK, {"method": "asmc", "draws": 40}),
    "model-blocks": Case(
        in_pieces,
        _MODEL_GIVEN_BACK,
        {"method": Method("blocks", blocks={("slope",): Method("mtm", tries=3)}), "thin": 3},
    ),
    "model-conditional": Case(
        in_pieces, [], {"method": Method("gibbs", conditionals={"sigma": draw_sigma})}
    ),
    # Samplers, and runs that were changed.
    "trusted": run_by("gibbs", text="real ~ x", draws=300),
    "nuts": run_by(Method("nuts", target_rate=0.9)),
    "tempering": run_by("parallel-tempering"),
    "selection": run_by("reversible-jump", text="real ~ x + z"),
    "evidence": run_by("gibbs", with_evidence, "real ~ x", draws=100),
    "kept-and-thinned": run_by("gibbs", keep=["coef"], thin=2),
    "changed": run_by(
        "gibbs",
        lambda fit: (
            fit.extend(30).discard(10).thin(2).combine(short_run(fit.model, draws=20, seed=2))
        ),
    ),
    "smc-updated": formula(
        "real ~ x + (1|g)",
        case={"sampling": {"method": "asmc", "draws": 60}, "then": lambda fit: fit.update(NEW)},
    ),
}
