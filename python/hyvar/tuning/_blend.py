"""What the error model says of a value: normal distributions on several scales, whose quantiles are averaged."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.polynomial.hermite_e import hermegauss

from hyvar._checks import Array
from hyvar.covariance import Power

#: The half-width of a 95% interval, in standard deviations.
Z95 = 1.959964
_NODES, _WEIGHTS = hermegauss(7)
_WEIGHTS = _WEIGHTS / _WEIGHTS.sum()


class Blend(NamedTuple):
    """The value is Σ w g⁻¹(mean + std ξ) over the transforms g, for one standard normal ξ."""

    transforms: Sequence[Power]
    weights: Sequence[float]
    means: Sequence[Array]
    stds: Sequence[Array]

    def at(self, deviations: float) -> Array:
        """The quantile at which ξ has this value."""
        parts = (w * own.inverse(mean + deviations * std) for own, w, mean, std in zip(*self, strict=True))
        return np.asarray(sum(parts))

    def moments(self) -> tuple[Array, Array]:
        """The mean and the standard deviation, by Gauss-Hermite quadrature."""
        middle = self.at(0.0)
        if all(own.power == 1 for own in self.transforms):
            return middle, np.asarray(sum(w * own.scale * std for own, w, _, std in zip(*self, strict=True)))
        first, second = np.zeros((2, *middle.shape))
        for node, weight in zip(_NODES, _WEIGHTS, strict=True):
            if abs(node) > 1e-9:
                shift = self.at(node) - middle
                first += weight * shift
                second += weight * shift**2
        return middle + first, np.sqrt(np.maximum(second - first**2, 0.0))
