"""Choose the covariance, and sigma if it is not known, from the observations alone."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from hyvar import kernels
from hyvar._checks import Array, Indices
from hyvar._parallel import Ranks
from hyvar._warnings import warn
from hyvar.covariance import Covariance, Domain, count_points, observed_fields
from hyvar.geometry import centres, coordinates, own_points
from hyvar.innovations import DENSE_NETWORK, SEARCHED_READINGS, Network, clustered, scattered, search_blocks
from hyvar.observations import Observations, rows_of, with_sigma
from hyvar.tuning._block import ReadingBlock
from hyvar.tuning._build import assemble
from hyvar.tuning._cross_validate import HeldOut, held_out, scored_sensors
from hyvar.tuning._search import Search


@dataclass(frozen=True, eq=False)
class Tuning:
    """What `tune` chose.

    Attributes
    ----------
    covariance : Covariance
        The tuned hybrid, ready for `var3d`.
    settings : dict
        These are the arguments of `hyvar.tuning.build_covariance` that rebuild the covariance exactly. If sigma was
        estimated there is also ``"sigma"``, which is not one of them: a number, or a tuple with one for each observed
        field.
    cross_validated_error : float
        The error at sites left out, as a share of the background's. It equals ``held_out.error``.
    sigma : float or array
        The standard deviation of the observations' error, as given or as estimated.
    observations : Observations
        The observations with that sigma, ready for `var3d`.
    held_out : HeldOut
        It holds the residuals from which the error was computed.
    """

    covariance: Covariance = field(repr=False)
    settings: dict[str, Any]
    cross_validated_error: float
    sigma: float | Array = field(repr=False)
    observations: Observations = field(repr=False)
    held_out: HeldOut = field(repr=False)


def tune(
    background: Any,
    observations: Observations,
    points: Any = None,
    *,
    members: Any = None,
    fields: ArrayLike | None = None,
    sites: ArrayLike | None = None,
    seed: int = 0,
    comm: Any = None,
) -> Tuning:
    """Choose localisation, hybrid weight, static lengths and inflation from how sites predict each other.

    Readings that the other sites flatly contradict are set aside while choosing. They still count in
    the error reported, and are still in the observations returned: see `var3d`'s ``background_check``.

    Parameters
    ----------
    background : (n,) or (K, n) array or xarray object
        The model's state, for one step or for K. It may also be any object with a ``shape`` whose slices are arrays.
    observations : Observations
        The readings, with one row for each row of the background. If they have no sigma, one is estimated for each
        observed field.
    points : (n, 1..3) array or Points, optional
        The position of each entry of the state. By default they are those of the background, or else of the
        members, if that is an xarray object or a `hyvar.io.Series`.
    members : (N, n) array or xarray object, optional
        They are an ensemble, or a separate history. By default every step of the background is a member. With one step
        and no members, the covariance is static.
    fields : (n,) array, optional
        A label for each entry's field or component, as for `hyvar.tuning.build_covariance`.
    sites : (p,) array, optional
        A label for each sensor's site. By default sensors at one position form a site.
    seed : int
        It chooses the sample of sites when there are more than 256 sensors.
    comm : MPI communicator, optional
        Each rank passes its own nodes, and gets the same settings and its share of the covariance.
        Only the nodes that the sensors read are gathered, for up to 12,000 readings a step.

    Returns
    -------
    Tuning
        The covariance, its settings and its error at sites left out, with the observations to use with it.

    See Also
    --------
    hyvar.tuning.build_covariance : Rebuilds the covariance from its settings.
    hyvar.tuning.cross_validate : Scores any covariance in the same way.
    assimilate : Tunes and analyses in one call.

    Examples
    --------
    >>> x, phase = np.linspace(0, 10, 200), np.random.default_rng(0).uniform(0, 6, (2, 30, 1))
    >>> background, truth = np.sin(x + phase)
    >>> nodes = np.arange(5, 200, 20)
    >>> observations = hv.Observations(truth[:, nodes], sigma=0.01, operator=nodes)
    >>> tuned = hv.tune(background, observations, points=x)
    >>> bool(np.abs(hv.var3d(background, observations, tuned.covariance).state - truth).max() < 0.01)
    True
    """
    ranks = Ranks(comm)
    with ranks.together():
        ranks.same((seed, members is None, fields is None, sites is None), "the seed and which arguments are given")
        if ranks.many and isinstance(observations, Observations):
            counts = np.isfinite(rows_of(observations)).sum(axis=1)
            ranks.same((len(counts), observations.replicated), "the number of steps, and replicated")
            if (most := (counts if observations.replicated else ranks.sum(counts)).max(initial=0)) > DENSE_NETWORK:
                raise ValueError(
                    f"under MPI, tune takes up to {DENSE_NETWORK:,} readings a step, not {most:,}; pass a sample"
                )
        rng = np.random.default_rng(seed)
        points = own_points(background, members) if points is None else points
        if members is None:
            domain = Domain(background, points, fields, name="background", ranks=ranks)
            network = Network(domain.members, observations, rng, None, domain.layout, ranks)
        else:
            network = Network(background, observations, rng, count_points(points), ranks=ranks)
            domain = Domain(members, points, fields, network.layout, ranks=ranks)
            if (size := domain.members.shape[1]) != network.size:
                raise ValueError(f"members have {size} nodes, but the background has {network.size}")
        return _tune(network, domain, sites, rng)


def _tune(network: Network, whole: Domain, sites: ArrayLike | None, rng: np.random.Generator) -> Tuning:
    gathered = network.gathered
    domain = whole.at(gathered.nodes, gathered.points(whole.points))
    network.exclude(~domain.active)
    site = network.sites(sites, whole.points)
    scored = scored_sensors(network, site, rng)
    samples = _searched_sensors(network, domain, site, scored, rng)
    rows = np.unique(np.concatenate([scored, *samples]))
    departures, observations = network.departures(rows), network.observations

    # The matrices are too small for threads to pay, and one thread makes the choice repeat exactly.
    with kernels.serial_blas:
        blocks = [block for sample in samples for block in _blocks(network, domain, site, rows, departures, sample)]
        crowded = domain.varies and (~np.isnan(rows_of(observations))).sum(axis=1).max() > DENSE_NETWORK
        search = Search(blocks, domain, estimate_sigma=observations.sigma is None, diagonal=bool(crowded))
        # Unlike processors could round their way to different choices, so the first rank's stands.
        found, sigmas = gathered.ranks.gather(search.run())[0]

    settings = {name: value and _rounded(value) for name, value in found.items()}
    # What matters in a weight near 1 is the little that it leaves to the static part.
    settings["hybrid_weight"] = round(1 - _rounded(1 - found["hybrid_weight"]), 12)
    covariance = assemble(whole, settings)
    if observations.sigma is None:
        observed = observed_fields(network.operator, domain.field)
        sigmas = np.array([_rounded(s) for s in sigmas])
        each = sigmas[np.unique(observed[network.present.any(axis=0)])].tolist()
        settings["sigma"] = each[0] if len(each) == 1 else tuple(each)
        observations = with_sigma(observations, each[0] if len(each) == 1 else sigmas[observed])
    assert observations.sigma is not None
    sigma = observations.sigma[..., gathered.own] if np.ptp(observations.sigma) else float(observations.sigma.flat[0])
    given = network.given if network.given.sigma is not None else with_sigma(network.given, sigma)

    own = departures[:, np.searchsorted(rows, scored)]
    score = held_out(network, observations, gathered.covariance(covariance), scored, own, site, domain.field)
    if (count := len(np.unique(site[network.present.any(axis=0)]))) < 3:
        warn(
            f"there are readings from only {count} site{'s' * (count > 1)}, too few to choose lengths or "
            "weights; those are little more than defaults"
        )
    return Tuning(covariance, settings, score.error, sigma, given, score)


def _rounded(value: float) -> float:
    """Three digits, so that the settings can be printed and typed back in."""
    return float(f"{value:.3g}")


def _searched_sensors(
    network: Network, domain: Domain, sites: Indices, scored: Indices, rng: np.random.Generator
) -> list[Indices]:
    """Every sensor of a small network; of a large one, a scattered sample and clustered ones."""
    present = network.present
    if present.any(axis=0).sum() <= SEARCHED_READINGS:
        return [np.flatnonzero(present.any(axis=0))]
    if np.median(present.sum(axis=1)) <= SEARCHED_READINGS / 2:
        return [scored]  # The network moves, and each step is small enough to be taken whole.
    positions = centres(network.operator, coordinates(domain.points))
    if domain.points.vertical is not None and domain.height:
        positions[:, -1] *= domain.width / domain.height / 4
    count = SEARCHED_READINGS * 3 // 4
    # What a short series lacks in steps is made up in sites.
    groups = [clustered(present, positions, count, rng) for _ in range(1 if len(present) > 3 else 3)]
    return [scattered(present, sites, count, rng), *groups]


def _blocks(
    network: Network, domain: Domain, sites: Indices, rows: Indices, departures: Array, sample: Indices
) -> list[ReadingBlock]:
    """Blocks of a sample's readings. `departures` has a column for each of `rows`."""
    values = departures[:, np.searchsorted(rows, sample)]
    # Exact copies of a site's readings, as on a discontinuous mesh, would pass for proof of tiny errors.
    keys = np.c_[sites[sample], observed_fields(network.operator[sample], domain.field), np.nan_to_num(values.T)]
    distinct = np.sort(np.unique(keys, axis=0, return_index=True)[1])
    sample, values = sample[distinct], values[:, distinct]
    sigma, errors = network.observations.sigma, network.observations.error_covariance
    if sigma is not None:
        sigma = sigma[..., sample]
        if sigma.ndim == 2:
            # A block has one R, so each sensor gets its usual sigma and loses readings far worse than that.
            usual = np.ma.median(np.ma.masked_array(sigma, np.isnan(values)), axis=0).filled(1.0)
            values[sigma > 3 * usual] = np.nan
            sigma = np.sqrt(np.ma.masked_array(sigma**2, np.isnan(values)).mean(axis=0).filled(1.0))
    blocks = []
    for steps, columns in search_blocks(~np.isnan(values)):
        own, noise = sample[columns], None if sigma is None else np.diag(sigma[columns] ** 2)
        if errors is not None:
            noise = errors[np.ix_(own, own)]
        blocks.append(ReadingBlock(values[np.ix_(steps, columns)], network.operator[own], sites[own], noise, domain))
    return blocks
