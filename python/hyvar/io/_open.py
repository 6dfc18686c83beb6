"""The one way in to model output."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from hyvar._parallel import SERIAL, Ranks
from hyvar.io import _netcdf, _vtk
from hyvar.io._npy import NpySeries
from hyvar.io._series import Series
from hyvar.io._sources import Source, common_format, find_files


def open_series(
    source: Source, fields: str | Sequence[str] | None = None, *, magnitude: bool = False, points: Any = None
) -> Series:
    """Open a model's output without reading its values.

    Parameters
    ----------
    source : path or list of paths
        A file, a folder or a glob of .vtu, .pvtu, .pvd, NetCDF or .npy files. They are taken in numeric
        order of their names, or in order of time where a .pvd or a NetCDF coordinate gives it.
    fields : str or list of str, optional
        The variables that make up the state. Not needed if there is only one.
    magnitude : bool
        Take the length of each vector field in place of its components.
    points : (n, 1..3) array or path of a .npy file, optional
        The nodes' positions, for .npy files, which hold none.

    Examples
    --------
    >>> import tempfile
    >>> from hyvar.io import open_series
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     np.save(f"{folder}/wind.npy", np.full((6, 50, 2), [3.0, 4.0]))
    ...     series = open_series(folder, magnitude=True)
    ...     series.shape, float(series.read(0)[0])
    ((6, 50), 5.0)
    """
    return open_checked(source, fields, magnitude, points)


def open_checked(
    source: Source, fields: str | Sequence[str] | None, magnitude: bool, points: Any, ranks: Ranks = SERIAL
) -> Series:
    """As `open_series`, with the choice of ranks."""
    names = [fields] if isinstance(fields, str) else None if fields is None else list(fields)
    if names is not None and (not names or len(set(names)) < len(names)):
        raise ValueError(f"fields must name at least one field, and each once, not {names}")
    series = open_files(find_files(source), names, magnitude, points, ranks)
    if magnitude and not any(field.magnitude for field in series.fields):
        scalars = ", ".join(field.name for field in series.fields)
        raise ValueError(f"a magnitude needs a vector field, but {scalars} in {series.files[0]} is scalar")
    return series


def open_files(
    files: Sequence[Path],
    names: Sequence[str] | None,
    magnitude: bool,
    points: Any = None,
    ranks: Ranks = SERIAL,
) -> Series:
    """The series of whichever format the files have. With `ranks`, only this one's pieces of a VTK mesh."""
    kind = common_format(files)
    if kind == "npy":
        return NpySeries(files, names, magnitude, points)
    if points is not None:
        raise ValueError(f"{files[0]} has its own positions; points are only for .npy files")
    if kind == "netcdf":
        return _netcdf.NetcdfSeries(files, names, magnitude)
    return _vtk.VtkSeries(files, names, magnitude, ranks)


def field_names(files: Sequence[Path]) -> list[str]:
    """The fields that a series offers."""
    kind = common_format(files)
    return ["values"] if kind == "npy" else (_vtk if kind == "vtk" else _netcdf).field_names(files)
