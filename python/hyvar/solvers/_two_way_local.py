"""The two-way posterior for any number of sensors, at a cost that is linear in the readings and the places.

In the notation of `_two_way.py`, with S_k = Q + noise at step k's readings, the weights w and their sum a solve

    S_k w_k + X_kᵀ Σ X_j w_j + P a = d_k,    Σ w_k - a = 0.

With a as an unknown of its own, the iteration needs no more steps however large P is beside Q.
"""

from collections import deque
from functools import cached_property

import numpy as np

from hyvar import kernels
from hyvar._checks import Array, Indices, Mask, fits
from hyvar.covariance import Pairwise
from hyvar.innovations import NeighbourFactor, Neighbourhoods, evenly
from hyvar.solvers._axis_modes import AxisModes
from hyvar.solvers._local import LocalSystem
from hyvar.solvers._local_covariance import LocalCovariance
from hyvar.solvers._many import for_noise
from hyvar.solvers._patches import Patches, PatchTiling, TwoWayVariance
from hyvar.solvers._step_weights import lower_inverse, lower_root
from hyvar.solvers._two_way_terms import SlopeRoots, TwoWayTerms

_NEIGHBOURS = 24
# The squared residual that may be left, for each reading and in all. The root of the total about bounds the error of
# a mean, in standard deviations. The last is a share of the first residual, below which there is only rounding.
_EACH, _IN_ALL, _ROUNDING = 1e-6, 1e-2, 1e-22
# The neighbours and the iterations of each attempt, and the number of directions that are remembered.
_ATTEMPTS, _KEPT_DIRECTIONS = [(_NEIGHBOURS, 60), (4 * _NEIGHBOURS, 300)], 60
# A term may lose this share of what a reading's neighbours leave unexplained, over the root of the number of readings
# at a step, which counts as at least the second number.
_NEGLIGIBLE, _FEW = 0.05, 2500
# About this share of the same is left in the posterior variance, even among many readings.
_LEFT = 0.1
# To check a variance, one step takes so many cells, and a series so many times its usual number.
_CLOSER_CELLS, _WIDER = 1600, 2
# So many numbers are worked out ahead for the variance of later steps.
_AHEAD = 2**24
# In a series of more steps than this, the patches are kept if there are so many bytes for each sensor.
_LONG, _PATCH_BYTES = 48, 5e5


def _posterior_root(information: Array) -> Array:
    """F such that FᵀF is the posterior covariance of slopes whose prior covariance is the identity."""
    return lower_inverse(lower_root(information + np.eye(len(information))))


def _unexplained(part: Pairwise, noise: Array) -> float:
    """The usual variance of a reading, given its neighbours."""
    every = np.arange(len(part))
    used, some = Neighbourhoods.around(part, every, _NEIGHBOURS, evenly(every, 200)).compact()
    return float(np.median(NeighbourFactor(part[used], noise[used], some).pivots) ** 2)


class _Inverse:
    """About the inverse of a covariance with slopes and noise, by a neighbour factor and Woodbury's identity."""

    def __init__(self, part: Pairwise, slopes: Array, noise: Array, neighbours: int) -> None:
        self._factor = NeighbourFactor(part, noise, Neighbourhoods.earlier(part, neighbours))
        solved = self._factor.solve(slopes)
        self.root = _posterior_root(solved @ slopes.T)
        self._explained = self.root @ solved

    def __call__(self, rows: Array) -> Array:
        return np.asarray(self._factor.solve(rows) - rows @ self._explained.T @ self._explained)


class _StepInverses:
    """About each D_k. Steps that have the same readings and the same noise share a factor."""

    def __init__(self, terms: TwoWayTerms, precision: Array, neighbours: int) -> None:
        alike: dict[bytes, list[int]] = {}
        for step in np.flatnonzero(precision.any(axis=1)).tolist():
            alike.setdefault(precision[step].tobytes(), []).append(step)
        self.roots, self._each = np.tile(np.eye(len(terms.passing_slopes)), (len(precision), 1, 1)), []
        for steps in alike.values():
            read = np.flatnonzero(precision[steps[0]])
            inverse = _Inverse(
                terms.passing[read], terms.passing_slopes[:, read], 1 / precision[steps[0], read], neighbours
            )
            self.roots[steps] = inverse.root
            self._each.append((steps, read, inverse))

    def __call__(self, rows: Array) -> Array:
        """Of (K, p) or (K, m, p) rows."""
        result = np.zeros(rows.shape)
        for steps, read, inverse in self._each:
            own = rows[steps].take(read, axis=-1)
            for step, solved in zip(steps, inverse(own.reshape(-1, len(read))).reshape(own.shape), strict=True):
                result[step][..., read] = solved
        return result


class _Equations:
    """The equations above, for w and a stacked as K + 1 rows.

    The mean over the steps of what passes has about the covariance A = Q / K + noise / (a sensor's readings). Residuals
    are measured through D in the first equation, and through A in the second.
    """

    def __init__(
        self, terms: TwoWayTerms, regressors: Array, precision: Array, parts: list[LocalCovariance], neighbours: int
    ) -> None:
        (self._persisting, self._passing), self._regressors = parts, regressors
        self._present: Mask = precision > 0
        self._noise, self._mean_noise = 1 / np.where(self._present, precision, np.inf), 1 / precision.sum(axis=0)
        self._steps = int(self._present.any(axis=1).sum())
        self._each_step = _StepInverses(terms, precision, neighbours)
        weighted = self._each_step(regressors)
        root = _posterior_root(np.einsum("kap,kbp->ab", weighted, regressors))
        self._explained = root @ weighted

        slopes = np.vstack([terms.persisting_slopes, terms.passing_slopes / np.sqrt(self._steps)])
        self._both = _Inverse(terms.both(self._steps), slopes, self._mean_noise, neighbours)
        # The mean of the passing slopes goes with those that persist, so a step with its share of the readings keeps
        # only its difference from that mean. To a step without readings the mean is one more error.
        scales = np.repeat([1.0, self._steps**-0.5], [len(terms.persisting_slopes), len(terms.passing_slopes)])
        counts, mean = self._present.sum(axis=1), self._both.root[:, len(terms.persisting_slopes) :]
        shares = np.minimum(counts * self._steps / counts.sum(), 1.0)[:, None, None]
        own = self._each_step.roots.transpose(0, 2, 1) @ self._each_step.roots
        own = own + ((1 - shares) * own @ mean.T @ mean @ own - shares * own) / self._steps
        sizes, vectors = np.linalg.eigh(own)
        passing = np.sqrt(np.maximum(sizes, 0.0))[:, :, None] * vectors.transpose(0, 2, 1)
        self.roots = SlopeRoots(self._both.root * scales, root, passing)

    def _weighted(self, rows: Array) -> Array:
        return np.asarray(self._each_step(rows) - np.einsum("kqp,kp->q", self._explained, rows) @ self._explained)

    def _of_mean(self, row: Array) -> Array:
        return np.asarray(self._passing.product(row) / self._steps + self._mean_noise * row)

    def _direction(self, measured: Array) -> tuple[Array, Array, Array]:
        """From a measured residual: a step that would about remove it, the step's image, and that as measured."""
        summed = self._both(self._of_mean(measured[:-1].sum(axis=0, keepdims=True)) - measured[-1:])
        persisting = self._persisting.product(summed) * self._present
        weights = measured[:-1] - self._weighted(persisting)
        slopes = np.einsum("kqp,kp->q", self._regressors, weights)
        first = (self._passing.product(weights) + slopes @ self._regressors) * self._present
        first += self._noise * weights + persisting
        second = weights.sum(axis=0) - summed
        image, seen = np.vstack([first, second]), np.vstack([self._weighted(first), self._of_mean(second)])
        return np.vstack([weights, summed]), image, seen

    def solve(self, departures: Array, iterations: int) -> tuple[Array, bool]:
        """The solution, and whether it converged, by generalised conjugate residuals.

        Eisenstat, Elman and Schultz, "Variational Iterative Methods for Nonsymmetric Systems of Linear Equations".
        """
        residual, measured = (np.pad(rows, ((0, 1), (0, 0))) for rows in (departures, self._weighted(departures)))
        solution, earlier = np.zeros(residual.shape), deque[tuple[Array, Array, Array]](maxlen=_KEPT_DIRECTIONS)
        enough = max(min(_EACH * self._present.sum(), _IN_ALL), _ROUNDING * np.vdot(residual, measured))
        for _ in range(iterations):
            if np.vdot(residual, measured) <= enough:
                return solution, True
            step, image, seen = new = self._direction(measured)
            for old in earlier:
                overlap = np.vdot(image, old[2])
                for ours, theirs in zip(new, old, strict=True):
                    ours -= overlap * theirs
            if not (square := np.vdot(image, seen)) > 0:
                break
            for ours in new:
                ours /= np.sqrt(square)
            earlier.append(new)
            length = np.vdot(residual, seen)
            solution += length * step
            residual -= length * image
            measured -= length * seen
        return solution, False


class LocalTwoWay:
    """As `TwoWayPosterior`, for places like those of `cover`. Every sensor needs a reading.

    Without a part that persists there is one step, and no regressor counts.
    """

    def __init__(
        self, departures: Array, regressors: Array, terms: TwoWayTerms, noise: Array, cover: TwoWayTerms
    ) -> None:
        self.regressors, self.terms, self.cover = regressors, terms, cover
        variance = terms.both().variance()
        # Rounding hides any error that is smaller than this.
        self.noise = noise = np.maximum(noise, kernels.JITTER * variance)
        self.precision, self.departures = np.where(np.isnan(departures), 0.0, 1 / noise), np.nan_to_num(departures)
        usual = _unexplained(terms.passing, 1 / self.precision.max(axis=0))
        negligible = _NEGLIGIBLE / np.sqrt(max(np.count_nonzero(self.precision) / len(departures), _FEW)) * usual
        each = zip(terms.parts, cover.parts, (negligible / np.sqrt(len(departures)), negligible), strict=True)
        self._modes = [AxisModes(*own) for own in each]
        self._sensors, self._cover = self.simplified(terms), self.simplified(cover)
        #: The most variance that the modes leave out at any sensor.
        self.usual_loss = float(np.max(variance - self._sensors.both().variance()))
        share = for_noise(terms.both(), 1 / self.precision.max(axis=0))[1]
        both = zip(self._sensors.whole, self._cover.whole, strict=True)
        self.parts = [LocalCovariance(*own, noise=share, left=_LEFT * usual) for own in both]
        self.one_step = None if terms.persisting.terms else LocalSystem(self.parts[1], 1 / self.precision[0])
        if self.one_step is None:
            for neighbours, iterations in _ATTEMPTS:
                equations = _Equations(self._sensors, regressors, self.precision, self.parts, neighbours)
                solution, self.converged = equations.solve(self.departures, iterations)
                if self.converged:
                    break
            self.solved, self.summed, self._roots = solution[:-1], solution[-1], equations.roots
        else:
            self.solved = self.one_step.solve(self.departures)
            self.summed, self.converged = self.solved[0], bool(self.one_step.converged.all())
        self.slopes = np.einsum("kqp,kp->q", regressors, self.solved)
        self.chi_squared = float(np.vdot(self.solved, self.departures))

    def simplified(self, places: TwoWayTerms) -> TwoWayTerms:
        """With modes in place of the further axes, where a few will do."""
        return places._replace(persisting=self._modes[0](places.persisting), passing=self._modes[1](places.passing))

    @cached_property
    def tiling(self) -> PatchTiling:
        return PatchTiling(self._sensors, self._cover)

    @cached_property
    def patches(self) -> TwoWayVariance:
        """Of a series."""
        return TwoWayVariance(self.tiling, self._sensors, self.regressors, self.precision, self._roots, self._cover)


class LocalPrediction:
    """The posterior at n places. Its methods take steps in order and the places' (k, q, n) regressors at them."""

    def __init__(self, posterior: LocalTwoWay, places: TwoWayTerms) -> None:
        self._posterior, self._places = posterior, posterior.simplified(places)
        #: Beyond the range of an axis the modes leave out more than was meant, and no reading reduces that variance.
        self._lost = np.maximum(places.both().variance() - self._places.both().variance() - posterior.usual_loss, 0.0)
        self._persisting = posterior.parts[0].spread(posterior.summed[None], self._places.whole[0])
        self._steps: Indices = np.zeros(0, np.int64)
        self._kept: Patches | None = None

    def mean(self, steps: Indices, regressors: Array) -> Array:
        passing = self._posterior.parts[1].spread(self._posterior.solved[steps], self._places.whole[1])
        return np.asarray(self._persisting + passing + self._posterior.slopes @ regressors)

    def closer_variance(self, steps: Indices, regressors: Array) -> Array:
        """As `variance`, but from several times as many cells."""
        if (system := self._posterior.one_step) is not None:
            return np.asarray(system.variance(self._places.whole[1], _CLOSER_CELLS)[None] + self._lost)
        found = self._posterior.patches(self._places, steps, _WIDER)
        return np.asarray(found.total(np.arange(len(steps)), regressors) + self._lost)

    def variance(self, steps: Indices, regressors: Array) -> Array:
        """Much of the work is the same for all steps, so it does as many of those that follow as there is room for."""
        posterior, length = self._posterior, len(self._posterior.solved)
        if posterior.one_step is not None:
            return np.asarray(posterior.one_step.variance(self._places.whole[1])[None] + self._lost)
        if not np.isin(steps, self._steps).all():
            stop = max(steps[-1] + 1, steps[0] + _AHEAD // (regressors[0].size + len(self._lost)))
            self._steps = np.arange(steps[0], min(stop, length))
            if self._kept is None and stop < length > _LONG and fits(_PATCH_BYTES * posterior.solved.shape[1]):
                self._kept = {}
            self._found = posterior.patches(self._places, self._steps, kept=self._kept)
        return np.asarray(self._found.total(steps - self._steps[0], regressors) + self._lost)
