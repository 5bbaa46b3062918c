"""Chains for the comparison with R's coda. Run this file to write coda's answers anew."""

import json
import subprocess
import tempfile
from pathlib import Path

import numpy as np
from scipy.signal import lfilter

ANSWERS = Path(__file__).with_suffix(".json")
SCRIPT = """
library(coda)
x <- as.matrix(read.table(commandArgs(TRUE)[1]))
chains <- mcmc.list(lapply(split(seq_len(nrow(x)), rep(1:3, each = nrow(x) / 3)),
                           function(rows) mcmc(x[rows, ])))
show <- function(name, values) cat(name, format(c(values), digits = 12), "\\n")
by_chain <- function(results, pick) t(sapply(results, pick))
show("geweke_z", by_chain(geweke.diag(chains), function(r) r$z))
for (column in c("stest", "start", "pvalue", "htest", "mean", "halfwidth"))
  show(paste0("heidel_", column), by_chain(heidel.diag(chains), function(r) r[, column]))
for (column in c("M", "N", "Nmin"))
  show(paste0("raftery_", column), by_chain(raftery.diag(chains), function(r) r[[2]][, column]))
show("effective_size", effectiveSize(chains))
show("batch_se", batchSE(chains, 70))
show("mpsrf", gelman.diag(chains[, c(1, 3, 5)], autoburnin = FALSE)$mpsrf)
show("hpd", t(HPDinterval(mcmc(x), 0.9)))
"""


def chains():
    """Three chains of: noise, AR(1), AR(2) with skew, a transient, and a drift."""
    noise, time = np.random.RandomState(7).normal(size=(3, 4000, 5)), np.arange(4000)  # noqa: NPY002
    columns = [
        noise[..., 0],
        5 + lfilter([1], [1, -0.9], noise[..., 1]),
        np.exp(0.3 * lfilter([1], [1, -0.5, -0.3], noise[..., 2])),
        2 + noise[..., 3] + 0.8 * np.exp(-time / 250),
        noise[..., 4] + np.array([[0.3], [0.4], [0.6]]) * time / 4000,
    ]
    return np.stack(columns, axis=-1)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        np.savetxt(data := Path(folder, "chains.txt"), chains().reshape(-1, 5))
        Path(folder, "run.R").write_text(SCRIPT)
        output = subprocess.check_output(["Rscript", Path(folder, "run.R"), data], text=True)
    lines = (line.split() for line in output.splitlines())
    rows = {name: [None if v == "NA" else float(v) for v in values] for name, *values in lines}
    body = ",\n".join(f" {json.dumps(name)}: {json.dumps(row)}" for name, row in rows.items())
    ANSWERS.write_text(f"{{\n{body}\n}}\n")
