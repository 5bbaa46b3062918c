"""Draws docs/speed.svg from the table of ratios to nutpie in docs/benchmarks.md.

python bench/chart.py
"""

import re
from pathlib import Path

import matplotlib.pyplot as plt

DOCS = Path(__file__).resolve().parents[1] / "docs"


def ratios() -> dict[str, float]:
    section = (
        (DOCS / "benchmarks.md").read_text("utf-8").split("## Beside nutpie")[1].split("\n#")[0]
    )
    rows = re.findall(r"^\| (\w[^|]*) \|.*\| \*\*([\d.]+)\*\* \|", section, re.MULTILINE)
    return {name: float(ratio) for name, ratio in rows}


def main() -> None:
    found = ratios()
    plt.rcParams |= {"svg.fonttype": "none", "svg.hashsalt": "psomh", "font.family": "sans-serif"}
    figure, ax = plt.subplots(figsize=(7, 0.9 + 0.25 * len(found)), layout="constrained")
    bars = ax.barh(list(found), list(found.values()), color="#3b6ea5")
    ax.bar_label(bars, [f"{ratio:g}×" for ratio in found.values()], padding=3)
    ax.set_xlabel("Effective draws per second, as a multiple of nutpie's")
    ax.invert_yaxis()
    ax.margins(x=0.08, y=0.02)
    ax.spines[["top", "right"]].set_visible(False)
    figure.savefig(DOCS / "speed.svg", metadata={"Date": None, "Creator": None})


if __name__ == "__main__":
    main()
