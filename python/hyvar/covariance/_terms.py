"""The terms of the hybrid covariance B = inflation² (w C ∘ P + (1 - w) S) + T. Each is written here, once.

A term's fields are its settings, under the names that `build_covariance` and `assimilate` give them.
"""

import dataclasses
import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from hyvar._checks import Array, Indices, positive
from hyvar._warnings import option
from hyvar.covariance._base import Covariance
from hyvar.covariance._diffusion import DiffusionCovariance
from hyvar.covariance._domain import Domain
from hyvar.covariance._ensemble import EnsembleCovariance
from hyvar.covariance._hybrid import BlockCovariance, HybridCovariance
from hyvar.covariance._localisation import Localisation
from hyvar.covariance._pairs import Pairs, Places
from hyvar.covariance._pairwise import PairTerm, Pairwise
from hyvar.covariance._parts import DividedDiagonal, PatternCovariance
from hyvar.covariance._static import DiagonalCovariance, DistanceCovariance
from hyvar.covariance._tapers import SOAR, TAPERS, Exponential, InverseQuadratic, Taper
from hyvar.geometry import Points

# The leading modes of the static part hold this share of its variance.
_STATIC_SHARE = 0.95
#: The kinds of static part that are a function of distance, with no approximation.
CORRELATIONS: dict[str, Any] = {"soar": SOAR, "exponential": Exponential}


class Parameter(NamedTuple):
    """What a search varies: a usual value, limits, and the width in its logarithm of a weak prior.

    The search first tries the multiples of the usual value in `starts`. Without any, it may add the parameter later.
    """

    usual: float
    low: float
    high: float
    width: float
    starts: tuple[float, ...] = ()

    def log(self, factor: float = 1.0) -> float:
        return math.log(min(max(factor * self.usual, self.low), self.high))


@dataclass
class Term(ABC):
    """One part of B, in two forms that a contract test holds equal: `between` and `on_nodes`."""

    hybrid_weight: float = 0.9
    inflation: float = 1.0

    @classmethod
    def defaults(cls) -> dict[str, Any]:
        """Its settings by name, as they are if nobody gives them."""
        return {own.name: own.default for own in dataclasses.fields(cls)}

    @classmethod
    def of(cls, settings: Mapping[str, Any]) -> Any:
        """The term with those of these settings that are its own."""
        return cls(**{name: settings[name] for name in cls.__dataclass_fields__ if settings.get(name) is not None})

    @staticmethod
    @abstractmethod
    def parameters(domain: Domain, shortest: float) -> dict[str, Parameter]:
        """What a search may vary, where the sensors can resolve lengths down to `shortest`."""

    @staticmethod
    @abstractmethod
    def settings(values: Mapping[str, float]) -> dict[str, Any]:
        """The settings that the parameters' values stand for. A search may have left some parameters out."""

    @property
    @abstractmethod
    def weight(self) -> float:
        """The term's share of B."""

    @abstractmethod
    def between(self, pairs: Pairs) -> Array:
        """Its value between two sets of places, times its weight, as a new matrix."""

    @abstractmethod
    def on_nodes(self, domain: Domain) -> list[Covariance]:
        """Operators on the nodes that add up to it, without its weight."""


@dataclass
class EnsembleTerm(Term):
    """C ∘ P: the members' covariance P, times a horizontal and a vertical taper if it has them."""

    cutoff: float | None = None
    vertical_scale: float | None = None
    taper: str = "gaspari-cohn"
    modes: Any = "exact"
    float32: bool = False

    def __post_init__(self) -> None:
        self._horizontal = None if self.cutoff is None else TAPERS[self.taper](self.cutoff)
        scale = self.vertical_scale
        self._vertical = None if scale is None else InverseQuadratic(positive(scale, "vertical_scale"))
        self._localisation: Localisation | None = None

    @staticmethod
    def parameters(domain: Domain, shortest: float) -> dict[str, Parameter]:
        return {
            "static_odds": Parameter(0.03, 1e-6, 1e3, 4.0, (0.03, 1, 30) * domain.varies),
            "cutoff": Parameter(domain.width, 4 * shortest, 20 * domain.width, 2.0),
            "vertical_scale": Parameter(domain.height, domain.height / 100, 20 * domain.height, 2.0),
        }

    @staticmethod
    def settings(values: Mapping[str, float]) -> dict[str, Any]:
        weight = 1 / (1 + values.get("static_odds", math.inf))
        return {"cutoff": values.get("cutoff"), "vertical_scale": values.get("vertical_scale"), "hybrid_weight": weight}

    @property
    def weight(self) -> float:
        return self.hybrid_weight

    def between(self, pairs: Pairs) -> Array:
        return self.weight * self.inflation**2 * pairs.localised(self._horizontal, self._vertical)

    def on_nodes(self, domain: Domain) -> list[Covariance]:
        return [self.covariance(domain.members, domain.points_for(self._vertical, "vertical_scale"), domain.ranks.comm)]

    def covariance(self, members: Array, points: Any, comm: Any) -> EnsembleCovariance:
        """The operator alone. The localisation is kept for other members on the same points."""
        if self._localisation is None and (self._horizontal or self._vertical):
            self._localisation = Localisation(points, self._horizontal, self._vertical, modes=self.modes, comm=comm)
        dtype = np.float32 if self.float32 else np.float64
        return EnsembleCovariance(members, self._localisation, inflation=self.inflation, dtype=dtype, comm=comm)


@dataclass
class StaticTerm(Term):
    """S: a correlation within each field, scaled by the members' spread. A length of 0 makes it diagonal.

    On the nodes, `static` may ask for SOAR's leading modes or for diffusion, which come near it at a cost linear in n.
    """

    static: str = "soar"
    static_length: float | None = None
    static_vertical_length: float | None = None
    static_floor: float = 0.0
    static_stretch: float | None = None
    static_angle: float | None = None

    @staticmethod
    def parameters(domain: Domain, shortest: float) -> dict[str, Parameter]:
        width, height = domain.width, domain.height
        return {
            "static_length": Parameter(width / 10, shortest, 10 * width, 2.0, (0.2, 1, 4)),
            "static_vertical_length": Parameter(height / 4, height / 200, 20 * height, 2.0),
            "floor_odds": Parameter(0.03, 1e-6, 1e3, 4.0, (1, 100) * domain.varies),
            "rough": Parameter(1.0, 1.0, 1.0, 1.0),
        } | dict.fromkeys(["stretch_straight", "stretch_oblique"] * domain.may_stretch, Parameter(1.0, 0.05, 20.0, 1.5))

    @staticmethod
    def settings(values: Mapping[str, float]) -> dict[str, Any]:
        settings: dict[str, Any] = {
            "static_length": values.get("static_length", 0.0),
            "static_vertical_length": values.get("static_vertical_length"),
            "static_floor": 1 - 1 / (1 + values.get("floor_odds", 0.0)),
        }
        if "rough" in values:
            settings["static"] = "exponential"
        if "stretch_straight" in values:
            # The search moves in these two, since an angle is undefined where there is no stretch.
            straight, oblique = (math.log(values.get(name, 1.0)) for name in ("stretch_straight", "stretch_oblique"))
            settings["static_stretch"] = math.exp(math.hypot(straight, oblique))
            settings["static_angle"] = math.degrees(math.atan2(oblique, straight)) / 2 % 180
        return settings

    @property
    def weight(self) -> float:
        return 1 - self.hybrid_weight

    def _functions(self, domain: Domain) -> tuple[Taper, Taper | None]:
        """The horizontal and the vertical correlation, with the default lengths filled in."""
        length, height = self.static_length, self.static_vertical_length
        if height is None and domain.points.vertical is not None and domain.height:
            height = domain.height / 4
        shape = CORRELATIONS.get(self.static, SOAR)
        across = shape(domain.width / 10 if length is None else positive(length, "static_length"))
        return across, None if height is None else shape(positive(height, "static_vertical_length"))

    @property
    def _stretch(self) -> tuple[float, float] | None:
        if self.static_stretch in (None, 1):
            return None
        return positive(self.static_stretch, "static_stretch"), self.static_angle or 0.0

    def between(self, pairs: Pairs) -> Array:
        first, second = pairs.first, pairs.second
        sigma = first.static_sigma(self.static_floor)
        other = sigma if second is first else second.static_sigma(self.static_floor)
        matrix = np.outer(self.weight * self.inflation**2 * sigma, other)
        if self.static_length == 0:
            return matrix * (first.number[:, None] == second.number)
        matrix *= pairs.correlation(*self._functions(first.domain), self._stretch)
        return matrix

    def pairwise(self, places: Places) -> Pairwise:
        """Its value between places of one field, times its weight, as the kernels for many readings take it."""
        domain, (across, up) = places.domain, self._functions(places.domain)
        columns = len(domain.centre) if up is None else places.positions.shape[1] - 1
        rows = np.zeros((3 + (up is not None), len(places.positions)))
        rows[:columns], rows[3:] = places.positions.T[:columns], places.positions[:, -1]
        if self._stretch:
            rows[:columns] = domain.stretching(*self._stretch) @ rows[:columns]
        features = math.sqrt(self.weight) * self.inflation * places.static_sigma(self.static_floor)
        correlations = ((across._spec, None),) if up is None else ((across._spec, None), (up._spec, 0))
        return Pairwise(rows, [PairTerm(features[None], correlations)])

    def on_nodes(self, domain: Domain) -> list[Covariance]:
        sigma = self.inflation * domain.static_sigma(self.static_floor)
        if self.static_length == 0:
            if domain.ranks.many:
                return [DividedDiagonal(sigma, np.full(len(sigma), domain.ranks.rank), np.arange(len(sigma)))]
            return [DiagonalCovariance(sigma)]
        across, up = self._functions(domain)
        if self._stretch and self.static == "diffusion":
            raise ValueError(f"{option('static', 'diffusion')} cannot be stretched; use soar or exponential")
        parts: list[Covariance] = []
        if self.static == "diffusion":
            for nodes, components in domain.grids:
                spacing, periodic = nodes.spacing()
                length = [up._length if up else 1.0, across._length, across._length][-len(nodes.shape) :]
                on_grid = partial(DiffusionCovariance, length=length, order=2, periodic=periodic, spacing=spacing)
                parts += [on_grid(nodes.shape, sigma[own], mask=~domain.active[own]) for own in components]
            return _side_by_side(parts)
        points = domain.points_for(up, "static_vertical_length")
        if self._stretch:
            if not domain.may_stretch or (up and domain.points.vertical is None):
                raise ValueError(f"{option('static_stretch')} needs two horizontal coordinates; leave it out")
            points = Points(domain.points.horizontal @ domain.stretching(*self._stretch), domain.points.vertical)
        if self.static == "modes":
            for _, components in domain.grids:
                modes = Localisation(points[components[0]], across, up, modes=_STATIC_SHARE, comm=domain.ranks.comm)
                parts += [_scaled(modes, sigma[own]) for own in components]
            return _side_by_side(parts)
        if (blocks := domain.blocks()) is None:
            # Interleaved components cannot be blocks, so each is a part that is zero on the others.
            sigmas = (sigma * (domain.field == number) for number in range(domain.fields))
            return [DistanceCovariance(points, own, across, vertical=up) for own in sigmas]
        return _side_by_side([DistanceCovariance(points[own], sigma[own], across, vertical=up) for own in blocks])


@dataclass
class TrendTerm(Term):
    """T: for each field, an error in its level and in its slope along each horizontal coordinate.

    Both are multiples of the field's typical spread. The slope is the change over half of the domain's diagonal.
    """

    trend_level: float | None = None
    trend_slope: float | None = None

    @staticmethod
    def parameters(domain: Domain, shortest: float) -> dict[str, Parameter]:
        # A step shows only one level and one slope, so a search sets their sizes from the departures.
        return dict.fromkeys(["trend_level", "trend_slope"], Parameter(1.0, 1.0, 1.0, 1.0))

    @staticmethod
    def settings(values: Mapping[str, float]) -> dict[str, Any]:
        return {name: values[name] for name in ("trend_level", "trend_slope") if name in values}

    @property
    def weight(self) -> float:
        return float(bool(self.trend_level or self.trend_slope))

    def _patterns(self, domain: Domain, positions: Array, field: Indices, spread: Array) -> Array:
        offsets = domain.offsets(positions)
        rows = np.vstack([np.full(len(spread), self.trend_level or 0.0), (self.trend_slope or 0.0) * offsets]) * spread
        return np.vstack([np.where(field == number, rows, 0.0) for number in range(domain.fields)])

    def patterns(self, places: Places) -> Array:
        """The rows whose outer products add up to the term."""
        return self._patterns(places.domain, places.positions, places.field, places.static_sigma(1.0))

    def between(self, pairs: Pairs) -> Array:
        return self.patterns(pairs.first).T @ self.patterns(pairs.second)

    def on_nodes(self, domain: Domain) -> list[Covariance]:
        rows = self._patterns(domain, domain.points.horizontal, domain.field, domain.static_sigma(1.0))
        return [PatternCovariance(rows)]


TERMS: tuple[type[Term], ...] = (EnsembleTerm, StaticTerm, TrendTerm)


def _side_by_side(parts: list[Covariance]) -> list[Covariance]:
    return parts if len(parts) == 1 else [BlockCovariance(parts)]


def _scaled(modes: Localisation, sigma: Array) -> Covariance:
    """Two members of ±sigma/√2 have the covariance sigma sigmaᵀ, which the modes turn into a static part."""
    part: Any = EnsembleCovariance(np.outer([1, -1], sigma / 2**0.5), modes)
    # They have no runs, so through a window they must persist as any static covariance does.
    part._extended = partial(Covariance._extended, part)
    return part


def sum_of_terms(terms: Iterable[Term], domain: Domain) -> HybridCovariance:
    """B on a domain's nodes."""
    parts = [(term.weight, part) for term in terms if term.weight > 0 for part in term.on_nodes(domain)]
    covariance = HybridCovariance(parts)
    covariance._masked, covariance._layout = ~domain.active, domain.layout
    return covariance
