"""Default fits of each smooth, series, map and process, beside R's estimates and beside nutpie.

    python bench/terms.py {own,r,nutpie,all} [--cache FOLDER] [--peer-python PYTHON] [NAME ...]

families.py explains the options and the figures. `link_gap` is the largest gap between a row's
linear predictor and R's, in R's standard errors. Every task needs R for some of the data, with
mgcv and metadat; `r` also needs glmmTMB and metafor. `nutpie` runs terms_peer.py.
"""

import numpy as np
from families import Suite, grouped_problem, main
from terms_cases import CASES

from psomh.latent.rows import TermRows
from psomh.latent.term import Term
from psomh.models.glmm.terms.coefficient_prior import PRIOR_WIDTH
from psomh.models.glmm.terms.known_covariance import KnownCovarianceTerm
from psomh.models.glmm.terms.structured.structured_term import StructuredTerm

DEFINING = {
    "gp": ("points", "cov"),
    "gp basis": ("low", "high", "frequencies", "volumes", "cov"),
    "rw1": ("times", "trend"),
    "rw2": ("times", "trend"),
    "seasonal": ("times", "period"),
    **dict.fromkeys(["ar1", "ou", "cs", "toep"], ("times", "level_times", "level_groups")),
    **dict.fromkeys(["icar", "bym2"], ("pairs",)),
}
"""By kind, what the peer is told besides a term's rows and priors."""


def term_problem(term: Term, rows: TermRows) -> dict:
    if isinstance(term, KnownCovarianceTerm):
        matrix = np.linalg.inv(term.matrix.toarray()).round(8) + 0.0
        return grouped_problem(term, rows) | {"kind": "known", "covariance": matrix}
    if not isinstance(term, StructuredTerm):
        return grouped_problem(term, rows) | {"kind": "grouped"}
    found = {
        "kind": term.kind, "codes": rows.codes, "values": rows.values, "count": len(term.labels),
        "priors": term.saved_prior(), "wide": PRIOR_WIDTH * term.response.scale,
    }  # fmt: skip
    if term.kind == "smooth":
        return found | {"basis": term.basis(rows.values), "penalties": term.penalties}
    known = vars(term) | term.state
    return found | {name: known[name] for name in DEFINING.get(term.kind, ())}


if __name__ == "__main__":
    main(Suite(__doc__, CASES, "terms.R", "terms_peer.py", term_problem))
