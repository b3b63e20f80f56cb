"""What the latent class model's steps read and write: the prepared table, and a chain's state."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from imputax.models._blocks.layout import Segments
from imputax.models._constraints.diagram import ALLOWED, FORBIDDEN, Diagram
from imputax.models._constraints.truncated_multinomial import Forest, build_forest

from .._blocks.categorical import (
    Gaps,
    draw_log_probs,
    find_gaps,
    level_shapes,
    pad_levels,
)
from .._blocks.sticks import starting_labels
from .._core.arrays import tally
from .._core.padded_sizes import Sizes, bucketed_length, round_up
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


class StructuralZeros(NamedTuple):
    """The structural zeros as decision diagrams, for the whole table and for each row's gaps."""

    whole: Forest  # the diagram, whose root is its last node
    splits: Splits | None  # none if it allows every row
    completions: Forest  # what each row's observed cells leave of it
    roots: Int[Array, " rows"]
    gaps: Gaps  # of the columns that the diagram tests, in its order


class LatentClassData(NamedTuple):
    """The table as the arrays that a sweep reads."""

    columns: Segments
    codes: Int[Array, "rows columns"]  # −1 where missing
    gaps: Gaps  # of the other columns
    zeros: StructuralZeros | None
    real_levels: Int[Array, " columns"] | None = None  # if the columns are padded


@jax.jit(static_argnames="components")
def start(key: Key, data: LatentClassData, components: int) -> LatentClassState:
    """Start from classes fitted to a random partition. The first sweep fills the gaps."""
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


def prepare(
    codes: np.ndarray,
    diagram: Diagram,
    completions: np.ndarray | None = None,
    sizes: Sizes | None = None,
) -> LatentClassData:
    """Arrange a table and its structural zeros as the arrays that a sweep reads.

    `completions` has the diagram node of each row's allowed completions. Give it if more than the
    diagram and the row's observed cells restrict them.
    """
    nodes, missing = diagram.nodes, codes < 0
    if diagram.root == ALLOWED and completions is None:
        lengths, real_levels = pad_levels(nodes.levels, sizes)
        gaps = find_gaps(missing, sizes=sizes)
        return LatentClassData(
            Segments(lengths), jnp.asarray(codes, jnp.int32), gaps, None, real_levels
        )
    columns = Segments(nodes.levels)
    forest, roots = _completion_forest(codes, diagram, completions)
    whole, (root,) = build_forest(nodes, [diagram.root])
    splits = None if diagram.root == ALLOWED else plan_splits(whole, root, columns)
    ruled_gaps = find_gaps(missing, nodes.order, sizes=sizes)
    free_gaps = find_gaps(missing, _free_columns(diagram), sizes=sizes, number=2)
    zeros = StructuralZeros(whole, splits, _padded(forest, sizes), jnp.asarray(roots), ruled_gaps)
    return LatentClassData(columns, jnp.asarray(codes, jnp.int32), free_gaps, zeros)


def _free_columns(diagram: Diagram) -> list[int]:
    """List the columns that no structural zero involves."""
    nodes = diagram.nodes
    return [column for column in range(len(nodes.levels)) if column not in nodes.order]


def _completion_forest(
    codes: np.ndarray, diagram: Diagram, completions: np.ndarray | None
) -> tuple[Forest, np.ndarray]:
    """Return the diagrams of all rows' allowed completions, and each row's root among them."""
    if completions is None:
        completions = diagram.nodes.given(diagram.root, codes)
    if (stuck := np.flatnonzero(completions == FORBIDDEN)).size:
        raise ValueError(f"rows {stuck[:5].tolist()} cannot be completed to an allowed combination")
    return build_forest(diagram.nodes, completions)


def _padded(forest: Forest, sizes: Sizes | None) -> Forest:
    """Add unused nodes and edges. The result is valid for `masses` of the ALLOWED end only."""

    def pad(array: Array, number: int, value: int) -> Array:
        spare = bucketed_length(sizes, "forest", round_up(len(array)), number, least=64) - len(
            array
        )
        widths = [(0, spare)] + [(0, 0)] * (array.ndim - 1)
        return jnp.asarray(np.pad(array, widths, constant_values=value))

    # The spare edges lead from FORBIDDEN to itself, which adds nothing to its mass of zero.
    return Forest(
        forest.order, pad(forest.column, 1, -1), pad(forest.children, 2, 0), pad(forest.edges, 3, 0)
    )
