"""From a solved step to what is written: on the step's own nodes, masked again, and within the bounds."""

import dataclasses
from typing import Any

import numpy as np

from hyvar._checks import Array
from hyvar._wording import option
from hyvar.io import Step, own_quantities
from hyvar.methods import clip
from hyvar.workflow._division import Share
from hyvar.workflow._options import Options


def field_bounds(options: Options, series: Share) -> Array | None:
    """(2, fields): each field's lower and upper bound. None if there are none."""
    if not options.min and not options.max:
        return None
    names = [field.name for field in series.fields]
    bounds = np.repeat([[-np.inf], [np.inf]], len(names), axis=1)
    for row, side in zip(bounds, ("min", "max"), strict=True):
        for name, value in getattr(options, side) or ():
            if name not in names and (name or len(names) > 1):
                raise ValueError(f"write {option(side, {'FIELD': value})}, where FIELD is one of {', '.join(names)}")
            row[names.index(name) if name else 0] = value
    if np.any(bounds[0] > bounds[1]):
        raise ValueError(f"{option('min')} is above {option('max')}")
    return bounds


def finish_step(
    series: Share, step: Step, values: dict[str, Array], bounds: Array | None, log: Any
) -> tuple[dict[str, Array], int]:
    """The quantities to write, and how many values were clipped. `values` is masked and clipped in place."""
    if np.any(gone := np.isnan(step.state) & ~np.isnan(values["analysis"])):
        values.update({name: np.where(gone, np.nan, array) for name, array in values.items()})
    own = own_quantities(step, values)
    if log is not None and step.to_own is not None:
        # The increment is a factor, and interpolating it as one keeps the field positive.
        logs = dataclasses.replace(step, state=log.forward(step.state), own=log.forward(step.own))
        own["analysis"] = log.inverse(own_quantities(logs, {"analysis": log.forward(values["analysis"])})["analysis"])
        own["increment"] = own["analysis"] - step.own
    if bounds is None:
        return own, 0
    lower, upper = np.repeat(bounds, series.own_sizes(step), axis=1)
    clipped = clip(own["analysis"][None], own["increment"][None], (lower, upper))
    np.clip(values["analysis"], *np.repeat(bounds, series.own_sizes(None), axis=1), out=values["analysis"])
    return own, int(clipped[0])
