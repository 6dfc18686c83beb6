"""The scales on which the error model may work: the field itself, its square root and its logarithm."""

from dataclasses import dataclass

import numpy as np

from hyvar._checks import Array

POWERS = {"plain": 1.0, "square root": 0.5, "logarithm": 0.0}


@dataclass(frozen=True)
class Power:
    """Box and Cox's transform of (y + offset) / scale, continued as a straight line below zero and above `top`.

    The straight ends let it take any value, and keep an error that was measured at the sensors from being
    multiplied out of all proportion where the model is far above every reading.
    """

    power: float
    scale: float
    offset: float = 0.0
    top: float = np.inf

    def _inside(self, values: Array) -> Array:
        return (np.clip(values, 0.0, self.top) + self.offset) / self.scale

    def slope(self, values: Array) -> Array:
        """The derivative of `forward`."""
        if self.power == 1:
            return np.full(np.shape(values), 1 / self.scale)
        return 1 / (self.scale * self._inside(values) ** (1 - self.power))

    def forward(self, values: Array) -> Array:
        if self.power == 1:
            return values / self.scale
        inside = self._inside(values)
        curved = inside**self.power / self.power if self.power else np.log(inside)
        return curved + (values - np.clip(values, 0.0, self.top)) / (self.scale * inside ** (1 - self.power))

    def inverse(self, values: Array) -> Array:
        if self.power == 1:
            return values * self.scale
        clipped = np.clip(values, *self.forward(np.array([0.0, self.top])))
        inside = (clipped * self.power) ** (1 / self.power) if self.power else np.exp(clipped)
        return self.scale * (inside + (values - clipped) * inside ** (1 - self.power)) - self.offset
