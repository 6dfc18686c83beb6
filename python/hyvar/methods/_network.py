"""How ranks share the observations of a partitioned mesh."""

from hyvar._parallel import Ranks
from hyvar.covariance._base import Covariance
from hyvar.covariance._projection import GatheredProjection, Projection
from hyvar.methods._screening import MOST_BUDDIES
from hyvar.observations._maps import LinearMap


def project(
    covariance: Covariance,
    operator: LinearMap,
    ranks: Ranks,
    *,
    solver: str,
    replicated: bool,
    screened: bool,
) -> Projection:
    """Ranks either add up control-sized sums or gather the sensors, whichever is smaller."""
    shared = covariance._partitioned()
    if not ranks.many:
        if shared:
            raise ValueError("the covariance is one rank's share of a partitioned mesh; pass comm= here too")
        return Projection(covariance, operator)
    if shared is False:
        raise ValueError(
            "under MPI the covariance must be an ensemble, a truncated SVD, a distance covariance or a hybrid "
            "of those, and a Localisation with modes or a TruncatedSVD must have been given comm="
        )
    size = covariance._controls
    ranks.same(size, "the numbers of members and modes")
    if replicated:
        ranks.same(operator.shape[0], "the number of replicated observations")
    count = int(ranks.sum(operator.shape[0]))
    opaque = ranks.max(int(not operator.is_identity and operator.sparse() is None))
    if (
        size is None
        or replicated
        or solver == "dual"
        or (screened and count <= MOST_BUDDIES)
        or (count <= size and not opaque)
    ):
        return GatheredProjection(covariance, operator, ranks, replicated)
    return Projection(covariance, operator, ranks)
