"""Question 7 of Gürol and Flayac's practical: 4D-Var preconditioned by B, and not preconditioned.

With B as the preconditioner the Hessian is the identity plus one eigenvalue for each reading, so the
first inner loop needs about half the iterations. Without it they also face the whole spectrum of B⁻¹,
which widens quickly with D and M: at D = 10 they need over four times as many.
"""

import warnings

import matplotlib.pyplot as plt
import numpy as np

import hyvar as hv
from hyvar.models import Lorenz96, twin_experiment

# Whether each run converged is printed below.
warnings.simplefilter("ignore", hv.ConvergenceWarning)

model = Lorenz96(100, dt=0.025)
twin = twin_experiment(model, model.initial_state(), 10, sigma=1e-2, operator=np.arange(0, 100, 10), every=2)

figure, panel = plt.subplots(layout="constrained")
for length, precondition in (5, True), (5, False), (10, True), (10, False):
    label = f"D = {length}, F = {'B' if precondition else 'I'}"
    covariance = hv.DiffusionCovariance(100, 0.8, length=length, order=4, periodic=True)
    options = {"outer_loops": 10, "max_iterations": 500, "outer_tolerance": 1e-3, "precondition": precondition}
    result = hv.var4d(twin.background(covariance), twin.observations, covariance, model, **options)
    print(f"{label}: cost {result.cost:.2f}, converged {result.converged}, inner {result.inner_iterations}")
    spent = np.cumsum([0, *result.inner_iterations])[: len(result.cost_history)]
    panel.semilogy(spent, result.cost_history, "o-", label=label)
panel.set(xlabel="inner iterations so far", ylabel="cost")
panel.legend()
figure.savefig("q7_preconditioning.png")
