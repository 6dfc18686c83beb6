"""An ensemble from a model's history: Algorithm 1 of Lim et al., and two variants."""

from typing import Any

import numpy as np

from hyvar import kernels
from hyvar._checks import Array, Indices, as_array, one_of, require_memory, whole
from hyvar._labelled import Form, flatten, is_lazy
from hyvar._parallel import Ranks
from hyvar.covariance._estimated import masked_nodes

METHODS = ("coherent", "independent", "mean")


def sample_ensemble(
    history: Any, size: int = 40, method: str = "coherent", seed: int = 0, *, comm: Any = None, ids: Any = None
) -> Any:
    """Make an ensemble from a model's history, by drawing one member from each of `size` groups of steps.

    The groups are consecutive, and are split as `numpy.array_split` does.

    Parameters
    ----------
    history : (K, n) array or xarray object
        The model's state at K steps. It may also be any object with a ``shape`` whose slices are arrays, which is then
        read a few steps at a time. A node that is NaN at every step stays NaN.
    size : int
        The number of members, from 2 to K.
    method : {"coherent", "independent", "mean"}
        ``"coherent"`` draws mean + Σₜ zₜ (xₜ - mean) / √g over the group's g steps, with one normal zₜ a step, which
        keeps the spatial structure. ``"independent"`` is the method of Lim et al.: each node is drawn on its own with
        the same mean and variance, which adds white noise. ``"mean"`` takes the group's mean.
    seed : int
        A draw depends only on the seed, the member and the node: not on threads, back end or ranks.
    comm : MPI communicator, optional
        Each rank passes its own nodes.
    ids : (n,) integer array, optional
        The nodes' global numbers, on which the draws of ``"independent"`` depend. By default the nodes are numbered in
        order, rank after rank.

    Returns
    -------
    (size, n) array or xarray object
        The members. An xarray history gives an object with a ``member`` dimension.

    See Also
    --------
    EnsembleCovariance : Turns the members into a covariance.

    References
    ----------
    Lim et al., "Hybrid Data Assimilation: an Ensemble-Variational Approach", Algorithm 1.

    Examples
    --------
    >>> hv.sample_ensemble(np.arange(8.0).reshape(4, 2), size=2, method="mean")
    array([[1., 2.],
           [5., 6.]])
    """
    ranks = Ranks(comm)
    with ranks.together():
        lazy = is_lazy(history)
        rows, form = (history, Form()) if lazy else flatten(history, "history", scan=False, single=True)
        if form.single:
            raise ValueError(f"history must have shape (steps, n), not {rows.shape[1:]}")
        steps, nodes = rows.shape
        size, seed, method = whole(size, "size", 2), whole(seed, "seed", 0), one_of(method, "method", METHODS)
        if size > steps:
            raise ValueError(f"{size} members need at least as many steps, but the history has {steps}; use fewer")
        ranks.same((steps, size, method, seed), "the number of steps, size, method and seed")
        require_memory(8.0 * size * nodes, f"{size} members of {nodes:,} nodes", "use fewer members")

        lengths = steps // size + (np.arange(size) < steps % size)
        bounds = np.concatenate([[0], np.cumsum(lengths)]).astype(np.int64)
        keys = kernels.split_mix(int(kernels.split_mix(seed % 2**64, np.zeros(1, np.int64))[0]), np.arange(size))
        weights = np.repeat(1 / lengths, lengths)
        if method == "coherent":
            for key, first, length in zip(keys.tolist(), bounds, lengths, strict=False):
                z = kernels.normals(key, np.arange(length, dtype=np.int64))
                weights[first : first + length] += (z - z.mean()) / np.sqrt(length)
        noise = (keys, _global_ids(ids, nodes, ranks)) if method == "independent" else ()
        if lazy:
            members = _streamed(rows, bounds, weights, *noise)
        else:
            members = kernels.sample(rows, bounds, weights, *noise)
            # Whatever is not finite in the history shows in the members, which are much quicker to scan. So does
            # NetCDF's fill value, whatever its weight.
            if not np.einsum("jn,jn->", members, members) < 1e40:
                if (filled := as_array(rows, "history", single=True)) is not rows:
                    rows, members = filled, kernels.sample(filled, bounds, weights, *noise)
                masked_nodes(rows, "history", "step", ranks.many)
    return form.without_lead().series("member", size).restore(members)


def _global_ids(ids: Any, nodes: int, ranks: Ranks) -> Indices:
    before = sum(ranks.gather(nodes)[: ranks.rank])
    array = np.arange(before, before + nodes) if ids is None else np.asarray(ids)
    if array.shape != (nodes,) or (nodes and array.dtype.kind not in "iu"):
        raise ValueError(f"ids must be {nodes} integers, one for each node, not {array.dtype} of shape {array.shape}")
    return np.ascontiguousarray(array, dtype=np.int64)


def _streamed(history: Any, bounds: Indices, weights: Array, keys: Any = None, ids: Any = None) -> Array:
    """The kernel's sums, taken a few steps at a time."""
    nodes = history.shape[1]
    members, block = np.empty((len(bounds) - 1, nodes)), max(1, min(16, 2**21 // max(nodes, 1)))
    masked = None
    for j, member in enumerate(members):
        anchor, mean, square = None, np.zeros(nodes), np.zeros(nodes)
        for start in range(bounds[j], bounds[j + 1], block):
            span = slice(int(start), int(min(start + block, bounds[j + 1])))
            rows = as_array(history[span], "history")
            masked = np.isnan(rows[0]) if masked is None else masked
            wrong = np.isinf(rows) | (np.isnan(rows) != masked)
            if wrong.any():
                step, node = np.argwhere(wrong)[0]
                raise ValueError(
                    f"history has NaN or infinity at step {0 if masked[node] else start + step}, node {node}; "
                    "only a node that is NaN throughout counts as masked"
                )
            anchor = rows[0].copy() if anchor is None else anchor
            shifted = rows - anchor
            mean += weights[span] @ shifted
            if keys is not None:
                square += weights[span] @ shifted**2
        if keys is not None:
            mean += np.sqrt(np.maximum(square - mean**2, 0)) * kernels.normals(int(keys[j]), ids)
        member[:] = anchor + mean
    return members
