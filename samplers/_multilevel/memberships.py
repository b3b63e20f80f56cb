"""Sets of clusters that share no row, and whose effects can therefore be drawn together."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float, Int
from scipy import sparse

from imputax.models._multilevel.model import Membership

from .._core.padded_sizes import agreed, round_up


class Batches(NamedTuple):
    """Each set's memberships, padded with ones of no weight."""

    chosen: Bool[Array, "sets clusters"]
    rows: Int[Array, "sets most"]
    members: Int[Array, "sets most"]
    weights: Float[Array, "sets most"]


def find_batches(own: Membership) -> tuple[Float[np.ndarray, "terms clusters"], Batches | None]:
    """Each cluster's Σ (w z)², and the sets if any row has several slots."""
    slots, count = own.members.shape
    places = (own.members.ravel(), np.tile(np.arange(count), slots))
    # A cluster that a row lists twice gets the sum of the two weights.
    matrix = sparse.csr_array((own.weights.ravel(), places), (own.clusters, count))
    matrix.eliminate_zeros()
    sizes = (matrix.power(2) @ (own.terms**2).T).T
    if slots == 1:
        return sizes, None
    colours = _colour(matrix)
    chosen = colours == np.arange(agreed("sets", colours.max() + 1))[:, None]
    entries = matrix.tocoo()
    sets = [np.flatnonzero(among[entries.row]) for among in chosen]
    most = agreed("memberships", round_up(max(map(len, sets))))
    padded = (
        np.array([np.pad(part[own], (0, most - len(own))) for own in sets])
        for part in (entries.col.astype(np.int32), entries.row.astype(np.int32), entries.data)
    )
    return sizes, Batches._make((chosen, *padded))


def _colour(matrix: sparse.csr_array) -> Int[np.ndarray, " clusters"]:
    """Greedily: the best-connected cluster first, into the lightest set that can take it."""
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
