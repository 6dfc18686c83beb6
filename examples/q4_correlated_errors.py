"""Question 4 of Gürol and Flayac's practical: 3D-Var on Lorenz-96 with a diagonal or a diffusion B.

Noise drawn through the diffusion operator is smooth over about D points, and smoother for a larger M.
The same correlation carries each reading into the gaps, so a longer D leaves less error there.
"""

import matplotlib.pyplot as plt
import numpy as np

import hyvar as hv
from hyvar.models import Lorenz96, twin_experiment

model, nodes = Lorenz96(100, dt=0.025), np.arange(0, 100, 8)
twin = twin_experiment(model, model.initial_state(), 0, sigma=0.1, operator=nodes, every=[0])
cases = {"diagonal": hv.DiagonalCovariance(1.0, size=100)}
for length, order in (2, 4), (8, 4), (8, 2):
    cases[f"D = {length}, M = {order}"] = hv.DiffusionCovariance(100, 1.0, length=length, order=order, periodic=True)

figure, panels = plt.subplots(2, 4, figsize=(13, 6), sharex=True, sharey="row", layout="constrained")
for (top, bottom), (title, covariance) in zip(panels.T, cases.items(), strict=True):
    background = twin.background(covariance)
    analysis = hv.var3d(background, twin.observations[0], covariance).state
    print(f"{title}: error {twin.error(background)[0]:.2f} before, {twin.error(analysis)[0]:.2f} after")
    top.plot(covariance @ np.eye(100)[50])
    top.set(title=title)
    bottom.plot(background - twin.truth[0], label="background")
    bottom.plot(analysis - twin.truth[0], "o-", markevery=8, label="analysis (dots: observed)")
    bottom.set(xlabel="grid point")
panels[0, 0].set(ylabel="correlation with point 50")
panels[1, 0].set(ylabel="error")
panels[1, 0].legend()
figure.savefig("q4_correlated_errors.png")
