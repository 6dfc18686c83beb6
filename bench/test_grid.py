"""The grid covariances at a million nodes, beside SciPy's Gaussian filter, and their growth with n."""

import math

import numpy as np
import pytest
from scipy import ndimage

import hyvar as hv

KINDS = {"diffusion": hv.DiffusionCovariance, "recursive filter": hv.RecursiveFilterCovariance}


def product(covariance):
    field = np.random.default_rng(0).standard_normal(covariance.shape[0])
    return lambda: covariance @ field


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("shape", "length"), [((1000, 1000), 5), ((1000, 1000), 25), ((100, 100, 100), 5)])
def test_beside_scipy(race, kind, shape, length):
    covariance = KINDS[kind](shape, 1.0, length=length)
    field = np.random.default_rng(0).standard_normal(shape)

    def scipy_filter():
        return ndimage.gaussian_filter(field, length, mode="constant")

    # The filter is the same Gaussian but for a factor. Diffusion is a different function of like width.
    likeness = np.corrcoef(product(covariance)(), scipy_filter().ravel())[0, 1]
    assert likeness > (0.8 if kind == "diffusion" else 0.999)
    work = f"{kind}, {' x '.join(map(str, shape))}, length {length}"
    race(work, product(covariance), {"ndimage.gaussian_filter": (scipy_filter, None)}, rounds=1)


@pytest.mark.parametrize("kind", [*KINDS, "masked diffusion"])
def test_growth(race, kind):
    def build(side):
        walls = {"mask": np.random.default_rng(0).random((side, side)) < 0.05} if kind not in KINDS else {}
        return product(KINDS[kind.removeprefix("masked ")]((side, side), 1.0, length=5, **walls))

    small = math.isqrt(250_000)
    race(f"{kind}, 1,000,000 nodes", build(1000), {"4 x the same at 250,000": (build(small), None, 4)}, rounds=1)
