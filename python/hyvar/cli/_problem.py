"""Everything that a run settles before it analyses a step: inputs, members, covariance and sigma."""

import argparse
import shlex
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

import hyvar as hv
from hyvar._checks import Array
from hyvar._parallel import Ranks
from hyvar._warnings import warn
from hyvar.cli._covariance import Recipe, choose_kind, field_labels, known_points, require_divisible
from hyvar.cli._inputs import is_table, open_inputs
from hyvar.cli._members import Converted, Members
from hyvar.cli._options import flag
from hyvar.cli._share import NotSplitAlike, Undivided
from hyvar.io._sensors import check_magnitudes
from hyvar.io._sources import find_files
from hyvar.io._vtk import list_steps
from hyvar.tuning import cross_validate, tune
from hyvar.tuning._sampling import DENSE_NETWORK

# Whole fields are tuned and scored on this many steps, so that memory does not grow with the series.
_SCORED_STEPS = 12


class Problem:
    """Opening it reads headers only; `prepare` does the work. Under MPI it holds one rank's nodes."""

    def __init__(self, args: argparse.Namespace, ranks: Ranks) -> None:
        self.args, self.sensors = args, is_table(args.observations)
        self.kind = choose_kind(args, self.sensors)
        self.transform = None if args.log is None else hv.LogTransform(args.log)
        self.ranks = ranks
        if ranks.many:
            require_divisible(args, self.kind, self.sensors)
        try:
            self._open(ranks.many and _has_pieces(args))
        except NotSplitAlike as reason:
            if reason.args:
                warn(f"{reason}, so every rank reads the whole mesh, and one writes each step")
            self._open(False)
        series, observed = self.series, self.observed
        if observed.sigma is None and (self.kind != "auto" or self.transform):
            advice = "--log needs it" if self.transform else "or use --covariance auto, which estimates it"
            raise ValueError(f"give --sigma, the observation error's standard deviation; {advice}")
        count = int(observed.ranks.sum(observed.size))
        if ranks.many and self.kind == "auto" and count > DENSE_NETWORK:
            raise Undivided(f"--covariance auto with over {DENSE_NETWORK:,} sensors")
        self.recipe = Recipe(args, self.kind, series, count)
        self.flowing = self.members is not None and self.members.flowing
        if self.flowing and args.save_covariance:
            raise ValueError("this ensemble gives a covariance for each step, so there is no one to save")
        extra = [Path(args.load_covariance)] if self.members is None else self.members.files
        self.inputs = {"background": series.files, "observation": self.observed.files, "covariance": extra}
        self._tuned: Any = None
        self.flags = ""
        self._trajectories: Array | None = None

    def _open(self, in_pieces: bool) -> None:
        self.history, self.observed = open_inputs(self.args, self.ranks, in_pieces)
        self.series = self.history.series
        self.members = None if self.kind == "loaded" else Members(self.args, self.history, self.kind, self.transform)

    def _departures(self, indices: Sequence[int]) -> tuple[Array, Any, Array]:
        """y - Hx and sigma in the solver's variable, and Hx in the model's."""
        observed, transform = self.observed, self.transform
        steps = list(self.series._steps(indices))
        states = self.history.states(steps, len(steps))
        values = observed.for_solver(steps, states, observed.values(indices), transform)
        sigma = observed.sigma_at(indices)
        modelled = seen = observed.apply(states)
        if transform is not None:
            logs = transform.forward(values, "an observation")
            sigma, values = np.nan_to_num(sigma / transform._slope(values), nan=1.0), logs
            seen = observed.apply(transform.forward(states, "the background"))
        return values - seen, sigma, modelled

    def _survey(self) -> None:
        """The departures on which to tune and score: all of a table's, or a few steps of whole fields."""
        steps = len(self.history)
        spread = np.unique(np.linspace(0, steps - 1, _SCORED_STEPS).round().astype(int)).tolist()
        blocks: list[Any] = self.history.blocks() if self.sensors else [[step] for step in spread]
        self._scored = [step for block in blocks for step in block]
        departures, sigmas, modelled = zip(*map(self._departures, blocks), strict=True)
        self._before, self._sigma = (
            np.concatenate(departures),
            np.concatenate(sigmas) if np.ndim(sigmas[0]) == 2 else sigmas[0],
        )
        if self.sensors:
            check_magnitudes(self.observed.values(self._scored), np.concatenate(modelled))
        counts = self.observed.ranks.sum(np.isfinite(self._before).sum(axis=1))
        fullest = np.flatnonzero(counts == counts.max())
        row = int(fullest[len(fullest) // 2])
        #: A middle step among those with the most readings. Where each has its own ensemble, its stands for all.
        self.typical = self._scored[row]
        if self.flowing:
            self._scored, self._before = [self.typical], self._before[[row]]
            self._sigma = self._sigma[[row]] if np.ndim(self._sigma) == 2 else self._sigma

    def _as_problem(self, departures: Array) -> tuple[Any, Any]:
        """Departures are readings of a background of zeros, which spares another pass over the files."""
        zeros = Converted(departures, lambda rows: np.zeros((len(rows), self.series.size)), self.series.size)
        return zeros, hv.Observations(
            departures, self._sigma, self.observed.operator, replicated=self.observed.replicated
        )

    def held_out(self, rejected: Sequence[Sequence[int]]) -> Any:
        """The error at sites left out in turn, less the rejected (step, site)."""
        if self._tuned is not None and not rejected and self.args.alpha == 1:
            return self._tuned.held_out
        departures, rows = self._before.copy(), {step: row for row, step in enumerate(self._scored)}
        ids = self.observed.ids
        for step, site in rejected:
            if step in rows and (at := np.searchsorted(ids, site)) < len(ids) and ids[at] == site:
                departures[rows[step], at] = np.nan
        if self.ranks.min(int(np.isnan(departures).all())):
            return None
        options = {"points": self.series.points, "fields": field_labels(self.series), "seed": self.args.seed}
        options["comm"] = self.ranks.comm
        return cross_validate(*self._as_problem(departures), self.covariance, alpha=self.args.alpha, **options)

    def at_observations(self) -> tuple[Any, Any]:
        """B and H for a network small enough to gather, with the observations in their order."""
        observed = self.observed
        if not self.ranks.many:
            return self.covariance, observed.operator
        support = observed.support
        order = np.argsort(support.sensors(observed.ids))
        return support.covariance(self.covariance), support.observations.operator[order]

    def prepare(self) -> None:
        """Make the covariance, tuning it if asked."""
        args, series = self.args, self.series
        self._survey()
        if self.members is None:
            self.covariance = hv.load_covariance(args.load_covariance)
            if self.covariance.shape[0] != series.size:
                raise ValueError(
                    f"{args.load_covariance} is for {self.covariance.shape[0]:,} entries, "
                    f"but the background has {series.size:,}"
                )
        else:
            self._count = self.members.count(self.kind)
            if self.kind != "tsvd":
                sampled = self._count != "all" and not args.window
                self.recipe.settings |= {
                    "members": self._count,
                    "sampling": (args.sampling or "coherent") if sampled else None,
                }
            if args.window and not self.flowing:
                self._trajectories = self.members.trajectories(range(args.window), self._count)
            members = (
                self.members.at(self.typical, self._count) if self._trajectories is None else self._trajectories[:, 0]
            )
            if len(members) == 1:
                self.recipe.settings["hybrid_weight"] = 0.0
                warn("one state has no spread, so the covariance is static, scaled by the state's variation in space")
            if self.kind == "auto":
                self._tune(members)
            else:
                self.covariance = self.recipe.build(members)

    def _tune(self, members: Array) -> None:
        series, args = self.series, self.args
        points = known_points(series, "--covariance auto")
        self._tuned = tuned = tune(
            *self._as_problem(self._before),
            points,
            members=members,
            fields=field_labels(series),
            seed=args.seed,
            comm=self.ranks.comm,
        )
        self.recipe.adopt(tuned.settings)
        self.covariance = self.recipe.build(members) if args.float32 else tuned.covariance
        words = ["--covariance", "hybrid"]
        for name, value in self.recipe.settings.items():
            if value is not None and value is not False:
                words += [flag(name)] if value is True else [flag(name), str(value)]
        if self.observed.sigma is None:
            self._sigma = self.observed.sigma = tuned.sigma
            args.sigma = np.atleast_1d(tuned.settings["sigma"]).tolist()
            words += [word for value in args.sigma for word in ("--sigma", repr(value))]
        self.flags = shlex.join(words)

    def covariance_at(self, step: int) -> Any:
        """The covariance for a step, where each has its own ensemble."""
        assert self.members is not None
        return self.recipe.build(self.members.at(step, "all"))

    def window_at(self, window: range) -> tuple[Any, Array]:
        """The covariance and the members' trajectories for a window."""
        if self._trajectories is not None:
            return self.covariance, self._trajectories[:, : len(window)]
        assert self.members is not None
        trajectories = self.members.trajectories(window, "all")
        return self.recipe.build(trajectories[:, 0]), trajectories


def _has_pieces(args: argparse.Namespace) -> bool:
    files = find_files(args.background)
    return files[0].suffix.lower() in (".pvtu", ".pvd") and len(list_steps(files[:1])[0][0]) > 1
