"""The user's `leave_blank`: gaps that must not be filled, such as visits after a death.

The model integrates them out as it does any gap, and their draws are then thrown away.
"""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from .._core.errors import DataError, listing
from .._core.frames import as_frame
from .._core.names import check_present
from .._core.series import is_missing
from .._rules.check import TRUE, UNKNOWN, truth
from .._rules.dates import Dates, bind_with_dates
from .._rules.ruleset import Rules
from .._rules.tree import Join, names


def read_left_blank(
    leave_blank: Any, data: pd.DataFrame, dates: Dates | None = None
) -> dict[Hashable, np.ndarray]:
    """Return the positions of the gaps that stay, from a Boolean frame or columns' conditions.

    The formats of the table's `dates` are inferred unless they are given.
    """
    if leave_blank is None:
        return {}
    if _holds_conditions(leave_blank):
        check_present(leave_blank, data, "leave_blank")
        masks = {name: _gaps_where(text, name, data, dates) for name, text in leave_blank.items()}
    else:
        masks = _from_frame(leave_blank, data)
    return {name: np.flatnonzero(mask) for name, mask in masks.items() if mask.any()}


def blank_conditions(leave_blank: Any) -> dict[Hashable, str]:
    """Return each column's condition, or nothing if the gaps were marked one by one."""
    return dict(leave_blank) if _holds_conditions(leave_blank) else {}


def deciding_columns(conditions: Mapping[Hashable, str]) -> tuple[str, ...]:
    """Return the columns that the conditions name, and so that the blanks reveal."""
    rules = (rule for text in conditions.values() for rule in Rules(text)._rules)
    return tuple(name for rule in rules for name in names(rule.tree))


def _holds_conditions(given: Any) -> bool:
    return isinstance(given, Mapping) and all(isinstance(text, str) for text in given.values())


def _gaps_where(
    condition: str, name: Hashable, data: pd.DataFrame, dates: Dates | None
) -> np.ndarray:
    rules, gaps = Rules(condition)._rules, is_missing(data[name])
    if not rules:
        raise ValueError(f"leave_blank has no condition for {name!r}")
    rules, values = bind_with_dates(rules, data, dates)
    truths = truth(Join(tuple(rule.tree for rule in rules), True), values)
    if (rows := gaps & (truths == UNKNOWN)).any():
        raise DataError(
            f"in rows {listing(data.index[rows])}, gaps leave it open whether {name!r} is to stay "
            f"blank. State a skip instead: 'if {condition} then {name} is missing'"
        )
    return gaps & (truths == TRUE)


def _from_frame(given: Any, data: pd.DataFrame) -> dict[Hashable, np.ndarray]:
    if isinstance(given, np.ndarray) and given.shape == data.shape:
        given = pd.DataFrame(given, data.index, data.columns)
    is_labelled = isinstance(given, pd.DataFrame | pd.Series)
    frame = given.to_frame() if isinstance(given, pd.Series) else as_frame(given)
    check_present(frame.columns, data, "leave_blank")
    if is_labelled and not frame.index.equals(data.index):
        if not (
            frame.index.is_unique and data.index.sort_values().equals(frame.index.sort_values())
        ):
            raise DataError("leave_blank must have the same rows as the table, by their labels")
        frame = frame.loc[data.index]
    if len(frame) != len(data):
        raise DataError(f"leave_blank has {len(frame):,} rows, and the table {len(data):,}")
    masks = {}
    for name, marks in frame.items():
        if not marks.isin([True, False]).all():
            raise DataError(f"leave_blank must hold only True and False, unlike its {name!r}")
        masks[name] = marks.to_numpy(bool)
        if (rows := masks[name] & ~is_missing(data[name])).any():
            raise DataError(
                f"leave_blank marks observed values of {name!r}, in rows "
                f"{listing(data.index[rows])}"
            )
    return masks
