"""The limits that an interval, or a recorded derived column, puts on the gaps in a row.

Examples are a known total with two items missing, and a known `obese` with the weight missing.
"""

import itertools
from collections.abc import Hashable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from imputax.models._blocks.expressions import Expression
from imputax.models._blocks.expressions import column as named

from .._core.errors import DataError, listing
from .columns import Numbers
from .derivations import Operands

if TYPE_CHECKING:
    from .encoding import Encoding


class Limit(NamedTuple):
    """A range that an expression of some gaps must lie in, row by row.

    The expression is that of a derived column, or for a censored column the column itself.

    Attributes:
        name: the derived or censored column.
        expression: its expression.
        ends: the least and the most that this may be in each row; NaN where it is free.
        unknowns: for each input, the limited rows in which it is a gap.
        is_recorded: the limited rows in which the derived column has a recorded amount, so that
            the range is only as wide as its rounding.
    """

    name: Hashable
    expression: Expression
    ends: np.ndarray
    unknowns: dict[Hashable, np.ndarray]
    is_recorded: np.ndarray

    @property
    def rows(self) -> np.ndarray:
        return ~np.isnan(self.ends[0])


def find_limits(table: "Encoding") -> list[Limit]:
    """Return the limits on a table's modelled gaps, or refuse those that no sampler could keep."""
    derivations, operands, limits = table.derivations, table.operands, []
    for name, expression in derivations.expressions.items():
        ends, unknowns = derivations.ends(name, operands), derivations.unknowns(name, operands)
        passive = [
            gaps
            for column, gaps in unknowns.items()
            if table.variable_of(column) not in table.modelled
        ]
        rows = ~np.isnan(ends[0]) & np.any([*unknowns.values()], 0) & ~np.any(passive, 0)
        if rows.any():
            unknowns = {
                column: gaps & rows for column, gaps in unknowns.items() if (gaps & rows).any()
            }
            is_recorded = rows & ~np.isnan(operands[name]) & (not expression.is_test)
            limits.append(
                Limit(name, expression, np.where(rows, ends, np.nan), unknowns, is_recorded)
            )
            _check_solvable(table, limits[-1])
    for name, ends in table.intervals.items():
        if (rows := ~np.isnan(ends[0]) & np.isnan(operands[name])).any():
            ends = np.where(rows, ends, np.nan)
            limits.append(Limit(name, named(name), ends, {name: rows}, np.zeros_like(rows)))
    for pair in itertools.combinations(limits, 2):
        _check_nested(table, *pair)
    return limits


def _check_solvable(table: "Encoding", limit: Limit) -> None:
    """Refuse rows in which no missing amount can be solved for, to keep the recorded value."""
    amounts = {
        name: gaps
        for name, gaps in limit.unknowns.items()
        if isinstance(table.by_name[name], Numbers)
    }
    solvable = [gaps for name, gaps in amounts.items() if name in limit.expression.solvable()]
    unsigned = [
        gaps for name, gaps in amounts.items() if hides_sign(limit.expression, name, table.operands)
    ]
    is_refused = (np.any([*amounts.values()], 0) & ~np.any(solvable, 0)) | np.any(unsigned, 0)
    if (rows := limit.is_recorded & is_refused).any():
        names = [name for name, gaps in amounts.items() if (gaps & rows).any()]
        raise DataError(
            f"the derived column {limit.name!r} is recorded in rows "
            f"{listing(table.data.index[rows])}, where {listing(names)} is missing, and its "
            "expression cannot be solved for that: only sums, products, ratios, thresholds and "
            f"powers that leave no doubt of the sign can. Blank {limit.name!r} in those rows, or "
            "leave it out of derived"
        )


def hides_sign(expression: Expression, name: Hashable, operands: Operands) -> bool:
    """Return whether an input has negative values, of which the expression sees only the size."""
    if not (operands[name] < 0).any():
        return False
    rng = np.random.default_rng(0)
    trial = {column: donors(cells, 50, rng) for column, cells in operands.items()}
    trial |= {
        node.parts[0].setting: np.full(50, np.nan)
        for node in expression.nodes()
        if node.operation == "known"
    }
    values, mirrored = (expression.evaluate(trial | {name: sign * trial[name]}) for sign in (1, -1))
    return bool(np.allclose(values, mirrored, 1e-12, 0, equal_nan=True))


def _check_nested(table: "Encoding", first: Limit, second: Limit) -> None:
    """Refuse rows in which two recorded columns share a missing input, and each has another."""
    names = [*(first.unknowns | second.unknowns)]
    nothing = np.zeros(len(table.data), bool)
    one, other = (
        np.array([each.unknowns.get(name, nothing) for name in names]) for each in (first, second)
    )
    crossing = (one & other).any(0) & (one & ~other).any(0) & (other & ~one).any(0)
    if (rows := crossing & first.is_recorded & second.is_recorded).any():
        raise DataError(
            f"the derived columns {first.name!r} and {second.name!r} share some but not all of "
            f"their missing inputs in rows {listing(table.data.index[rows])}, so both cannot be "
            "kept as recorded; blank one of them there, or state sums as rules"
        )


def donors(cells: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Return values drawn at random from the observed cells; NaN if there are none."""
    observed = cells[cells == cells]
    return rng.choice(observed, count) if len(observed) else np.full(count, np.nan)
