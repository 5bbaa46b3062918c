"""Cases of terms.py in PyMC, sampled by nutpie as families_peer.py describes.

    python bench/terms_peer.py NAME.problem ...

Only a spline's basis and the numbers in the priors are psomh's. With Gaussian data, the effects of
processes, correlated series and seasons are integrated out, and drawn afterwards without charge.
Elsewhere the peer gets the better of centred and non-centred effects. Walks and small maps are in
the basis of their eigenvectors, which meets their constraints.
"""

import families_peer
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from families_peer import LIKELIHOODS, Peer
from scipy import linalg, sparse
from scipy.spatial.distance import cdist

INTEGRATED = {"gp", "seasonal", "ar1", "ou", "cs", "toep"}
MOST_DENSE = 500
"""A map with more areas is sampled through its pairs of neighbours."""
JITTER = 1e-7
"""Of the variance, on the diagonal of a covariance that is factorised."""


class TermPeer(Peer):
    def log_likelihood(self, etas):
        terms, self.eta, self.etas = self.problem["random"], etas[0], {}
        kinds = {term["kind"] for term in terms}
        if self.problem["family"] == "gaussian" and kinds & INTEGRATED:
            self.centrings = (True,)
            return integrated(self, terms)
        for term in terms:
            self.eta = self.eta + SAMPLED[term["kind"]](self, term)
        likelihood = LIKELIHOODS.get(self.problem["family"], binomial)
        return likelihood(self, self.eta + self.problem["offset"])

    def kept(self, prefix, term, value):
        """Report it under psomh's name. A function makes the variable that has this name."""
        name = f"{prefix}_{term['name']}"
        self.reports.append(lambda p: {name: p[name]})
        return value(name) if callable(value) else pm.Deterministic(name, value)

    def sd(self, term, **more):
        prior = term["prior"] if "prior" in term else term["priors"]["sd"]["prior"]
        return self.positive(f"sd_{term['name']}", prior, **more)

    def lengthscale(self, term):
        return self.positive(f"lengthscale_{term['name']}", term["priors"]["lengthscale"])

    def uniform(self, prefix, term, lowest, **more):
        assert term["priors"][prefix] is None
        return self.kept(prefix, term, lambda name: pm.Uniform(name, lowest, 1, **more))

    def normals(self, sds, shape):
        """Independent ones, centred or not."""
        raw = pm.Normal(f"raw{len(self.model.free_RVs)}", 0, sds**self.centred, shape=shape)
        return raw * sds ** (1 - self.centred)


def binomial(peer, eta):
    trials = 1 if peer.problem["trials"] is None else peer.problem["trials"]
    return (peer.y * eta - trials * pt.softplus(eta)).sum()


# Fixed structures, as roots R of covariances R R'


def scaled_root(precision, nullity):
    """Of the pseudo-inverse, scaled so that the geometric mean of its variances is 1."""
    sizes, axes = np.linalg.eigh(precision)
    root = axes[:, nullity:] / np.sqrt(sizes[nullity:])
    return root / np.exp(np.log(np.square(root).sum(axis=1)).mean() / 2)


def walk_roots(term):
    """Of the part that has the sd, and of the part that has a wide prior."""
    times, order = term["times"], int(term["kind"][-1])
    assert np.ptp(np.diff(times)) == 0
    steps = np.diff(np.eye(len(times)), order, axis=0)
    root, line = scaled_root(steps.T @ steps, order), (times - times.mean())[:, None] / times.std()
    if order == 2:  # it ends where it began
        root -= line * (root[-1] - root[0]) / np.ptp(line)
    return root, line[:, : int(term["trend"] == "wide")] * term["wide"]


def seasonal_roots(term):
    count, free = len(term["times"]), term["period"] - 1
    sums = np.tri(count) - np.tri(count, k=-term["period"])
    sums[:free] = np.eye(free, count)
    series = np.linalg.inv(sums)
    first = np.linalg.cholesky((np.eye(free) * (free + 1) - 1) / free)
    return series[:, free:], series[:, :free] @ first * term["wide"]


def components(term):
    """The areas of each connected part of a map, with its Laplacian."""
    graph = sparse.coo_array((np.ones(len(term["pairs"])), term["pairs"].T), (term["count"],) * 2)
    laplacian = sparse.csgraph.laplacian((graph + graph.T).toarray())
    parts = sparse.csgraph.connected_components(graph, directed=False)[1]
    for part in range(parts.max() + 1):
        yield (own := np.flatnonzero(parts == part)), laplacian[np.ix_(own, own)]


def map_roots(term):
    roots = [
        np.eye(term["count"])[:, own] @ (scaled_root(laplacian, 1) if len(own) > 1 else np.eye(1))
        for own, laplacian in components(term)
    ]
    return np.hstack(roots), np.empty((term["count"], 0))


def known_roots(term):
    sizes, axes = np.linalg.eigh(term["covariance"])
    return axes * np.sqrt(sizes), np.empty((len(sizes), 0))


ROOTS = {
    "rw1": walk_roots, "rw2": walk_roots, "seasonal": seasonal_roots, "icar": map_roots,
    "known": known_roots,
}  # fmt: skip


# Covariances among the times or the points of one group


def covariance(peer, term):
    sd, kind = peer.sd(term), term["kind"]
    if kind in ROOTS:
        root, wide = ROOTS[kind](term)
        return sd**2 * (root @ root.T) + wide @ wide.T
    if kind == "gp":
        r = cdist(term["points"], term["points"]) / peer.lengthscale(term)
        by_name = {
            "exp_quad": pt.exp(-(r**2) / 2),
            "matern32": (1 + 3**0.5 * r) * pt.exp(-(3**0.5) * r),
        }
        return sd**2 * (by_name[term["cov"]] + JITTER * np.eye(term["count"]))
    lags, count = np.abs(term["times"][:, None] - term["times"]), len(term["times"])
    if kind == "ou":
        return sd**2 * pt.exp(-lags / peer.lengthscale(term))
    if kind == "cs":
        return sd**2 * (np.eye(count) + (lags > 0) * peer.uniform("corr", term, -1 / (count - 1)))
    if kind == "ar1":
        later = pt.cumprod(pt.ones(int(lags.max())) * peer.uniform("corr", term, -1))
    else:
        later = peer.kept(
            "corr", term, from_partial(peer.uniform("pacf", term, -1, shape=count - 1))
        )
    return sd**2 * pt.concatenate([[1.0], later])[lags.astype(int)]


def from_partial(partial):
    """Autocorrelations, by the recursion of Durbin and Levinson."""
    found, slopes, left = [], [], 1
    for k in range(partial.type.shape[0]):
        found.append(
            partial[k] * left + sum(a * r for a, r in zip(slopes, found[::-1], strict=True))
        )
        slopes = [a - partial[k] * b for a, b in zip(slopes, slopes[::-1], strict=True)] + [
            partial[k]
        ]
        left *= 1 - partial[k] ** 2
    return pt.stack(found)


def cells(term):
    """Each level's place among the times or points, and its group."""
    if "level_times" not in term:
        return np.arange(term["count"]), np.zeros(term["count"], int)
    return np.searchsorted(term["times"], term["level_times"]), term["level_groups"]


def integrated(peer, terms):
    """The likelihood of Gaussian rows, where each group's times start as the longest's do.

    So one factorisation serves them all. The residuals are (time, group), padded with zeros.
    """
    groups = cells(terms[0])[1][terms[0]["codes"]]
    members = [np.flatnonzero(groups == group) for group in range(groups.max() + 1)]
    longest = max(members, key=len)
    rows = np.column_stack(
        [np.pad(m, (0, len(longest) - len(m)), constant_values=-1) for m in members]
    )
    present, places = rows >= 0, [cells(term)[0][term["codes"]] for term in terms]
    assert all(((each[rows] == each[longest, None]) | ~present).all() for each in places)
    places = [each[longest] for each in places]
    covariances, noise = [covariance(peer, term) for term in terms], peer.noise("sd_residual")
    total = sum(K[at][:, at] for K, at in zip(covariances, places, strict=True))
    factor = pt.linalg.cholesky(total + noise**2 * np.eye(len(longest)))
    residuals = (peer.y - peer.problem["offset"] - peer.eta)[rows] * present

    free = peer.model.free_RVs
    at_draw = pytensor.function(free, [factor, residuals, noise, *covariances], mode="FAST_COMPILE")

    def effects(values, rng):
        """Draws from the prior, corrected by kriging what they leave of the residuals."""
        factor, left, noise, *matrices = at_draw(*values)
        left, drawn = left - rng.normal(0, noise, left.shape), []
        for K, at in zip(matrices, places, strict=True):
            root = np.linalg.cholesky(K + JITTER**1.5 * K[0, 0] * np.eye(len(K)))
            drawn.append(root @ rng.normal(size=(len(K), len(members))))
            left -= drawn[-1][at]
        white = linalg.solve_triangular(factor, left, lower=True) * present
        weights = linalg.solve_triangular(factor.T, white)
        parts = zip(terms, drawn, matrices, places, strict=True)
        return [(own + K[:, at] @ weights)[cells(term)] for term, own, K, at in parts]

    def report(p):
        rng, shape = np.random.default_rng(1), p["sd_residual"].shape
        drawn = [effects([p[v.name][i] for v in free], rng) for i in np.ndindex(shape)]
        pairs = zip(terms, zip(*drawn, strict=True), strict=True)
        return {f"effect_{term['name']}": np.reshape(own, (*shape, -1)) for term, own in pairs}

    peer.reports.insert(0, report)  # before the coefficients are put in psomh's coordinates
    white = pt.linalg.solve_triangular(factor, residuals, lower=True) * present
    return -(white**2).sum() / 2 - present.sum(axis=1) @ pt.log(pt.diagonal(factor))


# Sampled effects. Each function gives its term's part of the predictor.


def smooth(peer, term):
    penalties = term["penalties"]
    sds = peer.sd(term, shape=len(penalties)) if len(penalties) > 1 else peer.sd(term)[None]
    precisions = sds**-2 @ penalties + ~penalties.any(axis=0) / term["wide"] ** 2
    return term["basis"] @ peer.kept("effect", term, peer.normals(precisions**-0.5, term["count"]))


def by_roots(peer, term):
    root, wide = ROOTS[term["kind"]](term)
    effects = root @ peer.normals(peer.sd(term), root.shape[1])
    if wide.size:
        effects += wide @ pm.Normal(f"wide_{term['name']}", shape=wide.shape[1])
    return peer.kept("effect", term, effects)[term["codes"]]


def sines(peer, term):
    """Waves weighed by the spectral density of a squared exponential process on a line."""
    assert term["cov"] == "exp_quad" and len(term["low"]) == 1
    frequencies, length = term["frequencies"][:, 0], peer.lengthscale(term)
    log_density = pt.log(length / (2 * np.pi) ** 0.5) - (length * frequencies) ** 2 / 2
    sds = peer.sd(term) * term["volumes"] ** 0.5 * pt.exp(log_density / 2)
    peer.centrings = (False,)  # the sds of the fastest waves underflow
    weights = pt.concatenate([sds, sds]) * pm.Normal("weights", shape=term["count"])
    angles = (term["values"] - (term["low"] + term["high"]) / 2) * frequencies
    basis = np.hstack([np.cos(angles), np.sin(angles)])
    # Those that underflow cannot be compared, so only the first few are reported.
    peer.kept("effect", term, weights[:5])
    return basis @ weights


def monotonic(peer, term):
    peer.centrings, steps = (True,), np.ones(term["count"] - 1)
    total = peer.kept("total", term, lambda name: pm.Normal(name, 0, term["priors"]["total"]["sd"]))
    shares = peer.kept("shares", term, lambda name: pm.Dirichlet(name, steps))
    places, rises = term["values"][:, 0].astype(int), np.tri(term["count"], len(steps), -1)
    return peer.kept("effect", term, total * ((rises - rises[places].mean(axis=0)) @ shares))[
        places
    ]


def autoregression(peer, term):
    """One series without gaps. Its non-centred form has unit variance."""
    assert (np.diff(term["level_times"]) == 1).all()
    sd, rho = peer.sd(term), peer.uniform("corr", term, -1)
    raw, scale = pm.Flat("series", shape=term["count"]), sd**peer.centred
    steps = pm.logp(pm.Normal.dist(rho * raw[:-1], scale * pt.sqrt(1 - rho**2)), raw[1:])
    pm.Potential("steps", steps.sum() + pm.logp(pm.Normal.dist(0, scale), raw[0]))
    return peer.kept("effect", term, raw * sd ** (1 - peer.centred))[term["codes"]]


def compound_symmetry(peer, term):
    """A group's mean and its contrasts are independent."""
    sd, count = peer.sd(term), len(term["times"])
    rho, axes = peer.uniform("corr", term, -1 / (count - 1)), linalg.helmert(count, full=True)
    sds = sd * pt.sqrt(1 + rho * np.append(count - 1, -np.ones(count - 1)))
    effects = peer.normals(sds, (term["count"] // count, count)) @ axes
    return peer.kept("effect", term, effects.ravel())[term["codes"]]


def membership(peer, term):
    effects = peer.kept("effect", term, peer.normals(peer.sd(term), term["count"]))
    return (effects[term["codes"]] * term["values"]).sum(axis=1)


def bym2(peer, term):
    sd, share, count = peer.sd(term), peer.uniform("mixing", term, 0), term["count"]
    spatial_sd, own_sd = sd * pt.sqrt(share), sd * pt.sqrt(1 - share)
    if count <= MOST_DENSE:
        root = map_roots(term)[0]
        spatial = root @ peer.normals(spatial_sd, root.shape[1])
        effects = spatial + peer.normals(own_sd, count)
    else:  # the counts are so large that they fix each area's whole predictor
        assert (term["codes"] == np.arange(count)).all()
        peer.centrings, spatial = (True,), large_map(term, spatial_sd)
        whole = pm.Normal("whole", peer.eta + spatial, own_sd, initval=np.log(peer.y))
        effects = whole - peer.eta
    peer.kept("spatial", term, spatial)
    return peer.kept("effect", term, effects)[term["codes"]]


def large_map(term, sd):
    """A centred ICAR. Each part's mean is taken out, so its normal prior does not matter."""
    raw, (first, second) = pm.Flat("areas", shape=term["count"]), term["pairs"].T
    scales, means, rank = np.zeros(term["count"]), [], term["count"]
    islands = np.zeros(term["count"], bool)
    for own, laplacian in components(term):
        if len(own) == 1:
            islands[own] = True
            continue
        variances = np.linalg.inv(laplacian + 1 / len(own)).diagonal() - 1 / len(own)
        scales[own], rank = np.exp(np.log(variances).mean()), rank - 1
        means.append(np.isin(np.arange(term["count"]), own) / len(own) ** 0.5)
    means = np.array(means)
    squares = scales[first] @ (raw[first] - raw[second]) ** 2 + islands @ raw**2
    pm.Potential("map", -squares / (2 * sd**2) - rank * pt.log(sd) - ((means @ raw) ** 2).sum() / 2)
    return raw - (means @ raw) @ means


SAMPLED = dict.fromkeys(ROOTS, by_roots) | {
    "grouped": lambda peer, term: peer.effects(term["name"], term["prior"], term["codes"]),
    "smooth": smooth, "gp basis": sines, "mo": monotonic, "ar1": autoregression,
    "cs": compound_symmetry, "mm": membership, "bym2": bym2,
}  # fmt: skip


if __name__ == "__main__":
    families_peer.main(TermPeer)
