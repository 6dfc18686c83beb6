"""Question 6 of Gürol and Flayac's practical: how to share 1,000 iterations between 4D-Var's loops.

One long inner loop solves the first linearisation exactly and stalls at its error. Several outer loops
remove that error, as long as each inner loop is long enough to make progress.
"""

import warnings

import matplotlib.pyplot as plt
import numpy as np

import hyvar as hv
from hyvar.models import Lorenz96, twin_experiment

# Stopping at a fixed budget, converged or not, is the point of this experiment.
warnings.simplefilter("ignore", hv.ConvergenceWarning)

model = Lorenz96(100, dt=0.025)
covariance = hv.DiffusionCovariance(100, 0.8, length=5, order=4, periodic=True)
twin = twin_experiment(model, model.initial_state(), 10, sigma=1e-4, operator=np.arange(30) * 100 // 30)

figure, panel = plt.subplots(layout="constrained")
for outer, inner in (1, 1000), (5, 200), (10, 100), (40, 25):
    budget = {"outer_loops": outer, "max_iterations": inner}
    result = hv.var4d(twin.background(covariance), twin.observations, covariance, model, **budget)
    label = f"{outer} outer × {inner} inner"
    print(f"{label}: cost {result.cost:.4g}, error {twin.error(result.state)[0]:.5f}")
    spent = np.cumsum([0, *result.inner_iterations])[: len(result.cost_history)]
    panel.semilogy(spent, result.cost_history, ".-", label=label)
panel.set(xlabel="inner iterations so far", ylabel="cost")
panel.legend()
figure.savefig("q6_outer_and_inner_loops.png")
