"""Question 3 of Gürol and Flayac's practical: how the observations and B shape a BLUE analysis.

A reading pulls the analysis by σ_b² / (σ_b² + σ_o²) of its departure. A diagonal B changes the observed
points alone. SOAR spreads each correction over its length, and a cluster counts as little more than one.
"""

import matplotlib.pyplot as plt
import numpy as np

import hyvar as hv

x = np.arange(100.0)
truth, background = np.sin(2 * np.pi * x / 50), np.zeros(100)
spread_out, clustered = np.arange(5, 100, 12), np.arange(32, 40)
noise = np.random.default_rng(0).standard_normal(8)


def soar(sigma=0.7, length=8.0):
    return hv.DistanceCovariance(x, sigma, correlation=hv.SOAR(length=length))


cases = {
    "SOAR, L = 8, σ_b = 0.7, σ_o = 0.1": (spread_out, 0.1, soar()),
    "3.1 clustered readings": (clustered, 0.1, soar()),
    "3.1 σ_o = 1": (spread_out, 1.0, soar()),
    "3.2 diagonal B": (spread_out, 0.1, hv.DiagonalCovariance(0.7, size=100)),
    "3.3 L = 2": (spread_out, 0.1, soar(length=2.0)),
    "3.3 σ_b = 0.07": (spread_out, 0.1, soar(sigma=0.07)),
}
figure, panels = plt.subplots(2, 3, figsize=(12, 6), sharex=True, sharey=True, layout="constrained")
for panel, (title, (nodes, sigma, covariance)) in zip(panels.flat, cases.items(), strict=True):
    readings = hv.Observations(truth[nodes] + sigma * noise, sigma, operator=nodes)
    result = hv.blue(background, readings, covariance)
    print(f"{title}: error {np.sqrt(np.mean((result.state - truth) ** 2)):.2f}")
    panel.plot(x, truth, "k--", label="truth")
    panel.plot(x, result.state, label="analysis")
    panel.fill_between(x, result.state - 2 * result.std(), result.state + 2 * result.std(), alpha=0.2)
    panel.plot(nodes, readings.values, "o", label="readings")
    panel.set(title=title)
panels[0, 0].legend()
figure.supxlabel("grid point (shaded: two standard deviations)")
figure.savefig("q3_statistical_analysis.png")
