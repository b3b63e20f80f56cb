"""A table's derived limits, restated in the readings of the ruled sampler."""

from collections.abc import Sequence

import numpy as np

from imputax.models._blocks.expressions import Expression, column
from imputax.models._sequential_regression.limits import Limits

from ..._table.columns import Column, Numbers
from ..._table.encoding import Encoding
from ..._table.tabulating import at_levels, looked_up, only_variable


def sampler_limits(table: Encoding, read: Sequence[Column], ordered: Sequence[Column]) -> Limits:
    """Return the limits in the columns that the sampler reads, of which some are ordered."""
    moved = {name for limit in table.limits for name in limit.unknowns}
    given: list[np.ndarray] = []

    def reading(node: Expression) -> Expression | None:
        if node.columns and moved.isdisjoint(node.columns):
            given.append(node.evaluate(table.operands))
            return column(len(read) + len(given) - 1)
        if variable := only_variable(node, table):
            return looked_up(at_levels(node, variable), column(read.index(variable)))
        return (
            column(read.index(table.by_name[node.setting])) if node.operation == "column" else None
        )

    expressions = tuple(limit.expression.substituted(reading) for limit in table.limits)
    rows = len(table.data)
    solvable = np.zeros((len(expressions), len(ordered), rows), bool)
    for by_column, limit, expression in zip(solvable, table.limits, expressions, strict=True):
        for gaps, each in zip(by_column, ordered, strict=True):
            if isinstance(each, Numbers) and read.index(each) in expression.solvable():
                gaps[:] = limit.unknowns.get(each.name, False) & limit.is_recorded
    ends = np.stack([limit.ends for limit in table.limits], 1)
    return Limits._make((expressions, np.reshape(given, (-1, rows)).astype(float), ends, solvable))
