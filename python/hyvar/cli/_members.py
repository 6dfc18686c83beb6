"""Where the members come from: sampled from a history, or a user's own ensemble."""

import argparse
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

import hyvar as hv
from hyvar._checks import Array
from hyvar._memory import fits
from hyvar._warnings import warn
from hyvar.cli._history import History
from hyvar.cli._share import divided, require_same_pieces
from hyvar.io import Series
from hyvar.io._open import open_checked
from hyvar.io._vtk import VtkSeries

_USUAL_MEMBERS = 40
# Tuning does best with every step as a member, up to where memory and time would grow without gain.
_MOST_TUNED_MEMBERS = 500


class Converted:
    """A lazy (K, n) array seen through a function of its rows."""

    def __init__(self, rows: Any, convert: Callable[[Array], Array], size: int) -> None:
        self._rows, self._convert, self.shape = rows, convert, (rows.shape[0], size)

    def __getitem__(self, span: slice) -> Array:
        return self._convert(self._rows[span])


def _onto(source: Series, series: Series) -> tuple[Series, Callable[[Array], Array]]:
    """What this rank reads of an ensemble, and how to bring those states to the background's nodes."""
    require_same_pieces(source, series, range(len(series.fields)), "the ensemble is")
    target, ranks = series._whole, series._ranks
    pairs = list(zip(source._layout, target._layout, strict=True))
    alike = [f.components for f in source.fields] == [f.components for f in target.fields]
    same = source.size == target.size and all(a is None or b is None or a.same_nodes(b) for a, b in pairs)
    if same and (alike or target is series):
        return divided(source, ranks), lambda rows: rows
    own = series._ids if ranks.many else slice(None)
    if ranks.many:
        warn("the ensemble is not laid out as the background is, so every rank reads its members whole")
    if same:
        return source, lambda rows: rows[:, own]
    if alike and isinstance(source, VtkSeries) and isinstance(target, VtkSeries):
        matrix = source._transfer(source._reference.layout, target._reference.layout, source.read(0))[own]
        return source, lambda rows: (matrix @ rows.T).T
    raise ValueError(
        f"the ensemble in {source.files[0]} is not on the background's nodes "
        f"({source.size:,} entries against {target.size:,}); regrid it first"
    )


class Members:
    """Either one ensemble for each step (`flowing`), or one `pool` of states that serves every step."""

    def __init__(self, args: argparse.Namespace, history: History, kind: str, transform: Any) -> None:
        self._args, self._series, self._transform = args, history.series, transform
        self._at: Callable[[int], Array] | None = None
        self.files: list[Path] = []
        self.pool: Any = history
        if args.ensemble:
            self._open(args.ensemble)
        elif history.series.members:
            self._each_step(len(history), history.series.read_members)
        self.own = self.pool is not history or self._at is not None
        self.flowing = self._at is not None
        self.pool = Converted(self.pool, self._prepared, self._series.size)
        if not self.flowing and self.pool.shape[0] < 2 and kind not in ("auto", "hybrid"):
            raise ValueError(
                "one state has no spread to make a covariance of; give more steps or --ensemble, "
                "or use --covariance auto or hybrid for a static one"
            )

    def _open(self, sources: Sequence[str]) -> None:
        args, target = self._args, self._series
        runs = len(sources) > 1 and all(Path(s).is_dir() or s.lower().endswith(".pvd") for s in sources)
        names, pieces = [field.name for field in target.fields], target._whole._ranks
        opened = [
            open_checked(source, names, args.magnitude, None, pieces) for source in (sources if runs else [sources])
        ]
        each, moves = zip(*(_onto(series, target) for series in opened), strict=True)
        self.files, first = [path for series in each for path in series.files], each[0]
        times, counts = np.unique(first.times, return_counts=True)
        if runs:
            if len({len(series) for series in each}) > 1:
                raise ValueError(f"the ensemble's runs differ in length: {[len(series) for series in each]} steps")
            self._each_step(len(first), lambda k: np.stack([m(s.read(k)) for m, s in zip(moves, each, strict=True)]))
        elif first.members:
            self._each_step(len(first), lambda k: moves[0](first.read_members(k)))
        elif len(times) > 1 and counts.min() == counts.max() > 1:
            # One file for each member, all over the same times.
            self._each_step(
                len(times), lambda k: moves[0](first.read(np.flatnonzero(first.times == times[k]).tolist()))
            )
        else:
            self.pool = Converted(History(first), moves[0], target.size)

    def _each_step(self, count: int, read: Callable[[int], Array]) -> None:
        if count == 1:
            self.pool = read(0)
        elif count == len(self._series):
            self._at = read
        else:
            raise ValueError(
                f"the ensemble has {count} steps but the background has {len(self._series)}; "
                "give it one step, or one for each"
            )

    def _prepared(self, rows: Array) -> Array:
        """As the solver sees them: masked as the background is, and transformed."""
        if self._transform is not None:
            rows = self._transform.forward(rows, "the model")
        if self.own:
            if self._series._has_fill_values:
                # A cell that some member lacks has no known spread, and keeps its background.
                rows = np.where(np.isnan(rows).any(axis=0), 0.0, rows)
            rows = np.where(self._series._mask, np.nan, rows)
        return rows

    def count(self, kind: str) -> int | str:
        """The number of members to draw, or "all"."""
        steps, args = self.pool.shape[0], self._args
        if self.flowing:
            if args.members not in (None, "all") or args.sampling:
                raise ValueError("the ensemble has its own members at each step; leave out --members and --sampling")
            return "all"
        if args.members is not None:
            return args.members
        if args.sampling is None and not args.window:
            room = self._series._ranks.min(int(fits(40.0 * steps * self._series._whole_size)))
            affordable = steps <= _MOST_TUNED_MEMBERS and room
            if self.own or kind == "tsvd" or (kind == "auto" and affordable):
                return "all"
        usual = _MOST_TUNED_MEMBERS // 5 if kind == "auto" else _USUAL_MEMBERS
        steps -= (args.window or 1) - 1
        return usual if steps > usual else steps if args.sampling else "all"

    def at(self, step: int, count: int | str) -> Array:
        """The (N, n) members for a step."""
        if self._at is not None:
            return self._prepared(self._at(step))
        if count == "all":
            return self.pool[:]
        method, ranks = self._args.sampling or "coherent", self._series._ranks
        ids = self._series._ids if ranks.many else None
        return hv.sample_ensemble(self.pool, int(count), method, self._args.seed, comm=ranks.comm, ids=ids)

    def trajectories(self, window: range, count: int | str) -> Array:
        """(N, T, n): the ensemble's own, or else windows of the history that start at evenly spread steps."""
        if self._at is not None:
            return np.stack([self._prepared(self._at(step)) for step in window], axis=1)
        room = self.pool.shape[0] - len(window) + 1
        size = room if count == "all" else int(count)
        if not 2 <= size <= room:
            raise ValueError(
                f"{self.pool.shape[0]} steps hold {max(room, 0)} windows of {len(window)}, too few for "
                f"{max(size, 2)} members; shorten --window, or use fewer --members"
            )
        members = self._series._allocate(size * len(window)).reshape(size, len(window), self._series.size)
        for member, start in zip(members, np.linspace(0, room - 1, size).round().astype(int), strict=True):
            member[:] = self.pool[start : start + len(window)]
        return members
