"""What the latent class model's steps read and write: the prepared table, and a chain's state."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from imputax.models._diagram import ALLOWED, FORBIDDEN, Diagram
from imputax.models._layout import Segments
from imputax.models._truncation import Forest, plant
from imputax.samplers._arrays import tally
from imputax.samplers._augmentation import Splits, plan_splits
from imputax.samplers._categorical import (
    Gaps,
    draw_log_probs,
    find_gaps,
    level_shapes,
    pad_levels,
)
from imputax.samplers._random import Key, uniform
from imputax.samplers._sizes import agreed, roomy
from imputax.samplers._sticks import starting_labels

START_SHARE = 0.5


class State(NamedTuple):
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


class Data(NamedTuple):
    columns: Segments
    codes: Int[Array, "rows columns"]  # −1 where missing
    gaps: Gaps  # of the other columns
    zeros: Zeros | None
    real_levels: Int[Array, " columns"] | None = None  # if the columns are padded


@jax.jit(static_argnames="components")
def start(key: Key, data: Data, components: int) -> State:
    """Classes fitted to a random deal of the rows. The first sweep fills the gaps."""
    keys = jax.random.split(key)
    classes = starting_labels(uniform(keys[0], (len(data.codes) + 1,)), components, START_SHARE)
    positions = data.codes + data.columns.starts
    shapes = level_shapes(1.0, data.columns, data.real_levels)
    counts = (shapes * jnp.ones(components)).at[positions, classes[:, None]]
    sizes = 0.1 + tally((components,), classes)
    return State(
        class_concentration=jnp.ones(()),
        class_sticks=jnp.log(sizes[:-1] / jnp.cumsum(sizes[:0:-1])[::-1]).astype(float),
        level_log_probs=draw_log_probs(keys[1], counts.add(data.codes >= 0), data.columns),
        classes=classes,
        codes=jnp.maximum(data.codes, 0),
        augmented=jnp.zeros(()),
    )


def prepare(codes: np.ndarray, diagram: Diagram, left: np.ndarray | None = None) -> Data:
    """`left` has each row's allowed completions, if more than the diagram restricts them."""
    nodes, missing = diagram.nodes, codes < 0
    columns = Segments(nodes.levels)
    if diagram.root == ALLOWED and left is None:
        lengths, real = pad_levels(nodes.levels)
        return Data(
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
    return Data(columns, jnp.asarray(codes, jnp.int32), find_gaps(missing, free), zeros)


def _padded(forest: Forest) -> Forest:
    """The forest with unused nodes and edges added, for `masses` of the allowed end alone."""

    def pad(array: Array, value: int) -> Array:
        widths = [(0, agreed("forest", roomy(len(array))) - len(array))] + [(0, 0)] * (
            array.ndim - 1
        )
        return jnp.asarray(np.pad(array, widths, constant_values=value))

    # The spare edges lead from FORBIDDEN to itself, which adds nothing to its mass of zero.
    return Forest(
        forest.order, pad(forest.column, -1), pad(forest.children, 0), pad(forest.edges, 0)
    )
