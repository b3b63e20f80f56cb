"""The sequential model's sampler for a table under rules that link several columns."""

from collections.abc import Callable
from typing import Any

import numpy as np

from imputax.models import SequentialRegressionPrior
from imputax.models._blocks.expressions import column as named
from imputax.models._blocks.transforms import Transform
from imputax.models._sequential_regression.rules import RowRules
from imputax.samplers import Sampler
from imputax.samplers._sequential_regression.ruled_kernel import with_rules
from imputax.samplers._sequential_regression.sampler import RegressionSampler
from imputax.samplers._sequential_regression.state import RowSlots
from imputax.samplers._wrappers.truncation import truncate

from ..._core.either_array import namespace
from ..._core.errors import DataError
from ..._regions.base import Region
from ..._regions.ranges import range_limits
from ..._regions.ruled_columns import RuledColumns
from ..._rules.tree import names
from ..._table.columns import Categories, Column, Numbers
from ..._table.limit_search import grid_of, meet_limits
from ..._table.tabulating import at_levels
from .kernel import LatentTable, latent_sampler
from .limits import sampler_limits


def ruled_sampler(
    latent: LatentTable, region: RuledColumns, prior: SequentialRegressionPrior
) -> RegressionSampler:
    """Return the sampler for an encoded table, whose cells are in the layout of its region."""
    table, layout = latent.table, region.layout
    nominal = [column for column in latent.nominal if column.name in region.ruled]
    ordered = [column for column in latent.ordered if column.name in region.ruled]
    amount_columns = ordered + [table.by_name[name] for name in region.totals]
    rules = _row_rules(latent, region, nominal, ordered, amount_columns)

    completion, rows = _first_completion(region), np.arange(len(table.data))

    def start(column: Column) -> np.ndarray:
        cells, is_known = completion[column], ~np.isin(rows, unknown(column))
        return np.where(is_known, cells, latent.alike_in_groups(column.name, cells, is_known))

    def unknown(column: Column) -> np.ndarray:
        return np.r_[column.gaps, column.unseen]

    codes, values = latent.arrays()
    for column in nominal:
        place = latent.nominal.index(column)
        codes[:, place] = np.argsort(latent.levels[place])[start(column)]
    for column, place in zip(ordered, rules.ordered, strict=True):
        values[unknown(column), place] = latent.margins[place].latent(
            start(column)[unknown(column)]
        )
    is_gap = [np.isin(rows, unknown(column)) for column in nominal + amount_columns]
    sampler = with_rules(
        latent_sampler(latent, prior, (codes, values)),
        rules,
        np.reshape([*map(start, amount_columns)], (-1, len(rows))).astype(float),
        np.reshape(is_gap, (-1, len(rows))).astype(bool),
        region.follow_ups.answers(table, region.rules),
        limits=sampler_limits(table, nominal + amount_columns, ordered) if table.limits else None,
        is_held=np.array([column.name in latent.held for column in nominal + amount_columns], bool),
    )

    def cells(state: Any) -> tuple[Any, Any]:
        xp, in_order = namespace(state.amounts), sampler.rows.in_order
        ruled = dict(zip(amount_columns, in_order(state.amounts).T, strict=True))
        drawn_codes, latents = sampler.device_cells(state, None)
        codes, amounts = latent.decode(drawn_codes, latents, ruled)
        values = table.values_of(amounts)
        return (
            xp.hstack([codes[:, np.array(layout.free_codes, int)], in_order(state.applies)]),
            xp.hstack([values[:, np.array(layout.free_values, int)], amounts]),
        )

    return sampler.with_cells(cells)


def refuse_tied_constants(region: RuledColumns) -> None:
    """Refuse a constant's gap within an observed total, which no step could move."""
    table = region.table
    for total, (_, *weights) in zip(region.totals, region.sums, strict=True):
        for part, weight in zip(table.numeric, weights, strict=True):
            rows = np.setdiff1d(part.gaps, table.by_name[total].gaps)
            is_missing = np.isnan(table.amounts[rows][:, np.array(weights) != 0])
            if weight and part.name in table.constants and (is_missing.sum(1) > 1).any():
                raise DataError(
                    f"{part.name!r} has one value for each {table.constants[part.name]!r}, and is "
                    f"missing with another part of the observed total {total!r}. Impute such "
                    "columns first in a table with one row for each, or pass groups=[]"
                )


def truncated(
    sampler: Sampler, steps_of: Callable, rows: RowSlots, region: Region | None
) -> Sampler:
    """Renormalise a sampler to any rules that link columns. `steps_of` takes its data."""
    if not isinstance(region, RuledColumns):
        return sampler
    steps, padded = steps_of(sampler.data), rows.blocks * rows.size
    return truncate(sampler, steps, len(rows.slots), region.room, padded)


def _first_completion(region: RuledColumns) -> dict[Column, np.ndarray]:
    """Return the codes or amounts from which the chains start.

    The search for stuck rows found them, but for the gaps that derived columns limit.
    """
    table, start = region.table, region.start
    cells: dict[Column, np.ndarray] = dict(
        zip(table.categorical, start.codes.T.copy(), strict=True)
    )
    cells |= zip(table.numeric, start.amounts.T.copy(), strict=True)
    found = meet_limits(table, range_limits(table.origin, region.rules))[0] if table.limits else {}
    for name in dict.fromkeys(name for limit in table.limits for name in limit.unknowns):
        variable, values = table.variable_of(name), found[name]
        if isinstance(variable, Categories):
            matches = values[:, None] == at_levels(named(name), variable)
            values = np.where(matches.any(1), matches.argmax(1), np.nan)
        # Its other gaps are moved by the same step, and start at a typical value.
        fitted = table.origin.by_name[variable.name]
        known = (
            table.origin.pilots.get(variable.name, fitted.amounts)
            if isinstance(fitted, Numbers)
            else np.where(fitted.codes() < 0, np.nan, fitted.codes())
        )
        is_searched = any(str(name) in names(rule.tree) for rule in region.rules)
        others = cells[variable] if is_searched else np.nanquantile(known, 0.5, method="lower")
        if name in table.intervals and region.layout.balanced[table.numeric.index(variable)]:  # type: ignore[arg-type]
            continue  # no move would mend its total, so it finds its own way into the interval
        cells[variable] = np.where(np.isnan(values), others, values).astype(cells[variable].dtype)
    return cells


def _row_rules(
    latent: LatentTable,
    region: RuledColumns,
    nominal: list[Column],
    ordered: list[Column],
    amounts: list[Column],
) -> RowRules:
    """Restate the region's circuit and totals for these ruled columns."""
    table = latent.table
    places = np.array([*map(latent.ordered.index, ordered)], np.int32)

    among_codes = [
        table.categorical.index(column) if column.labels else -1 for column in nominal + amounts
    ]
    circuit = region.logic.circuit(region.outputs, among_codes)
    is_same = [[numeric is column for column in amounts] for numeric in table.numeric]
    to_amounts = np.reshape(is_same, (len(table.numeric), len(amounts))).astype(float)
    fields: dict[str, Any] = {
        "codes": latent.code_weights([column.name for column in nominal]),
        "ordered": places,
        "sums": np.hstack([region.sums[:, :1], region.sums[:, 1:] @ to_amounts[:, : len(ordered)]]),
        "bounds": np.reshape([*map(_bounds, amounts)], (-1, 2)).T[..., None],
    }
    return RowRules(
        transform=Transform.stacked([_ruled_transform(latent, column) for column in ordered]),
        circuit=circuit._replace(
            weights=circuit.weights @ to_amounts, margins=circuit.margins @ to_amounts
        ),
        **fields,
    )


def _ruled_transform(latent: LatentTable, column: Column) -> Transform:
    """Return a column's transform as it can be while one part of a total makes up for another.

    Only whole numbers are rounded, and only a censored end takes the amounts beyond it.
    """
    margin, fitted = latent.margin_of(column.name), latent.table.origin.by_name[column.name]
    low, high = np.where(margin.censored, margin.support, [-np.inf, np.inf])
    origin, step = 0.0, float(not isinstance(column, Numbers) or column.whole)
    is_limited = any(column.name in limit.unknowns for limit in latent.table.limits)
    if step and is_limited and isinstance(fitted, Numbers):
        origin, step = grid_of(fitted)
    return margin.transform._replace(origin=origin, step=step, low=low, high=high)


def _bounds(column: Column) -> tuple[float, float]:
    if not isinstance(column, Numbers):
        return 0.0, len(column.labels) - 1.0
    least, most = column.support
    return 0.0 if column.labels else least, most
