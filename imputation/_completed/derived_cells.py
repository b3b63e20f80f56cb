"""Finishing each completed table with its solved cells and its derived columns."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from imputax.samplers._core.chains import SamplingError

from .._core.errors import listing, warn
from .._core.series import holds_numbers, numbers_like
from .._formulas.parsing import as_operand
from .._plan.plan import Plan
from .._table.encoding import Cells


def all_gaps(plan: Plan) -> dict[Hashable, np.ndarray]:
    """Return the positions of every cell that the tables fill: sampled, solved or derived."""
    table = plan.table
    derived = [table.by_name[name] for name in (*table.derivations.by_name, *table.lags.by_name)]
    gaps = {column.name: column.gaps for column in (*table.filled, *derived) if len(column.gaps)}
    return gaps | {
        name: np.union1d(gaps.get(name, rows), rows) for name, rows in plan.solved.items()
    }


def with_derived_cells(plan: Plan, cells: Cells) -> Cells:
    """Return one table's sampled cells with those added that `all_gaps` lists."""
    table, cells = plan.table, dict(cells)
    derivations, operands = (
        table.derivations,
        {name: each.copy() for name, each in table.operands.items()},
    )
    for name in derivations.inputs():
        if name in cells:
            drawn = as_operand(pd.Series(cells[name], dtype=cells[name].dtype))
            operands[name][table.by_name[name].gaps] = drawn
    for limit in (limit for limit in table.limits if limit.name in derivations.by_name):
        values, (low, high) = limit.expression.evaluate(operands), limit.ends
        slack = table.derivations.by_name[limit.name].noise  # a draw may be stored more coarsely
        if (rows := (values + slack < low) | (values - slack > high)).any():
            raise SamplingError(
                f"row {listing(table.data.index[rows])} came out contradicting {limit.name!r}"
            )
    for name in derivations.by_name:
        column, values = table.by_name[name], derivations.recorded(name).evaluate(operands)
        waits = np.any([*derivations.unknowns(name, operands).values()], 0)
        if (~np.isfinite(values) & ~waits)[column.gaps].any():
            warn(f"the derived column {name!r} is left blank where it has no finite value")
        if len(column.gaps):
            cells[name] = in_dtype(column.source, values[column.gaps])
    for name, rows in plan.solved.items():
        column = table.by_name[name]
        parts = [column.source.array.take(rows), *([cells[name]] if name in cells else [])]
        positions = np.r_[rows, column.gaps if name in cells else rows[:0]]
        joined = pd.concat([pd.Series(part, dtype=part.dtype) for part in parts])
        cells[name] = joined.array.take(np.argsort(positions))
    return cells


def in_dtype(column: pd.Series, values: np.ndarray) -> Any:
    """Return derived values in their column's dtype, and blank where they are not finite."""
    is_known = np.isfinite(values)
    if column.count() and not holds_numbers(column):
        cells = pd.array(values != 0, "boolean" if column.dtype != object else object)
    else:
        numeric = column if holds_numbers(column) else pd.Series([], dtype=float)
        cells = numbers_like(numeric, np.where(is_known, values, 0), False)
        if not is_known.all() and isinstance(column.dtype, np.dtype) and column.dtype.kind in "iu":
            cells = pd.array(cells.to_numpy())
    if not is_known.all():
        cells[~is_known] = None
    return cells
