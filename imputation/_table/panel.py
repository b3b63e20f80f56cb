"""The groups, the time and the constants of an encoded table, read from its columns' choices."""

import re
from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from .._core.series import as_amounts
from .columns import match_levels
from .inference.constants import codes_of

if TYPE_CHECKING:
    from .encoding import Encoding

NUMBER = re.compile(r"\d+(?:\.\d+)?")


def groups_of(table: "Encoding") -> list[Hashable]:
    """Return the columns whose labels get random effects, with the unit last."""
    ranks = {each.name: each.choice.group_rank for each in table.origin.columns}
    return sorted((name for name in ranks if ranks[name]), key=ranks.__getitem__)


def time_of(table: "Encoding") -> Hashable | None:
    """Return the column that orders each unit's rows, unless a stratum has one value of it."""
    return next((each.name for each in table.origin.modelled if each.choice.is_time), None)


def times_of(table: "Encoding") -> np.ndarray | None:
    """Return each row's place in time. It depends on the row alone, so new rows share the scale."""
    if table.time is None:
        return None
    return positions(table.data[table.time], table.origin.by_name[table.time].choice.order)


def previous_of(table: "Encoding") -> np.ndarray:
    """Return the row before each in its unit. Without a time, no row has one."""
    if table.times is None:
        return np.full(len(table.data), -1)
    return previous_rows(unit_codes(table.data, table.groups), table.times)


def previous_rows(units: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Return the position of the row before each in its unit, or −1 for a first row."""
    order, previous = np.lexsort([times, units]), np.full(len(units), -1)
    follows = np.diff(units[order]) == 0
    previous[order[1:][follows]] = order[:-1][follows]
    return previous


def unit_codes(data: pd.DataFrame, groups: Sequence[Hashable]) -> np.ndarray:
    """Number each row's unit, the last of the groups. Without any, all the rows are one series."""
    return codes_of(data[groups[-1]]) if groups else np.zeros(len(data), int)


def constants_of(table: "Encoding") -> dict[Hashable, Hashable]:
    """Return the coarsest group within which each modelled variable never varies, if any.

    A gap whose group has a recorded value was solved, unless it is left blank or was blanked.
    """
    fitted = table.origin
    within = {name: group for group in fitted.columns for name in group.choice.constants}
    within |= {  # a season follows its date
        name: within[column]
        for name, helper in fitted.helpers.items()
        if (column := getattr(helper, "column", None)) in within
    }
    return {
        variable.name: max(
            (within[part.name] for part in variable.parts), key=lambda g: g.source.nunique()
        ).name
        for variable in fitted.modelled
        if all(part.name in within for part in variable.parts)
    }


def positions(time: pd.Series, order: Sequence[Any]) -> np.ndarray:
    """Return the cells of a time as numbers. `order` lists its levels if they are labels.

    Labels that differ only in a rising number, as "week 2" and "week 12" do, lie at that number.
    Others lie one apart. A label that `order` lacks gives NaN.
    """
    if not order:
        return as_amounts(time)
    places = numbers_in(order)
    if places is None or (np.diff(places) <= 0).any():
        places = np.arange(len(order), dtype=float)
    return np.r_[places, np.nan][match_levels([*order], time)]


def numbers_in(labels: Sequence[Any]) -> np.ndarray | None:
    """Return the number in each label, if they are all one text around one number."""
    texts = [str(label) for label in labels]
    numbers = [NUMBER.findall(text) for text in texts]
    if len({NUMBER.sub("0", text) for text in texts}) > 1 or len(numbers[0]) != 1:
        return None
    return np.array([number for (number,) in numbers], float)
