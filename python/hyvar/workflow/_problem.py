"""Everything that a run settles before it analyses a step: inputs, members, covariance and sigma."""

import shlex
from collections.abc import Sequence
from typing import Any

import numpy as np

from hyvar._checks import Array
from hyvar._parallel import Ranks, Undivided
from hyvar._warnings import flag, option, warn
from hyvar.covariance import load_covariance
from hyvar.innovations import DENSE_NETWORK
from hyvar.io import check_magnitudes, find_files, is_in_pieces, paths_in
from hyvar.methods import LogTransform
from hyvar.tuning import cross_validate, tune
from hyvar.workflow._covariance import CovarianceBuilder, choose_kind, field_labels, known_points
from hyvar.workflow._division import NotSplitAlike, open_model, require_divisible
from hyvar.workflow._history import History
from hyvar.workflow._inputs import are_sensors, open_readings
from hyvar.workflow._members import Converted, Members
from hyvar.workflow._options import Options

# Whole fields are tuned and scored on this many steps, so that memory does not grow with the series.
_SCORED_STEPS = 12


class Problem:
    """Opening it reads headers only; `prepare` does the work. Under MPI it holds one rank's nodes."""

    def __init__(self, options: Options, ranks: Ranks) -> None:
        self.options, self.sensors = options, are_sensors(options.observations)
        self.kind = choose_kind(options, self.sensors)
        self.transform = None if options.log is None else LogTransform(options.log)
        if ranks.many:
            require_divisible(options, self.kind, self.sensors)
        try:
            paths = paths_in(options.background)
            self._open(ranks, ranks.many and bool(paths) and is_in_pieces(find_files(paths or ())))
        except NotSplitAlike as reason:
            if reason.args:
                warn(f"{reason}, so every rank reads the whole mesh, and one writes each step")
            self._open(ranks, False)
        series, observed = self.series, self.observed
        if observed.sigma is None and (self.kind != "auto" or self.transform):
            tuning = f"or use {option('covariance', 'auto')}, which estimates it"
            advice = f"{option('log')} needs it" if self.transform else tuning
            raise ValueError(f"give {option('sigma')}, the observation error's standard deviation; {advice}")
        count = int(observed.total(observed.size))
        if ranks.many and self.kind == "auto" and count > DENSE_NETWORK:
            raise Undivided(f"{option('covariance', 'auto')} with over {DENSE_NETWORK:,} sensors")
        self.builder = CovarianceBuilder(options, self.kind, series, count)
        self.flowing = self.members is not None and self.members.flowing
        if self.flowing and options.save_covariance:
            raise ValueError("this ensemble gives a covariance for each step, so there is no one to save")
        sources = [] if self.members is None else self.members.sources
        extra = [path for own in sources for path in own.files] + list(filter(None, [options.load_covariance]))
        self.inputs = {"background": series.files, "observation": observed.files, "covariance": extra}
        self.files = [path for paths in self.inputs.values() for path in paths]
        #: Whatever is read that no file holds.
        self.in_memory: Any = {"background": [series.whole], "observation": [observed], "covariance": sources}
        self._tuned: Any = None
        self.flags = ""
        self._trajectories: Array | None = None

    def _open(self, ranks: Ranks, in_pieces: bool) -> None:
        self.series = open_model(self.options, ranks, in_pieces)
        self.history = History(self.series)
        self.observed = open_readings(self.options, self.history)
        self.members = None if self.kind == "loaded" else Members(self.options, self.history, self.kind, self.transform)

    def _departures(self, indices: Sequence[int]) -> tuple[Array, Any, Array]:
        """y - Hx and sigma in the solver's variable, and Hx in the model's."""
        observed, transform = self.observed, self.transform
        steps = list(self.series.steps(indices))
        states = self.history.states(steps, len(steps))
        values = observed.for_solver(steps, states, observed.values(indices), transform)
        sigma = observed.sigma_at(indices)
        modelled = seen = observed.apply(states)
        if transform is not None:
            logs = transform.forward(values, "an observation")
            sigma, values = np.nan_to_num(sigma / (values + transform.offset), nan=1.0), logs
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
        counts = self.observed.total(np.isfinite(self._before).sum(axis=1))
        fullest = np.flatnonzero(counts == counts.max())
        row = int(fullest[len(fullest) // 2])
        #: A middle step among those with the most readings. If every step has its own ensemble, this one's is tuned.
        self.typical = self._scored[row]
        if self.flowing:
            self._scored, self._before = [self.typical], self._before[[row]]
            self._sigma = self._sigma[[row]] if np.ndim(self._sigma) == 2 else self._sigma

    def _as_problem(self, departures: Array) -> tuple[Any, Any]:
        """Departures are readings of a background of zeros, which spares another pass over the files."""
        zeros = Converted(departures, lambda rows: np.zeros((len(rows), self.series.size)), self.series.size)
        return zeros, self.observed.observations(departures, self._sigma)

    def held_out(self, rejected: Sequence[Sequence[int]]) -> Any:
        """The error at sites left out in turn, less the rejected (step, site)."""
        if self._tuned is not None and not rejected and self.options.alpha == 1:
            return self._tuned.held_out
        departures, rows = self._before.copy(), {step: row for row, step in enumerate(self._scored)}
        ids = self.observed.ids
        for step, site in rejected:
            if step in rows and (at := np.searchsorted(ids, site)) < len(ids) and ids[at] == site:
                departures[rows[step], at] = np.nan
        if self.series.everywhere(np.isnan(departures).all()):
            return None
        problem, series = self._as_problem(departures), self.series
        return cross_validate(*problem, self.covariance, points=series.points, alpha=self.options.alpha, **self._alike)

    @property
    def _alike(self) -> dict[str, Any]:
        """What tuning and scoring are both told."""
        return {"fields": field_labels(self.series), "seed": self.options.seed, **self.series.collective}

    def prepare(self) -> None:
        """Make the covariance, tuning it if asked."""
        options, series = self.options, self.series
        self._survey()
        if self.members is None:
            assert options.load_covariance is not None
            self.covariance = load_covariance(options.load_covariance)
            if self.covariance.shape[0] != series.size:
                raise ValueError(
                    f"{options.load_covariance} is for {self.covariance.shape[0]:,} entries, "
                    f"but the background has {series.size:,}"
                )
        else:
            self._count = self.members.count(self.kind)
            if self.kind != "tsvd":
                sampled = self._count != "all" and not options.window
                self.builder.settings |= {
                    "members": self._count,
                    "sampling": (options.sampling or "coherent") if sampled else None,
                }
            if options.window and not self.flowing:
                self._trajectories = self.members.trajectories(range(options.window), self._count)
            runs = self._trajectories
            members = self.members.at(self.typical, self._count) if runs is None else runs[:, 0]
            if len(members) == 1:
                self.builder.settings["hybrid_weight"] = 0.0
                warn("one state has no spread, so the covariance is static, scaled by the state's variation in space")
            if self.kind == "auto":
                self._tune(members)
            else:
                self.covariance = self.builder.build(members)

    def _tune(self, members: Array) -> None:
        series, options = self.series, self.options
        points = known_points(series, option("covariance", "auto"))
        self._tuned = tuned = tune(*self._as_problem(self._before), points, members=members, **self._alike)
        self.builder.adopt(tuned.settings)
        self.covariance = self.builder.build(members) if options.float32 else tuned.covariance
        words = ["--covariance", "hybrid"]
        for name, value in self.builder.settings.items():
            if value is not None and value is not False:
                words += [flag(name)] if value is True else [flag(name), str(value)]
        if self.observed.sigma is None:
            self._sigma = self.observed.sigma = tuned.sigma
            options.sigma = np.atleast_1d(tuned.settings["sigma"]).tolist()
            words += [word for value in options.sigma for word in ("--sigma", repr(value))]
        self.flags = shlex.join(words)

    def covariance_at(self, step: int) -> Any:
        """The covariance for a step, where each has its own ensemble."""
        assert self.members is not None
        return self.builder.build(self.members.at(step, "all"))

    def window_at(self, window: range) -> tuple[Any, Array]:
        """The covariance and the members' trajectories for a window."""
        if self._trajectories is not None:
            return self.covariance, self._trajectories[:, : len(window)]
        assert self.members is not None
        trajectories = self.members.trajectories(window, "all")
        return self.builder.build(trajectories[:, 0]), trajectories
