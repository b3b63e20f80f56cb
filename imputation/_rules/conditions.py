"""The argument `rows`: a condition in the language of the rules, or a mask of the rows."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from .._core.errors import DataError
from .._core.frames import by_row
from .check import TRUE, truth
from .dates import bind_with_dates
from .ruleset import Rules
from .tree import Join


def rows_meeting(condition: Any, tables: Sequence[pd.DataFrame]) -> np.ndarray:
    """Return tables × rows: whether each completed row meets a condition, or is in a mask.

    A row in which a blank leaves the condition open does not meet it.
    """
    shape, hint = (len(tables), len(first := tables[0])), ""
    if condition is None:
        return np.broadcast_to(True, shape)
    if isinstance(condition, str) and (rules := Rules(condition)._rules):
        bound = (bind_with_dates(rules, table) for table in tables)
        truths = np.array(
            [truth(Join(tuple(r.tree for r in each), True), cells) for each, cells in bound]
        )
        meets, hint = truths == TRUE, ", whose columns have gaps" * (not truths.all())
    elif np.ndim(condition) == 1:
        marks = by_row(condition, first.index, "rows")
        if pd.api.types.infer_dtype(marks) != "boolean" or marks.hasnans:
            raise DataError("a mask of rows must hold only True and False")
        meets = np.broadcast_to(marks.to_numpy(bool), shape)
    else:
        raise TypeError(
            f"""rows must be a condition such as 'arm == "drug"', or a Boolean mask, not """
            f"{condition!r}"
        )
    if not meets.any():
        raise DataError(f"no row meets the condition {in_words(condition)!r}{hint}")
    return meets


def in_words(condition: Any) -> str:
    """Return a condition's text, or a few words for a mask."""
    if isinstance(condition, str):
        return condition
    return f"a mask marks {np.count_nonzero(condition):,} rows"
