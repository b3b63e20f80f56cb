"""The shifts that a user asks for, checked against a table and applied to its imputed cells."""

import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._completed.lagged_cells import lagged_cells
from .._core.errors import DataError, listing, nearest
from .._core.frames import by_row
from .._core.series import as_amounts, as_floats, holds_numbers
from .._plan.plan import Plan
from .._settings.classifications import shared_variables
from .._table.columns import Categories, Column, Numbers, match_levels
from .._table.encoding import Cells
from .amounts import shift_amounts
from .by_unit import ShiftedUnits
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


def read_shift(name: Hashable, shift: Any, index: pd.Index, is_moved: np.ndarray) -> Any:
    """Return a shift whose parts are each a number, or an array with one for each row.

    Only the rows that are to be moved need a number.
    """

    def read(part: Any, null: float) -> Any:
        if isinstance(part, Real) and math.isfinite(part):
            return part
        subject = f"the shift of {name!r}"
        if np.ndim(part) != 1:
            raise ValueError(f"{subject} must be made of finite numbers, not {shift!r}")
        values = by_row(part, index, subject)
        if not holds_numbers(values):
            raise DataError(f"{subject} must hold numbers; give a mask as rows")
        if (bad := is_moved & ~np.isfinite(as_floats(values))).any():
            raise DataError(f"{subject} is not finite in rows {listing(index[bad])}")
        return np.where(is_moved, as_floats(values), null)

    if isinstance(shift, Mapping):
        return {key: read(part, float(key == FACTOR)) for key, part in shift.items()}
    return read(shift, 0)


def in_rows(shift: Any, positions: Any) -> Any:
    """Return the shift of some rows. An array has one number for each row, or is tables × rows."""
    return _each_array(shift, lambda array: array[..., positions])


def _each_array(shift: Any, change: Callable[[np.ndarray], np.ndarray]) -> Any:
    if isinstance(shift, Mapping):
        return {key: _each_array(part, change) for key, part in shift.items()}
    return change(shift) if np.ndim(shift) else shift


def shift_in_words(shift: Any) -> str:
    if isinstance(shift, Mapping):
        return "{" + ", ".join(f"{key!r}: {shift_in_words(n)}" for key, n in shift.items()) + "}"
    return "a number for each row" if np.ndim(shift) else repr(shift)


def check_movable(name: Hashable, plans: Sequence[Plan]) -> None:
    """Refuse a column that no shift can move, in a table or in any of its strata."""
    for plan in plans:
        if refusal := _refusal(plan.table.by_name[name], plan):
            raise DataError(f"{name!r} cannot be shifted: {refusal}")


def check_shift(name: Hashable, shift: Any, plans: Sequence[Plan]) -> None:
    """Refuse a shift that does not suit its column, in a table or in any of its strata."""
    check_movable(name, plans)
    columns = [plan.table.by_name[name] for plan in plans]
    if name in plans[0].table.dates and isinstance(shift, Mapping):
        raise ValueError(
            f"{name!r} holds dates, so shift it by a number, not by {shift_in_words(shift)}"
        )
    labels = [*dict.fromkeys(label for column in columns for label in column.labels)]
    if any(isinstance(column, Numbers) for column in columns):
        if isinstance(shift, Mapping) and not ({*shift} == {FACTOR} and np.all(shift[FACTOR] > 0)):
            raise ValueError(
                f"{name!r} is an amount, so shift it by a number, or by a positive factor as in "
                f"{{'factor': 0.9}}, not by {shift_in_words(shift)}"
            )
    elif isinstance(shift, Mapping):
        for level in shift:
            if place_of(level, labels) < 0:
                raise DataError(f"{name!r} has no level {level!r}; {nearest(level, labels)}")
    elif columns[0].choice.kind != "ordinal" and labels:
        raise ValueError(
            f"the levels of {name!r} have no order, so name the one whose log-odds are to move, as "
            f"in {{{listing(labels[-1:])}: {shift_in_words(shift)}}}"
        )


def _refusal(column: Column, plan: Plan) -> str:
    if column.choice.derived or column.choice.lagged:
        return "it is derived, so shift the columns from which it is computed"
    if column.choice.one_hot:
        return "it is one of a set of dummies; give those to impute as one column"
    if column.choice.kind == "ignore":
        return "it was not imputed"
    is_shared = column.name in shared_variables(plan.model, plan.table)
    is_shared &= column.name not in plan.table.constants
    return "it has one value for each cluster, which a shift would not keep" * is_shared


def place_of(level: Any, labels: list) -> int:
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
    chosen, shape = chosen & stack.is_imputed(name), (len(tables), len(rows))
    shift = _each_array(in_rows(shift, rows), lambda array: np.broadcast_to(array, shape).ravel())
    lags = plan.table.lags
    chosen &= ~np.isin(stack.positions, lags.held(name, plan.table.data, gaps, plan.table.previous))
    if units := ShiftedUnits(stack, name, len(tables)) if name in plan.table.constants else None:
        chosen = units.leaders(chosen)
    if not chosen.any():
        return [{} for _ in tables], Movement()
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
            odds = np.zeros((len(chosen), len(column.labels) + 1))
            for level, each in shift.items():  # the last place takes levels that a stratum lacks
                odds[:, place_of(level, column.labels)] = each
            odds = odds[:, :-1]
            frame, is_free = chances.with_odds(odds, chosen), chances.are_free(chosen, odds)
        else:
            frame, is_free = chances.with_cumulative_odds(shift, chosen), chances.are_free(chosen)
        movement = Movement(len(is_free), is_free.sum())
    frame = units.following(frame, chosen) if units else frame
    changed = [each for each in gaps if not frame[each].equals(stack.frame[each])]
    cells = [
        {each: _cells(table[each], frame[each].iloc[part], rows, gaps[each]) for each in changed}
        for table, part in zip(tables, np.arange(len(frame)).reshape(len(tables), -1), strict=True)
    ]
    for own, completed in zip(cells, tables, strict=True) if lags.by_name else ():
        own |= lagged_cells(plan.table, completed, own, gaps)
    return [*map(plan.table.as_written, cells)], movement


def _is_nothing(shift: Any, column: Column) -> bool:
    is_amount, is_named = isinstance(column, Numbers), isinstance(shift, Mapping)
    null = float(is_amount and is_named)
    is_null = all(np.all(each == null) for each in (shift.values() if is_named else [shift]))
    return is_null or not (is_amount or column.labels)


def _cells(before: pd.Series, after: pd.Series, rows: np.ndarray, gaps: np.ndarray) -> Any:
    """Return a column's cells in its gaps, of which those in `rows` are taken from `after`."""
    places = np.arange(len(before))
    places[rows] = len(before) + np.arange(len(rows))
    return pd.concat([before.astype(after.dtype), after]).array.take(places[gaps])
