"""The error of an analysis at sites that it has not seen."""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from hyvar._checks import Array, Indices, positive
from hyvar._labelled import check_order, check_rows
from hyvar._parallel import Ranks
from hyvar.covariance import (
    Covariance,
    as_covariance,
    check_division,
    check_layout,
    checked_points,
    controls_of,
    layout_of,
    mask_of,
    numbered_labels,
    observed_fields,
)
from hyvar.geometry import Points, centres, coordinates, order_of_points
from hyvar.innovations import ENOUGH, Network, SiteScorer, as_matrix, is_low_rank
from hyvar.observations import Observations, aligned, rows_of

# Under MPI, sensors whose neighbours matter are gathered in patches of about this many.
_PATCH = 1000


@dataclass(frozen=True, eq=False)
class HeldOut:
    """How well each site's readings are predicted from the other sites'. The errors include the readings' own.

    Attributes
    ----------
    error : float
        It is `rms` as a share of `background_rms`, so below 1 the analysis helps. With several observed fields it is
        the root mean square of their shares.
    rms, background_rms : float
        These are the root mean squares of `residuals` and of `departures`, in the readings' units.
    coverage : float
        The share of readings that lie inside their 95% interval. It is near 0.95 if the stated errors are right.
    sensors : (q,) array
        The indices of the sensors that were scored: all of them, or in a large network a sample of 500 to 4,000,
        which are still predicted from their real neighbours. Under MPI they are numbered rank after rank, unless they
        are replicated.
    residuals : (K, q) array
        Each reading less the analysis that was made without its site. It is NaN where there is no reading.
    std : (K, q) array
        The standard deviation that is expected of each residual. It is NaN where there is no reading.
    departures : (K, q) array
        Each reading less the background. It is NaN where there is no reading.
    """

    error: float
    rms: float
    background_rms: float
    coverage: float
    sensors: Indices = field(repr=False)
    residuals: Array = field(repr=False)
    std: Array = field(repr=False)
    departures: Array = field(repr=False)


def cross_validate(
    background: Any,
    observations: Observations,
    covariance: Any,
    *,
    points: Any = None,
    sites: ArrayLike | None = None,
    fields: ArrayLike | None = None,
    alpha: float = 1.0,
    seed: int = 0,
    comm: Any = None,
) -> HeldOut:
    """Leave each site out in turn, at every step, and predict its readings from the others.

    It equals running `var3d` once for each site, without bounds or quality control, but needs only
    the p × p system. With over 1,000 sensors, each site is predicted from its few hundred nearest
    sensors and a sample of the far ones, so the time grows linearly. A nonlinear operator is linearised once.

    Parameters
    ----------
    background : (n,) or (K, n) array or xarray object
        The model's state, for one step or for K. It may also be any object with a ``shape`` whose slices are arrays,
        which is read a few steps at a time.
    observations : Observations
        The readings, with one row for each row of the background. They must have a sigma or an error covariance.
    covariance : Covariance, LinearOperator or (n, n) array
        B, the covariance to score.
    points : (n, 1..3) array or Points, optional
        The position of each entry of the state. With these, sensors at one position form one site. Without them, only
        sensors with the same row of the operator do.
    sites : (p,) array, optional
        A label for each sensor's site, in place of that rule. A site's sensors are left out together.
    fields : (n,) array, optional
        A label for each entry's field, so that fields in different units count alike in the error. By default the state
        is one field.
    alpha : float
        As for `var3d`.
    seed : int
        It chooses which sensors of a large network are scored.
    comm : MPI communicator, optional
        Each rank passes its own nodes and its share of the covariance, and gets the same result. With a
        covariance that has a root and over 20,000 sensors that are not replicated, other sensors are scored than on a
        single process.

    Returns
    -------
    HeldOut
        The error at the sites left out, and the residuals behind it.

    See Also
    --------
    tune : Chooses a covariance from how the sites predict each other.
    hyvar.diagnostics.diagnose : Checks the assumed errors against the departures.

    Examples
    --------
    >>> from hyvar.tuning import cross_validate
    >>> B = hv.DenseCovariance([[1.0, 0.8], [0.8, 1.0]])
    >>> cross_validate([0.0, 0.0], hv.Observations([1.0, 1.0], sigma=1e-3), B).residuals.round(3)
    array([[0.2, 0.2]])
    """
    keywords: Any = {"points": points, "sites": sites, "fields": fields, "alpha": alpha, "seed": seed, "comm": comm}
    return cross_validate_at(None, background, observations, covariance, **keywords)


def cross_validate_at(
    wanted: Indices | None,
    background: Any,
    observations: Observations,
    covariance: Any,
    *,
    points: Any,
    sites: ArrayLike | None,
    fields: ArrayLike | None,
    alpha: float,
    seed: int,
    comm: Any = None,
) -> HeldOut:
    """`cross_validate`, which in a large network scores the `wanted` sensors if they are given."""
    ranks = Ranks(comm)
    with ranks.together():
        covariance, alpha, rng = as_covariance(covariance), positive(alpha, "alpha"), np.random.default_rng(seed)
        ranks.same((alpha, seed, points is None, fields is None, sites is None), "alpha, seed and the arguments given")
        check_division(covariance, ranks.many)
        size, numbers = covariance.shape[0], None
        where = None if points is None else checked_points(points, size, ranks, layout_of(covariance))
        # An analysis with a root gathers no sensors, so its score must not gather them all either.
        spared = ranks.many and not ranks.max(int(controls_of(covariance) is None))
        if spared and isinstance(observations, Observations) and not observations.replicated:
            observations = aligned(observations, layout_of(covariance), needs_sigma=False)
            patch = 1 if is_low_rank(covariance) else _PATCH
            observations, sites, numbers = _thinned(observations, size, where, sites, ranks, seed, patch)
        network = Network(background, observations, rng, size, layout_of(covariance), ranks)
        if size != network.size:
            raise ValueError(f"the covariance has {size} nodes, but the background has {network.size}")
        check_layout(covariance, network.layout, "the background")
        if where is not None and network.layout is not None:
            check_order(order_of_points(where), network.layout.order, "the points and the background")
        check_rows(network.layout, "fields and the background", fields)
        if observations.sigma is None:
            raise ValueError("the observations have no sigma; give one, or use the observations that hv.tune returns")
        gathered = network.gathered
        near = gathered.covariance(covariance)
        masked = mask_of(covariance)
        network.exclude(gathered.nodes(np.zeros(size, bool) if masked is None else masked))
        site = network.sites(sites, where)
        entries = np.zeros(size, int) if fields is None else numbered_labels(fields, size, "fields", "entry", ranks)
        positions = None if where is None else network.centres(where)
        labels = site, gathered.nodes(entries)
        score = held_out(network, network.observations, near, *labels, positions, seed, alpha, wanted)
        return score if numbers is None else replace(score, sensors=numbers[score.sensors])


def _thinned(
    observations: Observations,
    size: int,
    points: Points | None,
    sites: ArrayLike | None,
    ranks: Ranks,
    seed: int,
    patch: int,
) -> tuple[Observations, ArrayLike | None, Indices | None]:
    """Enough of the ranks' own sensors to score by, as whole sites or patches; their labels; and their numbers."""
    counts, present = ranks.gather(rows_of(observations).shape[1]), np.isfinite(rows_of(observations)).any(axis=0)
    if sum(counts) <= ENOUGH or observations.error_covariance is not None:
        return observations, sites, None
    matrix, rng = as_matrix(observations.operator, size), np.random.default_rng(seed)
    # A site's lot is drawn from its label or position, so ranks that both have it agree without asking.
    if sites is not None:
        keys = numbered_labels(sites, counts[ranks.rank], "sites", "sensor", ranks)[:, None] / sum(counts)
    elif points is None:
        keys = centres(matrix, np.random.default_rng([seed, ranks.rank]).random((size, 1)))
    else:
        low, high = ranks.box(coordinates(points))
        keys = centres(matrix, (coordinates(points) - low) / np.where(high > low, high - low, 1.0)).round(9)
        if patch > 1:
            keys = np.floor(keys * (sum(counts) / patch) ** (1 / max(int(np.sum(high > low)), 1)))
    lots = 1e3 * np.sin(1e4 * (keys * (1 + rng.random(keys.shape[1]))).sum(axis=1) + 1) % 1
    kept = np.flatnonzero(present & (lots * ranks.sum(present.sum()) < ENOUGH))
    sigma = None if observations.sigma is None else observations.sigma[..., kept]
    numbers = np.concatenate(ranks.gather(kept + sum(counts[: ranks.rank])))
    sites = None if sites is None else np.asarray(sites)[kept]
    return Observations(rows_of(observations)[:, kept], sigma, matrix[kept]), sites, numbers


def held_out(
    network: Network,
    observations: Observations,
    covariance: Covariance,
    sites: Indices,
    fields: Indices,
    positions: Array | None,
    seed: int,
    alpha: float = 1.0,
    wanted: Indices | None = None,
) -> HeldOut:
    """The score of a network. `sites` has a label for every sensor, and `fields` for every entry."""
    assert observations.sigma is not None
    errors = observations.sigma, observations.error_covariance
    scorer = SiteScorer(
        covariance, alpha, network.operator, *errors, sites, network.present, network.departures, wanted
    )
    rows, departures, residuals, variance = scorer.run(np.random.default_rng(seed), positions)
    operator = network.operator[rows]
    seen, std = ~np.isnan(departures), np.sqrt(variance)
    observed = np.broadcast_to(observed_fields(operator, fields), seen.shape)[seen]
    after, before = (np.bincount(observed, array[seen] ** 2) for array in (residuals, departures))
    return HeldOut(
        error=math.sqrt(np.mean(after[before > 0] / before[before > 0])) if before.any() else 1.0,
        rms=math.sqrt(after.sum() / seen.sum()),
        background_rms=math.sqrt(before.sum() / seen.sum()),
        coverage=float(np.mean(np.abs(residuals[seen]) <= 1.96 * std[seen])),
        sensors=rows,
        residuals=residuals,
        std=std,
        departures=departures,
    )
