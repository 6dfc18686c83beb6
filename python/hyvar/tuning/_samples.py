"""The blocks of readings on which a search scores its candidates."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from hyvar._checks import Array, Indices
from hyvar.covariance import Domain, observed_fields
from hyvar.geometry import coordinates
from hyvar.innovations import Network, evenly, search_blocks, some_patches, whole_sites
from hyvar.tuning._block import ReadingBlock, is_wide
from hyvar.tuning._gaps import holes_like_gaps, without_trend
from hyvar.tuning._neighbour_block import NeighbourBlock, likelihood_terms

# The most sensors in a dense block, and those in each patch of one that looks at the short scales.
_DENSE, _PATCH = 256, 48
# The neighbour likelihood is sampled at so many groups, in up to so many sets of steps that share their sensors.
_GROUPS, _SETS, _STEPS = 240, 4, 16
# The gaps are measured at about so many nodes.
_NODES = 4000


class Samples:
    """A network with each sensor's site and its position, as `Network.centres` gives it."""

    def __init__(
        self, network: Network, domain: Domain, sites: Indices, positions: Array, rng: np.random.Generator
    ) -> None:
        self._network, self._domain, self._sites, self._positions, self._rng = network, domain, sites, positions, rng
        self._counts, self._reporting = network.present.sum(axis=1), np.flatnonzero(network.present.any(axis=0))
        # Half of the readings are at steps with at least the usual number.
        ordered = np.sort(self._counts)
        usual = ordered[np.searchsorted(np.cumsum(ordered), ordered.sum() / 2)]
        self._is_small = len(self._reporting) <= _DENSE or (usual <= _DENSE / 2 and ordered[-1] <= 2 * _DENSE)
        self._moves = 2 * usual < len(self._reporting)
        self._busy = np.flatnonzero(self._counts >= usual)
        #: Whether a reading's nearest neighbours say nearly all that the others could, as they do without an ensemble.
        self.by_neighbours = not (self._is_small or domain.varies or self._is_entangled())

    def _is_entangled(self) -> bool:
        network, domain = self._network, self._domain
        some = network.operator[evenly(self._reporting, 2000)]
        return network.observations.error_covariance is not None or is_wide(
            some, domain.field, coordinates(domain.points)
        )

    def blocks(self) -> list[ReadingBlock | NeighbourBlock]:
        """Every reading of a small network, and a sample of the terms of a large one's likelihood."""
        if not self.by_neighbours:
            return [block for sample in self._dense_samples() for block in self._dense_blocks(sample)]
        sets = self._sets
        blocks: list[ReadingBlock | NeighbourBlock] = []
        for sensors, values, variances in sets:
            hoods = likelihood_terms(self._positions[sensors], max(_GROUPS // len(sets), _GROUPS // _SETS))
            blocks.append(NeighbourBlock(values, self._network.operator[sensors], variances, self._domain, hoods))
        return blocks

    def holes(self, whole: Domain) -> NeighbourBlock | None:
        """Holes in the readings like the gaps of a full step, if it has wide ones. It is collective."""
        if not self.by_neighbours:
            return None
        sensors, values, variances = max(self._sets, key=lambda own: len(own[0]))
        operator, positions = self._network.operator[sensors], self._positions[sensors]
        nodes = whole.some_positions(observed_fields(operator[:1], self._domain.field)[0], _NODES)
        if (hoods := holes_like_gaps(positions, nodes, self._rng)) is None:
            return None
        values = without_trend(values, positions[:, : len(whole.centre)])
        return NeighbourBlock(values, operator, variances, self._domain, hoods)

    @cached_property
    def _sets(self) -> list[tuple[Indices, Array, Array | None]]:
        return list(self._complete_sets())

    def _complete_sets(self) -> Iterator[tuple[Indices, Array, Array | None]]:
        """For each field, sets of sensors with their departures at steps where none is missing, and their variances."""
        network, present = self._network, self._network.present
        field = observed_fields(network.operator, self._domain.field)
        for step in {present[step].tobytes(): step for step in evenly(self._busy, _SETS)}.values():
            steps = evenly(np.flatnonzero(present[:, present[step]].all(axis=1)), _STEPS)
            for number in np.unique(field[present[step]]):
                sensors = np.flatnonzero(present[step] & (field == number))
                sensors = sensors[np.lexsort(self._positions[sensors].T)]
                sensors, values, sigma = self._distinct(sensors, network.departures(sensors, steps), steps)
                kept = ~np.isnan(values).any(axis=0)
                if kept.sum() > 1:
                    yield sensors[kept], values[:, kept], None if sigma is None else sigma[kept] ** 2

    def _dense_samples(self) -> list[Indices]:
        """Sites from all over a large network, and patches of others, which show the short scales.

        An ensemble's covariance ties each reading to far more than its nearest neighbours, so its groups are large.
        """
        if self._is_small:
            return [self._reporting]
        present, samples = self._network.present, []
        networks = (
            [np.flatnonzero(present[step]) for step in evenly(self._busy, 2)] if self._moves else [self._reporting]
        )
        for among in networks:
            samples.append(whole_sites(among, self._rng.random(self._sites.max() + 1)[self._sites], _DENSE))
            # What a short series lacks in steps is made up in sites.
            for _ in range(1 if len(present) > 3 else 3):
                if len(among := np.setdiff1d(among, samples[-1], assume_unique=True)) > 1:
                    samples.append(np.sort(some_patches(self._positions, among, _PATCH, 4 * _PATCH, self._rng)))
        return samples

    def _distinct(self, sample: Indices, values: Array, steps: Indices) -> tuple[Indices, Array, Array | None]:
        """The sensors that copy no other, their departures, and the usual sigma of each."""
        network, sites = self._network, self._sites[sample]
        if np.bincount(sites).max() > 1:
            # Exact copies of a site's readings, as on a discontinuous mesh, would pass for proof of tiny errors.
            keys = np.c_[sites, observed_fields(network.operator[sample], self._domain.field), np.nan_to_num(values.T)]
            distinct = np.sort(np.unique(keys, axis=0, return_index=True)[1])
            sample, values = sample[distinct], values[:, distinct]
        if (sigma := network.observations.sigma) is None or sigma.ndim == 1:
            return sample, values, None if sigma is None else sigma[sample]
        # A block has one R, so each sensor gets its usual sigma and loses readings far worse than that.
        sigma = sigma[np.ix_(steps, sample)]
        usual = np.ma.median(np.ma.masked_array(sigma, np.isnan(values)), axis=0).filled(1.0)
        values[sigma > 3 * usual] = np.nan
        return sample, values, np.sqrt(np.ma.masked_array(sigma**2, np.isnan(values)).mean(axis=0).filled(1.0))

    def _dense_blocks(self, sample: Indices) -> Iterator[ReadingBlock]:
        network, errors = self._network, self._network.observations.error_covariance
        sample, values, sigma = self._distinct(sample, network.departures(sample), np.arange(len(self._counts)))
        for steps, columns in search_blocks(~np.isnan(values)):
            own, noise = sample[columns], None if sigma is None else np.diag(sigma[columns] ** 2)
            if errors is not None:
                noise = errors[np.ix_(own, own)]
            yield ReadingBlock(
                values[np.ix_(steps, columns)], network.operator[own], self._sites[own], noise, self._domain
            )
