"""A small table for formulas, and the command run in this process."""

import numpy as np
import pandas as pd

from psomh.cli.main import main


def clinics(rows=120):
    rng = np.random.default_rng(3)
    clinic = np.arange(rows) % 8
    x = rng.normal(size=rows).round(3)
    eta = 0.4 + 0.6 * x + rng.normal(0, 0.6, 8)[clinic]
    hours = rng.integers(1, 5, rows)
    return pd.DataFrame(
        {
            "y": (eta + rng.normal(0, 0.5, rows)).round(3),
            "cured": np.where(eta + rng.logistic(size=rows) > 0, "yes", "no"),
            "visits": rng.poisson(hours * np.exp(eta)),
            "hours": hours,
            "x": x,
            "arm": rng.choice(["contrôle", "drug", "diet"], rows),
            "clinic": [f"{3 * code + 1:03d}" for code in clinic],
            "ward": clinic + 7,
        }
    )


def cells(column):
    """Each row's number or label in a typed column, with NaN for a gap."""
    values = column.values.tolist()
    shown = [column.labels[code] for code in values] if column.labels else values
    return [np.nan if gap else cell for cell, gap in zip(shown, column.missing, strict=True)]


def command(capsys, *words):
    """The exit status, standard output and standard error."""
    try:
        status = main([str(word) for word in words])
    except SystemExit as stop:
        status = stop.code
    return status, *capsys.readouterr()
