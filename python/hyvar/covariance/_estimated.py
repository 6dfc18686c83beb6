"""What covariances estimated from rows of states have in common: reading those rows, and storage."""

from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from hyvar._checks import Array, Indices, Mask, float_type
from hyvar._labelled import MEMBERS_OR_STEPS, Form, Layout, flatten
from hyvar.covariance._base import Facade
from hyvar.observations import rows_with_nan, screened


def read_states(value: Any, name: str, row_word: str, is_share: bool = False) -> tuple[Array, Form, Mask]:
    """At least two rows of states, their form and their masked nodes."""
    rows, form = flatten(value, name, rows=MEMBERS_OR_STEPS, scan=False)
    if form.single or len(rows) < 2:
        shape = rows.shape[1:] if form.single else rows.shape
        raise ValueError(f"{name} must have shape (rows, n) with at least 2 rows, not {shape}")
    rows, suspects = screened(rows, name, row_word)
    return rows, form, masked_nodes(rows, name, row_word, is_share, suspects)


def masked_nodes(
    rows: Array, name: str, row_word: str, is_share: bool = False, suspects: Indices | None = None
) -> Mask:
    """The nodes that are NaN in every row. Any other NaN, or infinity, is an error."""
    suspects = rows_with_nan(rows, name, row_word) if suspects is None else suspects
    masked = np.isnan(rows[0])
    if len(suspects) or masked.any():
        for row, values in enumerate(rows):
            differing = np.isnan(values) != masked
            if differing.any():
                node = int(np.argmax(differing))
                raise ValueError(
                    f"{name} has NaN at {row_word} {0 if masked[node] else row}, node {node}, but not at every "
                    f"{row_word}; only a node that is NaN throughout counts as masked"
                )
        if masked.all() and not is_share:  # one process's share may be all land
            raise ValueError(f"{name} is NaN everywhere")
    return masked


def storage_type(dtype: DTypeLike, rows: Array) -> np.dtype[Any]:
    """float64, or float32 if the rows' spread is within its range."""
    storage = float_type(dtype)
    if storage == np.float32:
        spread = np.fmax.reduce(np.ptp(rows, axis=0), initial=0)
        if spread and not 1e-30 < spread < 1e30:
            raise ValueError(f"a spread of {spread:.3g} is outside float32's range; rescale the field, or use float64")
    return storage


class Estimated(Facade):
    """A covariance made of rows of anomalies, which remembers their mask and layout."""

    _form: Any
    _storage: np.dtype[Any]

    def _stored(self) -> dict[str, Any]:
        layout = None if self._layout is None else self._layout.stored()
        return {"rows": self._form.rows().astype(self._storage), "masked": self._masked, "layout": layout}

    def _recall(self, values: dict[str, Any]) -> Array:
        """Take back what `_stored` gave, and return the rows."""
        self._storage, self._masked = values["rows"].dtype, values["masked"]
        self._layout = None if values["layout"] is None else Layout(**values["layout"])
        return np.asarray(values["rows"], dtype=np.float64)
