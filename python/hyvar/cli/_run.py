"""The options of ``hyvar run``."""

import argparse
from pathlib import Path
from typing import Any

from hyvar.cli import _options as types
from hyvar.cli._inputs import add_input_arguments
from hyvar.cli._stream import run
from hyvar.covariance._sampling import METHODS
from hyvar.solvers._settings import SOLVERS


def _add_covariance(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("covariance (lengths are in the mesh's unit, or km on a sphere)").add_argument
    add(
        "--covariance",
        choices=("ensemble", "tsvd", "hybrid", "auto"),
        help="default: auto for a sensor table and ensemble for fields, unless other options imply one",
    )
    add(
        "--ensemble",
        metavar="SRC",
        nargs="+",
        action="extend",
        help="your own members, in place of sampling the background: a series of them, NetCDF with a member "
        "dimension, or one folder for each member's run",
    )
    add(
        "--members",
        metavar="N",
        type=types.members,
        help="how many to sample (default: 40), or all steps: all",
    )
    add("--sampling", choices=METHODS, help="how to draw a member from a group of steps (default: coherent)")
    add(
        "--rank",
        metavar="R",
        type=types.count_or_fraction,
        help="of tsvd: a count, or a share of variance (0.99)",
    )
    add(
        "--cutoff",
        metavar="L",
        type=types.positive,
        help="where the horizontal taper reaches zero (default: none)",
    )
    add("--taper", choices=("gaspari-cohn", "cosine"), help="its shape (default: gaspari-cohn)")
    add("--vertical-scale", metavar="L", type=types.positive, help="of the vertical taper (default: none)")
    add(
        "--modes",
        metavar="M",
        nargs="+",
        type=types.modes,
        help="of the tapers: a count, a pair like 3,3, a share of variance, or exact "
        "(default: exact for up to 3,000 observations a step, else 0.9)",
    )
    add("--inflation", metavar="F", type=types.positive, help="multiplies the spread (default: 1)")
    add(
        "--hybrid-weight",
        metavar="W",
        type=types.share,
        help="the ensemble's share of a hybrid (default: 0.9)",
    )
    add(
        "--static",
        choices=("soar", "modes", "diffusion"),
        help="the hybrid's static part: SOAR, its leading modes, or diffusion on a grid "
        "(default: soar for up to 3,000 observations a step, else modes)",
    )
    add("--static-length", metavar="L", type=types.not_negative, help="default: a tenth of the domain")
    add("--static-vertical-length", metavar="L", type=types.positive, help="default: a quarter of its height")
    add(
        "--static-floor",
        metavar="F",
        type=types.share,
        help="the share of static variance that is uniform (0)",
    )
    add("--float32", action="store_const", const=True, help="store the members in single precision")
    add("--save-covariance", metavar="FILE", type=Path, help="keep it for later runs")
    add("--load-covariance", metavar="FILE", type=Path, help="use one that was saved")
    add("--seed", metavar="N", type=types.seed, default=0, help="of the sampling and the tuning (default: 0)")


def _add_analysis(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("analysis").add_argument
    add("--window", metavar="T", type=types.count, help="analyse T steps together, by 4DEnVar")
    add("--solver", choices=SOLVERS, default="auto", help="default: auto, the cheapest")
    add("--alpha", metavar="A", type=types.positive, default=1.0, help="the background's weight (default: 1)")
    add("--tolerance", metavar="E", type=types.positive, default=1e-8, help="of cg and lbfgs (default: 1e-8)")
    add("--max-iterations", metavar="N", type=types.count, help="of cg and lbfgs, for each step")
    for side in ("min", "max"):
        add(
            f"--{side}",
            metavar="V",
            type=types.bound,
            action="append",
            help=f"clip the analysis to this {side}imum; FIELD=V if there are several fields",
        )
    optional: dict[str, Any] = {"nargs": "?", "type": types.positive, "metavar": "K"}
    add("--background-check", **optional, const=3.0, help="reject readings K deviations off (3 if not given)")
    add("--huber", **optional, const=1.5, help="a residual beyond K sigma costs linearly (1.5 if not given)")
    add(
        "--log",
        metavar="OFFSET",
        nargs="?",
        const=0.0,
        type=types.not_negative,
        help="analyse log(field + OFFSET)",
    )
    add("--threads", metavar="N", type=types.count, help="default: OMP_NUM_THREADS, or every core")


def add_parser(commands: Any) -> None:
    """Register the command."""
    summary = "correct a model's output with a sensor table or observed fields"
    parser = commands.add_parser(
        "run",
        help=summary,
        description=summary.capitalize() + ".",
        usage="hyvar run --background SRC --observations SRC [--field NAME] [--sigma S] --out DIR [options]",
    )
    add_input_arguments(parser)
    _add_covariance(parser)
    _add_analysis(parser)
    group = parser.add_argument_group("output")
    group.add_argument("--out", metavar="DIR", type=Path, required=True, help="the folder for the results")
    again = group.add_mutually_exclusive_group().add_argument
    again("--overwrite", action="store_true", help="replace earlier results there")
    again("--resume", action="store_true", help="complete an interrupted run with the same options and inputs")
    group.add_argument("--no-std", action="store_true", help="leave out the standard deviation")
    group.add_argument("--no-report", action="store_true", help="leave out report.html")
    group.add_argument("--quiet", action="store_true", help="print only warnings and errors")
    parser.set_defaults(handler=run)
