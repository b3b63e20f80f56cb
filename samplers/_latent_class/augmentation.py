"""Data augmentation for structural zeros: counts of the records that fell on forbidden cells.

Given G ~ Gamma(n, rate = the allowed mass), the number of such records in class k is Poisson(G π_k
· the class's forbidden mass). Together these are the negative multinomial of Manrique-Vallier and
Reiter, section 2.3. Each count is then split down the decision diagram by binomial draws, so the
records are never stored. A column that a record's path does not test is integrated out.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from imputax.models._blocks.layout import Segments
from imputax.models._constraints.diagram import ALLOWED, FORBIDDEN
from imputax.models._constraints.truncated_multinomial import Forest

from .._blocks.binomial import binomial
from .._core.random import Key, log_gammas

# The first slots that hold counts. Node i's slot follows them, at FIRST_NODE + i.
NOWHERE, ARRIVALS, EARLY, LATE, FIRST_NODE = range(5)


class Splits(NamedTuple):
    """A schedule of binomial splits, each of which divides one slot's counts between two others.

    A *slot* is a row of the working array of counts. A batch needs only earlier batches' results.
    """

    steps: Int[Array, "batches 5 size"]  # from, left, right, and a node that each side also feeds
    leaves: Int[Array, "2 edges"]  # each edge's slot and level
    members: Int[Array, "3 pairs"]  # a slot, and the level and child of an edge beneath it
    weights: Float[Array, " slots"]  # zeros, one a slot


def plan_splits(forest: Forest, root: int, columns: Segments) -> Splits:
    """Schedule the splits that take the augmented records from the root to the FORBIDDEN end.

    A node's count is split first among its children, so that they can go on, and then by level.
    """
    column, children = np.asarray(forest.column), np.asarray(forest.children)
    planner = _Planner(len(column), root)
    for node in range(len(column) - 1, ALLOWED, -1):
        targets = children[node, : columns.sizes[column[node]]]
        groups = [
            [
                (columns.starts[column[node]] + level, child)
                for level in np.flatnonzero(targets == child)
            ]
            for child in np.unique(targets[targets != ALLOWED])
        ]
        planner.split(FIRST_NODE + node, groups, feeds=True)
    return planner.finish()


class _Planner:
    """A builder of `Splits`, which tracks the round after which each slot's count is complete."""

    def __init__(self, nodes: int, root: int) -> None:
        self.ready = [0] * (FIRST_NODE + nodes)  # the round after which each slot is complete
        self.ready[FIRST_NODE + root] = 1
        self.steps = [(0, (ARRIVALS, EARLY, LATE, FIRST_NODE + root, NOWHERE))]
        self.leaves: list[tuple[int, int]] = []
        self.members: list[tuple[int, int, int]] = []

    def split(self, slot: int, groups: list[list[tuple[int, int]]], feeds: bool) -> None:
        """Split a slot in halves until each group of edges, and then each edge, has its own slot.

        If `feeds`, a group that stands alone also passes its count to the node that it leads to.
        """
        middle = math.ceil(len(groups) / 2)
        turn = self.ready[slot]
        sides, fed = [], []
        for half in (groups[:middle], groups[middle:]):
            side = len(self.ready)
            self.ready.append(turn + 1)
            self.members += [(side, *edge) for group in half for edge in group]
            child = FIRST_NODE + half[0][0][1] if feeds and len(half) == 1 else NOWHERE
            self.ready[child] = max(self.ready[child], turn + 1)
            sides.append(side)
            fed.append(child)
            if len(half) > 1:
                self.split(side, half, feeds)
            elif half and len(half[0]) > 1:
                self.split(side, [[edge] for edge in half[0]], feeds=False)
            elif half:
                self.leaves.append((side, half[0][0][0]))
        self.steps.append((turn, (slot, sides[0], sides[1], fed[0], fed[1])))

    def finish(self) -> Splits:
        rounds: dict[int, list] = {}
        for turn, step in sorted(self.steps):
            rounds.setdefault(turn, []).append(step)
        size = math.ceil(len(self.steps) / len(rounds))
        padded = [
            step for batch in rounds.values() for step in batch + [(0,) * 5] * (-len(batch) % size)
        ]
        steps = np.reshape(padded, (-1, size, 5)).swapaxes(1, 2)
        indices = (steps, np.transpose(self.leaves), np.transpose(self.members))
        batched, leaves, members = (jnp.asarray(index, jnp.int32) for index in indices)
        return Splits(batched, leaves, members, jnp.zeros(len(self.ready)))


def draw_augmented(
    key: Key,
    rows: int,
    allowed: Float[Array, " classes"],
    forbidden: Float[Array, " classes"],
    probs: Float[Array, "levels classes"],
    to_forbidden: Float[Array, "nodes classes"],
    splits: Splits,
) -> tuple[Float[Array, " classes"], Float[Array, "levels classes"]]:
    """Draw the augmented records' counts by class, and by level and class.

    `allowed` and `forbidden` are each class's weight times its mass on either kind of cell.
    """
    keys = jax.random.split(key, 3)
    means = jnp.exp(log_gammas(keys[0], jnp.asarray(float(rows)))) * forbidden / allowed.sum()
    # Poisson(μ) is the number of a unit process's arrivals before μ. Given the time of the j-th,
    # the others are uniform, so it is one more binomial. The j-th is early with odds under 1e-30.
    arrivals = jnp.ceil(means + 12 * jnp.sqrt(means) + 70)
    last = jnp.exp(log_gammas(keys[1], arrivals + 1))

    slot, level, child = splits.members
    empty = splits.weights[:, None] * means
    weights = empty.at[slot].add(probs[level] * to_forbidden[child])
    weights = weights.at[EARLY].set(means).at[LATE].set(last - means)

    def split(counts: Array, step: tuple[Key, Array]) -> tuple[Array, None]:
        key, (source, left, right, *_) = step
        both = weights[left] + weights[right]
        have = jnp.where(source[:, None] == NOWHERE, 0, counts[source])
        taken = binomial(key, have, weights[left] / jnp.where(both > 0, both, 1))
        return counts.at[step[1][1:]].add(jnp.stack([taken, have - taken] * 2)), None

    steps = (jax.random.split(keys[2], len(splits.steps)), splits.steps)
    counts, _ = jax.lax.scan(split, empty.at[ARRIVALS].set(arrivals), steps)
    slot, level = splits.leaves
    return counts[FIRST_NODE + FORBIDDEN], jnp.zeros_like(probs).at[level].add(counts[slot])
