"""The 4MC model's moves of its gaps when each row has a further weight, such as an analysis's.

A row's cells are accepted by its own weight, and a cluster's by those of all its rows.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._core.random import Key, uniform
from .._core.weighted import ROUNDS, Weigh, are_accepted
from .fitted_layer import fit
from .probit_steps import update_latents, update_missing
from .state import Layer, LayerData, MultilevelData, MultilevelState


def codes_of(layer: Layer, units: LayerData) -> Array:
    """Return the observed codes, with each gap filled by the level that its latents imply."""
    drawn = units.layout.codes_of(layer.values, layer.widths)
    return jnp.where(units.codes < 0, drawn, units.codes)


def cells(state: MultilevelState, data: MultilevelData) -> tuple[Array, Array]:
    """Return the row-level columns, then each classification's, repeated for its members."""
    members = [slice(None), *(group.members[0] for group in data.groups[: len(state) - 1])]
    codes, values = [], []
    for layer, units, rows in zip(state, data.layers, members, strict=True):
        codes.append(codes_of(layer, units)[:, rows])
        values.append(layer.values[units.layout.effects : units.layout.first_latent, rows])
    return jnp.vstack(codes).T, jnp.vstack(values).T


def holding_cells(state: MultilevelState, data: MultilevelData) -> MultilevelData:
    """Return the data as they would be if the state's completed cells had all been observed."""
    none = jnp.zeros(0, jnp.int32)
    layers = tuple(
        units._replace(
            codes=codes_of(layer, units),
            free=units.free & (jnp.arange(len(units.free)) >= units.layout.first_latent)[:, None],
            gappy_units=none,
        )
        for layer, units in zip(state, data.layers, strict=True)
    )
    groups = tuple(group._replace(unobserved=(none, none)) for group in data.groups)
    return data._replace(layers=layers, groups=groups)


def move_cells(
    key: Key, state: MultilevelState, data: MultilevelData, weigh: Weigh, is_tight: bool = False
) -> MultilevelState:
    """Propose each layer's missing numbers, and then its latents, from their conditionals.

    Under rules, which `is_tight` says, some of the steps are short, and some move both at once.
    """
    updates: list[tuple[int, Callable]] = []
    for index, units in enumerate(data.layers):
        has_numbers, has_levels = bool(units.gappy_units.size), bool(units.layout.levels)
        updates += [(index, _long_or_short if is_tight else update_missing)] * has_numbers
        both = is_tight and has_numbers
        updates += [(index, _latents_and_numbers if both else _latents_either_way)] * has_levels
    if not updates:
        return state
    moves = [partial(_updated, index, update, data) for index, update in updates]
    moved_layers = jnp.array([index for index, _ in updates])
    members = [None, *(group.members[0] for group in data.groups[: len(state) - 1])]

    def step(turn: Array, carry: tuple[MultilevelState, Array]) -> tuple[MultilevelState, Array]:
        state, weights = carry
        keys = jax.random.split(jax.random.fold_in(key, turn), 1 + len(state))
        # The first turn moves nothing, and so finds the weights of the rows as they stand.
        which = jnp.where(turn == 0, len(moves), turn % len(moves))
        trial = jax.lax.switch(which, [*moves, lambda _, same: same], keys[-1], state)
        gains, layers, is_changed = weigh(trial) - weights, [], turn == 0
        for index, (old, new, rows) in enumerate(zip(state, trial, members, strict=True)):
            if rows is None:
                by_row = accepted = are_accepted(keys[index], gains)
            else:
                sums = jax.ops.segment_sum(gains, rows, old.values.shape[1])
                accepted = are_accepted(keys[index], sums) & data.groups[index - 1].movable
                by_row = accepted[rows]
            layers.append(old._replace(values=jnp.where(accepted, new.values, old.values)))
            is_changed |= by_row & (moved_layers[turn % len(moves)] == index)
        return tuple(layers), jnp.where(is_changed, weights + gains, weights)

    shape = jax.eval_shape(weigh, state)
    start = state, jnp.zeros(shape.shape, shape.dtype)
    return jax.lax.fori_loop(0, 1 + ROUNDS * len(moves), step, start)[0]


def _updated(
    index: int, update: Callable, data: MultilevelData, key: Key, state: MultilevelState
) -> MultilevelState:
    layer = update(key, *fit(state, data.layers, data.groups)[index])
    return *state[:index], layer, *state[index + 1 :]


def _latents_either_way(key: Key, layer: Layer, residuals: Array, units: LayerData) -> Layer:
    """Draw the latents forwards or backwards at random, which makes the pass reversible."""
    keys = jax.random.split(key)
    return update_latents(keys[0], layer, residuals, units, uniform(keys[1], ()) < 0.5)[0]


def _long_or_short(key: Key, layer: Layer, residuals: Array, units: LayerData) -> Layer:
    keys = jax.random.split(key)
    steps = jnp.minimum(2 * uniform(keys[0], (len(units.gappy_units), 1)), 1).astype(float) ** 2
    return update_missing(keys[1], layer, residuals, units, steps)


def _latents_and_numbers(key: Key, layer: Layer, residuals: Array, units: LayerData) -> Layer:
    """Draw the latents, in half of the units between two draws of the numbers.

    A row can then cross between allowed regions that no change of one kind of cell connects.
    """
    keys = jax.random.split(key, 4)
    steps = (uniform(keys[3], (len(units.gappy_units), 1)) < 0.5).astype(float)

    def numbers(key: Key, now: Layer) -> Layer:
        return update_missing(key, now, residuals + now.values - layer.values, units, steps)

    now = numbers(keys[0], layer)
    now = _latents_either_way(keys[1], now, residuals + now.values - layer.values, units)
    return numbers(keys[2], now)


def place_cells(
    state: MultilevelState, data: MultilevelData, codes: Array, values: Array, chosen: Array
) -> MultilevelState:
    """Put cells, as `cells` lays them out, in the gaps of the chosen rows and their clusters."""
    members = [
        jnp.arange(len(chosen)),
        *(group.members[0] for group in data.groups[: len(state) - 1]),
    ]
    layers = []
    for layer, units, rows in zip(state, data.layers, members, strict=True):
        layout, count = units.layout, layer.values.shape[1]
        own_codes, codes = jnp.split(codes, [len(layout.levels)], 1)
        numbers, values = jnp.split(values, [layout.first_latent - layout.effects], 1)
        wanted, is_gap = [numbers.T], [units.free[layout.effects : layout.first_latent]]
        for latent, column in enumerate(layout.latents.owner.tolist()):
            code = own_codes[:, column]
            inside = jnp.where(code == layout.latents.position[latent] + 1, 1.0, -1.0)
            if column in layout.ordinal:
                low, high = (layout.cutoffs(layer.widths)[column, code + end] for end in (0, 1))
                inside = (
                    jnp.maximum(low, jnp.minimum(high, 0) - 1)
                    + jnp.minimum(high, jnp.maximum(low, 0) + 1)
                ) / 2
            wanted.append(inside[None])
            is_gap.append(units.codes[column, None] < 0)
        old = layer.values[layout.effects :]
        new = old.at[:, jnp.where(chosen, rows, count)].set(jnp.vstack(wanted), mode="drop")
        placed = jnp.where(jnp.vstack(is_gap), new, old)
        layers.append(layer._replace(values=layer.values.at[layout.effects :].set(placed)))
    return tuple(layers)
