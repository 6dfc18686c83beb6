"""Everything that a run settles before it analyses a step: inputs, members, covariance and sigma."""

import dataclasses
import shlex
from collections.abc import Sequence
from typing import Any

import numpy as np

from hyvar._checks import Array, Indices
from hyvar._parallel import Ranks
from hyvar._warnings import filtered, flag, option, warn
from hyvar.geometry import coordinates
from hyvar.io import check_magnitudes, find_files, is_in_pieces, paths_in
from hyvar.methods import LogTransform
from hyvar.tuning import HeldOut, cross_validate_at, site_labels, tune_for
from hyvar.workflow._covariance import CovarianceBuilder, choose_kind, field_labels, known_points
from hyvar.workflow._covariates import open_covariates
from hyvar.workflow._division import NotSplitAlike, open_model, require_divisible
from hyvar.workflow._fitted import Fitted, unsuited
from hyvar.workflow._history import History
from hyvar.workflow._inputs import are_sensors, open_readings
from hyvar.workflow._log_scale import LogScale, can_leave_out, left_out
from hyvar.workflow._members import Converted, Members
from hyvar.workflow._options import Options, field_bounds
from hyvar.workflow._saved import load_for

# Whole fields are tuned and scored on this many steps, so that memory does not grow with the series.
_SCORED_STEPS = 12


def _typical(counts: Array) -> int:
    """A middle step among those with the most readings."""
    fullest = np.flatnonzero(counts == counts.max())
    return int(fullest[len(fullest) // 2])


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
        #: Whether a field that is never negative is kept so, as it is where the user leaves the method to us.
        self._keeps_sign = self.kind == "fitted"
        if self.kind == "fitted" and self.members and (obstacle := unsuited(self.history, observed, self.members)):
            if options.covariance or options.covariates:
                asked = option("covariates" if options.covariates else "covariance")
                raise ValueError(f"the error model cannot be used: {obstacle}; leave out {asked}")
            self.tune_instead(obstacle)
        if observed.sigma is None and (self.kind not in ("auto", "fitted") or self.transform):
            tuning = f"or use {option('covariance', 'auto')}, which estimates it"
            advice = f"{option('log')} needs it" if self.transform else tuning
            raise ValueError(f"give {option('sigma')}, the observation error's standard deviation; {advice}")
        count = int(observed.total(observed.size))
        self.builder = CovarianceBuilder(options, self.kind, series, count)
        if self.sensors and self.builder.settings.get("static") == "modes" and options.static is None:
            observed.notes.append(
                f"with so many sensors the static part is cut to its leading modes; {option('static', 'soar')} keeps "
                "its fine scales, which is usually more accurate"
            )
        self.bounds = field_bounds(options, [field.name for field in series.fields])
        self.flowing = self.members is not None and self.members.flowing
        if self.flowing and options.save_covariance:
            raise ValueError("this ensemble gives a covariance for each step, so there is no one to save")
        sources = [] if self.members is None else self.members.sources
        sources = sources + [own.source for own in self.covariates]
        extra = [path for own in sources for path in own.files] + list(filter(None, [options.load_covariance]))
        self.inputs = {"background": series.files, "observation": observed.files, "covariance": extra}
        self.files = [path for paths in self.inputs.values() for path in paths]
        #: Whatever is read that no file holds.
        self.in_memory: Any = {"background": [series.whole], "observation": [observed], "covariance": sources}
        self._tuned: Any = None
        self.fitted: Fitted | None = None
        self.flags = ""
        self._trajectories: Array | None = None

    def _open(self, ranks: Ranks, in_pieces: bool) -> None:
        self.series = open_model(self.options, ranks, in_pieces)
        self.history = History(self.series)
        self.observed = open_readings(self.options, self.history)
        kind = "auto" if self.kind == "fitted" else self.kind
        self.members = None if kind == "loaded" else Members(self.options, self.history, kind, self.transform)
        self.covariates = open_covariates(self.options, self.series)

    def tune_instead(self, reason: str) -> None:
        """Use the tuned hybrid in place of the error model."""
        self.kind = "auto"
        self.builder = CovarianceBuilder(self.options, self.kind, self.series, self.observed.size)
        self.observed.notes.append(f"a tuned covariance is used in place of the error model: {reason}")

    def resume_tuned(self) -> None:
        """Go on with a run that tuned a hybrid and clipped nothing, as release 0.1.0 did by default."""
        self.tune_instead("the run was begun with one")
        self._keeps_sign = False

    @property
    def sensed_bounds(self) -> tuple[float, float]:
        """The bounds of the field that the sensors read."""
        number = self.series.component(self.observed.field, any_part=True)[0]
        return (-np.inf, np.inf) if self.bounds is None else tuple(self.bounds[:, number])

    def _keep_positive(self) -> None:
        number = self.series.component(self.observed.field, any_part=True)[0]
        if self.sensed_bounds[0] == -np.inf and self.sensed_bounds[1] >= 0:
            if self.bounds is None:
                self.bounds = np.repeat([[-np.inf], [np.inf]], len(self.series.fields), axis=1)
            self.bounds[0, number] = 0.0

    def _departures(self, indices: Sequence[int]) -> tuple[Any, ...]:
        """Sigma and y - Hx in the solver's variable, Hx in the model's, and what else scoring a logarithm needs."""
        observed, transform = self.observed, self.transform
        steps = list(self.series.steps(indices))
        states = self.history.states(steps, len(steps))
        values = observed.for_solver(steps, states, observed.values(indices), transform)
        sigma = observed.sigma_at(indices)
        if self._keeps_sign:
            field = self.series.fields[self.series.component(observed.field, any_part=True)[0]]
            negative = (
                field.components > 1 or np.any(states[:, field.entries] < 0) or np.any(observed.values(indices) < 0)
            )
            self._keeps_sign = self.series.everywhere(not negative)
        if transform is None:
            modelled = observed.apply(states)
            return sigma, values - modelled, modelled
        scale = LogScale.of(observed, states, transform)
        departures, sigma = scale.departures(values, sigma)
        return sigma, departures, *scale, *((observed.at_nodes(states), values) if self.leaves_out else ())

    def _survey(self) -> None:
        """The departures on which to tune and score: all of a table's, or a few steps of whole fields."""
        steps = len(self.history)
        spread = np.unique(np.linspace(0, steps - 1, _SCORED_STEPS).round().astype(int)).tolist()
        blocks: list[Any] = self.history.blocks() if self.sensors else [[step] for step in spread]
        self.scored = [step for block in blocks for step in block]
        #: Whether a logarithm is scored by analysing again without each site, and not by a linear formula.
        self.leaves_out = self.sensors and can_leave_out(1 if self.flowing else steps, self.observed.size)
        sigmas, *parts = zip(*map(self._departures, blocks), strict=True)
        found = [np.concatenate(part) for part in parts]
        self._sigma = np.concatenate(sigmas) if np.ndim(sigmas[0]) == 2 else sigmas[0]
        if self.sensors:
            check_magnitudes(self.observed.values(self.scored), found[1])
        if self._keeps_sign:
            self._keep_positive()
        row = _typical(self.observed.total(np.isfinite(found[0]).sum(axis=1)))
        #: The step that the report maps. If every step has its own ensemble, this one's is tuned.
        self.typical = self.scored[row]
        if self.flowing:
            self.scored, found = [self.typical], [part[[row]] for part in found]
            self._sigma = self._sigma[[row]] if np.ndim(self._sigma) == 2 else self._sigma
        self._before, self._at_sensors = found[0], found[4:]
        self.log_scale = None if self.transform is None else LogScale(*found[1:4])

    def _as_problem(self, departures: Array, sigma: Any) -> tuple[Any, Any]:
        """Departures are readings of a background of zeros, which spares another pass over the files."""
        zeros = Converted(departures, lambda rows: np.zeros((len(rows), self.series.size)), self.series.size)
        return zeros, self.observed.observations(departures, sigma)

    def held_out(
        self,
        rejected: Sequence[Sequence[int]],
        factors: Array | None = None,
        sites: Indices | None = None,
        only: Indices | None = None,
        unseen: Indices | None = None,
    ) -> Any:
        """The covariance's error at `sites` left out in turn, less the rejected (step, sensor).

        `factors` multiply sigma, and `only` those sensors need a score. With `unseen`, it is tuned without those.
        """
        plain = not rejected and all(given is None for given in (factors, sites, unseen))
        if self._tuned is not None and plain and self.options.alpha == 1:
            return self._without_each(self._tuned.held_out, self.covariance, self._before, None, None)
        departures, rows = self._before.copy(), {step: row for row, step in enumerate(self.scored)}
        ids, series, covariance, sigma = self.observed.ids, self.series, self.covariance, self._sigma
        if unseen is not None:
            others = self._as_problem(np.where(np.isin(ids, unseen), np.nan, departures), self._given_sigma)
            tuned = tune_for(len(series), *others, series.points, members=self._tuned_members, **self._alike)
            covariance, sigma = tuned.covariance, tuned.sigma
        for step, site in rejected:
            if step in rows and (at := np.searchsorted(ids, site)) < len(ids) and ids[at] == site:
                departures[rows[step], at] = np.nan
        if series.everywhere(np.isnan(departures).all()):
            return None
        zeros, readings = self._as_problem(departures, sigma if factors is None else sigma * factors)
        keywords: Any = {"points": series.points, "sites": sites, "alpha": self.options.alpha}
        found = cross_validate_at(only, zeros, readings, covariance, **keywords, **self._alike)
        return self._without_each(found, covariance, departures, sites, unseen)

    def _without_each(
        self, found: HeldOut, covariance: Any, departures: Array, sites: Indices | None, wanted: Indices | None
    ) -> HeldOut:
        """With the residuals of a logarithm's own analysis, which the linear formula only approaches."""
        if self.log_scale is None or not self.leaves_out:
            return found
        observed, points, (states, values) = self.observed, self.series.points, self._at_sensors
        near = observed.near(covariance)
        if sites is None:
            keys = np.random.default_rng(0).random((states.shape[1], 2))
            sites = site_labels(near[1] @ keys if points is None else observed.centres(coordinates(points)))
        groups = [np.flatnonzero(sites == site) for site in np.unique(sites if wanted is None else sites[wanted])]
        values, sigma = np.where(np.isnan(departures), np.nan, values), observed.sigma_at(self.scored)
        keywords: Any = {"transform": self.transform, "alpha": self.options.alpha, "huber": self.options.huber}
        with filtered(lambda text, kind: False):
            predicted = left_out(near, states, values, sigma, groups, **keywords)
        return dataclasses.replace(found, residuals=(departures - self.log_scale.shift(predicted))[:, found.sensors])

    @property
    def _alike(self) -> dict[str, Any]:
        """What tuning and scoring are both told."""
        return {"fields": field_labels(self.series), "seed": self.options.seed, **self.series.collective}

    def prepare(self) -> None:
        """Fit the error model, or make the covariance, tuning it if asked."""
        options, series = self.options, self.series
        if self.kind == "fitted":
            self._fit()
            return
        self._survey()
        if self.members is None:
            assert options.load_covariance is not None
            self.covariance = load_for(options.load_covariance, series, self.transform)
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

    def _fit(self) -> None:
        options, observed = self.options, self.observed
        assert self.members is not None
        known_points(self.series, "the error model")
        self.fitted = fitted = Fitted(options, self.history, observed, self.members, self.covariates)
        self.typical = _typical((fitted.data.present | fitted.rejected).sum(axis=1))
        if fitted.is_positive:
            self._keep_positive()
        sampled = fitted.member_count != "all"
        self.builder.settings |= {
            "members": fitted.member_count,
            "sampling": (options.sampling or "coherent") if sampled else None,
        }
        self.flags = flag("covariance", "fitted")
        if observed.sigma is None:
            observed.sigma, options.sigma = fitted.by_sensor("noise"), [fitted.summary()["noise"]]

    def _tune(self, members: Array) -> None:
        series, options = self.series, self.options
        points = known_points(series, option("covariance", "auto"))
        self._given_sigma, self._tuned_members = self._sigma, members
        problem = self._as_problem(self._before, self._sigma)
        self._tuned = tuned = tune_for(len(series), *problem, points, members=members, **self._alike)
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

    def workload(self) -> tuple[int, int, int]:
        """The most readings at a step, the steps that share a covariance, and about how many of those differ in their
        gaps or errors from the one before.
        """
        missing, steps = np.isnan(self._before), 1 if self.flowing else len(self.series)
        changes = self.observed.total((missing[1:] != missing[:-1]).sum(axis=1)) > 0
        share = 1.0 if np.ndim(self.observed.sigma) == 2 or self.options.huber else changes.sum() / max(len(changes), 1)
        return int(self.observed.total((~missing).sum(axis=1)).max()), steps, 1 + int(share * (steps - 1))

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
