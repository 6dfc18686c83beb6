"""The experiments of Lim et al., "Hybrid Data Assimilation: an Ensemble-Variational Approach"."""

import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import sparse

from hyvar._checks import Array, Indices, Mask
from hyvar.covariance import EnsembleCovariance, Localisation, TruncatedSVD, sample_ensemble
from hyvar.geometry import Points, as_points
from hyvar.methods import var3d
from hyvar.observations import Observations

FOLDS = 5
_MANY_SITES = 2000  # beyond this, one fold is a large enough sample
_PAPER_RANK_SHARE = 145 / 494

Build = Callable[[], Any]


@dataclass(frozen=True)
class Score:
    """One row of a table. Errors are the mean over steps of ‖Hx − y‖ / ‖y‖; times include the set-up."""

    method: str
    fit: float
    held_out: float | None
    seconds_a_step: float | None


@dataclass(frozen=True)
class Settings:
    """What the compared covariances are built with. A taper of None leaves its row out."""

    members: int
    rank: int | float
    sampling: str
    horizontal: Any
    vertical: Any
    modes: Any
    seed: int


def describe(settings: Settings) -> dict[str, Any]:
    """Settings as JSON can hold them."""
    return {name: repr(value) if callable(value) else value for name, value in vars(settings).items()}


def paper_rank(steps: int) -> int:
    """The share of the steps that the paper's truncated SVD keeps."""
    return max(round(_PAPER_RANK_SHARE * steps), 1)


def default_lengths(points: Any) -> tuple[float | None, float | None]:
    """A cutoff and a vertical scale long enough for three modes of each to mean something.

    As in the paper, only positions in three dimensions (or on a sphere, with levels) have a vertical.
    """
    if points is None:
        return None, None
    split = as_points(points, split=not isinstance(points, Points) and np.shape(points)[1:] == (3,))
    width = float(np.linalg.norm(np.ptp(split.horizontal, axis=0)))
    height = 0.0 if split.vertical is None else float(np.ptp(split.vertical))
    return float(f"{width:.3g}") or None, float(f"{height / 3:.3g}") or None


def relative_error(modelled: Array, values: Array, columns: Any = slice(None)) -> float:
    """The paper's Eq. 28, averaged over the steps that have readings."""
    shares = []
    for x, y in zip(modelled, values, strict=True):
        miss, y = x[columns] - y[columns], y[columns]
        seen = ~np.isnan(miss)
        if size := np.linalg.norm(y[seen]):
            shares.append(np.linalg.norm(miss[seen]) / size)
    if not shares:
        raise ValueError("the observations are all zero or missing, so there is no relative error to compare")
    return float(np.mean(shares))


@dataclass(frozen=True)
class Experiment:
    """A (K, n) background, its (K, p) observations and a sparse operator (None is the identity)."""

    background: Array
    values: Array
    sigma: Any
    operator: Any
    points: Any
    solver: str = "auto"
    seed: int = 0

    def _observe(self, states: Array) -> Array:
        return states if self.operator is None else np.array([self.operator @ state for state in states])

    @cached_property
    def _rows(self) -> Any:
        size = self.background.shape[1]
        return sparse.csr_array(sparse.identity(size) if self.operator is None else self.operator)

    @cached_property
    def folds(self) -> list[Mask]:
        """The observations that are withheld together. Those at one position never part.

        A discontinuous mesh repeats each position and a vector has several values there; were one of
        them assimilated, its twins would not be unseen.
        """
        if self.points is None:
            places = np.arange(self.values.shape[1])[:, None]
        else:
            split = as_points(self.points, split=False)
            columns = [split.horizontal] + ([] if split.vertical is None else [split.vertical])
            places = self._rows @ np.column_stack(columns)
            places = np.round((places - places.min(axis=0)) / (np.ptp(places, axis=0) + 1e-300), 9)
        used: Any = ~np.isnan(self.values + self._observe(self.background[:1])).all(axis=0)
        sites = np.full(len(used), -1)
        sites[used] = np.unique(places[used], axis=0, return_inverse=True)[1].ravel()
        count = sites.max() + 1
        if count < 2:
            return []
        fold = np.random.default_rng(self.seed).permutation(count) % FOLDS
        return [used & (fold[sites] == k) for k in range(1 if count > _MANY_SITES else min(FOLDS, count))]

    @property
    def withheld(self) -> str:
        """How the held-out error is measured, in words."""
        if len(self.folds) > 1:
            return f"at sites that were not assimilated, leaving out each of {len(self.folds)} groups in turn"
        return "at a fifth of the positions, in a second analysis without them" if self.folds else "needs two sites"

    def analyse(self, covariance: Any, used: Indices | None = None) -> Array:
        """The analysis from every observation, or from some of them."""
        values, sigma, operator = self.values, self.sigma, self.operator
        if used is not None:
            values, operator = values[:, used], used if operator is None else self._rows[used]
            sigma = sigma[..., used] if np.ndim(sigma) else sigma
        observations = Observations(values, sigma, operator)
        return var3d(self.background, observations, covariance, solver=self.solver).state

    def _held_out(self, predict: Callable[[Indices], Array]) -> float | None:
        if not self.folds:
            return None
        columns = np.flatnonzero(np.any(self.folds, axis=0))
        predicted = np.empty((len(self.values), len(columns)))
        for fold in self.folds:
            predicted[:, fold[columns]] = self._observe(predict(np.flatnonzero(~fold)))[:, fold]
        return relative_error(predicted, self.values[:, columns])

    def baseline(self) -> Score:
        """The row for no assimilation."""
        fit = relative_error(self._observe(self.background), self.values)
        return Score("no assimilation", fit, self._held_out(lambda used: self.background), None)

    def score(self, method: str, build: Build) -> Score:
        """Build a covariance and assimilate everything, timed; then again without each fold."""
        start = time.perf_counter()
        covariance = build()
        state = self.analyse(covariance)
        seconds = (time.perf_counter() - start) / len(state)
        fit = relative_error(self._observe(state), self.values)
        del state
        return Score(method, fit, self._held_out(partial(self.analyse, covariance)), seconds)


def _ensemble(history: Array, size: int, settings: Settings, localise: Build | None = None) -> Any:
    members = sample_ensemble(history, size=size, method=settings.sampling, seed=settings.seed)
    return EnsembleCovariance(members, localisation=localise() if localise else None)


def _localisation(points: Any, settings: Settings, *, vertical: bool, modes: Any) -> Any:
    if settings.vertical is not None:
        points = as_points(points, split=True)  # so that both rows mean the same by horizontal
    if not vertical and isinstance(modes, tuple):
        modes = modes[0]
    tapers = {"horizontal": settings.horizontal, "vertical": settings.vertical if vertical else None}
    return Localisation(points, **tapers, modes=modes)


def methods(history: Array, points: Any, settings: Settings) -> Iterator[tuple[str, Build]]:
    """The rows of the paper's Table I: each one's name, and a function that builds its covariance."""
    yield f"truncated SVD, rank {settings.rank}", partial(TruncatedSVD, history, rank=settings.rank)
    ensemble = partial(_ensemble, history, settings.members, settings)
    yield f"ensemble, {settings.members} members", ensemble
    localise = partial(_localisation, points, settings, modes=settings.modes)
    if settings.horizontal is not None:
        yield "horizontal localisation", partial(ensemble, partial(localise, vertical=False))
        if settings.vertical is not None:
            yield "horizontal and vertical localisation", partial(ensemble, partial(localise, vertical=True))


def table(experiment: Experiment, settings: Settings) -> Iterator[Score]:
    """The paper's Table I, a row at a time."""
    yield experiment.baseline()
    for method, build in methods(experiment.background, experiment.points, settings):
        yield experiment.score(method, build)


def sweep_sizes(steps: int) -> list[int]:
    """The paper's 10, 20, ..., 100 members, or as many even strides as a shorter series allows."""
    return sorted({max(round(min(steps, 100) * i / 10), 2) for i in range(1, 11)})


def size_sweep(experiment: Experiment, settings: Settings, sizes: Sequence[int]) -> Iterator[Score]:
    """The paper's Fig. 2: an unlocalised ensemble of each size."""
    for size in sizes:
        yield experiment.score(str(size), partial(_ensemble, experiment.background, size, settings))


def explained_variance(points: Any, settings: Settings, modes: int = 10) -> dict[str, list[float]]:
    """The paper's Fig. 4: the share of each taper's variance in its first 1, 2, ... modes."""
    if settings.horizontal is None:
        return {}
    shares = _localisation(points, settings, vertical=True, modes=modes).cumulative_variance
    return {direction: curve.tolist() for direction, curve in shares.items()}
