"""Question 5 of Gürol and Flayac's practical: 4D-Var with more, fewer and better observations.

Thinning leaves more error and takes fewer iterations. Making the thinned readings a hundred times more
accurate does not help, since most of the error is then where nobody looks, but it multiplies the Hessian's
largest eigenvalues by 10⁴, so each inner loop is harder.
"""

import matplotlib.pyplot as plt
import numpy as np

import hyvar as hv
from hyvar.models import Lorenz96, twin_experiment

model = Lorenz96(100, dt=0.025)
start, covariance = model.initial_state(), hv.DiffusionCovariance(100, 0.8, length=5, order=4, periodic=True)

figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4), layout="constrained")
for places, times, sigma in (30, 10, 1e-2), (10, 5, 1e-2), (10, 5, 1e-4):
    nodes = np.arange(places) * 100 // places
    twin = twin_experiment(model, start, 10, sigma=sigma, operator=nodes, every=10 // times)
    # A limit on the iterations selects plain conjugate gradients, whose count shows the conditioning.
    options = {"max_iterations": 2000, "outer_tolerance": 1e-4}
    result = hv.var4d(twin.background(covariance), twin.observations, covariance, model, **options)
    label = f"{places} places, {times} times, σ = {sigma:g}"
    print(f"{label}: error {twin.error(result.state)[0]:.4f}, inner iterations {result.inner_iterations}")
    left.semilogy(twin.error(result.trajectory), label=label)
    right.semilogy(np.cumsum([0, *result.inner_iterations])[: len(result.cost_history)], result.cost_history, "o-")
left.set(xlabel="step", ylabel="root-mean-square error")
right.set(xlabel="inner iterations so far", ylabel="cost")
left.legend()
figure.savefig("q5_observation_accuracy.png")
