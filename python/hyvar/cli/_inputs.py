"""The options that name a background and its observations, and the opening of both."""

import argparse
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from hyvar._checks import Array
from hyvar._parallel import SERIAL, Ranks
from hyvar._warnings import warn
from hyvar.cli import _options
from hyvar.cli._history import History
from hyvar.cli._observed import Fields, Observed, Sensors
from hyvar.cli._share import NotSplitAlike, divided
from hyvar.io._open import open_checked
from hyvar.io._sensors import add_sensor_arguments, is_sensor_table
from hyvar.io._sources import format_of


def add_input_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the options that `open_inputs` reads."""
    add = parser.add_argument_group("input (SRC is a file, a folder or a glob)").add_argument
    sources: dict[str, Any] = {"metavar": "SRC", "nargs": "+", "action": "extend", "required": True}
    add("--background", **sources, help="the model's output: .vtu, .pvtu, .pvd, NetCDF or .npy")
    add(
        "--observations",
        **sources,
        help="a sensor table (CSV, TSV, xlsx), or fields paired with the steps in order",
    )
    add(
        "--field",
        metavar="NAME",
        action="append",
        help="the field to analyse; repeat it to analyse several jointly",
    )
    add("--magnitude", action="store_true", help="analyse a vector's length, not its components")
    add(
        "--observed-field",
        metavar="NAME",
        action="append",
        help="what the sensors read, like Velocity:x (default: the first --field); for observed fields, "
        "NAME=THEIRS if their files call it something else",
    )
    add(
        "--sigma",
        metavar="S",
        type=_options.positive,
        action="append",
        help="the observation error's standard deviation; once, or once for each observed field",
    )
    add("--points", metavar="FILE", help="a .npy of the nodes' positions, for a .npy background")
    add(
        "--height",
        metavar="Z",
        type=_options.finite,
        help="the z or level of sensors that the table gives none",
    )
    add(
        "--time-step",
        metavar="DT",
        type=_options.positive,
        help="the time between steps, if the files give none",
    )
    add_sensor_arguments(parser)


def is_table(source: Sequence[str]) -> bool:
    """Whether a source names sensor tables and not model output."""
    folder = Path(source[0])
    if not folder.is_dir():
        return is_sensor_table(source[0])
    held = list(folder.iterdir())
    return any(map(is_sensor_table, held)) and not any(map(format_of, held))


def open_inputs(args: argparse.Namespace, ranks: Ranks = SERIAL, in_pieces: bool = False) -> tuple[History, Observed]:
    """The background and the observations, both still on disk: this rank's pieces, or else its share of the nodes."""
    series = open_checked(args.background, args.field, args.magnitude, args.points, ranks if in_pieces else SERIAL)
    if series.adaptive and in_pieces:
        raise NotSplitAlike
    if series.adaptive and ranks.many:
        warn("the mesh adapts, so every rank interpolates whole steps; the members and the solve are divided")
    if args.time_step is not None:
        if series._clock:
            raise ValueError(f"{series.files[0]} has times of its own ({series._clock}); leave --time-step out")
        series.times, series._clock = series.times * args.time_step, "from --time-step"
    history = History(divided(series, ranks))
    if ranks.min(int(history.series._mask.all())):
        raise ValueError(f"every value of {series.fields[0].name} in {series.files[0]} is masked or NaN")
    return history, (Sensors if is_table(args.observations) else Fields)(args, history)


def load_arrays(args: argparse.Namespace) -> tuple[Array, Array, Any, Any, Any]:
    """The whole problem in memory: background (K, n), values (K, p), sigma, operator and points."""
    history, observed = open_inputs(args)
    background, values = history.series._allocate(len(history)), np.empty((len(history), observed.size))
    for block in history.blocks():
        steps = list(history.series._steps(block))
        background[block] = states = history.states(steps, len(block))
        values[block] = observed.for_solver(steps, states, observed.values(block))
    return background, values, observed.sigma, observed.operator, history.series.points
