"""Embed the library in your own time loop: set an analyser up once, then make one call a step.

The "simulation" here is a synthetic plume with the wrong wind and emissions. Forty sensors in the true
plume, a tenth of them silent at any step, reduce its error.
"""

import matplotlib.pyplot as plt
import numpy as np

import hyvar as hv
from hyvar.models import UrbanPlume

simulation, world = UrbanPlume(refinement=1, seed=1), UrbanPlume(refinement=1, seed=2)
sensors, rng = world.operator(world.nodes(40)), np.random.default_rng(0)

# Once: a covariance from the simulation's own history, and the factorisation for this network.
history = [simulation.initial_state()]
for step in range(200):
    history.append(simulation.at_step(step).step(history[-1]))
taper = hv.Localisation(simulation.points, hv.GaspariCohn(cutoff=200.0), modes="exact")
covariance = hv.EnsembleCovariance(hv.sample_ensemble(history, size=40, seed=0), taper)
analyser = hv.Analyser(covariance, sigma=5.0, operator=sensors, bounds=(0, None))

truth, free, state, errors = world.initial_state(), history[0], history[0].copy(), []
for step in range(100):
    truth = world.at_step(step).step(truth)
    readings = np.where(rng.random(40) < 0.1, np.nan, sensors @ truth + rng.normal(0, 5.0, 40))
    free, state = simulation.at_step(step).step([free, state])
    analyser(state, readings, out=state)
    errors.append(np.sqrt(np.mean((np.array([free, state]) - truth) ** 2, axis=1)))

print("error {:.1f} µg/m³ running free, {:.1f} with the sensors".format(*np.mean(errors, axis=0)))
figure, panel = plt.subplots(layout="constrained")
panel.plot(errors, label=["running free", "with the sensors"])
panel.set(xlabel="step", ylabel="root-mean-square error (µg/m³)", ylim=0)
panel.legend()
figure.savefig("own_time_loop.png")
