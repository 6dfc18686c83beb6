"""What all the plots share."""

import warnings
from typing import Any

from hyvar._checks import require

BACKGROUND = "#8a8f98"
ANALYSIS = "#1668b3"
REJECTED = "#c8321e"
EMPTY = "#cfd2d6"  # buildings, holes and land: a grey that neither colour map has

# A name with dollar signs in it is a name, not a formula.
LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}


def with_unit(name: str, unit: str) -> str:
    return f"{name} ({unit})" if unit else name


def new_figure(width: float, height: float) -> Any:
    """A figure that pyplot never sees, so that no window or global state is involved."""
    require("matplotlib", "plot")
    return require("matplotlib.figure", "plot").Figure(figsize=(width, height), layout="constrained")


def save_png(figure: Any, target: Any, dpi: int = 110) -> None:
    """Render to a path or an open file."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # a name in a script that the font lacks
        # Round a map that is drawn to scale, the layout can push labels off the figure. The tight box takes them in.
        figure.savefig(
            target, format="png", dpi=dpi, facecolor="white", bbox_inches="tight", metadata={"Software": None}
        )
