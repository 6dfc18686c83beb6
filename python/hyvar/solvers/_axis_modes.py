"""Correlations along further axes, turned into features where a few modes describe them.

A field that also varies smoothly along an axis, such as the model's value, is a sum of a few horizontal fields that are
each multiplied by a mode of that axis. Near points screen off far ones in each of those fields but not in their sum,
so the local solver then needs far fewer neighbours.
"""

from typing import NamedTuple

import numpy as np

from hyvar import kernels
from hyvar._checks import Array, Indices
from hyvar.covariance import PairTerm, Pairwise

_LANDMARKS, _MOST_FEATURES = 64, 24
# The modes are evaluated at so many places at a time.
_RUN = 2048


class _Modes(NamedTuple):
    """The eigenfunctions of a correlation along one axis, by Nyström's method, with the largest first."""

    spec: kernels.TaperSpec
    axis: int
    landmarks: Array
    #: Each mode's share of the variance, and its weights on the landmarks.
    shares: Array
    weights: Array

    @classmethod
    def of(cls, spec: kernels.TaperSpec, axis: int, values: Array) -> "_Modes":
        landmarks = np.linspace(values.min(), values.max(), _LANDMARKS)
        sizes, vectors = np.linalg.eigh(kernels.taper(spec, np.abs(landmarks[:, None] - landmarks)))
        kept = np.flatnonzero(sizes > 1e-10 * sizes[-1])[::-1]
        return cls(spec, axis, landmarks, sizes[kept] / _LANDMARKS, (vectors[:, kept] / np.sqrt(sizes[kept])).T)

    def at(self, places: Pairwise, modes: Indices) -> Array:
        values, found = places.direction(self.axis)[0], np.empty((len(modes), len(places)))
        for span in (slice(start, start + _RUN) for start in range(0, len(values), _RUN)):
            distances = np.abs(self.landmarks[:, None] - values[span])
            found[:, span] = self.weights[modes] @ kernels.taper(self.spec, distances)
        return found


class AxisModes:
    """It rewrites the terms of some sensors, and of places like those of `cover`.

    Each term may lose the variance `negligible` for each axis. One that would need too many features keeps that axis.
    """

    def __init__(self, sensors: Pairwise, cover: Pairwise, negligible: float) -> None:
        #: For each term and axis: the modes, and which earlier product and which mode make up each new product.
        self._plans: list[list[tuple[_Modes, Indices, Indices]]] = []
        for features, correlations in sensors.terms:
            every = [
                _Modes.of(spec, axis, np.hstack([sensors.direction(axis), cover.direction(axis)]))
                for spec, axis in correlations
                if axis is not None
            ]
            plan, variances = [], np.array([np.vdot(features, features) / len(sensors)])
            for modes in sorted(every, key=lambda own: -own.shares[0]):
                products = np.outer(variances, modes.shares).ravel()
                order = np.argsort(-products, kind="stable")
                order = order[: 1 + np.count_nonzero(products.sum() - np.cumsum(products[order]) > negligible)]
                if len(order) * len(features) <= max(_MOST_FEATURES, len(features)):
                    plan.append((modes, *np.divmod(order, len(modes.shares))))
                    variances = products[order]
            self._plans.append(plan)

    def __call__(self, places: Pairwise) -> Pairwise:
        terms = []
        for (features, correlations), plan in zip(places.terms, self._plans, strict=True):
            if plan:
                products = np.ones((1, len(places)))
                for modes, earlier, own in plan:
                    products = products[earlier] * modes.at(places, own)
                features = (products[:, None] * features).reshape(len(products) * len(features), -1)
            gone = [modes.axis for modes, *_ in plan]
            terms.append(PairTerm(features, tuple(own for own in correlations if own[1] not in gone)))
        return places.with_terms(terms)
