"""The hybrid covariance that a few plain numbers describe."""

import math
import numbers
from collections.abc import Mapping
from typing import Any

from numpy.typing import ArrayLike

from hyvar._checks import positive
from hyvar._parallel import Ranks
from hyvar._warnings import option
from hyvar.covariance import CORRELATIONS, TERMS, Covariance, Domain, sum_of_terms
from hyvar.geometry import own_points


def build_covariance(
    members: Any,
    points: Any = None,
    *,
    fields: ArrayLike | None = None,
    cutoff: float | None = None,
    vertical_scale: float | None = None,
    hybrid_weight: float = 0.9,
    static_length: float | None = None,
    static_vertical_length: float | None = None,
    static_floor: float = 0.0,
    inflation: float = 1.0,
    static: str = "soar",
    static_stretch: float | None = None,
    static_angle: float | None = None,
    trend_level: float | None = None,
    trend_slope: float | None = None,
    modes: Any = "exact",
    comm: Any = None,
) -> Covariance:
    """Build the hybrid covariance B = inflation² (w C ∘ P + (1 - w) S) + T from the settings that `tune` chooses.

    P is the members' covariance, C the localisation, and S the static part: a correlation scaled by the members'
    spread at each node. T is a trend, which is absent by default. S and T never couple two fields. Lengths are in the
    unit of `points`.

    Parameters
    ----------
    members : (N, n) array or xarray object
        They are an ensemble, or the steps of a history. A single state has no spread: w is then 0, and the spread is
        taken to be its standard deviation over space, or 1 if it is uniform.
    points : (n, 1..3) array or Points, optional
        The position of each entry of the state. By default they are the coordinates of an xarray object.
    fields : (n,) array, optional
        A label for each entry's field or component. By default the fields are an xarray dataset's variables, or are
        recognised where all the points repeat, in blocks or in turn.
    cutoff, vertical_scale : float, optional
        These are the cutoff of a horizontal `GaspariCohn` taper and the scale of a vertical `InverseQuadratic` one. By
        default there is no taper in that direction.
    hybrid_weight : float
        w is the ensemble's share of B, from 0 to 1.
    static_length : float, optional
        S's horizontal correlation length. By default it is a tenth of the domain's diagonal. With 0, S is diagonal.
    static_vertical_length : float, optional
        S's vertical correlation length. By default it is a quarter of the domain's height. Giving it for points with
        two columns makes the second vertical.
    static_floor : float
        This share of S's variance, from 0 to 1, is the mean variance of the node's field instead of the node's own. It
        lets the analysis change nodes that were quiet in the members.
    inflation : float
        It multiplies the standard deviations of the ensemble and the static part.
    static : {"soar", "exponential"}
        S's correlation: `SOAR`, or exp(-distance / length), which suits a rough field.
    static_stretch, static_angle : float, optional
        S's length is `static_stretch` times as long in one horizontal direction as across it, and `static_length` is
        the geometric mean of the two. The direction is `static_angle` degrees from the first coordinate towards the
        second, or on a sphere from east towards north.
    trend_level, trend_slope : float, optional
        These are the standard deviations of an error in each field's level, and of its change along each horizontal
        coordinate over half of the domain's diagonal. Both are multiples of the field's root mean square spread.
    modes : int, float, pair or "exact"
        It says how many of the tapers' modes to keep, as for `Localisation`.
    comm : MPI communicator, optional
        Each rank passes its own nodes, and gets its share of B.

    Returns
    -------
    HybridCovariance
        B, ready for `var3d` or any other method.

    See Also
    --------
    tune : Chooses these settings from the readings.
    cross_validate : Scores a covariance at sites left out.

    Examples
    --------
    >>> from hyvar.tuning import build_covariance
    >>> members = [[1.0, 10.0], [3.0, 6.0]]
    >>> build_covariance(members, [0.0, 1.0], hybrid_weight=0.5, inflation=2.0).variance().round(6)
    array([ 8., 32.])
    """
    given, ranks = locals(), Ranks(comm)
    with ranks.together():
        settings = {name: given[name] for term in TERMS for name in term.defaults() if name in given.keys() - {"modes"}}
        ranks.same(settings, "the settings")
        domain = Domain(members, own_points(members) if points is None else points, fields, ranks=ranks)
        return assemble(domain, settings | {"modes": modes})


def assemble(domain: Domain, settings: Mapping[str, Any]) -> Covariance:
    """`build_covariance`, for members that have been read already."""
    checked = {
        "hybrid_weight": _share(settings["hybrid_weight"], "hybrid_weight") if domain.varies else 0.0,
        "static_floor": _share(settings["static_floor"], "static_floor"),
        "inflation": positive(settings["inflation"], "inflation"),
    }
    if settings.get("static", "soar") not in (*CORRELATIONS, *["modes", "diffusion"] * bool(domain.grids)):
        raise ValueError(f"static must be 'soar' or 'exponential', not {settings['static']!r}")
    for name in ("static_stretch", "trend_level", "trend_slope"):
        if settings.get(name) is not None and (name == "static_stretch" or settings[name] != 0):
            checked[name] = positive(settings[name], name)
    if (angle := settings.get("static_angle")) is not None and not (
        isinstance(angle, numbers.Real) and math.isfinite(angle)
    ):
        raise ValueError(f"static_angle must be a finite number of degrees, not {angle!r}")
    if (
        checked["hybrid_weight"]
        and settings["vertical_scale"]
        and domain.points.vertical is None
        and not domain.may_split
    ):
        raise ValueError(f"{option('vertical_scale')} needs points with a vertical coordinate; leave it out")
    return sum_of_terms([term.of({**settings, **checked}) for term in TERMS], domain)


def _share(value: Any, name: str) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not 0 <= float(value) <= 1:
        raise ValueError(f"{name} must be a number from 0 to 1, not {value!r}")
    return float(value)
