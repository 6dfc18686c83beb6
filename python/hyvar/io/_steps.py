"""The parts of a series: its fields, its steps and their times, and a portion of its nodes."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from hyvar._checks import Array
from hyvar.geometry import Nodes


@dataclass(frozen=True)
class Field:
    """One variable of a series, and where it lies in the state.

    Attributes
    ----------
    name, units : str
        As the file has them; `units` is empty where it has none.
    components, nodes : int
        ``state[entries].reshape(components, nodes)`` is the field.
    entries : slice
        Its part of the state.
    shape : tuple or None
        On a grid, the shape of one component: ([level,] y, x), whatever the order in the file.
    magnitude : bool
        Whether this is the length of a vector in the file.
    """

    name: str
    units: str
    components: int
    nodes: int
    entries: slice
    shape: tuple[int, ...] | None = None
    magnitude: bool = False

    @property
    def label(self) -> str:
        """The name under which its analysis is written."""
        return f"{self.name}_magnitude" if self.magnitude else self.name


@dataclass(frozen=True, eq=False)
class Step:
    """One step on the reference nodes (`state`) and on its own (`own`), which differ if the mesh adapts."""

    index: int
    state: Array
    own: Array
    layout: Sequence[Nodes] = ()
    #: Makes the interpolation back, which only a writer needs.
    to_own: Callable[[], Any] | None = None


class Portion(NamedTuple):
    """One of several even parts of some nodes or pieces."""

    number: int
    parts: int

    def span(self, count: int) -> slice:
        return slice(count * self.number // self.parts, count * (self.number + 1) // self.parts)


WHOLE = Portion(0, 1)


def component_names(field: Field) -> list[str]:
    """What a sensor can read of a field: the field itself, or "Velocity:x" and so on."""
    count = field.components
    return [f"{field.name}:{'xyz'[i] if count <= 3 else i}" for i in range(count)] if count > 1 else [field.name]


def own_quantities(step: Step, values: Mapping[str, Array]) -> dict[str, Array]:
    """Results on the step's own nodes. Only the increment is interpolated, which keeps the detail."""
    results = {**values, "increment": values["analysis"] - step.state}
    if step.to_own is None:
        return results
    matrix = step.to_own()
    own = {name: np.where(np.isnan(step.own), np.nan, matrix @ array) for name, array in results.items()}
    return own | {"analysis": step.own + np.nan_to_num(own["increment"])}


def format_time(time: Any) -> str:
    """A time as short, exact text."""
    if isinstance(time, np.datetime64):
        return str(np.datetime_as_string(time, unit="s"))
    return str(time.isoformat()) if hasattr(time, "isoformat") else f"{time:.12g}"
