"""The covariance of an ensemble, with or without localisation."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from hyvar._checks import Array, Indices, positive, require_memory
from hyvar._parallel import Ranks
from hyvar.covariance._base import Covariance, Facade
from hyvar.covariance._estimated import Estimated, read_states, storage_type
from hyvar.covariance._forms import FactorForm, KernelForm, four_rows
from hyvar.covariance._localisation import Localisation, check_localisation
from hyvar.geometry import order_of_points


def form_of(rows: Array, taper: Localisation | None, storage: DTypeLike, **scaling: Any) -> Covariance:
    """The form that computes with these members and this localisation. `scaling` is as for `kernels.pack`."""
    count, nodes = rows.shape
    modes = 1 if taper is None else math.prod(map(len, taper._factors))
    size = (np.dtype(storage).itemsize * (count + modes) + 8.0 * modes + 80) * nodes
    what = f"a covariance of {count} members and {modes} modes on {nodes:,} nodes"
    require_memory(size, what, "use fewer members or modes, or store them as float32")
    if taper is not None and taper.modes == "exact":
        return KernelForm(four_rows(taper.points), rows, taper._tapers, storage, **scaling)
    return FactorForm.build(rows, None if taper is None else taper._rows(), storage, **scaling)


def partitioned(taper: Localisation | None) -> bool | None:
    """`Covariance._partitioned` for an ensemble with this localisation."""
    return None if taper is None or (taper.modes == "exact" and not taper._shared) else taper._shared


class EnsembleCovariance(Estimated, kind="ensemble"):
    """The covariance of an ensemble's members, with or without localisation.

    It is B = C ∘ (X Xᵀ). X holds the anomalies, which are the members less their mean, divided by √(N - 1). C is the
    localisation, and ∘ multiplies entry by entry. B has a `sqrt` unless the localisation's modes are ``"exact"``.

    Parameters
    ----------
    members : (N, n) array or xarray object
        The N states, one in each row. A node that is NaN or masked in every member is masked: it has no variance.
    localisation : Localisation, optional
        C, which damps the covariance between distant nodes. By default nothing is damped.
    inflation : float
        It multiplies the anomalies, so its square multiplies B.
    dtype : float64 or float32
        X and the modes are stored in this precision. Sums are in float64 unless the analysis has a `dtype` too.
    comm : MPI communicator, optional
        Each rank passes its own nodes. With this, bad members on one rank are an error on all, and a rank's whole share
        may be masked.

    See Also
    --------
    sample_ensemble : Draws members from a model's history.
    HybridCovariance : Adds a static part, for the errors that a small ensemble misses.

    References
    ----------
    Lim et al., "Hybrid Data Assimilation: an Ensemble-Variational Approach", Section III.

    Examples
    --------
    >>> hv.EnsembleCovariance([[1.0, 10.0], [3.0, 6.0]]) @ np.eye(2)
    array([[ 2., -4.],
           [-4.,  8.]])
    """

    def __init__(
        self,
        members: Any,
        localisation: Localisation | None = None,
        *,
        inflation: float = 1.0,
        dtype: DTypeLike = np.float64,
        comm: Any = None,
    ) -> None:
        ranks = Ranks(comm)
        with ranks.together():
            rows, form, self._masked = read_states(members, "members", "member", ranks.many)
            self.localisation, self.inflation = localisation, positive(inflation, "inflation")
            self._layout, self._storage = form.layout, storage_type(dtype, rows)
            ranks.same((self.inflation, str(self._storage)), "inflation and dtype")
            self._build(rows, centre=True, scale=self.inflation / math.sqrt(len(rows) - 1))
            self._order = () if localisation is None else order_of_points(localisation.points)

    def _build(self, rows: Array, **scaling: Any) -> None:
        check_localisation(self.localisation, rows.shape[1], self._layout)
        Facade.__init__(self, form_of(rows, self.localisation, self._storage, **scaling))

    def anomalies(self) -> Array:
        """The (N, n) members less their mean, without inflation; zero at masked nodes."""
        rows: Array = self._form.rows()
        return rows * (math.sqrt(len(rows) - 1) / self.inflation)

    def _partitioned(self) -> bool | None:
        return partitioned(self.localisation)

    def _extended(self, nodes: Indices, members_of: Callable[[Any], Array]) -> Covariance:
        taper = None if self.localisation is None else self.localisation[nodes]
        members = members_of(self)
        if np.isnan(members[0]).all():  # one rank's share may be all land
            members = np.zeros(members.shape)
        return EnsembleCovariance(members, taper, inflation=self.inflation, dtype=self._storage)

    def _stored(self) -> dict[str, Any]:
        return {**super()._stored(), "localisation": self.localisation, "inflation": self.inflation}

    @classmethod
    def _restore(cls, values: dict[str, Any]) -> "EnsembleCovariance":
        self = cls.__new__(cls)
        self.localisation, self.inflation = values["localisation"], values["inflation"]
        self._build(self._recall(values))
        return self
