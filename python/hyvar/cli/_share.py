"""Whether ``hyvar run`` is one of several ranks, and what keeps them from dividing the work."""

import os
from collections.abc import Sequence
from typing import Any

from hyvar._extras import require
from hyvar._parallel import Ranks
from hyvar.io import Series
from hyvar.io._part import Part

_LAUNCHERS = (
    ("OMPI_COMM_WORLD_RANK", "OMPI_COMM_WORLD_SIZE"),
    ("PMI_RANK", "PMI_SIZE"),
    ("PMIX_RANK", "SLURM_NTASKS"),
)


def launched_as() -> tuple[int, int]:
    """This process's rank and the number of ranks, as the launcher says, without starting MPI."""
    for rank, size in _LAUNCHERS:
        if os.environ.get(rank, "").isdigit() and os.environ.get(size, "").isdigit():
            return int(os.environ[rank]), int(os.environ[size])
    return 0, 1


def communicator() -> Any:
    """MPI's world if there are several ranks, else None."""
    if (size := launched_as()[1]) == 1:
        return None
    comm = require("mpi4py.MPI", "mpi").COMM_WORLD
    if comm.Get_size() != size:
        # Every process would take itself for the only one, and write over the others.
        raise OSError(f"{size} ranks were started, but mpi4py sees {comm.Get_size()}; use the mpiexec of its own MPI")
    return comm


class Undivided(Exception):
    """The ranks cannot divide this run, for the reason given. All of them raise it together."""

    _all_ranks_know = True


class NotSplitAlike(Exception):
    """The background cannot be taken piece by piece, for the reason given. All ranks raise it together."""


def require_same_pieces(source: Series, series: Series, numbers: Sequence[int], what: str) -> None:
    """If the ranks read their own pieces of `series`, those of `source` must match these of its fields."""
    if (ranks := series._whole._ranks).many:
        pairs = zip(source._layout, (series._layout[number] for number in numbers), strict=True)
        alike = source._ranks.many and not source.adaptive and all(a and b and a.same_nodes(b) for a, b in pairs)
        if not ranks.min(int(alike)):
            raise NotSplitAlike(f"{what} not in the same pieces as the background")


def divided(source: Series, ranks: Ranks) -> Series:
    """This rank's share, unless that is all that was opened."""
    return Part(source, ranks) if ranks.many and not source._ranks.many else source
