"""Correlations on a grid from implicit diffusion."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import fft
from scipy.linalg import lapack

from hyvar import kernels
from hyvar._checks import Array, Mask, as_array, whole
from hyvar._conventions import without_fill
from hyvar._labelled import check_order, is_labelled, order_of
from hyvar.covariance._grid import GridCovariance, for_each_axis, grid_shape, lengths_in_cells


class DiffusionCovariance(GridCovariance, kind="diffusion"):
    """A smooth covariance on a grid that may have walls, land or periodic axes, made by implicit diffusion.

    It takes `order` steps of diffusion along each axis, and is scaled to `sigma`. Along an axis the correlation
    operator is ``(I - L² ∂²)⁻ᴹ`` with ``L² = D² / (2M - 3)``, whose kernel is the auto-regressive function of order M
    and length D (`AutoRegressive`). The axes' roots are multiplied. That keeps `sqrt`, `inverse` and the variance exact
    at every cell, beside walls too, at a cost linear in the number of cells and independent of the length.

    Correlation never crosses a masked cell. It goes round one only by moving along the axes in
    turn, so within a length of an obstacle it is weaker than isotropic diffusion would make it.

    Parameters
    ----------
    shape : int or tuple of int
        The number of cells along each of one to three axes. A state is the field flattened in C order.
    sigma : float or array
        The error's standard deviation, in the field's unit. It is one number, or an array that has the grid's shape or
        is flat.
    length : float or sequence of float
        D, the correlation length, for all axes or for each. It is in the unit of `spacing`, and at most 10,000 cells.
    order : int
        M, the number of diffusion steps, which must be even. 2 gives SOAR, and large orders approach a Gaussian.
    periodic : bool or sequence of bool
        It says whether the grid wraps round, for all axes or for each. An axis that does not wrap ends in walls.
    spacing : float or sequence of float
        The distance between neighbouring cells, for all axes or for each. By default lengths count cells.
    mask : bool array, optional
        It is True at land or buildings, as in `numpy.ma`, and has the grid's shape or is flat. The variance and the
        inverse are zero there. By default, if `sigma` is a masked array or an xarray one, the cells where it has no
        value are masked.

    See Also
    --------
    RecursiveFilterCovariance : Gives a cheaper, Gaussian correlation on a grid with no obstacles.
    DistanceCovariance : Works on scattered points.

    References
    ----------
    Gürol and Flayac, "BE: Data Assimilation", Section 2.

    Examples
    --------
    >>> B = hv.DiffusionCovariance(100, 1.0, length=5, order=4, periodic=True)
    >>> (B @ np.eye(100)[0])[[0, 2, 5, 10]].round(2)
    array([1.  , 0.92, 0.63, 0.22])
    """

    def __init__(
        self,
        shape: int | Sequence[int],
        sigma: ArrayLike,
        *,
        length: float | Sequence[float],
        order: int = 4,
        periodic: bool | Sequence[bool] = False,
        spacing: float | Sequence[float] = 1.0,
        mask: ArrayLike | None = None,
    ) -> None:
        grid = grid_shape(shape)
        order = whole(order, "order", 2)
        if order % 2:
            raise ValueError(f"order must be even, so that half the steps make a root, not {order}")
        wraps = for_each_axis(periodic, "periodic", grid)
        if not all(isinstance(flag, bool | np.bool_) for flag in wraps):
            raise ValueError(f"periodic must be True or False, for all axes or for each, not {periodic!r}")
        lengths = lengths_in_cells(length, spacing, grid)
        if (
            mask is None
            and (is_labelled(sigma) or np.ma.isMaskedArray(sigma))
            and np.shape(sigma) in (grid, (np.prod(grid),))
        ):
            mask = np.isnan(without_fill(as_array(sigma, "sigma")))
        walls = _walls(mask, grid)
        kappas = {axis: lengths[axis] ** 2 / (2 * order - 3) for axis in range(len(grid)) if grid[axis] > 1}
        axes = [_Diffusion(~walls, axis, kappa, order, bool(wraps[axis])) for axis, kappa in kappas.items()]
        settings = {"length": lengths, "order": order, "periodic": wraps, "mask": walls}
        super().__init__(grid, sigma, axes, walls, settings)
        check_order(self._order, order_of(mask), "sigma and the mask")
        self._order += order_of(mask)


def _walls(mask: Any, grid: tuple[int, ...]) -> Mask:
    walls = np.zeros(grid, dtype=bool) if mask is None else np.array(mask)
    if walls.dtype != bool or walls.shape not in (grid, (np.prod(grid),)):
        raise ValueError(
            f"mask must be a bool array of shape {grid}, True at the cells to leave out, "
            f"not {walls.dtype} of shape {walls.shape}"
        )
    if walls.all():
        raise ValueError("mask is True everywhere; it marks the cells to leave out")
    return walls.reshape(grid)


class _Diffusion:
    """The root ``N A^(-M/2)`` along one axis: A = I - κ ∂², and N makes each row a unit vector."""

    def __init__(self, is_open: Mask, axis: int, kappa: float, order: int, periodic: bool) -> None:
        self._axis, self._steps = axis + 1, order // 2
        lines = np.ascontiguousarray(np.moveaxis(is_open, axis, -1))
        # Each cell's coupling to the next. With none across a line's end, all lines are one system.
        self._link = kappa * (lines & np.roll(lines, -1, axis=-1))
        self._wrap = self._link[..., -1:].copy() if periodic else None
        self._link[..., -1] = 0
        link = self._link.ravel()
        self._factors = lapack.dpttrf(1 + link + np.roll(link, 1), -link[:-1])[:2]
        if self._wrap is not None:
            # Joining a line's ends adds κ u uᵀ, which the Sherman-Morrison formula inverts.
            ends = np.zeros((1, *lines.shape))
            ends[..., 0], ends[..., -1] = 1, -1
            kernels.tridiagonal(ends, *self._factors)
            self._response = self._wrap * ends / (1 + self._wrap * _end_gap(ends))
        self._deviation = np.sqrt(_variance(lines, kappa, order, periodic))

    def multiply(self, x: Array, transpose: bool) -> Array:
        lines = np.ascontiguousarray(np.moveaxis(x, self._axis, -1))
        if transpose:
            lines /= self._deviation
        for _ in range(self._steps):
            kernels.tridiagonal(lines, *self._factors)
            if self._wrap is not None:
                lines -= self._response * _end_gap(lines)
        if not transpose:
            lines /= self._deviation
        return np.moveaxis(lines, -1, self._axis)

    def solve(self, x: Array, transpose: bool) -> Array:
        lines = np.ascontiguousarray(np.moveaxis(x, self._axis, -1))
        if not transpose:
            lines *= self._deviation
        for _ in range(self._steps):
            flux = self._link[..., :-1] * np.diff(lines)
            if self._wrap is not None:
                across = self._wrap * _end_gap(lines)
                lines[..., :1] += across
                lines[..., -1:] -= across
            lines[..., :-1] -= flux
            lines[..., 1:] += flux
        if transpose:
            lines *= self._deviation
        return np.moveaxis(lines, -1, self._axis)


def _end_gap(lines: Array) -> Array:
    return lines[..., :1] - lines[..., -1:]


def _variance(is_open: Mask, kappa: float, order: int, periodic: bool) -> Array:
    """The diagonal of A⁻ᴹ. A stretch between walls acts as a ring with its mirror image."""

    def ring(size: int) -> Array:
        eigenvalues = 1 + 4 * kappa * np.sin(np.pi * np.arange(size // 2 + 1) / size) ** 2
        return np.asarray(fft.irfft(eigenvalues**-order, size))

    def since_wall(lines: Mask) -> Any:
        index = np.arange(lines.shape[-1])
        wall = np.maximum.accumulate(np.where(lines, -1, index), axis=-1)
        if periodic:
            wall = np.where(wall < 0, wall[..., -1:] - len(index), wall)
        return index - wall

    before = since_wall(is_open)
    stretch = before + since_wall(is_open[..., ::-1])[..., ::-1] - 1
    walled = is_open & ~(periodic & is_open.all(axis=-1, keepdims=True))
    variance = np.where(is_open, ring(is_open.shape[-1])[0] if periodic else 0.0, 1.0)
    if walled.any():
        sizes = np.flatnonzero(np.bincount(stretch[walled]))
        table = np.concatenate([kernel[0] + kernel[1::2] for kernel in map(ring, (2 * sizes).tolist())])
        start = np.zeros(sizes[-1] + 1, dtype=np.int64)
        start[sizes] = np.cumsum(sizes) - sizes
        variance[walled] = table[start[stretch[walled]] + before[walled] - 1]
    return variance
