"""Saving a covariance, so that an operational run pays for its set-up once.

The file is a NumPy .npz archive. Its "header" entry is JSON, which describes the object and names the
other entries. Nothing in it is executed on loading.
"""

import json
import os
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from hyvar._atomic import atomic
from hyvar._stored import FORMAT_VERSION, Stored, restore
from hyvar.covariance._base import Covariance

_FORMAT = "hyvar covariance"


def _encode(value: Any, arrays: dict[str, Any]) -> Any:
    if isinstance(value, Stored) and value._kind is not None:
        return {"kind": value._kind, "values": _encode(value._stored(), arrays)}
    if isinstance(value, np.ndarray) and value.dtype.kind in "biuf":
        name = f"array{len(arrays)}"
        arrays[name] = value
        return {"array": name}
    if isinstance(value, dict):
        return {"items": {key: _encode(item, arrays) for key, item in value.items()}}
    if isinstance(value, list | tuple):
        return [_encode(item, arrays) for item in value]
    if value is None or isinstance(value, str | int | float | np.generic):
        return value.item() if isinstance(value, np.generic) else value
    raise ValueError(f"{value!r} cannot be saved, because loading it would run code; only hyvar's own classes can")


def _decode(node: Any, arrays: Any, version: int) -> Any:
    if isinstance(node, list):
        return [_decode(item, arrays, version) for item in node]
    if not isinstance(node, dict):
        return node
    if "kind" in node:
        return restore(version, node["kind"], _decode(node["values"], arrays, version))
    if "array" in node:
        return arrays[node["array"]]
    return {key: _decode(item, arrays, version) for key, item in node["items"].items()}


def save_covariance(covariance: Covariance, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
    """Write a covariance, with its localisation, to a versioned file.

    Parameters
    ----------
    covariance : Covariance
        It must be made of hyvar's own classes. A covariance or a function of distance of your own cannot be saved,
        because loading it would run code.
    path : path
        The file to write, which is a NumPy .npz archive. It appears whole or not at all.
    overwrite : bool
        Replace the file if it exists.

    See Also
    --------
    load_covariance : Reads the file back.

    Examples
    --------
    >>> hv.save_covariance(hv.DiagonalCovariance([1.0, 2.0]), "B.npz")
    >>> hv.load_covariance("B.npz").variance()
    array([1., 4.])
    """
    if not isinstance(covariance, Covariance):
        raise ValueError(f"the first argument must be a covariance, not {type(covariance).__name__}")
    if not overwrite and os.path.exists(path):
        raise FileExistsError(f"{path} exists; pass overwrite=True to replace it")
    arrays: dict[str, Any] = {}
    header = {"format": _FORMAT, "version": FORMAT_VERSION, "covariance": _encode(covariance, arrays)}
    with atomic(Path(path)) as temporary, open(temporary, "wb") as file:
        np.savez(file, header=np.array(json.dumps(header)), **arrays)


def load_covariance(path: str | os.PathLike[str]) -> Covariance:
    """Read a file that `save_covariance` wrote. No code in it is run.

    Parameters
    ----------
    path : path
        The file to read.

    Returns
    -------
    Covariance
        It has the class of the one that was saved, and its localisation.

    Examples
    --------
    >>> hv.save_covariance(hv.EnsembleCovariance(np.eye(3)), "ensemble.npz")
    >>> hv.load_covariance("ensemble.npz").shape
    (3, 3)
    """
    with open(path, "rb") as file:
        if not zipfile.is_zipfile(file):
            raise ValueError(f"{path} is not a saved covariance, or it is truncated")
        file.seek(0)
        try:
            with np.load(file, allow_pickle=False) as arrays:
                header = json.loads(str(arrays["header"])) if "header" in arrays else {}
                if header.get("format") != _FORMAT:
                    raise ValueError("it was not written by save_covariance")
                covariance = _decode(header["covariance"], arrays, header["version"])
        except ValueError as error:
            raise ValueError(f"cannot load {path}: {error}") from None
        except (zipfile.BadZipFile, KeyError, TypeError, AttributeError, EOFError) as error:
            raise ValueError(f"cannot load {path}: it is damaged ({error})") from None
    if not isinstance(covariance, Covariance):
        raise ValueError(f"{path} does not hold a covariance")
    return covariance
