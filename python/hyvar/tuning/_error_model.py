"""The error model: a branch for each scale that suits the readings, and the weights that blend them."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from hyvar._checks import Array, Indices, Mask
from hyvar.covariance import POWERS, Features, Power
from hyvar.innovations import evenly
from hyvar.solvers import halves, patches_round
from hyvar.tuning._blend import Blend
from hyvar.tuning._branch import Branch, BranchSystem, fit_branch
from hyvar.tuning._rivals import rms
from hyvar.tuning._site_series import SiteSeries

# The parameters are fitted on blocks of at most so many sensors. One step may have the most blocks, and a long series
# the fewest.
_BLOCK, _FEWEST_BLOCKS, _MOST_BLOCKS = 256, 6, 16
# Steps are sampled so that their number times the square of the number of sensors stays below this.
_WORK = 4e6
_FEWEST_STEPS, _MOST_STEPS = 4, 500
# The transforms are finite at zero, being of the value plus this share of the mean reading.
_OFFSET = 0.1
# Readings that vary by less than this share of their mean lie where every transform is as good as straight.
_STRAIGHT = 0.05
# Departures below this share of the readings are mere rounding.
_ROUNDING = 1e-7
# Blends are tried in sixths, and a scale with less than this weight is not worth its cost.
_WEIGHT_STEPS, _LEAST_WEIGHT = 6, 0.1


def sampled_steps(data: SiteSeries, sensors: int | None = None) -> Indices:
    """Evenly spread steps with readings, few enough to be scored in a moment."""
    count = np.clip(_WORK // (sensors or len(data.sites)) ** 2, _FEWEST_STEPS, _MOST_STEPS)
    return evenly(np.flatnonzero(data.present.any(axis=1)), int(count))


def _block_count(data: SiteSeries) -> int:
    return max(_MOST_BLOCKS // len(data.values), _FEWEST_BLOCKS)


def blocks_of(data: SiteSeries, among: Mask | None = None) -> list[tuple[Indices, Indices]]:
    """The steps and the sensors of each block on which the parameters are fitted.

    If the blocks cannot hold every sensor, half are spread over ever wider regions, so that long lengths are seen too.
    They are drawn from the sensors that have readings, or from `among` others, and then keep those that have.
    """
    present, positions = data.present, data.predictors.across.T
    free = data.reports if among is None else among.copy()
    every = list(halves(positions, np.flatnonzero(free), _BLOCK))
    numbers = evenly(np.arange(len(every)), _block_count(data))
    chosen, wide = [every[number] for number in numbers], len(numbers) // 2
    if len(every) > len(chosen):
        free[np.concatenate(chosen[wide:])] = False
        for number in reversed(range(wide)):
            # So many compact blocks make up the region.
            span = 2 ** math.ceil(math.log2(len(every)) * (wide - number) / wide)
            region = np.concatenate(every[numbers[number] // span * span :][:span])
            chosen[number] = evenly(region[free[region]], _BLOCK)
            free[chosen[number]] = False
    chosen = [own for own in chosen if len(own)]
    size, blocks = int(math.hypot(*map(len, chosen))), []
    for sensors in map(np.sort, chosen):
        steps = sampled_steps(data.take(sensors=sensors), size)
        blocks.append((steps, sensors[present[np.ix_(steps, sensors)].any(axis=0)]))
    return [block for block in blocks if len(block[1])]


def _transforms(data: SiteSeries) -> dict[str, Power]:
    values = data.values[data.present]
    size = max(rms(data.values - data.steps[:, 0]), _ROUNDING * float(np.abs(values).max())) or 1.0
    mean = float(values.mean())
    if not data.setting.is_positive or not 0 < _STRAIGHT * mean < values.std():
        return {"plain": Power(1.0, size)}
    curved = {name: Power(power, mean, _OFFSET * mean, float(values.max())) for name, power in POWERS.items()}
    return curved | {"plain": Power(1.0, size)}


@dataclass(frozen=True, eq=False)
class ErrorModel:
    """`branches` holds every scale that was tried, and `weights` those that count."""

    branches: dict[str, Branch]
    weights: dict[str, float]
    #: It multiplies every fitted variance, since the parameters are themselves uncertain.
    widening: float

    @classmethod
    def fit(cls, data: SiteSeries, start: "ErrorModel | None" = None, among: Mask | None = None) -> "ErrorModel":
        """The search begins at the prior, or at an earlier fit. `among` is as for `blocks_of`."""
        chosen, earlier = blocks_of(data, among), start.branches if start else {}
        blocks, sensors = [data.take(*block) for block in chosen], data.reporting()
        widening = 1 + 2 / sensors.site_count
        if len(sensors.sites) > _BLOCK * _block_count(data):
            # Gross errors are looked for in the blocks only, so one elsewhere must not set the priors.
            sensors = data.take(sensors=np.sort(np.concatenate([own for _, own in chosen])))
        priors = {name: Branch.prior(transform, sensors) for name, transform in _transforms(sensors).items()}
        branches = {name: fit_branch(prior, blocks, earlier.get(name)) for name, prior in priors.items()}
        weights = zip(branches, _weights(list(branches.values()), blocks).tolist(), strict=True)
        return cls(branches, {name: own for name, own in weights if own}, widening)

    @property
    def used(self) -> list[Branch]:
        """The branches that count, as the analysis uses them."""
        return [self.branches[name].widened(self.widening) for name in self.weights]

    @property
    def main(self) -> Branch:
        """The branch that counts most."""
        return self.used[int(np.argmax(list(self.weights.values())))]

    def blend(self, means: Sequence[Array], variances: Sequence[Array]) -> Blend:
        """From the mean and the variance on each scale that counts."""
        transforms = [self.branches[name].frame.transform for name in self.weights]
        return Blend(transforms, list(self.weights.values()), means, [np.sqrt(own) for own in variances])

    def left_out(
        self, data: SiteSeries, groupings: Sequence[Indices], wanted: Mask | None = None, wider: int = 1
    ) -> list[Blend]:
        """For each way of grouping the sensors, every reading as the other groups predict it with these parameters.

        With `wanted`, those sensors are each predicted from a patch of the others, which may be made `wider`, and
        the rest are NaN.
        """
        used = self.used
        if wanted is None:
            found = np.array([_left_out(branch, data, groupings) for branch in used])
        else:
            found = np.full((len(used), len(groupings), 2, *data.values.shape), np.nan)
            layout = self.main.two_way(Features(data.predictors, self.main.frame)).both()
            for sensors, served in patches_round(layout, groupings, wanted, wider):
                patch, labels = data.take(sensors=sensors), [groupings[way][sensors] for way, _ in served]
                for rows, branch in zip(found, used, strict=True):
                    for (way, judged), own in zip(served, _left_out(branch, patch, labels), strict=True):
                        rows[way][:, :, sensors[judged]] = own[:, :, judged]
        return [self.blend(*own) for own in found.transpose(1, 2, 0, 3, 4)]


def _left_out(branch: Branch, data: SiteSeries, groupings: Sequence[Indices]) -> Array:
    """(groupings, 2, K, p): the mean and the variance on the branch's scale."""
    system = BranchSystem(branch, data)
    posterior = system.posterior()
    return np.array([(system.values - errors, variance) for errors, variance in map(posterior.left_out, groupings)])


def _weights(branches: Sequence[Branch], blocks: Sequence[SiteSeries]) -> Array:
    """The mean of many blends, each weighed by its errors at sites left out, and more sharply the more sites.

    The errors are the root mean square and the ranked probability score, so both the value and the interval count.
    """
    if len(branches) == 1:
        return np.ones(1)
    levels, quantiles = np.linspace(0.05, 0.95, 10)[:, None], []
    for branch in branches:
        mean, variance = np.hstack([_left_out(branch, own, [own.sites])[0][:, own.present] for own in blocks])
        quantiles.append(branch.frame.transform.inverse(mean + ndtri(levels) * np.sqrt(variance)))
    misses = np.concatenate([own.values[own.present] for own in blocks]) - np.array(quantiles)
    parts = itertools.product(range(_WEIGHT_STEPS + 1), repeat=len(branches))
    blends = np.array([own for own in parts if sum(own) == _WEIGHT_STEPS]) / _WEIGHT_STEPS
    losses = np.empty(len(blends))
    for number, blend in enumerate(blends):
        errors = np.tensordot(blend, misses, 1)
        losses[number] = np.mean(errors * (levels - (errors < 0))) * np.sqrt(np.mean(errors.mean(axis=0) ** 2))
    odds = (losses.min() / losses) ** sum(own.site_count for own in blocks) if losses.min() else 1.0 * (losses == 0)
    weights = odds @ blends / odds.sum()
    weights[weights < _LEAST_WEIGHT] = 0.0
    return np.asarray(weights / weights.sum())
