"""CMM-Mix's fresh rows, and its sweep that counts the rejected ones.

A fresh row has its owner's fixed columns, and a component and cells in every part. A rejected row
counts in the parts that its owner informs.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from imputax.models._blocks.matrices import covariance_roots
from imputax.models._conditional_mixture.model import ranks_of
from imputax.models._conditional_mixture.neighbourhoods import all_claims, local_log_weights

from .._blocks.by_label import apply_own
from .._blocks.categorical import draw_levels, level_cdfs
from .._blocks.patterns import find_patterns
from .._core.arrays import matmul
from .._core.random import Key, draw_index, normal, uniform
from .._core.rejections import Rejected
from .kernel import sweep
from .level_regression import row_log_probs
from .parts import UninformingRows
from .state import ConditionalMixtureData, ConditionalMixtureState, Intervals
from .steps import residuals_of
from .whole_table import Whole


def _fixed(data: ConditionalMixtureData) -> tuple:
    """Return all that follows from the fixed columns, with the rows along the first axis."""
    design = data.regression and data.regression.design.T
    return data.locations, data.fixed_codes, data.multipliers.T, design


def _with_fixed(data: ConditionalMixtureData, fixed: tuple) -> ConditionalMixtureData:
    locations, codes, multipliers, design = fixed
    return data._replace(
        locations=locations,
        fixed_codes=codes,
        multipliers=multipliers.T,
        regression=data.regression and data.regression._replace(design=design.T),
    )


def _stacked(*trees: Any) -> Any:
    return jax.tree.map(lambda *arrays: jnp.concatenate(arrays), *trees)


def _positions(whole: Whole, part: int) -> tuple[Int[Array, " rows"], Bool[Array, " rows"]]:
    """Return each row's place among a part's two subtables, and whether that is in the first."""
    places = [place for place in whole.places[part :: len(whole.places) // 2] if place]
    rows = jnp.concatenate([place.rows for place in places])
    positions = jnp.zeros_like(rows).at[rows].set(jnp.arange(len(rows), dtype=rows.dtype))
    return positions, positions < len(places[0].rows)


def _draw_rows(
    key: Key, state: ConditionalMixtureState, data: ConditionalMixtureData, roots: Array
) -> UninformingRows:
    """Draw a component, then the nominal cells, then the normal vector, for each row of `data`."""
    keys, rows, p = jax.random.split(key), len(data.locations), len(data.nominal)
    draws = uniform(keys[0], (1 + p, rows))
    claims = all_claims(data.space, data.space.place(data.locations), state.locations)
    weights = local_log_weights(claims, state.component_sticks.astype(jnp.float32))
    labels, codes = draw_index(weights, draws[0]), jnp.zeros((rows, p), jnp.int32)
    if p:
        shifts: Any = matmul(state.level_slopes, data.regression.design) if data.regression else 0.0
        logs = row_log_probs(state.level_log_probs, labels, shifts, data.nominal)
        each = jnp.arange(p)[:, None], jnp.arange(rows, dtype=jnp.int32)
        codes = draw_levels(draws[1:], level_cdfs(logs, data.nominal), *each, data.nominal).T
    values = jnp.zeros((rows, state.values.shape[1]))
    if values.size:
        means = -residuals_of(state._replace(components=labels, codes=codes, values=values), data)
        values = means + apply_own(roots, labels, normal(keys[1], values.shape))
    return UninformingRows(labels, codes, values, ranks_of(values, data.cutoffs))


def fresh(whole: Whole, states: tuple, data: tuple) -> Callable:
    """Return the function that draws a row of every part for some owners."""
    count = len(states) // 2

    def drawer(part: int) -> Callable:
        state, positions = states[part], _positions(whole, part)[0]
        fixed = _stacked(*(_fixed(each) for each in data[part::count] if each))
        trils = state.precision_trils
        roots = covariance_roots(trils) if trils.size else trils

        def draw(key: Key, owners: Array) -> UninformingRows:
            given = jax.tree.map(lambda array: array[positions[owners]], fixed)
            return _draw_rows(key, state, _with_fixed(data[part], given), roots)

        return draw

    drawers = [*enumerate(map(drawer, range(count)))]
    return lambda key, owners: [draw(jax.random.fold_in(key, k), owners) for k, draw in drawers]


def fresh_cells(whole: Whole, states: tuple, data: tuple, rows: list, owners: Array) -> tuple:
    """Merge the parts as `merged` does, with gaps for the fixed columns."""
    codes = jnp.full((len(owners), whole.codes.shape[1]), -1, jnp.int32)
    values = jnp.full((len(owners), whole.values.shape[1]), jnp.nan)
    for part, drawn in reversed([*enumerate(rows)]):
        place, informs = whole.places[part], _positions(whole, part)[1][owners, None]
        assert place
        old, new = codes[:, place.categorical], jnp.hstack([drawn.codes, drawn.ranks])
        codes = codes.at[:, place.categorical].set(jnp.where(informs | (old < 0), new, old))
        old, new = values[:, place.numeric], drawn.values[:, : len(place.numeric)]
        values = values.at[:, place.numeric].set(jnp.where(informs | jnp.isnan(old), new, old))
    return codes, values


def of_part(whole: Whole, part: int, rejected: Rejected) -> Rejected:
    """Return the rejected rows as one part's informing subtable counts them."""
    positions, informs = (each[rejected.owners] for each in _positions(whole, part))
    return Rejected(rejected.rows[part], positions * informs, rejected.is_used & informs)


def sweep_counting(
    key: Key,
    state: ConditionalMixtureState,
    data: ConditionalMixtureData,
    prior: Any,
    rejected: Rejected,
) -> tuple[ConditionalMixtureState, UninformingRows]:
    """Take a sweep of a subtable that has no gaps, followed by its rejected rows."""
    rows, count = rejected.rows, len(state.components)
    is_counted = jnp.concatenate([jnp.ones(count, bool), rejected.is_used])
    own = _fixed(data)
    longer = _with_fixed(data, _stacked(own, jax.tree.map(lambda a: a[rejected.owners], own)))
    if regression := longer.regression:
        spreads = regression.spreads * jnp.sqrt(count / is_counted.sum())  # the posterior narrows
        regression = regression._replace(design=regression.design * is_counted, spreads=spreads)
    (columns, *ends), values = data.intervals, jnp.vstack([data.values, rows.values])
    longer = longer._replace(
        multipliers=longer.multipliers * is_counted,
        codes=jnp.vstack([data.codes, rows.codes]),
        values=values,
        intervals=Intervals(columns, *(jnp.hstack([end, rows.values.T[columns]]) for end in ends)),
        patterns=find_patterns(np.zeros(values.shape, bool)),
        regression=regression,
        is_counted=is_counted,
    )
    both = state._replace(**_stacked(UninformingRows.of(state), rows)._asdict())
    both = sweep(key, both, longer, prior)
    first = jax.tree.map(lambda array: array[:count], UninformingRows.of(both))
    return both._replace(**first._asdict()), rows._replace(components=both.components[count:])
