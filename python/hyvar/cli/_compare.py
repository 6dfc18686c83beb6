"""`hyvar compare`: the paper's Table I, Fig. 2 and Fig. 4 for a user's own series."""

import argparse
import json
from collections.abc import Callable, Iterable
from dataclasses import asdict
from pathlib import Path
from typing import Any

import hyvar as hv
from hyvar import _comparison as paper
from hyvar._atomic import atomic, write_text
from hyvar.cli import _options
from hyvar.cli._console import say
from hyvar.cli._inputs import add_input_arguments, load_arrays
from hyvar.plot._experiments import sweep_figure, variance_figure
from hyvar.plot._style import save_png

_OUTPUTS = ("comparison.json", "ensemble-size.png", "explained-variance.png")
_TAPERS = {"gaspari-cohn": "GaspariCohn", "cosine": "CosineTaper"}


def add_parser(commands: Any) -> None:
    """Add the command."""
    about = "compare a truncated SVD, an ensemble and localised ensembles on your own series"
    parser = commands.add_parser("compare", help=about, description=about.capitalize().replace("svd", "SVD"))
    add_input_arguments(parser)
    add = parser.add_argument_group("methods").add_argument
    add("--members", metavar="N", type=_options.members, help="the ensemble's size (default: 40)")
    add(
        "--sampling",
        choices=("coherent", "independent", "mean"),
        default="coherent",
        help="independent is the paper's",
    )
    add("--rank", metavar="R", type=_options.count_or_fraction, help="of the SVD (default: 29%% of the steps)")
    add(
        "--cutoff",
        metavar="L",
        type=_options.positive,
        help="of the horizontal taper (default: the domain's diagonal)",
    )
    add("--taper", choices=list(_TAPERS), default="gaspari-cohn", help="cosine is the paper's")
    add("--vertical-scale", metavar="L", type=_options.positive, help="default in 3D: a third of the height")
    add(
        "--modes",
        type=_options.modes,
        default=(3, 3),
        help="a count, a pair, a fraction or exact (default: 3,3)",
    )
    add(
        "--sizes",
        metavar="N",
        type=_options.count,
        nargs="+",
        help="the sweep's sizes (default: 10 20 ... 100)",
    )
    add(
        "--solver",
        choices=("auto", "direct", "dual", "cg", "lbfgs"),
        default="auto",
        help="lbfgs is the paper's",
    )
    add("--seed", metavar="N", type=_options.seed, default=0, help="of the members, and of what is held out")
    add = parser.add_argument_group("output").add_argument
    add("--out", metavar="DIR", type=Path, help="a folder for the numbers as JSON, and the figures")
    add("--overwrite", action="store_true", help="replace an earlier comparison there")
    parser.set_defaults(handler=compare)


def print_scores(heading: str, scores: Iterable[paper.Score]) -> list[paper.Score]:
    """Print a table, each row as soon as it is measured."""
    say(f"{heading:<38}{'fit':>10}{'held out':>11}{'time a step':>14}")
    done = []
    for score in scores:
        fit, held_out = ("-" if e is None else f"{e:#.3g}".rstrip(".") for e in (score.fit, score.held_out))
        time = "-" if score.seconds_a_step is None else f"{1000 * score.seconds_a_step:.2f} ms"
        say(f"{score.method:<38}{fit:>10}{held_out:>11}{time:>14}")
        done.append(score)
    return done


def print_table(experiment: paper.Experiment, settings: paper.Settings) -> list[paper.Score]:
    """Measure and print the paper's Table I."""
    scores = print_scores("method", paper.table(experiment, settings))
    say("\nErrors are |Hx - y| / |y|, averaged over the steps; times include the set-up.")
    say("  fit: against the assimilated values themselves (the paper's MSE)")
    say(f"  held out: {experiment.withheld}")
    if settings.horizontal is not None:
        tapers = ", ".join(repr(taper) for taper in (settings.horizontal, settings.vertical) if taper is not None)
        flat = settings.vertical is None and isinstance(settings.modes, tuple)
        say(f"  localisation: {tapers}, modes={settings.modes[0] if flat else settings.modes}")
    return scores


def save_numbers(path: Path, content: dict[str, Any]) -> None:
    """Write results as versioned JSON."""
    path.parent.mkdir(parents=True, exist_ok=True)
    write_text(path, json.dumps({"format_version": 1, "version": hv.__version__, **content}, indent=2) + "\n")
    say(f"wrote {path}")


def save_figure(path: Path, draw: Callable[[], Any]) -> None:
    """Write a figure, or say how to get it."""
    try:
        figure = draw()
    except ImportError as error:
        say(f"{path.name} was not drawn: {error}")
        return
    with atomic(path) as temporary:
        save_png(figure, temporary)
    say(f"wrote {path}")


def _settings(args: argparse.Namespace, steps: int, points: Any) -> paper.Settings:
    if points is None and (args.cutoff or args.vertical_scale):
        raise ValueError("localisation needs the nodes' positions; add --points FILE")
    cutoff, scale = paper.default_lengths(points)
    cutoff, scale = args.cutoff or cutoff, args.vertical_scale or scale
    return paper.Settings(
        members=steps if args.members == "all" else args.members or min(40, steps),
        rank=args.rank or paper.paper_rank(steps),
        sampling=args.sampling,
        horizontal=getattr(hv, _TAPERS[args.taper])(cutoff) if cutoff else None,
        vertical=hv.InverseQuadratic(scale) if scale else None,
        modes=args.modes,
        seed=args.seed,
    )


def compare(args: argparse.Namespace) -> None:
    """Run the command."""
    outputs = [args.out / name for name in _OUTPUTS] if args.out else []
    if not args.overwrite and any(path.exists() for path in outputs):
        raise ValueError(f"{args.out} holds an earlier comparison; choose another --out, or add --overwrite")
    if args.out and args.out.exists() and not args.out.is_dir():
        raise ValueError(f"--out must be a folder, but {args.out} is a file")
    background, values, sigma, operator, points = load_arrays(args)
    steps, size = background.shape
    if sigma is None:
        raise ValueError("give the observation error's standard deviation with --sigma")
    if steps < 2:
        raise ValueError("the covariances are made from the background's steps, so it needs at least 2")
    settings, sizes = _settings(args, steps, points), sorted(set(args.sizes or paper.sweep_sizes(steps)))
    for number in (settings.members, *sizes):
        if not 2 <= number <= steps:
            raise ValueError(f"--members and --sizes must be from 2 to the background's {steps} steps, not {number}")
    experiment = paper.Experiment(background, values, sigma, operator, points, args.solver, args.seed)
    say(f"{size:,} values a step, {steps} steps, {values.shape[1]:,} observations a step\n")
    scores = print_table(experiment, settings)
    if settings.horizontal is None:
        say("  localisation: left out, for want of horizontal positions (--points)")
    elif settings.vertical is None:
        plane = not isinstance(points, hv.Points) and points.shape[1] == 2
        hint = "; --vertical-scale takes the second coordinate as height" * plane
        say(f"  vertical localisation: left out on a flat domain{hint}")
    say("")
    sweep = print_scores("members, unlocalised", paper.size_sweep(experiment, settings, sizes))
    curves = paper.explained_variance(points, settings)
    if curves:
        say("\nexplained variance of the first 1, 2, ... localisation modes")
    for direction, shares in curves.items():
        say(f"{direction:<12}" + "".join(f"{share:>6.0%}" for share in shares))
    if outputs:
        say("")
        for path in outputs:
            path.unlink(missing_ok=True)
        numbers = {
            "settings": paper.describe(settings) | {"solver": args.solver},
            "held_out": experiment.withheld,
            "table": [asdict(score) for score in scores],
            "ensemble_size": [{"members": n, **asdict(score)} for n, score in zip(sizes, sweep, strict=True)],
            "explained_variance": curves,
        }
        save_numbers(outputs[0], numbers)
        save_figure(outputs[1], lambda: sweep_figure(sizes, sweep, scores[1]))
        if curves:
            save_figure(outputs[2], lambda: variance_figure(curves))
