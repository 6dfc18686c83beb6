"""Check that an unusual build is the one in use, and that it agrees with NumPy: `smoke.py portable|serial`."""

import sys

import numpy as np

import hyvar as hv
from hyvar import kernels


def analyse(modes):
    rng = np.random.default_rng(0)
    history, points = rng.normal(size=(24, 1500)), rng.random((1500, 3))
    taper = hv.Localisation(points, hv.GaspariCohn(2.0), hv.InverseQuadratic(1.0), modes=modes)
    B = hv.EnsembleCovariance(hv.sample_ensemble(history, 8, "independent"), taper)
    return hv.var3d(history[:12], hv.Observations(history[12:, :200], 1.0, np.arange(200)), B).increment


hv.set_threads(2)
hv.show_config()
assert kernels.AVAILABLE == ["portable", "numpy"] if sys.argv[1] == "portable" else kernels.threads() == 1
assert kernels.backend_name() != "numpy"
for modes in [(3, 2), "exact"]:
    compiled = analyse(modes)
    with hv.use_backend("numpy"):
        np.testing.assert_allclose(compiled, analyse(modes), atol=1e-9)
