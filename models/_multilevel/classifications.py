"""How rows fall into clusters, and where each cluster's random effects lie in its normal vector.

Layer zero is the rows, and layer g + 1 the clusters of classification g. A cluster's vector holds
its effects on the rows, then those on finer clusters' outcomes, and then its own outcomes.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Float, Int
from scipy import sparse

from .._blocks.outcomes import Coordinates, Outcomes


class Classification(NamedTuple):
    """One way in which the rows fall into clusters, such as pupils into schools.

    A row has several *slots* if it can be a member of several clusters.

    Attributes:
        members: rows × slots, each a cluster counted from zero, or −1 if the slot is unused.
        weights: rows × slots, the membership weights; equal shares by default.
        slopes: rows × the covariates that have a random slope, beside the random intercept.
        outcomes: the columns that have one value a cluster.

    Examples:
        The second row is split between two schools.

        >>> from imputax.models import Classification
        >>> schools = Classification([[0, -1], [0, 1]], weights=[[1.0, 0.0], [0.3, 0.7]])
        >>> schools.members[1]
        [0, 1]
    """

    members: ArrayLike
    weights: ArrayLike | None = None
    slopes: ArrayLike | None = None
    outcomes: Outcomes | None = None


@jax.tree_util.register_static
@dataclass(frozen=True)
class EffectPlace:
    """Whose a set of random effects are, and on whose outcomes they act."""

    source: int  # the layer whose vectors hold them
    target: int = 0  # the layer whose outcomes they shift
    start: int = 0  # their first coordinate in those vectors


class Membership(NamedTuple):
    """A classification, checked and with its defaults filled in."""

    layout: Coordinates
    members: Int[np.ndarray, "slots rows"]  # an unused slot is cluster 0 with no weight
    weights: Float[np.ndarray, "slots rows"]
    terms: Float[np.ndarray, "terms rows"]  # z, with a leading one
    clusters: int
    place: EffectPlace

    def average(self, columns: Float[np.ndarray, "k rows"]) -> Float[np.ndarray, "k clusters"]:
        """Return each column's weighted mean in each cluster, or zero in a cluster without rows."""
        sums = np.array(
            [
                np.bincount(self.members.ravel(), (self.weights * column).ravel(), self.clusters)
                for column in (1, *columns)
            ]
        )
        return sums[1:] / np.where(sums[0] > 0, sums[0], 1)


def _as_membership(
    classification: Classification,
    rows: int,
    responses: Coordinates,
    block_diagonal: bool,
    layer: int,
) -> Membership:
    """Check a classification, fill in its defaults, and lay out its clusters' normal vectors."""
    members = np.asarray(classification.members)
    if len(members) != rows or members.ndim > 2 or members.dtype.kind not in "iu":
        raise ValueError("members must be integers, with a row for each row of the design")
    members = members.reshape(rows, -1)
    used = members >= 0
    if not used.any(1).all():
        raise ValueError("every row must be a member of some cluster")
    shares = used / used.sum(1, keepdims=True)
    weights = (
        shares
        if classification.weights is None
        else np.reshape(classification.weights, members.shape)
    )
    weights = np.where(used, weights, 0.0)
    if not (np.isfinite(weights) & (weights >= 0)).all():
        raise ValueError("weights must be finite and not negative")
    terms = np.column_stack(
        [np.ones(rows), *([] if classification.slopes is None else [classification.slopes])]
    ).T
    clusters = (
        members.max() + 1
        if classification.outcomes is None
        else np.shape(classification.outcomes.values)[0]
    )
    if members.max() >= clusters:
        raise ValueError("a classification's outcomes need a row for each of its clusters")

    layout = replace(
        Coordinates.of(classification.outcomes), effects=len(terms) * responses.outcomes
    )
    if block_diagonal:
        blocks = (*_columns(responses) * len(terms), *[-1] * layout.outcomes)
        layout = replace(layout, blocks=blocks)
    slots = np.maximum(members, 0).T
    return Membership(layout, slots, weights.T, terms, int(clusters), EffectPlace(layer))


def lay_out(
    classifications: Sequence[Classification],
    rows: int,
    responses: Coordinates,
    block_diagonal: bool,
    nesting: Sequence[tuple[int, int]] = (),
) -> list[Membership]:
    """Return each classification's membership, and then one for each pair in `nesting`.

    In the latter the members are the finer classification's clusters, in place of rows.
    """
    groups = [
        _as_membership(each, rows, responses, block_diagonal, layer)
        for layer, each in enumerate(classifications, 1)
    ]
    _check_nesting(nesting, groups)
    places = []
    for finer, coarser in nesting:
        outcomes, layout = groups[finer].layout, groups[coarser].layout
        if not outcomes.outcomes:
            continue
        places.append(EffectPlace(coarser + 1, finer + 1, layout.effects))
        blocks = layout.blocks
        if blocks:
            added = (max(blocks) + 1 + column for column in _columns(outcomes))
            blocks = (*blocks[: layout.effects], *added, *blocks[layout.effects :])
        layout = replace(layout, effects=layout.effects + outcomes.outcomes, blocks=blocks)
        groups[coarser] = groups[coarser]._replace(layout=layout)
    return groups + [_nested(groups[at.target - 1], groups[at.source - 1], at) for at in places]


def _check_nesting(nesting: Sequence[tuple[int, int]], groups: Sequence[Membership]) -> None:
    single = {index for index, group in enumerate(groups) if len(group.members) == 1}
    if not single >= {index for pair in nesting for index in pair}:
        raise ValueError("nesting must pair the positions of classifications of single membership")
    within = np.zeros((len(groups),) * 2, bool)
    for pair in nesting:
        within[tuple(pair)] = True
    if np.linalg.matrix_power(within, len(groups)).any():
        raise ValueError("nesting must not put a classification within itself")


def _nested(finer: Membership, coarser: Membership, place: EffectPlace) -> Membership:
    """Put each finer cluster in the coarser one that has most of its rows, if it has any rows."""
    cells = (np.ones(finer.members.size), (finer.members[0], coarser.members[0]))
    counts = sparse.csr_array(cells, (finer.clusters, coarser.clusters))
    parents, has_rows = counts.argmax(1).reshape(1, -1), (counts.sum(1) > 0).reshape(1, -1)
    ones = np.ones(parents.shape)
    return Membership(coarser.layout, parents, ones * has_rows, ones, coarser.clusters, place)


def _columns(layout: Coordinates) -> list[int]:
    """Return the column to which each outcome's coordinate belongs."""
    return [*range(layout.numeric), *map(int, layout.numeric + layout.latents.owner)]
