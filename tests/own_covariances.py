"""A user's own function and subclass, which the stored pickles name."""

import numpy as np

import hyvar as hv


def gaussian(distance):
    return np.exp(-(distance**2))


class Doubled(hv.EnsembleCovariance):
    def _apply(self, rows):
        return 2 * super()._apply(rows)
