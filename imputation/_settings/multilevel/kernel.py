"""The 4MC sampler for a table: its columns sorted into row and cluster levels, and back again."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from imputax.models import Classification, Outcomes
from imputax.models._multilevel.classifications import EffectPlace
from imputax.samplers import MultilevelGibbs
from imputax.samplers._core.padded_sizes import Sizes, bucketed_length
from imputax.samplers._core.sampler import Arrays, Sampler, named, replaced
from imputax.samplers._multilevel.rejected_rows import fresh_cells, ruled_steps
from imputax.samplers._multilevel.state import MultilevelData, MultilevelState
from imputax.samplers._multilevel.weighted_steps import cells, place_cells

from ..._table.columns import Column
from ..._table.encoding import Encoding
from .added_terms import Term
from .cluster_level import observed_rows
from .covariates import Covariate, design_matrix
from .monitored import monitored, responses_of


class Clusters(NamedTuple):
    """One group as read from a table: memberships, random slopes and cluster-level columns."""

    name: str
    members: np.ndarray
    weights: np.ndarray | None
    fitted: np.ndarray  # each cluster's number in the fitted rows, or −1
    slopes: list[Covariate]
    constant: list[Column]


def table_sampler(
    table: Encoding,
    design: list[Covariate],
    varying: list[Column],
    groups: Sequence[Clusters],
    terms: Sequence[Term],
    cluster_designs: Mapping[int, np.ndarray],
    sizes: Sizes | None,
    **settings: Any,
) -> Sampler:
    """Return the multilevel sampler, with its cells in the order of the table's columns.

    Args:
        table: the encoded table.
        design: the main effects.
        varying: the columns that vary by row.
        groups: the clusters, with their own columns.
        terms: the terms that follow the main effects.
        cluster_designs: by layer, what replaces the averages of the design in new rows' clusters.
        sizes: the lengths to which the arrays are padded.
        **settings: as for `MultilevelGibbs`.
    """
    layers, swaps = [varying, *(group.constant for group in groups)], _level_swaps(table)
    code_places = [j for layer in layers for j in _positions(layer, table.categorical)]
    value_places = [j for layer in layers for j in _positions(layer, table.numeric)]
    ends = np.cumsum([1 + len(design), *(term.values.shape[1] for term in terms)])
    shrunk = [(range(*ends[k : k + 2]), term.median) for k, term in enumerate(terms) if term.median]
    matrix = design_matrix(table, design, [term.values for term in terms]).astype(np.float32)
    outcomes = _layers(table, varying, groups, sizes)
    sampler = MultilevelGibbs(matrix, *outcomes, shrunk=shrunk, sizes=sizes, **settings).sampler

    def table_cells(state: MultilevelState) -> tuple[np.ndarray, np.ndarray]:
        layer_codes, layer_values = sampler.cells(state)
        codes, values = table.codes.copy(), table.values.copy()
        for j, drawn in zip(code_places, layer_codes.T, strict=True):
            codes[:, j] = swaps[j][drawn]
        values[:, value_places] = layer_values
        return codes, values

    order = (
        np.array(code_places, np.int32),
        np.array(value_places, np.int32),
        [swaps[j] for j in code_places],
    )
    assert sampler.moves
    moves = sampler.moves._replace(
        cells=Partial(_cells_in_table_order, (table.codes, np.nan_to_num(table.values)), order),
        place=Partial(_place_in_table_order, *order),
    )
    no_cells = np.full_like(table.codes[:1], -1), np.full_like(table.values[:1], np.nan)
    ruled = ruled_steps(sampler.data)._replace(
        fresh_cells=Partial(_fresh_in_table_order, no_cells, order)
    )
    slopes = {group.name: group.slopes for group in groups}
    return replace(
        sampler,
        cells=table_cells,
        device_cells=moves.cells,
        moves=moves,
        ruled=ruled,
        monitor=partial(monitored, responses_of(table, varying, swaps), design, slopes),
        parameters=_parameters,
        adopt=partial(_adopt, [group.fitted for group in groups], cluster_designs),
    )


def _parameters(state: MultilevelState) -> Arrays:
    """Keep all but the rows' values: new rows in a fitted cluster need its random effects."""
    return {name: array for name, array in named(state).items() if name != "0.values"}


def _adopt(
    fitted_clusters: Sequence[np.ndarray],
    cluster_designs: Mapping[int, np.ndarray],
    state: MultilevelState,
    data: MultilevelData,
    parameters: Arrays,
) -> tuple[MultilevelState, MultilevelData]:
    """Give the clusters that were fitted their vectors from the run, and hold them fixed."""
    adopted = dict(parameters)
    movable = {}
    for layer, fitted in enumerate(fitted_clusters, 1):
        name, values = f"{layer}.values", state[layer].values
        fitted = np.pad(fitted, (0, values.shape[1] - len(fitted)), constant_values=-1)
        adopted[name] = np.where(fitted >= 0, adopted[name][:, fitted], values)
        movable[layer] = jnp.asarray(fitted < 0)
        if data.covariance_place == EffectPlace(layer):
            known, factors = (fitted >= 0)[:, None, None], adopted["0.cluster_factors"]
            adopted["0.cluster_factors"] = np.where(known, factors[fitted], np.eye(len(factors[0])))
    # `fill` reads neither list, and their lengths would make it compile again for other gaps.
    none = jnp.zeros(0, jnp.int32)
    groups = (
        each._replace(movable=movable[each.place.source], carried=none, unobserved=(none, none))
        for each in data.groups
    )
    layers = list(data.layers)
    for layer, design in cluster_designs.items():
        averages = np.array(layers[layer].covariates)
        averages[:, : design.shape[1]] = design  # the rest is padding
        layers[layer] = layers[layer]._replace(covariates=jnp.asarray(averages))
    return replaced(state, adopted), data._replace(layers=tuple(layers), groups=tuple(groups))


def _in_table_order(others: tuple, order: tuple, drawn: tuple) -> tuple[Any, Any]:
    """Write the layers' `drawn` codes and values into their columns of the table's arrays."""
    (code_places, value_places, swaps), (layer_codes, layer_values) = order, drawn
    codes, values = (jnp.broadcast_to(each, (len(layer_codes), each.shape[1])) for each in others)
    for number, (swap, column) in enumerate(zip(swaps, layer_codes.T, strict=True)):
        codes = codes.at[:, code_places[number]].set(swap[column].astype(codes.dtype))
    return codes, values.at[:, value_places].set(layer_values)


def _cells_in_table_order(observed: tuple, order: tuple, *given: Any) -> tuple[Any, Any]:
    return _in_table_order(observed, order, cells(*given))


def _fresh_in_table_order(gaps: tuple, order: tuple, *given: Any) -> tuple[Any, Any]:
    return _in_table_order(gaps, order, fresh_cells(*given))


def _place_in_table_order(
    code_places: Any,
    value_places: Any,
    swaps: list,
    state: MultilevelState,
    data: MultilevelData,
    codes: Any,
    values: Any,
    chosen: Any,
) -> MultilevelState:
    layer_codes = codes[:, code_places]
    for number, swap in enumerate(swaps):
        layer_codes = layer_codes.at[:, number].set(
            swap[layer_codes[:, number]].astype(codes.dtype)
        )
    return place_cells(state, data, layer_codes, values[:, value_places], chosen)


def _layers(
    table: Encoding, varying: list[Column], groups: Sequence[Clusters], sizes: Sizes | None
) -> tuple[Outcomes, list[Classification]]:
    """Return the rows' outcomes, and each classification with its cluster-level outcomes."""
    classifications = []
    for number, group in enumerate(groups, 1):
        clusters = bucketed_length(sizes, "clusters", group.members.max() + 1, number, parts=2)
        slopes = np.transpose([slope.values for slope in group.slopes]) if group.slopes else None
        outcomes = _outcomes(table, group.constant, group.members, clusters)
        classifications.append(Classification(group.members, group.weights, slopes, outcomes))
    return _outcomes(table, varying, None, len(table.data)), classifications


def _outcomes(
    table: Encoding, columns: list[Column], members: np.ndarray | None, units: int
) -> Outcomes:
    """Return these columns with an entry for each row or, given `members`, for each cluster."""

    def by_unit(cells: np.ndarray, column: Column, gap: float) -> np.ndarray:
        if members is None:
            return cells
        rows = observed_rows(column, members[:, 0])
        return np.append(cells, gap)[np.pad(rows, (0, units - len(rows)), constant_values=-1)]

    numeric, categorical = (
        _positions(columns, table.numeric),
        _positions(columns, table.categorical),
    )
    swaps = _level_swaps(table)
    values = [by_unit(table.values[:, j], table.numeric[j], np.nan) for j in numeric]
    codes = [by_unit(swaps[j][table.codes[:, j]], table.categorical[j], -1) for j in categorical]
    return Outcomes(
        np.reshape(values, (len(numeric), units)).T,
        np.reshape(codes, (len(categorical), units)).T,
        [table.levels[j] for j in categorical],
        [k for k, j in enumerate(categorical) if table.categorical[j].choice.kind == "ordinal"],
    )


def _positions(columns: Sequence[Column], among: Sequence[Column]) -> list[int]:
    return [j for j, column in enumerate(among) if column in columns]


def _level_swaps(table: Encoding) -> list[np.ndarray]:
    """Recode each nominal column so that its commonest level is the probit's reference level."""
    return [*map(_swapped, table.origin.codes.T, table.categorical)]


def _swapped(codes: np.ndarray, column: Column) -> np.ndarray:
    """Return the codes with the commonest and first swapped, then −1 so that a gap stays a gap.

    The permutation is its own inverse. Ordinal and binary columns keep their order.
    """
    swap: np.ndarray = np.append(np.arange(len(column.labels)), -1)
    if column.choice.kind != "ordinal" and len(column.labels) > 2:
        commonest = int(np.bincount(codes[codes >= 0]).argmax())
        swap[[0, commonest]] = commonest, 0
    return swap
