"""The Gibbs sampler for the truncated latent class model (Manrique-Vallier and Reiter, 2.3)."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float, Int

from imputax.models._diagram import ALLOWED, FORBIDDEN, Diagram
from imputax.models._distributions import stick_log_weights
from imputax.models._latent_class import LatentClassPrior, as_diagram, latent_class
from imputax.models._layout import Segments
from imputax.models._truncation import Forest, descend, masses, plant
from imputax.samplers._arrays import columns_of, map_rows, tally
from imputax.samplers._augmentation import Splits, draw_augmented, plan_splits
from imputax.samplers._categorical import (
    Gaps,
    check_codes,
    draw_levels,
    draw_log_probs,
    find_gaps,
    level_cdfs,
    level_counts,
    level_shapes,
    log_likelihoods,
    pad_levels,
)
from imputax.samplers._kernel import GibbsKernel, Quantities
from imputax.samplers._random import Key, draw_index, uniform
from imputax.samplers._sizes import agreed, roomy
from imputax.samplers._sticks import occupied, starting_labels, update_sticks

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


def sweep(key: Key, state: State, data: Data, prior: LatentClassPrior) -> State:
    keys = jax.random.split(key)
    return update_parameters(keys[1], fill(keys[0], state, data), data, prior)


def update_parameters(key: Key, state: State, data: Data, prior: LatentClassPrior) -> State:
    keys = jax.random.split(key, 3)
    state, sizes, counts = augment(keys[0], state, data)
    state = update_level_probs(keys[1], state, counts, data, prior)
    return update_weights(keys[2], state, sizes, prior)


def fill(key: Key, state: State, data: Data) -> State:
    """Each row's class and missing cells, exactly."""
    keys = jax.random.split(key, 3)
    state = update_classes(keys[0], state, data)
    state = update_free_cells(keys[1], state, data)
    return update_ruled_cells(keys[2], state, data)


def class_logits(state: State, data: Data) -> Callable[[Array, Array], Array]:
    """log π_k + Σ_observed log λ_jk[x_j] + log P(the gaps are allowed | k), for some rows."""
    offsets = stick_log_weights(state.class_sticks)[:, None]
    if data.zeros:
        offsets += jnp.log(masses(data.zeros.completions, jnp.exp(state.level_log_probs))).T
    table = offsets.astype(jnp.float32)
    return lambda codes, roots: (
        log_likelihoods(state.level_log_probs, codes, data.columns)
        + (columns_of(table, roots) if data.zeros else table)
    )


def update_classes(key: Key, state: State, data: Data) -> State:
    """z | x^obs, with the missing cells integrated out."""
    logits = class_logits(state, data)
    roots = data.zeros.roots if data.zeros else jnp.zeros_like(state.classes)
    blocks = (data.codes.T, roots, uniform(key, roots.shape))
    classes = map_rows(lambda codes, roots, u: draw_index(logits(codes, roots), u), *blocks)
    return state._replace(classes=classes)


def update_free_cells(key: Key, state: State, data: Data) -> State:
    """x_j ~ λ_jz, for the missing cells of columns that no rule names."""
    columns, rows = data.gaps
    cdfs = level_cdfs(state.level_log_probs, data.columns)
    levels = draw_levels(uniform(key, rows.shape), cdfs, columns, state.classes[rows], data.columns)
    return state._replace(codes=state.codes.at[rows, columns].set(levels, mode="drop"))


def update_ruled_cells(key: Key, state: State, data: Data) -> State:
    """The other missing cells jointly, ∝ 1{x is allowed} Π λ_jz[x_j]: the paper's step 8."""
    if data.zeros is None:
        return state
    forest, (columns, rows) = data.zeros.completions, data.zeros.gaps
    probs = jnp.exp(state.level_log_probs)
    fixed = (forest, probs, masses(forest, probs), data.columns)

    def one_column(at: Array, gap: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        uniforms, column, rows = gap
        drawn, after = descend(uniforms, column, at[rows], state.classes[rows], *fixed)
        return at.at[rows].set(after, mode="drop"), drawn

    gaps = (uniform(key, rows.shape), columns[:, 0], rows)
    _, levels = jax.lax.scan(one_column, data.zeros.roots, gaps)
    return state._replace(codes=state.codes.at[rows, columns].set(levels, mode="drop"))


def augment(key: Key, state: State, data: Data) -> tuple[State, Array, Array]:
    """The counts by class, and by level and class, of the table and its augmented sample."""
    n_classes = state.level_log_probs.shape[1]
    sizes = tally((n_classes,), state.classes).astype(float)
    counts = level_counts(state.codes, state.classes, data.columns, n_classes).astype(float)
    if data.zeros is None or data.zeros.splits is None:
        return state, sizes, counts
    probs, weights = jnp.exp(state.level_log_probs), jnp.exp(stick_log_weights(state.class_sticks))
    allowed, forbidden = (masses(data.zeros.whole, probs, end) for end in (ALLOWED, FORBIDDEN))
    sides = (weights * allowed[-1], weights * forbidden[-1])
    lost, levels = draw_augmented(key, len(data.codes), *sides, probs, forbidden, data.zeros.splits)
    return state._replace(augmented=lost.sum()), sizes + lost, counts + levels


def update_level_probs(
    key: Key, state: State, counts: Array, data: Data, prior: LatentClassPrior
) -> State:
    """λ_jk ~ Dirichlet(1 + the counts of column j's levels in class k)."""
    shapes = counts + level_shapes(prior.level_shape, data.columns, data.real_levels)
    return state._replace(level_log_probs=draw_log_probs(key, shapes, data.columns))


def update_weights(key: Key, state: State, sizes: Array, prior: LatentClassPrior) -> State:
    """The order of the classes, α, and V_k ~ Beta(1 + ν_k, α + Σ_{h>k} ν_h)."""
    (sticks,) = update_sticks(
        key, [state.class_concentration], [sizes[None]], [prior.class_concentration]
    )
    return state._replace(
        class_concentration=sticks.concentration,
        class_sticks=sticks.logits[0],
        level_log_probs=state.level_log_probs[:, sticks.order],
        classes=sticks.relabel(state.classes),
    )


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


class LatentClassGibbs(GibbsKernel):
    """The kernel for `imputax.models.latent_class`. Its draws also hold `augmented`, n0.

    Args:
        codes: rows × columns, counted from zero, with −1 for a gap.
        levels: the number of levels of each column.
        components: the truncation level K.
        forbidden: the structural zeros, a row of codes each, with −1 for any level.
        prior: the hyperparameters.
    """

    _state_type = State
    _sweep = staticmethod(sweep)
    _fill = staticmethod(fill)

    def __init__(
        self,
        codes: ArrayLike,
        levels: Sequence[int],
        components: int,
        *,
        forbidden: ArrayLike | Diagram | None = None,
        prior: LatentClassPrior | None = None,
    ) -> None:
        if components < 1:
            raise ValueError(f"components must be a positive integer, not {components!r}")
        self._diagram = as_diagram(tuple(map(int, levels)), forbidden)
        self._data = prepare(check_codes(codes, levels), self._diagram)
        self._prior = prior or LatentClassPrior()
        self._components = int(components)

    @property
    def _plain_data(self) -> Data:
        return self._data

    @property
    def model(self) -> Callable[..., None]:
        sizes = (len(self._plain_data.codes), self._plain_data.columns.sizes, self._components)
        return partial(latent_class, *sizes, forbidden=self._diagram, prior=self._prior)

    def _start(self, key: Key) -> State:
        return start(key, self._plain_data._replace(zeros=None), self._components)

    def _table(self, state: State) -> tuple[np.ndarray, np.ndarray]:
        return np.asarray(state.codes), np.empty((len(state.codes), 0))

    def _monitor(self, state: State) -> Quantities:
        return {
            "occupied": {"classes": occupied(state.classes)},
            "concentration": {"classes": float(state.class_concentration)},
            "augmented": {"rows": float(state.augmented)} if self._diagram.root != ALLOWED else {},
        }
