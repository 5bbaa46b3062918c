"""The benchmark cases in PyMC, from the raw data, sampled by nutpie. psomh is not imported.

    python bench/nutpie_peer.py CASE --draws 50000 --out draws.npz
    python bench/nutpie_peer.py CASE --draws 2000 --compare

The peer gets what a careful user would give it: pooled binomial cells, standardised predictors, a
start at the mode for the counties, and the best of four configurations, which --compare ranks.
Compiling, and converting draws to the reported parameters, are left out of its time.
"""

import argparse
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

import arviz as az
import case_data
import numpy as np
import nutpie
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import LinearOperator, eigsh


@dataclass
class Peer:
    """Adds variables to the open PyMC model, and remembers how to report them."""

    centred: bool
    start: dict = field(default_factory=dict)
    reports: list[Callable[[dict], dict]] = field(default_factory=list)

    def report(self, name, labels, values):
        """`values(posterior)` has one label for each entry of its last axis."""
        names = [f"{name}[{label}]" for label in labels]
        self.reports.append(lambda p: dict(zip(names, np.moveaxis(values(p), 2, 0), strict=True)))

    def scale(self, name, half_normal=None):
        """A half-normal standard deviation, or else one whose square is inverse-gamma(1, 1)."""
        if half_normal:
            self.reports.append(lambda p: {name: p[name]})
            return pm.HalfNormal(name, half_normal)
        self.reports.append(lambda p: {name: np.sqrt(p[name])})
        return pt.sqrt(pm.InverseGamma(name, 1, 1))

    def coefficients(self, names, means, sd, spreads=1.0):
        """The intercept and the slopes, sampled as if the predictors were standardised."""
        slopes = pm.Normal("slopes", 0, sd * spreads, shape=len(names)) / spreads
        intercept = pm.Flat("level") - slopes @ means
        pm.Potential("intercept_prior", -0.5 * (intercept / sd) ** 2)
        self.report("coef", names, lambda p: p["slopes"] / spreads)
        self.reports.append(
            lambda p: {"coef[Intercept]": p["level"] - p["slopes"] / spreads @ means}
        )
        return intercept, slopes

    def fixed(self, X, sd):
        matrix = X.to_numpy(float)
        intercept, slopes = self.coefficients(list(X), matrix.mean(0), sd, matrix.std(0))
        return intercept + matrix @ slopes

    def effects(self, name, labels, half_normal=None):
        sd = self.scale(f"sd_{name}", half_normal)
        if self.centred:
            self.report(f"effect_{name}", labels, lambda p: p[name])
            return pm.Normal(name, 0, sd, shape=len(labels))
        power = 1 if half_normal else 0.5
        self.report(
            f"effect_{name}", labels, lambda p: p[name] * p[f"sd_{name}"][..., None] ** power
        )
        return sd * pm.Normal(name, shape=len(labels))

    def predictor(self, data, X, groups):
        """With the priors that most cases share."""
        eta = self.fixed(X, 5)
        for name in groups:
            codes, labels = pd.factorize(data[name], sort=True)
            eta += self.effects(name, labels, half_normal=2)[codes]
        return eta


def dummies(column, name=None):
    table = pd.get_dummies(column, drop_first=True, dtype=float)
    return table.rename(columns=lambda level: f"{name or column.name}[T.{level}]")


def pooled(data, keys, success):
    cells = data.assign(y=success).groupby(keys, observed=True).y
    return cells.agg(y="sum", n="size").reset_index()


def binomial(eta, y, n):
    pm.Potential("y", (y.to_numpy(float) * eta - n.to_numpy(float) * pt.softplus(eta)).sum())


def poisson(eta, y):
    pm.Potential("y", (y.to_numpy(float) * eta - pt.exp(eta)).sum())


def county_basis(pairs, areas, rank):
    half = sparse.csr_array((np.ones(len(pairs)), tuple(pairs.T)), shape=(areas, areas))
    graph = half + half.T

    def product(v):
        image = graph @ (v - v.mean())
        return image - image.mean()

    operator = LinearOperator(graph.shape, product, dtype=float)
    vectors = eigsh(operator, rank, which="LA", v0=np.sin(np.arange(areas)))[1][:, ::-1]
    return np.ascontiguousarray(vectors * np.where(vectors.max(0) > -vectors.min(0), 1, -1))


def poisson_mode(design, y):
    """Newton steps that move no linear predictor by more than 1."""
    point = np.eye(design.shape[1])[0] * np.log(y.mean())
    for _ in range(200):
        rate = np.exp(design @ point)
        step = np.linalg.solve(design.T @ (rate[:, None] * design), design.T @ (y - rate))
        point = point + step / max(1, np.abs(design @ step).max())
    return point


def county(family, rank, covariance, peer):
    table, pairs = case_data.counties()
    y, basis = table.population.to_numpy(float), county_basis(pairs, len(table), rank)
    design = np.column_stack([np.ones(len(y)), basis])
    if covariance == "iid":
        effects = peer.effects("basis", range(rank))
    else:  # integrating out an inverse-Wishart(rank + 1, I) leaves a t with 2 degrees of freedom
        effects = pm.Flat("basis", shape=rank)
        pm.Potential("basis_prior", -0.5 * (rank + 2) * pt.log1p(effects @ effects))
        peer.report("effect_basis", range(rank), lambda p: p["basis"])
    eta = pm.Normal("intercept", 0, 10) + basis @ effects
    peer.reports.append(lambda p: {"coef[Intercept]": p["intercept"]})
    if family == "poisson":
        mode = poisson_mode(design, y)
        best = design @ mode  # counts reach 10^7, so the density is taken relative to its peak
        pm.Potential("y", (y * (eta - best) - (pt.exp(eta) - np.exp(best))).sum())
    else:
        mode = np.linalg.lstsq(design, np.log(y))[0]
        pm.Normal("y", eta, peer.scale("sd_residual"), observed=np.log(y))
    peer.start = {"intercept": mode[0], "basis": mode[1:]}


def county_icar(peer):
    """Each connected group sums to zero, and a county without neighbours is independent."""
    data, pairs = case_data.county_counts(), case_data.counties()[1]
    graph = sparse.csr_array((np.ones(len(pairs)), tuple(pairs.T)), shape=(len(data),) * 2)
    group = connected_components(graph, directed=False)[1]
    order, sizes = np.argsort(group, kind="stable"), np.bincount(group)
    position, sd = np.argsort(order), peer.scale("sd_area", 2)
    free = [pm.Flat(f"group_{j}", shape=max(n - 1, 1)) for j, n in enumerate(sizes.tolist())]

    def summing_to_zero(v, xp):
        """Householder's isometry, as in PyMC's ZeroSumNormal."""
        size, total = v.shape[-1] + 1, v.sum(axis=-1, keepdims=True)
        return xp.concatenate([v - total / (size + size**0.5), -total / size**0.5], axis=-1)

    def effects(parts, xp):
        pieces = zip(parts, sizes, strict=True)
        return xp.concatenate([summing_to_zero(v, xp) if n > 1 else v for v, n in pieces], axis=-1)

    def reported(p):
        values = effects([p[each.name] for each in free], np)[..., position]
        return values if peer.centred else values * p["sd_area"][..., None]

    u, (first, second) = effects(free, pt), position[pairs.T]
    squares = ((u[first] - u[second]) ** 2).sum() + (u[position[sizes[group] == 1]] ** 2).sum()
    rank = np.maximum(sizes - 1, 1).sum()
    pm.Potential("icar", -squares / 2 / sd**2 - rank * pt.log(sd) if peer.centred else -squares / 2)
    peer.report("effect_area", range(len(data)), reported)
    data = data.iloc[order]
    poisson(peer.fixed(data[["x"]], 5) + (u if peer.centred else sd * u), data.y)


def election(all_polls, peer):
    data = case_data.polls(all_polls)
    states = pd.read_csv(case_data.data_folder() / "election88_states.csv")
    cells = pooled(data, ["poll", "state", "age", "edu", "female", "black"], data.bush)
    names = ["female", "black", "female:black", "prev"]
    means = np.array([0, 0, 0, states.prev.mean()])
    intercept, slopes = peer.coefficients(names, means, 1000**0.5)
    region, regions = pd.factorize(states.region, sort=True)
    by_state = intercept + slopes[3] * states.prev.to_numpy() + peer.effects("state", states.state)
    by_state += peer.effects("region", regions)[region]
    person = np.column_stack([cells.female, cells.black, cells.female * cells.black]).astype(float)
    eta = person @ slopes[:3] + by_state[cells.state.cat.codes.to_numpy(int)]
    groups = {"age:edu": cells.age.astype(str) + ":" + cells.edu.astype(str)}
    for name, column in (groups | ({"poll": cells.poll} if all_polls else {})).items():
        codes, labels = pd.factorize(column, sort=True)
        eta += peer.effects(name, labels)[codes]
    binomial(eta, cells.y, cells.n)


def cbpp(peer):
    data = case_data.from_r("lme4", "cbpp")
    eta = peer.predictor(data, dummies(data.period, "C(period)"), ["herd"])
    binomial(eta, data.incidence, data["size"])


def contraception(peer):
    data = case_data.from_r("mlmRev", "Contraception")
    cells = pooled(data, ["age", "urban", "livch", "district"], data.use == "Y")
    squares = (cells.age**2).rename("I(age^2)")
    X = pd.concat([cells.age, squares, dummies(cells.urban), dummies(cells.livch)], axis=1)
    binomial(peer.predictor(cells, X, ["district"]), cells.y, cells.n)


def epil(peer):
    data = case_data.from_r("MASS", "epil")
    X = data[["lbase", "lage", "V4"]].join(dummies(data.trt))
    X["lbase:trt[T.progabide]"] = data.lbase * (data.trt == "progabide")
    poisson(peer.predictor(data, X, ["subject"]), data.y)


def grouseticks(peer):
    data = case_data.from_r("lme4", "grouseticks")
    X = dummies(data.YEAR, "C(YEAR)").join(data.cHEIGHT)
    poisson(peer.predictor(data, X, ["BROOD", "LOCATION"]), data.TICKS)


def verbagg(peer):
    data = case_data.from_r("lme4", "VerbAgg")
    X = data[["Anger"]].join([dummies(data[name]) for name in ("Gender", "btype", "situ")])
    binomial(peer.predictor(data, X, ["id", "item"]), data.r2 == "Y", pd.Series(1, data.index))


def sleepstudy(peer):
    data = case_data.from_r("lme4", "sleepstudy")
    codes, labels = pd.factorize(data.Subject, sort=True)
    sd = pm.HalfNormal("sd", 50, shape=2)
    rho = 2 * pm.Beta("half", 2, 2) - 1  # LKJ(2) in two dimensions

    def coloured(first, second, sd, rho):
        return sd[0] * first, sd[1] * (rho * first + (1 - rho**2) ** 0.5 * second)

    def reported(p):
        pair = p["first"], p["second"]
        sds, rhos = np.moveaxis(p["sd"], 2, 0)[..., None], 2 * p["half"][..., None] - 1
        return np.concatenate(pair if peer.centred else coloured(*pair, sds, rhos), axis=2)

    if peer.centred:
        level = pm.Normal("first", 0, sd[0], shape=len(labels))
        slope = pm.Normal("second", rho * sd[1] / sd[0] * level, sd[1] * pt.sqrt(1 - rho**2))
    else:
        white = (pm.Normal(name, shape=len(labels)) for name in ("first", "second"))
        level, slope = coloured(*white, sd, rho)
    columns = ["Intercept", "Days"]
    peer.report("effect_Subject", [f"{who}, {c}" for c in columns for who in labels], reported)
    peer.report("sd_Subject", columns, lambda p: p["sd"])
    peer.reports.append(lambda p: {"corr_Subject[Days, Intercept]": 2 * p["half"] - 1})
    eta = peer.fixed(data[["Days"]], 500) + level[codes] + slope[codes] * data.Days.to_numpy(float)
    pm.Normal("y", eta, peer.scale("sd_residual", 50), observed=data.Reaction.to_numpy())


def quine(peer):
    data = case_data.from_r("MASS", "quine")
    X = pd.concat([dummies(data[name]) for name in ("Eth", "Sex", "Age", "Lrn")], axis=1)
    shape = pm.Gamma("shape", 2, 0.1)
    peer.reports.append(lambda p: {"shape": p["shape"]})
    pm.NegativeBinomial(
        "y", mu=pt.exp(peer.fixed(X, 5)), alpha=shape, observed=data.Days.to_numpy()
    )


def insteval(peer):
    data = case_data.from_r("lme4", "InstEval")
    eta = peer.predictor(data, data[["service"]], ["s", "d", "dept"])
    pm.Normal("y", eta, peer.scale("sd_residual", 2), observed=data.y.to_numpy(float))


ADAPTATIONS = ("diag", "low_rank")
# Each case's model, whether its effects are centred, and nutpie's adaptation.
# Low-rank adaptation is far slower on grouseticks and verbagg, and untried on the larger insteval.
CASES = {
    "county_poisson_iid": (partial(county, "poisson", 30, "iid"), True, "low_rank"),
    "county_lognormal_iid": (partial(county, "lognormal", 30, "iid"), True, "low_rank"),
    "county_poisson_full": (partial(county, "poisson", 7, "full"), True, "low_rank"),
    "county_lognormal_full": (partial(county, "lognormal", 7, "full"), True, "low_rank"),
    "election_last": (partial(election, False), True, "low_rank"),
    "election_all": (partial(election, True), True, "low_rank"),
    "cbpp": (cbpp, True, "low_rank"),
    "contraception": (contraception, True, "low_rank"),
    "epil": (epil, True, "low_rank"),
    "grouseticks": (grouseticks, False, "diag"),
    "verbagg": (verbagg, True, "diag"),
    "sleepstudy": (sleepstudy, True, "low_rank"),
    "quine": (quine, True, "low_rank"),
    "insteval": (insteval, True, "diag"),
    "county_icar": (county_icar, True, "diag"),
}
TARGET_ACCEPT = {"grouseticks": 0.95}
"""At nutpie's default of 0.8, a twelfth of its trajectories diverge."""


def compiled(case, centred):
    peer = Peer(centred)
    with pm.Model() as model:
        CASES[case][0](peer)
    options = {"initial_points": peer.start, "jitter_rvs": set()} if peer.start else {}
    return peer, nutpie.compile_pymc_model(model, **options)


def run(peer, model, clock=time.perf_counter, **options):
    """The reported parameters, the seconds taken and the number of divergences."""
    begun = clock()
    trace = nutpie.sample(model, chains=2, progress_bar=False, **options)
    seconds = clock() - begun
    posterior = {name: trace.posterior[name].to_numpy() for name in trace.posterior.data_vars}
    draws = {name: x for report in peer.reports for name, x in report(posterior).items()}
    return draws, seconds, int(trace.sample_stats.diverging.sum())


def compare(case, centrings, adaptations, **options):
    """Processor time is used, which other work on the machine disturbs less."""
    for centred in centrings:
        peer, model = compiled(case, centred)
        for adaptation in adaptations:
            draws, seconds, divergent = run(
                peer, model, time.process_time, adaptation=adaptation, **options
            )
            ess = min(float(az.ess(x)) for x in draws.values())
            print(
                f"{case} centred={centred} {adaptation}: least ESS {ess:.0f} in {seconds:.1f} s, "
                f"{ess / seconds:.1f} a second, {divergent} divergent",
                flush=True,
            )


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("case", choices=CASES)
    parser.add_argument("--draws", type=int, default=50_000, help="in each of 2 chains")
    parser.add_argument("--cores", type=int, default=2)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--target-accept", type=float)
    parser.add_argument("--centred", action=argparse.BooleanOptionalAction)
    parser.add_argument("--adaptation", choices=ADAPTATIONS)
    action = parser.add_mutually_exclusive_group(required=True)
    action.add_argument("--out", help="an .npz file for the draws and the time")
    action.add_argument("--compare", action="store_true", help="try each configuration")
    options = vars(parser.parse_args())
    case, out, centred, adaptation = map(options.pop, ("case", "out", "centred", "adaptation"))
    options["target_accept"] = options["target_accept"] or TARGET_ACCEPT.get(case, 0.8)
    if options.pop("compare"):
        centrings = (True, False) if centred is None else [centred]
        compare(case, centrings, [adaptation] if adaptation else ADAPTATIONS, **options)
        return
    peer, model = compiled(case, CASES[case][1] if centred is None else centred)
    draws, seconds, divergent = run(peer, model, adaptation=adaptation or CASES[case][2], **options)
    np.savez(out, seconds=seconds, divergent=divergent, **draws)


if __name__ == "__main__":
    main()
