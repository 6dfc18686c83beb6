"""``hyvar run``: a shell over `assimilate`."""

import argparse
from typing import Any

from hyvar._extras import require
from hyvar.cli._arguments import add_options
from hyvar.cli._console import launched_as, saying_the_log
from hyvar.workflow import assimilate, between


def add_parser(commands: Any) -> None:
    """Register the command."""
    summary = "correct a model's output with a sensor table or observed fields"
    usage = "hyvar run --background SRC --observations SRC [--field NAME] [--sigma S] --out DIR [options]"
    parser = commands.add_parser("run", help=summary, description=summary.capitalize() + ".", usage=usage)
    add_options(parser, "background", "quiet")
    parser.set_defaults(handler=_run)


def _communicator() -> Any:
    """MPI's world if the launcher started several processes, else None."""
    if (size := launched_as()[1]) == 1:
        return None
    world = require("mpi4py.MPI", "mpi").COMM_WORLD
    if world.Get_size() != size:
        # Every process would take itself for the only one, and write over the others.
        raise OSError(f"{size} ranks were started, but mpi4py sees {world.Get_size()}; use the mpiexec of its own MPI")
    return world


def _run(args: argparse.Namespace) -> None:
    options = {name: getattr(args, name) for name in between("field", "quiet")}
    with saying_the_log():
        assimilate(args.background, args.observations, comm=_communicator(), **options)
