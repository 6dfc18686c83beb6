"""Choose the covariance, and sigma if it is not known, from the observations alone."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from hyvar import kernels
from hyvar._checks import Array
from hyvar._parallel import Ranks
from hyvar._warnings import warn
from hyvar.covariance import Covariance, Domain, count_points, observed_fields
from hyvar.geometry import own_points
from hyvar.innovations import Network
from hyvar.observations import Observations, rows_of, with_sigma
from hyvar.tuning._build import assemble
from hyvar.tuning._cross_validate import HeldOut, held_out
from hyvar.tuning._gaps import suited_to_gaps
from hyvar.tuning._samples import Samples
from hyvar.tuning._search import Search, Workload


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
        It chooses the readings on which a large network is searched and scored.
    comm : MPI communicator, optional
        Each rank passes its own nodes, and gets the same settings and its share of the covariance.
        Only the nodes that the sensors read are gathered.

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
    keywords: Any = {"members": members, "fields": fields, "sites": sites, "seed": seed, "comm": comm}
    return tune_for(0, background, observations, points, **keywords)


def tune_for(
    steps: int,
    background: Any,
    observations: Observations,
    points: Any,
    *,
    members: Any,
    fields: ArrayLike | None,
    sites: ArrayLike | None = None,
    seed: int,
    comm: Any = None,
) -> Tuning:
    """`tune`, for an analysis of so many `steps`, if that is more than the observations have."""
    ranks = Ranks(comm)
    with ranks.together():
        ranks.same((seed, members is None, fields is None, sites is None), "the seed and which arguments are given")
        if ranks.many and isinstance(observations, Observations):
            ranks.same((len(rows_of(observations)), observations.replicated), "the number of steps, and replicated")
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
        return _tune(network, domain, sites, seed, max(steps, len(network.present)))


def _tune(network: Network, whole: Domain, sites: ArrayLike | None, seed: int, steps: int) -> Tuning:
    gathered = network.gathered
    domain = whole.at(gathered.nodes, gathered.points(whole.points))
    network.exclude(~domain.active)
    site = network.sites(sites, whole.points)
    positions, observations = network.centres(whole.points), network.observations
    samples = Samples(network, domain, site, positions, np.random.default_rng(seed))
    analysis = Workload(int(network.present.sum(axis=1).max()), steps, len(domain.members) * domain.varies)

    # The matrices are too small for threads to pay, and one thread makes the choice repeat exactly.
    with kernels.serial_blas:
        search = Search(samples.blocks(), domain, analysis, estimate_sigma=observations.sigma is None)
        fits, holes = search.run(), samples.holes(whole)
        # Unlike processors could round their way to different choices, so the first rank's stands.
        found, sigmas = gathered.ranks.gather(fits[0] if holes is None else suited_to_gaps(holes, fits))[0]

    settings = {name: _rounded(value) if isinstance(value, float) else value for name, value in found.items()}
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

    score = held_out(network, observations, gathered.covariance(covariance), site, domain.field, positions, seed)
    if (count := int(np.count_nonzero(np.bincount(site[network.present.any(axis=0)])))) < 3:
        warn(
            f"there are readings from only {count} site{'s' * (count > 1)}, too few to choose lengths or "
            "weights; those are little more than defaults"
        )
    return Tuning(covariance, settings, score.error, sigma, given, score)


def _rounded(value: float) -> float:
    """Three digits, so that the settings can be printed and typed back in."""
    return float(f"{value:.3g}")
