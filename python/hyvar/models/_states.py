"""The argument check that the built-in models share."""

from numpy.typing import ArrayLike

from hyvar._checks import Array, as_array


def as_states(x: ArrayLike, size: int) -> Array:
    """One state or a stack of them, each of `size` values."""
    states = as_array(x, "the state")
    if states.shape[-1:] != (size,):
        raise ValueError(f"the state has shape {states.shape}, but this model takes (..., {size})")
    return states
