"""Draw docs/images/speed.png from the ratios that the last `make bench` left in build/."""

import json
from pathlib import Path

from matplotlib.figure import Figure

ROOT = Path(__file__).parents[1]
SHOWN = [
    ("494 steps, set-up included", "the paper's loop (from 3 steps)"),
    ("494 steps, set-up included", "expert NumPy"),
    ("cost and gradient", "NumPy on a dense V"),
    ("cost and gradient", "NumPy on the factors"),
    ("sample_ensemble, coherent", "NumPy"),
    ("sample_ensemble, independent", "NumPy"),
    ('modes="exact", 1,000 sensors, one step', "the same, skipping far sensors"),
    ("2,000 nodes, 200 sensors, set-up included", "ADAO Blue"),
    ("LETKF, 2000 nodes, 40 members", "DAPPER"),
]


def main():
    measured = {(row["work"], row["baseline"]): row for row in json.loads((ROOT / "build/ratios.json").read_text())}
    rows = [measured[key] for key in SHOWN]
    ratios, places = [row["theirs"] / row["ours"] for row in rows], range(len(rows))
    figure = Figure(figsize=(8, 4.6), layout="constrained")
    ax = figure.subplots()
    ax.barh(places, [ratio - 1 for ratio in ratios], left=1, height=0.6, color="#2b6ca3", label="measured")
    ax.plot([row["reach"] for row in rows], places, "|", color="#d1495b", ms=20, mew=2, label="target")
    for place, row, ratio in zip(places, rows, ratios, strict=True):
        just_short = ratio < row["reach"] < 3 * ratio
        ax.text(1.15 * (row["reach"] if just_short else ratio), place, f"{ratio:,.{int(ratio < 100)}f}×", va="center")
    names = [f"{work}\nagainst {baseline.replace('the same', 'NumPy')}" for work, baseline in SHOWN]
    ax.set_yticks(places, names, fontsize=9)
    ax.set(xscale="log", xlim=(0.9, 5 * max(ratios)), xlabel="the baseline's time over hyvar's")
    ax.invert_yaxis()
    ax.spines[["top", "right"]].set_visible(False)
    ax.legend(loc="lower right", frameon=False)
    figure.savefig(ROOT / "docs/images/speed.png", dpi=110)


if __name__ == "__main__":
    main()
