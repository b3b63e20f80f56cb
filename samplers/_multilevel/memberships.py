"""Sets of clusters that share no row, and whose effects can therefore be drawn together."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float, Int
from scipy import sparse

from imputax.models._multilevel.classifications import Membership

from .._core.padded_sizes import Sizes, bucketed_length, round_up


class Batches(NamedTuple):
    """The sets of clusters, and each set's memberships, padded with memberships of no weight."""

    chosen: Bool[Array, "sets clusters"]
    rows: Int[Array, "sets most"]
    members: Int[Array, "sets most"]
    weights: Float[Array, "sets most"]


def find_batches(
    membership: Membership, sizes: Sizes | None = None, number: int = 1
) -> tuple[Float[np.ndarray, "terms clusters"], Batches | None]:
    """Return each cluster's Σ (w z)² and, under multiple membership, the sets of clusters."""
    matrix = _weight_matrix(membership)
    sums_of_squares = (matrix.power(2) @ (membership.terms**2).T).T
    if len(membership.members) == 1:
        return sums_of_squares, None
    colours = _colour(matrix)
    loads = np.bincount(colours, np.diff(matrix.indptr))
    count = bucketed_length(sizes, "sets", len(loads), number, parts=2)
    most = bucketed_length(sizes, "memberships", round_up(loads.max()), number, parts=2)
    chosen = colours == np.arange(count)[:, None]
    entries = matrix.tocoo()
    sets = [np.flatnonzero(clusters[entries.row]) for clusters in chosen]
    padded = (
        np.array([np.pad(part[links], (0, most - len(links))) for links in sets])
        for part in (entries.col.astype(np.int32), entries.row.astype(np.int32), entries.data)
    )
    return sums_of_squares, Batches._make((chosen, *padded))


def _weight_matrix(membership: Membership) -> sparse.csr_array:
    """Return the clusters × rows weights. A cluster that a row lists twice gets their sum."""
    slots, rows = membership.members.shape
    indices = (membership.members.ravel(), np.tile(np.arange(rows), slots))
    matrix = sparse.csr_array((membership.weights.ravel(), indices), (membership.clusters, rows))
    matrix.eliminate_zeros()
    return matrix


def _colour(matrix: sparse.csr_array) -> Int[np.ndarray, " clusters"]:
    """Colour the clusters so that no two of one colour share a row.

    It is greedy: the best-connected cluster goes first, to the smallest set that can take it.
    """
    neighbours, entries = (matrix @ matrix.T).tocsr(), np.diff(matrix.indptr)
    colours, loads = np.full(len(entries), -1), np.zeros(1)
    for cluster in np.argsort(-np.diff(neighbours.indptr), kind="stable"):
        taken = colours[neighbours.indices[slice(*neighbours.indptr[cluster : cluster + 2])]]
        costs = np.append(loads, matrix.nnz + 1.0)
        costs[taken[taken >= 0]] = np.inf
        colours[cluster] = colour = costs.argmin()
        loads = np.append(loads, 0) if colour == len(loads) else loads
        loads[colour] += entries[cluster]
    return colours
