"""The hybrid covariance that a few plain numbers describe."""

import numbers
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from hyvar._checks import Indices, positive
from hyvar._geometry import Points, as_points
from hyvar._parallel import Ranks
from hyvar.covariance import (
    SOAR,
    BlockCovariance,
    Covariance,
    DiagonalCovariance,
    DistanceCovariance,
    EnsembleCovariance,
    GaspariCohn,
    HybridCovariance,
    InverseQuadratic,
    Localisation,
)
from hyvar.tuning._domain import Domain


def build_covariance(
    members: Any,
    points: Any,
    *,
    fields: ArrayLike | None = None,
    cutoff: float | None = None,
    vertical_scale: float | None = None,
    hybrid_weight: float = 0.9,
    static_length: float | None = None,
    static_vertical_length: float | None = None,
    static_floor: float = 0.0,
    inflation: float = 1.0,
    modes: Any = "exact",
    comm: Any = None,
) -> Covariance:
    """B = inflation² (w C ∘ P + (1 - w) S), from the settings that `tune` chooses.

    P is the members' covariance, C the localisation, and S a `SOAR` correlation scaled by the
    members' spread at each node. S never couples two fields.

    Parameters
    ----------
    members : (N, n) array or xarray object
        An ensemble, or the steps of a history. A single state has no spread: w is then 0, and the
        spread is taken to be its standard deviation over space, or 1 if it is uniform.
    points : (n, 1..3) array or Points
    fields : (n,) array, optional
        A label for each entry's field or component. By default these are an xarray dataset's
        variables, or are recognised where all the points repeat, in blocks or in turn.
    cutoff, vertical_scale : float, optional
        Of a horizontal `GaspariCohn` and a vertical `InverseQuadratic` taper. None is no taper.
    hybrid_weight : float
        w, the ensemble's share, from 0 to 1.
    static_length : float, optional
        S's horizontal length: by default a tenth of the domain's diagonal. With 0, S is diagonal.
    static_vertical_length : float, optional
        S's vertical length: by default a quarter of the domain's height. Giving it for points with
        two columns makes the second vertical.
    static_floor : float
        From 0 to 1: the share of S's variance that is its field's mean, not the node's own. It lets
        the analysis change nodes that were quiet in the members.
    inflation : float
        Multiplies the spread.
    modes
        As for `Localisation`.
    comm : MPI communicator, optional
        Each rank passes its own nodes, and gets its share of B. S cannot then be diagonal.

    Examples
    --------
    >>> from hyvar.tuning import build_covariance
    >>> members = [[1.0, 10.0], [3.0, 6.0]]
    >>> build_covariance(members, [0.0, 1.0], hybrid_weight=0.5, inflation=2.0).variance().round(6)
    array([ 8., 32.])
    """
    ranks = Ranks(comm)
    with ranks.together():
        settings: dict[str, Any] = {
            "cutoff": cutoff,
            "vertical_scale": vertical_scale,
            "hybrid_weight": hybrid_weight,
            "static_length": static_length,
            "static_vertical_length": static_vertical_length,
            "static_floor": static_floor,
            "inflation": inflation,
        }
        ranks.same(settings, "the settings")
        return assemble(Domain(members, points, fields, ranks=ranks), modes=modes, **settings)


def assemble(
    domain: Domain,
    *,
    cutoff: float | None,
    vertical_scale: float | None,
    hybrid_weight: float,
    static_length: float | None,
    static_vertical_length: float | None,
    static_floor: float,
    inflation: float,
    modes: Any = "exact",
) -> Covariance:
    """`build_covariance`, for members that have been read already."""
    weight = _share(hybrid_weight, "hybrid_weight") if domain.varies else 0.0
    inflation, floor = positive(inflation, "inflation"), _share(static_floor, "static_floor")
    terms: list[tuple[float, Covariance]] = []
    if weight > 0:
        taper = None
        if cutoff is not None or vertical_scale is not None:
            taper = Localisation(
                _points(domain, vertical_scale, "vertical_scale"),
                None if cutoff is None else GaspariCohn(cutoff),
                None if vertical_scale is None else InverseQuadratic(positive(vertical_scale, "vertical_scale")),
                modes=modes,
                comm=domain.ranks.comm,
            )
        terms.append((weight, EnsembleCovariance(domain.members, taper, inflation=inflation, comm=domain.ranks.comm)))
    if weight < 1:
        sigma = inflation * domain.static_sigma(floor)
        terms += [(1 - weight, part) for part in _static(domain, sigma, static_length, static_vertical_length)]
    covariance = HybridCovariance(terms)
    covariance._masked, covariance._layout = ~domain.active, domain.layout
    return covariance


def _static(domain: Domain, sigma: Any, length: float | None, vertical_length: float | None) -> list[Covariance]:
    if length == 0:
        if domain.ranks.many:
            raise ValueError("a diagonal static part cannot be divided among ranks; give static_length above 0")
        return [DiagonalCovariance(sigma)]
    if vertical_length is None and domain.points.vertical is not None and domain.height:
        vertical_length = domain.height / 4
    points = _points(domain, vertical_length, "static_vertical_length")
    across = SOAR(domain.width / 10 if length is None else positive(length, "static_length"))
    up = None if vertical_length is None else SOAR(positive(vertical_length, "static_vertical_length"))
    count = domain.fields
    if (blocks := _blocks(domain)) is None:
        # Interleaved components cannot be blocks, so each is a term that is zero on the others.
        return [DistanceCovariance(points, sigma * (domain.field == k), across, vertical=up) for k in range(count)]
    parts: list[Covariance] = [DistanceCovariance(points[own], sigma[own], across, vertical=up) for own in blocks]
    return parts if count == 1 else [BlockCovariance(parts)]


def _blocks(domain: Domain) -> list[Indices] | None:
    """Each field's entries, if the fields follow one another in the same order on every rank."""
    runs = domain.field[np.flatnonzero(np.diff(domain.field, prepend=-1))][: domain.fields]
    order = dict.fromkeys([*max(domain.ranks.gather(runs.tolist()), key=len), *range(domain.fields)])
    turn = np.argsort(list(order))[domain.field]
    if domain.ranks.max(int(np.any(np.diff(turn) < 0))):
        return None
    return np.split(np.arange(len(turn)), np.searchsorted(turn, np.arange(1, domain.fields)))


def _points(domain: Domain, vertical: float | None, name: str) -> Points:
    if vertical is None or domain.points.vertical is not None:
        return domain.points
    if not domain.may_split:
        raise ValueError(f"{name} needs points with a vertical coordinate; leave it out")
    return as_points(domain.points.horizontal, split=True)


def _share(value: Any, name: str) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not 0 <= float(value) <= 1:
        raise ValueError(f"{name} must be a number from 0 to 1, not {value!r}")
    return float(value)
