import importlib.util

import pytest

import hyvar as hv
from hyvar import kernels

# Only the sanitiser build has "wide", which runs AVX-512's tile shapes on any processor.
if importlib.util.find_spec("hyvar.kernels._core_wide"):
    kernels.AVAILABLE.insert(-1, "wide")

BUILDS = [f"{name}-{count}" for name in kernels.AVAILABLE[:-1] for count in (1, 2)]


def using(choice):
    name, count = choice.split("-")
    previous = hv.set_threads(int(count))
    with hv.use_backend(name):
        yield
    hv.set_threads(previous)


@pytest.fixture(params=BUILDS, scope="module")
def compiled(request):
    """Every instruction set that this machine supports, on one and two threads."""
    yield from using(request.param)


@pytest.fixture(params=[*BUILDS, "numpy-1"], scope="module")
def build(request):
    """Those, and the NumPy twin."""
    yield from using(request.param)
