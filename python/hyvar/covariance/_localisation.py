"""Schur localisation: a taper that damps an ensemble's spurious long-range covariances."""

import copy
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.spatial import cKDTree
from scipy.spatial.distance import cdist

from hyvar import kernels
from hyvar._checks import Array, Indices, count_or_fraction, require_memory
from hyvar._labelled import Layout, check_order
from hyvar._parallel import Ranks
from hyvar._stored import Stored
from hyvar._warnings import option, warn
from hyvar.covariance._forms import compact_order
from hyvar.covariance._modes import fewer_modes, leading_modes
from hyvar.covariance._spatial import SpaceCurve
from hyvar.covariance._tapers import Taper, as_taper
from hyvar.geometry import Points, as_points, coordinates, order_of_points, upright


def split_points(points: Any, horizontal: Any, vertical: Any) -> Points:
    """Points with a vertical coordinate if a vertical taper needs one."""
    result = as_points(points, split=vertical is not None)
    if vertical is not None and result.vertical is None:
        raise ValueError("a vertical taper needs points with a vertical coordinate")
    one_column = not isinstance(points, Points) and np.shape(points)[1:] in ((), (1,))
    if one_column and horizontal is not None and vertical is not None:
        raise ValueError("points with one coordinate can have a horizontal or a vertical taper, not both")
    return result


def _unit_columns(rows: Array) -> None:
    lengths = np.sqrt(np.einsum("li,li->i", rows, rows))
    # A node out of every mode's reach has only rounding to scale up, so it shares all modes equally.
    unreached = lengths < 1e-7
    rows[:, unreached], lengths[unreached] = 1.0, math.sqrt(len(rows))
    rows /= lengths


class Localisation(Stored, kind="localisation"):
    """A taper that damps the spurious covariances that a small ensemble shows between distant nodes.

    The taper is the matrix C in B = C ∘ P, where P is the ensemble's covariance and ∘ multiplies entry by entry. Unless
    `modes` is ``"exact"``, C is approximated by L Lᵀ, where the columns of L are its leading modes.

    Parameters
    ----------
    points : (n, 1..3) array or Points
        The position of each entry of the state. The third column is vertical. With two columns both
        are horizontal, unless `vertical` is given, which makes the second vertical.
    horizontal, vertical : function of distance, optional
        These are the tapers in each direction, such as `GaspariCohn`, with lengths in the unit of `points`. Give at
        least one. C is their product.
    modes : int, float, pair or "exact"
        It says how many modes of each taper to keep: an int is a count, and a float is a fraction of the taper's
        variance. One value serves both directions, and a pair is (horizontal, vertical). L has every product of a
        horizontal and a vertical mode. ``"exact"`` truncates nothing and suits sensor networks.
    normalise : bool
        Rescale L's rows to unit length, so that truncation does not shrink the variance.
    comm : MPI communicator, optional
        Each rank passes its own points. The modes do not depend on how the ranks share them.

    Attributes
    ----------
    points : Points
        The positions, split into their horizontal and vertical coordinates.
    horizontal, vertical
        These are the tapers as they were given.
    modes : (int, int) or "exact"
        The numbers of horizontal and vertical modes that are kept. A direction with no taper counts 1.
    explained_variance : float
        The share of C's variance that the kept modes hold. It is 1 for ``"exact"``.
    cumulative_variance : dict
        It maps ``"horizontal"`` and ``"vertical"`` to the share of that taper's variance in its first 1, 2, ... modes.
    sqrt : (n, r) array or None
        L, with one column for each of the r modes. It is None for ``"exact"``.

    See Also
    --------
    EnsembleCovariance, letkf : Take this as their `localisation`.

    References
    ----------
    Lim et al., "Hybrid Data Assimilation: an Ensemble-Variational Approach", Section III-B.

    Examples
    --------
    >>> points = np.random.default_rng(0).uniform(0, 100, (500, 3))
    >>> taper = hv.Localisation(points, hv.GaspariCohn(200.0), hv.InverseQuadratic(50.0), modes=(3, 2))
    >>> taper.sqrt.shape, taper.explained_variance > 0.8
    ((500, 6), True)
    """

    def __init__(
        self,
        points: Any,
        horizontal: Any = None,
        vertical: Any = None,
        *,
        modes: Any = 0.9,
        normalise: bool = True,
        comm: Any = None,
    ) -> None:
        ranks = Ranks(comm)
        with ranks.together(), kernels.serial_blas:
            if horizontal is None and vertical is None:
                raise ValueError("give a horizontal or a vertical taper, such as horizontal=hv.GaspariCohn(cutoff=...)")
            self.points = split_points(points, horizontal, vertical)
            if self.points.vertical is None and (standing := upright(points)).vertical is not None:
                spans = np.ptp(ranks.box(self.points.horizontal), axis=0)
                if spans[2] > 0 and not spans[:2].any():
                    raise ValueError(
                        "the points differ only in height, so a horizontal taper does nothing; use vertical="
                    )
                self.points = standing
            self.horizontal, self.vertical, self._shared = horizontal, vertical, ranks.many
            self._tapers = as_taper(horizontal, "horizontal"), as_taper(vertical, "vertical")
            self.cumulative_variance: dict[str, Array] = {}
            self._factors: list[Array] = []
            ranks.same((modes if np.ndim(modes) == 0 else tuple(modes), normalise), "the localisation's modes")
            ranks.same([own if isinstance(own, Taper) else own is None for own in (horizontal, vertical)], "the tapers")
            if not ranks.sum(len(self.points)):
                raise ValueError("there are no points")
            if isinstance(modes, str):
                self._check_exact(modes)
            else:
                self._decompose(modes, normalise, ranks)

    def _check_exact(self, modes: str) -> None:
        if modes != "exact":
            raise ValueError(f'modes must be a count, a fraction, a pair of those or "exact", not {modes!r}')
        for taper in self._tapers:
            if not taper._definite:
                raise ValueError(
                    f"{taper} is not positive semi-definite, so it cannot be used with {option('modes', 'exact')}; "
                    "use the Gaspari-Cohn taper, or a number of modes"
                )

    def _decompose(self, modes: Any, normalise: bool, ranks: Ranks) -> None:
        pair = tuple(modes) if np.ndim(modes) == 1 else (modes, modes)
        if len(pair) != 2:
            raise ValueError(f"modes must be one value or a (horizontal, vertical) pair, not {modes!r}")
        heights = None if self.points.vertical is None else self.points.vertical[:, None]
        directions = {"horizontal": (self.horizontal, self.points.horizontal), "vertical": (self.vertical, heights)}
        for (name, (given, own)), taper, wanted in zip(directions.items(), self._tapers, pair, strict=True):
            wanted = count_or_fraction(wanted, "modes")
            if given is not None and own is not None:
                rows, self.cumulative_variance[name] = leading_modes(SpaceCurve(own, ranks), own, taper, wanted)
                if normalise:
                    _unit_columns(rows)
                self._factors.append(rows)
        if self.explained_variance < 0.5:
            warn(
                f"{math.prod(map(len, self._factors))} localisation modes keep only {self.explained_variance:.0%} "
                f"of the taper's variance, so they do not follow it; use more modes, or {option('modes', 'exact')}"
            )

    @property
    def modes(self) -> tuple[int, int] | str:
        if not self._factors:
            return "exact"
        counts = {name: len(shares) for name, shares in self.cumulative_variance.items()}
        return counts.get("horizontal", 1), counts.get("vertical", 1)

    @property
    def explained_variance(self) -> float:
        return float(math.prod(shares[-1] for shares in self.cumulative_variance.values()))

    @property
    def sqrt(self) -> Array | None:
        return self._rows().T.copy() if self._factors else None

    def _rows(self) -> Array:
        """Lᵀ."""
        if len(self._factors) == 1:
            return self._factors[0]
        across, up = self._factors
        count = len(across) * len(up)
        require_memory(8.0 * count * len(self), f"{count:,} localisation modes", fewer_modes())
        return (across[:, None] * up).reshape(count, len(self))

    def __len__(self) -> int:
        return len(self.points)

    def __getitem__(self, nodes: Any) -> "Localisation":
        """The same taper and modes on some of the nodes, which may repeat, as for several fields."""
        piece = copy.copy(self)
        piece.points, piece._factors = self.points[nodes], [rows[:, nodes] for rows in self._factors]
        return piece

    def __repr__(self) -> str:
        return f"<Localisation of {len(self)} points: {self.horizontal}, {self.vertical}, modes={self.modes!r}>"

    def _stored(self) -> dict[str, Any]:
        shown = {name: getattr(self, name) for name in ("points", "horizontal", "vertical", "cumulative_variance")}
        return shown | {"factors": self._factors, "partitioned": self._shared}

    @classmethod
    def _restore(cls, values: dict[str, Any]) -> "Localisation":
        self = cls.__new__(cls)
        self.points, self.horizontal, self.vertical = (values["points"], values["horizontal"], values["vertical"])
        self._factors, self._shared = values["factors"], values["partitioned"]
        self.cumulative_variance = values["cumulative_variance"]
        self._tapers = as_taper(self.horizontal, "horizontal"), as_taper(self.vertical, "vertical")
        return self


def check_localisation(localisation: Any, nodes: int, layout: Layout | None) -> None:
    """Refuse anything but None, or a localisation with a point for each of the members' nodes, in their order."""
    if localisation is None:
        return
    if not isinstance(localisation, Localisation):
        raise ValueError(f"localisation must be a hv.Localisation(points, ...), not {type(localisation).__name__}")
    if len(localisation) != nodes:
        raise ValueError(
            f"members have {nodes} nodes, but the localisation has {len(localisation)} points; "
            "give one point for each entry of the state, repeating them for each component"
        )
    if layout is not None:
        check_order(layout.order, order_of_points(localisation.points), "the members and the localisation's points")


def order_in_space(localisation: Localisation) -> Indices | None:
    """An order in which each run of nodes is within the reach of few sensors; None if the tapers reach everywhere."""
    return compact_order(localisation.points.horizontal, localisation.points.vertical, localisation._tapers)


_PAIRS = 2**20  # at a time, which keeps a block under 2**16 nodes


def local_weights(
    localisation: Localisation, sites: Array, members: int, order: Indices | None = None
) -> Iterator[tuple[slice | Indices, Indices, Indices, Array]]:
    """For one run of nodes after another, those nodes and their taper to `sites` as a CSR matrix's parts.

    The runs are so short that their arrays are small beside an ensemble of this many members. They follow any `order`.
    """
    points, split = localisation.points, localisation.points.horizontal.shape[1]
    nodes = len(points)
    # A pair takes about a hundred bytes.
    most = min(max(members * nodes // 128, 2**15), _PAIRS)
    given = (localisation.horizontal, localisation.vertical)
    directions = zip(given, localisation._tapers, (slice(split), slice(split, None)), strict=True)
    tapers = [(taper, axes) for own, taper, axes in directions if own is not None]
    tapers.sort(key=lambda pair: not pair[0]._compact)
    (first, axes), others = tapers[0], tapers[1:]
    few = nodes * len(sites) <= _PAIRS // 256
    tree = cKDTree(sites[:, axes], balanced_tree=False) if first._compact and not few else None
    crowd = len(sites)
    if tree is not None and nodes * crowd > most:
        probes = coordinates(points[:: max(nodes // 100, 1)])[:, axes]
        crowd = int(tree.query_ball_point(probes, first._length, return_length=True).max())

    block = max(most // max(crowd, members // 2, 32), 8)
    for start in range(0, nodes, block):
        span = slice(start, start + block) if order is None else order[start : start + block]
        own = coordinates(points if block >= nodes and order is None else points[span])
        if tree is None:
            distance = cdist(own[:, axes], sites[:, axes]).ravel()
            node, site = np.divmod(np.arange(len(distance)), len(sites))
        else:
            near = cKDTree(own[:, axes], balanced_tree=False)
            pairs = near.sparse_distance_matrix(tree, first._length, output_type="ndarray")
            node, site, distance = pairs["i"], pairs["j"], pairs["v"]
        weight = first(distance)
        for taper, rest in others:
            weight *= taper(np.linalg.norm(own[node, rest] - sites[site, rest], axis=1))
        used = np.flatnonzero(weight > 0)
        # NumPy sorts 16-bit keys in linear time.
        used = used[np.argsort(node[used].astype(np.uint16), kind="stable")]
        indptr = np.searchsorted(node[used], np.arange(len(own) + 1))
        yield span, indptr.astype(np.int64), site[used].astype(np.int64), weight[used]
