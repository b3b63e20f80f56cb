"""What the latent class model's steps read and write: the prepared table, and a chain's state."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from imputax.models._blocks.layout import Segments
from imputax.models._constraints.diagram import ALLOWED, FORBIDDEN, Diagram
from imputax.models._constraints.truncated_multinomial import Forest, plant

from .._blocks.categorical import (
    Gaps,
    draw_log_probs,
    find_gaps,
    level_shapes,
    pad_levels,
)
from .._blocks.sticks import starting_labels
from .._core.arrays import tally
from .._core.padded_sizes import agreed, round_up
from .._core.random import Key, uniform
from .augmentation import Splits, plan_splits

START_SHARE = 0.5


class LatentClassState(NamedTuple):
    """One value for each site of `latent_class`, and the size of the augmented sample."""

    class_concentration: Float[Array, ""]
    class_sticks: Float[Array, " classes-1"]
    level_log_probs: Float[Array, "levels classes"]
    classes: Int[Array, " rows"]
    codes: Int[Array, "rows columns"]
    augmented: Float[Array, ""]


class Zeros(NamedTuple):
    whole: Forest  # the diagram, whose root is its last node
    splits: Splits | None  # none if it allows every row
    completions: Forest  # what each row's observed cells leave of it
    roots: Int[Array, " rows"]
    gaps: Gaps  # of the columns that the diagram tests, in its order


class LatentClassData(NamedTuple):
    columns: Segments
    codes: Int[Array, "rows columns"]  # −1 where missing
    gaps: Gaps  # of the other columns
    zeros: Zeros | None
    real_levels: Int[Array, " columns"] | None = None  # if the columns are padded


@jax.jit(static_argnames="components")
def start(key: Key, data: LatentClassData, components: int) -> LatentClassState:
    """Classes fitted to a random deal of the rows. The first sweep fills the gaps."""
    keys = jax.random.split(key)
    classes = starting_labels(uniform(keys[0], (len(data.codes) + 1,)), components, START_SHARE)
    positions = data.codes + data.columns.starts
    shapes = level_shapes(1.0, data.columns, data.real_levels)
    counts = (shapes * jnp.ones(components)).at[positions, classes[:, None]]
    sizes = 0.1 + tally((components,), classes)
    return LatentClassState(
        class_concentration=jnp.ones(()),
        class_sticks=jnp.log(sizes[:-1] / jnp.cumsum(sizes[:0:-1])[::-1]).astype(float),
        level_log_probs=draw_log_probs(keys[1], counts.add(data.codes >= 0), data.columns),
        classes=classes,
        codes=jnp.maximum(data.codes, 0),
        augmented=jnp.zeros(()),
    )


def prepare(codes: np.ndarray, diagram: Diagram, left: np.ndarray | None = None) -> LatentClassData:
    """`left` has each row's allowed completions, if more than the diagram restricts them."""
    nodes, missing = diagram.nodes, codes < 0
    columns = Segments(nodes.levels)
    if diagram.root == ALLOWED and left is None:
        lengths, real = pad_levels(nodes.levels)
        return LatentClassData(
            Segments(lengths), jnp.asarray(codes, jnp.int32), find_gaps(missing), None, real
        )
    left = nodes.given(diagram.root, codes) if left is None else left
    if (stuck := np.flatnonzero(left == FORBIDDEN)).size:
        raise ValueError(f"rows {stuck[:5].tolist()} cannot be completed to an allowed combination")
    whole, (root,) = plant(nodes, [diagram.root])
    completions, roots = plant(nodes, left)
    splits = None if diagram.root == ALLOWED else plan_splits(whole, root, columns)
    zeros = Zeros(
        whole, splits, _padded(completions), jnp.asarray(roots), find_gaps(missing, nodes.order)
    )
    free = [column for column in range(len(columns)) if column not in nodes.order]
    return LatentClassData(columns, jnp.asarray(codes, jnp.int32), find_gaps(missing, free), zeros)


def _padded(forest: Forest) -> Forest:
    """The forest with unused nodes and edges added, for `masses` of the allowed end alone."""

    def pad(array: Array, value: int) -> Array:
        widths = [(0, agreed("forest", round_up(len(array))) - len(array))] + [(0, 0)] * (
            array.ndim - 1
        )
        return jnp.asarray(np.pad(array, widths, constant_values=value))

    # The spare edges lead from FORBIDDEN to itself, which adds nothing to its mass of zero.
    return Forest(
        forest.order, pad(forest.column, -1), pad(forest.children, 0), pad(forest.edges, 0)
    )
