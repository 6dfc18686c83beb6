"""Draw docs/images/speed.png from the ratios that the last `make bench` left in build/."""

import json
from pathlib import Path

from matplotlib.figure import Figure

ROOT = Path(__file__).parents[1]
SHOWN = [
    ("2,000 stations onto 500 × 500 nodes", "gridpp"),
    ("20,000 stations onto 500 × 500 nodes", "gridpp"),
    ("satellite, fit and prediction", "GPBoost"),
    ("494 steps, set-up included", "expert NumPy"),
    ("494 steps in single precision, set-up included", "expert NumPy in single"),
    ("cost and gradient", "NumPy on a dense V"),
    ("cost and gradient", "NumPy on the factors"),
    ('modes="exact", 1,000 sensors, one step', "the same, skipping far sensors"),
]


def main():
    measured = {(row["work"], row["baseline"]): row for row in json.loads((ROOT / "build/ratios.json").read_text())}
    ratios = [measured[key]["theirs"] / measured[key]["ours"] for key in SHOWN]
    places = range(len(ratios))
    figure = Figure(figsize=(8, 4.2), layout="constrained")
    ax = figure.subplots()
    bars = ax.barh(places, ratios, height=0.6, color="#2b6ca3")
    ax.bar_label(bars, [f"{ratio:.{int(ratio < 10)}f}×" for ratio in ratios], padding=4)
    names = [f"{work}\nagainst {baseline.replace('the same', 'NumPy')}" for work, baseline in SHOWN]
    ax.set_yticks(places, names, fontsize=9)
    ax.set(xlim=(0, 1.1 * max(ratios)), xlabel="speed-up: the baseline's time divided by hyvar's")
    ax.invert_yaxis()
    ax.spines[["top", "right"]].set_visible(False)
    figure.savefig(ROOT / "docs/images/speed.png", dpi=110)


if __name__ == "__main__":
    main()
