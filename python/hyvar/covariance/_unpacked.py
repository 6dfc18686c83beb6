"""An ensemble's covariance for a filter, which cannot afford a second copy of its members."""

import math
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np

from hyvar._checks import Array, Indices
from hyvar.covariance._base import Covariance, Facade, slivers
from hyvar.covariance._ensemble import form_of, partitioned
from hyvar.covariance._localisation import Localisation, order_in_space
from hyvar.covariance._roots import Root


class UnpackedEnsemble(Facade):
    """As `EnsembleCovariance`, but it refers to the members and packs only the nodes that it is asked about.

    Whatever needs all the nodes many times, such as an iteration over them, packs them all.
    """

    def __init__(self, members: Array, localisation: Localisation | None) -> None:
        Covariance.__init__(self, members.shape[1])
        self._members, self._localisation = members, localisation
        self._is_exact = localisation is not None and localisation.modes == "exact"
        self._modes = 1 if localisation is None else math.prod(map(len, localisation._factors))
        # Nodes that are near each other must be packed together, for the kernel to skip the sensors out of their reach.
        self._sorted = order_in_space(localisation) if localisation is not None and self._is_exact else None

    @cached_property
    def _form(self) -> Covariance:  # type: ignore[override]
        return self._take(slice(None))

    @property
    def _controls(self) -> int | None:
        return None if self._is_exact else len(self._members) * self._modes

    @property
    def _root(self) -> Root | None:
        return None if self._is_exact else _UnpackedRoot(self, len(self._members), self._modes)

    @property
    def _work(self) -> float:
        return self._form._work if self._root is None else 2 * self._root.work

    def _runs(self) -> Iterator[slice]:
        return slivers(self.shape[0], len(self._members), len(self._members) + 2 * self._modes)

    def _sandwich_work(self, count: int) -> float:
        return self._form._sandwich_work(count) if self._root is None else count * self._root.work / 2

    def variance(self) -> Array:
        return np.concatenate([self._take(span).variance() for span in self._runs()])

    def _take(self, nodes: Indices | slice) -> Covariance:
        taper = None if self._localisation is None else self._localisation[nodes]
        rows = self._members[:, nodes] if isinstance(nodes, slice) else self._members.take(nodes, axis=1)
        return form_of(rows, taper, np.dtype(np.float64), centre=True, scale=1 / math.sqrt(len(rows) - 1))

    def _partitioned(self) -> bool | None:
        return partitioned(self._localisation)

    def _add_expansion(self, control: Array, out: Array) -> None:
        if "_form" in self.__dict__:
            return self._form._add_expansion(control, out)
        for span in self._runs():
            out[:, span] += _root_of(self._take(span)).expand(control)

    def _add_spread(self, piece: Any, weights: Array, out: Array) -> None:
        if piece is self:
            return super()._add_spread(piece, weights, out)
        if piece._root is not None:
            return self._add_expansion(piece._root.contract(weights), out)
        for span in slivers(self.shape[0], len(self._members)):
            nodes = span if self._sorted is None else self._sorted[span]
            out[:, nodes] += self._take(nodes)._spread(piece, weights)


def _root_of(form: Covariance) -> Root:
    assert form._root is not None
    return form._root


class _UnpackedRoot(Root):
    """The direct solver's few passes pack a run of nodes at a time. The products of an iteration pack them all."""

    def __init__(self, covariance: UnpackedEnsemble, members: int, modes: int) -> None:
        nodes = covariance.shape[0]
        super().__init__(nodes, members * modes, nodes * (members * modes + 4.0 * (members + modes)))
        self._covariance = covariance

    @property
    def _packed(self) -> Root:
        return _root_of(self._covariance._form)

    @property
    def _is_packed(self) -> bool:
        return "_form" in self._covariance.__dict__

    def _pieces(self) -> Iterator[tuple[slice, Root]]:
        return ((span, _root_of(self._covariance._take(span))) for span in self._covariance._runs())

    def gram(self, precision: Array) -> Array:
        # A small ensemble is one run anyway, and a Hessian as large as a run would take long to add up.
        if self._covariance._members.size < max(2**16, 32 * self.size**2):
            return self._packed.gram(precision)
        return np.asarray(sum(root.gram(precision[span]) for span, root in self._pieces()))

    def gram_work(self) -> float:
        return self.work * self.size / 3

    def pull(self, values: Array, predicted: Array, precision: Array) -> tuple[Array, Array]:
        if self._is_packed:
            return self._packed.pull(values, predicted, precision)
        control, squares = np.zeros((len(values), self.size)), np.zeros(len(values))
        for span, root in self._pieces():
            own = root.pull(values[:, span], predicted[:, span], precision[span])
            control += own[0]
            squares += own[1]
        return control, squares

    def rows(self, nodes: Indices) -> Array:
        return _root_of(self._covariance._take(nodes)).dense()

    def expand(self, control: Array) -> Array:
        if self._is_packed:
            return self._packed.expand(control)
        result = np.zeros((len(control), self.nodes))
        self._covariance._add_expansion(control, result)
        return result

    def contract(self, values: Array) -> Array:
        return self._packed.contract(values)

    def misfit(self, control: Array, innovation: Array, precision: Array, huber: float = np.inf) -> tuple[float, Array]:
        return self._packed.misfit(control, innovation, precision, huber)

    def normal(self, control: Array, precision: Array) -> Array:
        return self._packed.normal(control, precision)

    def dense(self) -> Array:
        return self._packed.dense()
