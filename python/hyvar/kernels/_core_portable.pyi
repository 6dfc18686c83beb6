"""The compiled kernels. The AVX2 and AVX-512 modules, and `_numpy`, have the same functions."""

from collections.abc import Sequence
from typing import Any, TypeAlias

from numpy.typing import NDArray

_A: TypeAlias = NDArray[Any]
_Taper: TypeAlias = tuple[int, float, tuple[float, ...]]
_Lists: TypeAlias = tuple[_A, _A]
_Model: TypeAlias = tuple[Sequence[int], Sequence[tuple[int, Sequence[tuple[_Taper, int]]]]]

openmp: bool

def instruction_sets() -> list[str]: ...
def max_threads() -> int: ...
def pack(source: _A, order: _A | None, centre: bool, scale: float, result: _A, first: int, threads: int, /) -> None: ...
def row_sums(values: _A, sums: _A, threads: int, /) -> None: ...
def expand(
    data: _A,
    nodes: int,
    members: int,
    control: _A,
    background: _A | None,
    increment: _A,
    state: _A | None,
    threads: int,
    /,
) -> None: ...
def contract(
    data: _A,
    nodes: int,
    members: int,
    values: _A,
    background: _A | None,
    precision: _A | None,
    control: _A,
    squares: _A,
    threads: int,
    /,
) -> None: ...
def misfit(
    data: _A,
    nodes: int,
    members: int,
    control: _A,
    innovation: _A,
    precision: _A,
    huber: float,
    gradient: _A,
    threads: int,
    /,
) -> float: ...
def gram(data: _A, nodes: int, members: int, precision: _A, result: _A, threads: int, /) -> None: ...
def correlate(
    positions: _A,
    features: _A,
    nodes: int,
    order: _A | None,
    source_positions: _A,
    source_features: _A,
    horizontal: _Taper,
    vertical: _Taper,
    weights: _A | None,
    result: _A,
    threads: int,
    /,
) -> None: ...
def normals(key: int, ids: _A, result: _A, threads: int, /) -> None: ...
def sample(
    history: _A, bounds: _A, weights: _A, keys: _A | None, ids: _A | None, result: _A, threads: int, /
) -> None: ...
def waves(
    positions: _A, features: _A, nodes: int, order: _A | None, turns: _A, amplitudes: _A, result: _A, threads: int, /
) -> None: ...
def recursive_filter(x: _A, coefficients: _A, reverse: bool, threads: int, /) -> None: ...
def tridiagonal(x: _A, pivots: _A, ratios: _A, threads: int, /) -> None: ...
def letkf(
    anomalies: _A, observed: _A, innovation: _A, indptr: _A, indices: _A, weights: _A, result: _A, threads: int, /
) -> None: ...
def build_tree(positions: _A, cells: _A, order: _A, threads: int, /) -> None: ...
def nearest(
    cells: _A,
    far: _A | None,
    keys: _A | None,
    barred: _A | None,
    boxes: _A,
    outside: int,
    spread: int,
    most: int,
    threads: int,
    /,
) -> _Lists: ...
def cover(cells: _A, weights: _A, mixed: _A | None, boxes: _A, wanted: _A, within: int, threads: int, /) -> _Lists: ...
def cut_tiles(cells: _A, whole: _A, most: int, threads: int, /) -> _A: ...
def locate(tiles: _A, positions: _A, threads: int, /) -> _Lists: ...
def spread_out(boxes: _A, members: _Lists, positions: _A, cells: _A | None, chosen: _A, threads: int, /) -> None: ...
def summarise(
    model: _Model, table: _A, noise: _A, cells: _A, order: _A, means: _A, errors: _A, mixed: _A, threads: int, /
) -> None: ...
def condition(
    model: _Model, table: _A, noise: _A, neighbours: _Lists, members: _Lists, coefficients: _A, threads: int, /
) -> None: ...
def sweep(
    kind: int, neighbours: _Lists, members: _Lists, coefficients: _A, rows: _A, result: _A, threads: int, /
) -> None: ...
def predict(
    model: _Model,
    table: _A,
    noise: _A,
    neighbours: _Lists,
    members: _Lists,
    coordinates: _A,
    features: _A,
    values: _A | None,
    result: _A,
    threads: int,
    /,
) -> None: ...
