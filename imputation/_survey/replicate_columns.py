"""Finding the columns of replicate weights that a pattern such as `repwt*` stands for."""

import re
from collections.abc import Collection, Hashable, Sequence
from fnmatch import fnmatchcase
from typing import Any

import numpy as np
import pandas as pd

from .._core.errors import DataError, listing
from .._core.series import as_floats, holds_numbers


def find_replicates(
    pattern: str, data: pd.DataFrame, taken: Collection[Hashable]
) -> list[Hashable]:
    """Return the columns that match a pattern, but for those `taken` by other roles.

    If some form a numbered series, the longest series is the replicates. A match outside it is
    left out if it is plainly no weight, as a flag is. If it could be one, the pattern is refused.
    """
    found = _matching(pattern, data, taken)
    by_stem: dict[str, list[Hashable]] = {}
    for name in found:
        by_stem.setdefault(_stem(name), []).append(name)
    series = max(by_stem.values(), key=len, default=[])
    if len(series) < 2 or len(series) == len(found):
        return found
    usual = np.median([_weight_sum(data[name]) for name in series])
    others = (name for name in found if name not in series)
    if rivals := [name for name in others if is_comparable(_weight_sum(data[name]), usual)]:
        raise DataError(
            f"the pattern {pattern!r} matches the series {listing(series, 2)}, and also "
            f"{listing(rivals, 2)}; give the replicates as a list, or a narrower pattern"
        )
    return series


def shortest_form(names: Sequence[Hashable], data: pd.DataFrame) -> str | list[str]:
    """Return a pattern that matches just these columns, in their order; or else their names."""
    if len(stems := {*map(_stem, names)}) == 1:
        pattern = stems.pop().partition("#")[0] + "[0-9]*"
        if _matching(pattern, data, ()) == list(names):
            return pattern
    return [str(name) for name in names]


def is_comparable(sums: Any, usual: float) -> Any:
    """Return whether a column's sum is within a factor of ten of the replicates' usual sum."""
    return (sums > usual / 10) & (sums < usual * 10)


def _stem(name: Hashable) -> str:
    """Return a name without its numbers, which the columns of one series share."""
    return re.sub(r"\d+", "#", str(name))


def _matching(pattern: str, data: pd.DataFrame, taken: Collection[Hashable]) -> list[Hashable]:
    return [name for name in data if name not in taken and fnmatchcase(str(name), pattern)]


def _weight_sum(column: pd.Series) -> float:
    """Return a column's sum, or zero if it holds text, one constant, or only zeros and ones."""
    if not holds_numbers(column) or column.nunique() < 2 or column.dropna().isin([0, 1]).all():
        return 0.0
    return float(np.nansum(as_floats(column)))
