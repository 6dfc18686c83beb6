"""The terms of the error model. Each is a variance, times the product of two places' features, times correlations.

A term is written once, as a line of `ErrorTerms`. Its value between sensors, which the fit differentiates, and its
value between any places, which the kernels compute, both follow from that line.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial.distance import pdist, squareform

from hyvar import kernels
from hyvar._checks import Array, Indices, Mask
from hyvar.covariance._pairwise import PairTerm, Pairwise
from hyvar.covariance._power import Power
from hyvar.covariance._terms import Parameter

Values = Mapping[str, float]

_SHAPES: dict[str, tuple[int, tuple[float, ...]]] = {
    "exponential": (kernels.AUTO_REGRESSIVE, (1.0,)),
    "soar": (kernels.AUTO_REGRESSIVE, (1.0, 1.0)),
    "gaspari-cohn": (kernels.GASPARI_COHN, ()),
    "inverse-quadratic": (kernels.INVERSE_QUADRATIC, ()),
}
# The most numbers in the correlations that are kept between sensors.
_KEPT = 2**22


@dataclass(frozen=True, eq=False)
class Predictors:
    """What is known of n places at every step. Each array has a column for each place."""

    #: Up to three horizontal coordinates.
    across: Array
    #: Further coordinates, each with a length of its own: the vertical, and then the covariates.
    axes: Array
    #: The model's mean over time: as it is, and smoothed over one and over four spacings of the sensors.
    means: Array
    #: The members less their mean, scaled so that their products add up to a covariance.
    anomalies: Array
    #: Each covariate's mean over time in units of its spread, and 1 where that had to be filled in.
    covariates: Array
    gaps: Array

    def __len__(self) -> int:
        return self.means.shape[1]

    def __getitem__(self, places: Indices | Mask | slice) -> "Predictors":
        return Predictors(**{name: rows[:, places] for name, rows in vars(self).items()})


@dataclass(frozen=True, eq=False)
class Frame:
    """A transform, and on its scale the model's mean, the members' variance and the covariates at a typical sensor."""

    transform: Power
    centre: float
    typical: float
    covariates: Array

    @classmethod
    def of(cls, transform: Power, sensors: Predictors) -> "Frame":
        spread = np.square(sensors.anomalies * transform.slope(sensors.means[0])).sum(axis=0)
        centre = float(transform.forward(sensors.means[0]).mean())
        return cls(transform, centre, float(spread.mean()), sensors.covariates.mean(axis=1, keepdims=True))


class Features:
    """Some places' predictors on a frame's scale, as the rows that the terms multiply."""

    def __init__(self, predictors: Predictors, frame: Frame) -> None:
        self.predictors, self._transform = predictors, frame.transform
        self._means = means = frame.transform.forward(predictors.means)
        slope = frame.transform.slope(predictors.means[0]) / math.sqrt(frame.typical or math.inf)
        self._slope = slope
        #: The further axes. The last is the model's mean, since places that it takes to be alike err alike.
        self.axes = np.vstack([predictors.axes, means[:1]])
        self._variance = np.einsum("mn,mn->n", predictors.anomalies, predictors.anomalies) * slope**2
        self._rows = {
            "one": np.ones((1, len(predictors))),
            "contrast": means[:1] - frame.centre,
            "detail": means[:-1] - means[1:],
            "gaps": predictors.gaps,
            **{f"covariate {number}": row[None] for number, row in enumerate(predictors.covariates - frame.covariates)},
        }

    def rows(self, term: "ErrorTerm", values: Values) -> Array:
        if term.features == "members":
            return self.predictors.anomalies * self._slope
        if term.evenness is None:
            return self._rows[term.features]
        odds = values[term.evenness]
        return np.sqrt((self._variance + odds) / (1 + odds))[None]

    def pairwise(self, terms: Iterable["ErrorTerm"], values: Values) -> Pairwise:
        """The sum of some terms at these places."""
        across = self.predictors.across
        coordinates = np.vstack([across, np.zeros((3 - len(across), across.shape[1])), self.axes])
        return Pairwise(coordinates, [term.paired(self, values) for term in terms])

    def at_steps(self, steps: Array) -> tuple[Array, Array]:
        """The (k, n) model and the (k, q, n) regressors, from the model, its two smoothings and any covariates."""
        model = self._transform.forward(steps[:, :3])
        anomalies = model - self._means
        return model[:, 0], np.concatenate([anomalies[:, :1], anomalies[:, :-1] - anomalies[:, 1:], steps[:, 3:]], 1)


class Correlation(NamedTuple):
    """A function of horizontal distance, or of distance along one of the further axes. `length` names a parameter."""

    shape: str
    length: str
    axis: int | None = None

    def spec(self, length: float) -> kernels.TaperSpec:
        kind, polynomial = _SHAPES[self.shape]
        return kind, length, polynomial


class SensorPairs:
    """Every pair of some sensors. A fit changes few lengths at a time, so it keeps the latest correlations."""

    def __init__(self, sensors: Features) -> None:
        distances: dict[int | None, Array] = {axis: pdist(row[:, None]) for axis, row in enumerate(sensors.axes)}
        distances[None] = pdist(sensors.predictors.across.T)
        kept = int(np.clip(_KEPT // len(sensors.predictors) ** 2, 2, 40))
        self.correlation = lru_cache(maxsize=kept)(partial(_correlation, distances))


def _correlation(distances: Mapping[int | None, Array], function: Correlation, length: float) -> Array:
    matrix = squareform(kernels.taper(function.spec(length), distances[function.axis]), checks=False)
    np.fill_diagonal(matrix, 1.0)
    return np.asarray(matrix)


@dataclass(frozen=True)
class ErrorTerm:
    """One part of the error. Its name is also that of its variance among the parameters.

    With `evenness` its size follows the members' spread, and that parameter is the odds of an even size instead.
    Noise belongs to a sensor's reading, so no two places share it.
    """

    name: str
    persists: bool
    features: str = "one"
    correlations: tuple[Correlation, ...] = ()
    evenness: str | None = None
    is_noise: bool = False

    @property
    def shapes(self) -> list[str]:
        """Its parameters other than its variance."""
        return [name for name in (*(own.length for own in self.correlations), self.evenness) if name]

    @property
    def is_slope(self) -> bool:
        return not self.correlations and self.features != "one"

    def variance(self, places: Features, values: Values) -> Array:
        rows = places.rows(self, values)
        return values[self.name] * np.einsum("fn,fn->n", rows, rows)

    def between(self, sensors: Features, pairs: SensorPairs, values: Values) -> Array:
        """Its (p, p) covariance between the sensors."""
        if self.is_noise:
            return np.diag(self.variance(sensors, values))
        rows = sensors.rows(self, values)
        matrix = (values[self.name] * rows.T) @ rows if len(rows) > 1 else np.outer(values[self.name] * rows, rows)
        for function in self.correlations:
            matrix *= pairs.correlation(function, values[function.length])
        return matrix

    def paired(self, places: Features, values: Values) -> PairTerm:
        """Its form between any two sets of places, if it is not noise."""
        correlations = tuple((own.spec(values[own.length]), own.axis) for own in self.correlations)
        return PairTerm(math.sqrt(values[self.name]) * places.rows(self, values), correlations)


class Sizes(NamedTuple):
    """What the priors are measured in, so that no unit matters. Variances are on the transform's scale."""

    #: The mean square of the departures, the variance of the sites' means, and the variance about those.
    total: float
    persisting: float
    passing: float
    #: The distance between neighbouring sensors, the width of their network, and that of the model.
    spacing: float
    width: float
    domain: float
    #: By name, a usual correlation length along each further axis.
    axes: Mapping[str, float]


class ErrorTerms:
    """The terms that some data can tell apart, and their parameters with priors.

    Without a `series` nothing can be seen to persist, so there is one part, and its terms all belong to the one step.
    With `noise` the readings' own error is unknown. Otherwise the finest scale counts as part of the field.
    """

    def __init__(
        self, sizes: Sizes, covariates: Sequence[str], *, series: bool, members: bool, gaps: bool, noise: bool
    ) -> None:
        self.terms: list[ErrorTerm] = []
        self.parameters: dict[str, Parameter] = {}
        middle = math.sqrt(sizes.spacing * sizes.width)
        local = Correlation("exponential", self._length("local length", sizes.spacing / 30, 0.5))
        for part, variance in [("persisting", sizes.persisting), ("passing", sizes.passing)][: 1 + series]:
            first = part == "persisting"
            add = partial(self._add, part, first and series)
            add("level", sizes.total if first else variance / 3)
            if first and sizes.width < sizes.domain / 2:
                # Sensors in one corner cannot tell a bias of the whole model from one of that corner.
                broad = Correlation("soar", self._length("broad length", sizes.domain / 6, 0.3))
                add("broad", sizes.total / 2, width=0.5, correlations=(broad,))
            add("slope", 0.25 if first else 0.01, "contrast", 1.0 if first else 2.0)
            add("slopes on detail", 0.03 if first else 0.003, "detail", 1.0 if first else 2.0)
            for number, name in enumerate(covariates):
                add(f"slope on {name}", variance / (4 if first else 20), f"covariate {number}")

            evenness = self._length(f"{part} evenness", 10.0 if first else 1.0, 2.0 if first else 3.0, members)
            up = self._along(part, "soar", sizes.axes)
            # Real errors are rough, so the smooth field has to earn its share.
            for shape, share, width in (("exponential", 0.5, 2.0), ("soar", 0.05, 2.5)):
                across = Correlation(shape, self._length(f"{part} {shape} length", middle, 1.0))
                add(shape, share * variance, width=width, correlations=(across, *up), evenness=evenness)
            if members:
                across = Correlation("gaspari-cohn", self._length("cutoff", sizes.width, 1.5))
                axes = {name: 2 * usual for name, usual in list(sizes.axes.items())[:-1]}
                tapers = across, *self._along("ensemble", "inverse-quadratic", axes)
                add("ensemble", variance / (100 if first else 10), "members", 3.0, correlations=tapers)
            if gaps:
                add("gaps", variance / 2, "gaps", correlations=(local,))
            if noise and not (first and series):
                add("noise", variance / 3, width=1.5, evenness=evenness, is_noise=True)
            else:
                add("local", variance / 3, width=1.5, correlations=(local, *up[:-1]), evenness=evenness)

    def _add(
        self, part: str, persists: bool, name: str, usual: float, features: str = "one", width: float = 2.0, **rest: Any
    ) -> None:
        self.parameters[f"{part} {name}"] = Parameter(usual, usual * 1e-8, usual * 1e5, width)
        self.terms.append(ErrorTerm(f"{part} {name}", persists, features, **rest))

    def _length(self, name: str, usual: float, width: float, wanted: bool = True) -> Any:
        if not wanted:
            return None
        self.parameters[name] = Parameter(usual, usual / 1000, usual * 1000, width)
        return name

    def _along(self, part: str, shape: str, axes: Mapping[str, float]) -> list[Correlation]:
        names = [self._length(f"{part} length in {name}", usual, 1.5) for name, usual in axes.items()]
        return [Correlation(shape, name, axis) for axis, name in enumerate(names)]
