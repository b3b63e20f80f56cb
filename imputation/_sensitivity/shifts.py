"""The shifts that a user asks for, checked against a table and applied to its imputed cells."""

import math
from collections.abc import Hashable, Mapping, Sequence
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._core.errors import DataError, listing, nearest
from .._core.series import as_amounts
from .._plan.plan import Plan
from .._rules.check import TRUE, UNKNOWN, truth
from .._rules.dates import bind_with_dates
from .._rules.ruleset import Rules
from .._rules.tree import Join
from .._table.columns import Categories, Column, Numbers, match_levels
from .._table.encoding import Cells
from .amounts import shift_amounts
from .levels import LevelChances
from .stack import Stack

FACTOR = "factor"


class Movement(NamedTuple):
    """How much of a shift reached its cells, which is less than all where rules or bounds bind.

    Attributes:
        asked: the sum of the moves that were asked for. A level's cell counts for one.
        made: the sum of the moves that were made, in the direction asked for.
    """

    asked: float = 0.0
    made: float = 0.0


def share_made(movements: Sequence[Movement]) -> float:
    """Return the share of a shift that was achieved, over some strata."""
    asked, made = np.sum(movements, axis=0)
    return float(made / asked) if asked else 0.0


def rows_meeting(condition: str | None, tables: Sequence[pd.DataFrame]) -> np.ndarray:
    """Return tables × rows: whether each completed row meets a condition."""
    if condition is None:
        return np.ones((len(tables), len(tables[0])), bool)
    if not isinstance(condition, str) or not (rules := Rules(condition)._rules):
        raise TypeError(f"""rows must be a condition such as 'arm == "drug"', not {condition!r}""")
    bound = (bind_with_dates(rules, table) for table in tables)
    truths = np.array(
        [truth(Join(tuple(r.tree for r in each), True), cells) for each, cells in bound]
    )
    if not (truths == TRUE).any():
        hint = ", whose columns have gaps" if (truths == UNKNOWN).any() else ""
        raise DataError(f"no row meets the condition {condition!r}{hint}")
    return truths == TRUE


def check_shift(name: Hashable, shift: Any, plans: Sequence[Plan]) -> None:
    """Refuse a shift that does not suit its column, in a table or in any of its strata."""
    columns = [plan.table.by_name[name] for plan in plans]
    numbers = shift.values() if isinstance(shift, Mapping) else [shift]
    if not all(isinstance(each, Real) and math.isfinite(each) for each in numbers):
        raise ValueError(f"the shift of {name!r} must be made of finite numbers, not {shift!r}")
    if refusal := next(filter(None, map(_refusal, columns, plans)), ""):
        raise DataError(f"{name!r} cannot be shifted: {refusal}")
    if name in plans[0].table.dates and isinstance(shift, Mapping):
        raise ValueError(f"{name!r} holds dates, so shift it by a number, not by {shift!r}")
    labels = [*dict.fromkeys(label for column in columns for label in column.labels)]
    if any(isinstance(column, Numbers) for column in columns):
        if isinstance(shift, Mapping) and not ({*shift} == {FACTOR} and shift[FACTOR] > 0):
            raise ValueError(
                f"{name!r} is an amount, so shift it by a number, or by a positive factor as in "
                f"{{'factor': 0.9}}, not by {shift!r}"
            )
    elif isinstance(shift, Mapping):
        for level in shift:
            if _place(level, labels) < 0:
                raise DataError(f"{name!r} has no level {level!r}; {nearest(level, labels)}")
    elif columns[0].choice.kind != "ordinal" and labels:
        raise ValueError(
            f"the levels of {name!r} have no order, so name the one whose log-odds are to move, as "
            f"in {{{listing(labels[-1:])}: {shift!r}}}"
        )


def _refusal(column: Column, plan: Plan) -> str:
    if column.choice.derived:
        return "it is derived, so shift the columns from which it is computed"
    if column.choice.one_hot:
        return "it is one of a set of dummies; give those to impute as one column"
    if column.choice.kind == "ignore":
        return "it was not imputed"
    is_shared = column.name in plan.model._as_given().shared(plan.table)
    return "it has one value for each cluster, which a shift would not keep" * is_shared


def _place(level: Any, labels: list) -> int:
    """Find a level among the labels, also by its text, which is all that a settings file has."""
    place = int(match_levels(labels, pd.Series([level], dtype=object))[0])
    texts = [str(label).removesuffix(".0").casefold() for label in labels]
    text = str(level).casefold()
    return texts.index(text) if place < 0 and texts.count(text) == 1 else place


def shifted_cells(
    plan: Plan,
    tables: Sequence[pd.DataFrame],
    gaps: Mapping[Hashable, np.ndarray],
    name: Hashable,
    shift: Any,
    chosen: np.ndarray,
    seed: Sequence[int],
) -> tuple[list[Cells], Movement]:
    """Return, for each table, the imputed cells of every column that one column's shift changes.

    How far the shifted column moved comes second.
    `chosen` is tables × rows. The same seed moves the same cells, whatever the size of the shift.
    """
    column, rows, rng = plan.table.by_name[name], gaps.get(name), np.random.default_rng(seed)
    if rows is None or _is_nothing(shift, column) or not chosen[:, rows].any():
        return [{} for _ in tables], Movement()
    tables = [*map(plan.table.in_days, tables)]
    stack, chosen = Stack(plan, tables, gaps, rows, rng), chosen[:, rows].ravel()
    chosen = chosen & stack.is_imputed(name)
    if isinstance(column, Numbers):
        values = as_amounts(stack.frame[name])
        moves = (shift[FACTOR] - 1) * values if isinstance(shift, Mapping) else shift
        moves = np.where(chosen & ~np.isnan(values), moves, 0)
        frame = shift_amounts(stack, column, moves, rng)
        made = np.sign(moves) * (as_amounts(frame[name]) - values)
        movement = Movement(np.abs(moves).sum(), np.nansum(made))
    else:
        assert isinstance(column, Categories)
        chances = LevelChances(stack, column, rng)
        chances.warn_if_held(chosen)
        if isinstance(shift, Mapping):
            odds = np.zeros(len(column.labels) + 1)  # the last takes levels that a stratum lacks
            odds[[_place(level, column.labels) for level in shift]] = [*shift.values()]
            frame, is_free = (
                chances.with_odds(odds[:-1], chosen),
                chances.are_free(chosen, odds[:-1]),
            )
        else:
            frame, is_free = chances.with_cumulative_odds(shift, chosen), chances.are_free(chosen)
        movement = Movement(len(is_free), is_free.sum())
    changed = [each for each in gaps if not frame[each].equals(stack.frame[each])]
    cells = [
        {each: _cells(table[each], frame[each].iloc[part], rows, gaps[each]) for each in changed}
        for table, part in zip(tables, np.arange(len(frame)).reshape(len(tables), -1), strict=True)
    ]
    return [*map(plan.table.as_written, cells)], movement


def _is_nothing(shift: Any, column: Column) -> bool:
    if isinstance(column, Numbers):
        return shift in (0, {FACTOR: 1})
    return not column.labels or not any(shift.values() if isinstance(shift, Mapping) else [shift])


def _cells(before: pd.Series, after: pd.Series, rows: np.ndarray, gaps: np.ndarray) -> Any:
    """Return a column's cells in its gaps, of which those in `rows` are taken from `after`."""
    places = np.arange(len(before))
    places[rows] = len(before) + np.arange(len(rows))
    return pd.concat([before.astype(after.dtype), after]).array.take(places[gaps])
