"""Reading a background, with its mask."""

from typing import Any, NamedTuple

import numpy as np

from hyvar._checks import Array
from hyvar._labelled import Form, flatten
from hyvar._warnings import warn
from hyvar.covariance import Covariance, check_layout, layout_of, mask_of
from hyvar.observations import LinearMap, screened


class Background(NamedTuple):
    rows: Array
    form: Form
    has_mask: bool

    def seen_by(self, operator: LinearMap, values: Array) -> Array:
        """H times each row, with NaN for the sensors that read a masked node."""
        if not self.has_mask:
            return operator.apply(self.rows)
        predicted = operator.apply_masked(self.rows, np.isnan(self.rows))
        if not operator.is_identity:
            lost = np.flatnonzero((np.isnan(predicted) & ~np.isnan(values)).any(axis=0))
            if len(lost):
                warn(f"{len(lost)} observations read a masked node and were left out: indices {lost[:10].tolist()}")
        return predicted

    def check_steps(self, values: Array) -> None:
        if len(values) != len(self.rows):
            raise ValueError(
                f"the background has {len(self.rows)} steps, but the observations have {len(values)}; "
                "pass one row of each for every step"
            )

    def mask(self, increment: Array) -> None:
        if self.has_mask:
            for row, own in zip(increment, self.rows, strict=True):
                row[np.isnan(own)] = np.nan


def read_background(value: Any, covariance: Covariance, single: bool = False) -> Background:
    """NaN is a mask only where it is meant as one. Elsewhere it is most likely a model that blew up.

    With `single`, a float32 background stays so.
    """
    size = covariance.shape[0]
    rows, form = flatten(value, "the background", layout=layout_of(covariance), size=size, scan=False, single=single)
    if rows.shape[1] != size:
        hint = "; it needs one row for each step, so transpose it" if len(rows) == size else ""
        raise ValueError(f"the background has {rows.shape[1]} nodes, but the covariance has {size}{hint}")
    check_layout(covariance, form.layout, "the background")
    if not len(rows):
        raise ValueError("the background has no steps")
    rows, suspects = screened(rows, "the background")
    if len(suspects):
        allowed = np.isnan(rows[0])
        for row in rows[1:]:
            allowed &= np.isnan(row)
        if (masked := mask_of(covariance)) is not None and len(rows) == 1:
            allowed = masked
        declared = np.broadcast_to(np.ma.getmaskarray(value) if form.masked else False, rows.shape)
        for step in suspects:
            stray = np.isnan(rows[step]) & ~allowed & ~declared[step]
            if stray.any():
                raise ValueError(
                    f"the background has NaN at step {step}, node {np.argmax(stray)}, which has values at other steps "
                    "or in the covariance; if it is meant to be masked there, pass a numpy.ma array"
                )
    return Background(rows, form, len(suspects) > 0)


def read_state(background: Any, covariance: Covariance) -> Background:
    """A background that must be a single state."""
    prior = read_background(background, covariance)
    if not prior.form.single:
        raise ValueError(f"the background must be one state, the one at step 0, not {len(prior.rows)} rows")
    return prior
