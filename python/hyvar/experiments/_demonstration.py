"""The demo's twin experiment: one run of the urban plume, cut into a background and a truth."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from hyvar._checks import Array, Indices, require_memory
from hyvar.covariance import GaspariCohn, InverseQuadratic
from hyvar.experiments._comparison import Experiment, Settings, default_lengths, methods, paper_rank, relative_error
from hyvar.methods import var3d
from hyvar.models import UrbanPlume, in_buildings
from hyvar.observations import Observations
from hyvar.tuning import tune

SIGMA = 1.0  # µg/m³
SLICE_HEIGHT = 5.0  # m
_PIXEL = 2.5  # m


@dataclass(frozen=True)
class Slices:
    """One step on a level plane, (y, x), with NaN in the buildings."""

    x: Array
    y: Array
    truth: Array
    background: Array
    analysis: Array
    sensors: Array
    step: int


class PlumeTwin:
    """As in the paper, a run's first half is the background and its second half is observed."""

    def __init__(self, nodes: int, steps: int, sensors: int, *, seed: int = 0) -> None:
        require_memory(60.0 * nodes * steps, "this demo", "leave out --paper-size")
        model, rng = UrbanPlume(seed=seed), np.random.default_rng(seed)
        points = model.nodes(nodes, seed=seed)
        self._x, self._y = (np.arange(_PIXEL / 2, length, _PIXEL) for length in model.extent[:2])
        plane = np.stack(np.broadcast_arrays(self._x, self._y[:, None], SLICE_HEIGHT), axis=-1)
        self._air = ~in_buildings(plane.reshape(-1, 3)).reshape(plane.shape[:2])
        self.sensors: Indices = np.sort(rng.choice(nodes, sensors, replace=False))
        # The plane is only for the picture: the tables are for the scattered nodes alone.
        self._drawn_points = np.concatenate([points[self.sensors], plane[self._air]])
        run, _ = model.series(2 * steps, nodes=np.concatenate([points, plane[self._air]]))
        self._drawn = np.hstack([run[:, self.sensors], run[:, nodes:]])
        background, truth = (np.ascontiguousarray(half[:, :nodes]) for half in (run[:steps], run[steps:]))
        self.experiment = Experiment(background, truth, SIGMA, None, points, seed=seed)
        self._noisy = truth[:, self.sensors] + SIGMA * rng.standard_normal((steps, sensors))
        cutoff, scale = default_lengths(points)
        assert cutoff is not None and scale is not None
        tapers = GaspariCohn(cutoff), InverseQuadratic(scale)
        self.settings = Settings(min(40, steps), paper_rank(steps), "coherent", *tapers, (3, 3), seed)

    def errors_from_sensors(self) -> Iterator[tuple[str, float]]:
        """Each method's error at the nodes without a sensor, when only the sensors are assimilated."""
        background, truth, points = self.experiment.background, self.experiment.values, self.experiment.points
        readings = Observations(self._noisy, SIGMA, self.sensors)
        unseen = np.setdiff1d(np.arange(len(points)), self.sensors)
        yield "no assimilation", relative_error(background, truth, unseen)
        tuned = "tuned hybrid (hv.tune)", lambda: tune(background, readings, points=points).covariance
        for method, build in (*methods(background, points, self.settings), tuned):
            yield method, relative_error(var3d(background, readings, build()).state, truth, unseen)

    def slices(self) -> Slices:
        """The tuned analysis from the sensors, at the step whose error on the plane is the median."""
        count = len(self.sensors)
        background, truth = np.split(self._drawn, 2)
        readings = Observations(self._noisy, SIGMA, np.arange(count))
        covariance = tune(background, readings, points=self._drawn_points).covariance
        analysis = var3d(background, readings, covariance).state
        before, after = (np.linalg.norm((state - truth)[:, count:], axis=1) for state in (background, analysis))
        step = int(np.argsort(after / before)[len(truth) // 2])
        fields = np.full((3, *self._air.shape), np.nan)
        fields[:, self._air] = [state[step, count:] for state in (truth, background, analysis)]
        return Slices(self._x, self._y, fields[0], fields[1], fields[2], self._drawn_points[:count], step)
