"""A column as the rules see it: as levels, as numbers or as ranks."""

from collections.abc import Sequence
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from .._core.attrs import KNOWN_LEVELS
from .._core.errors import RuleError, listing, nearest
from .._core.series import as_floats, holds_numbers, is_missing, precision
from .tree import Level

# Two sides of a rule are equal if they differ by less than this share of the size of their terms.
TOLERANCE = 1e-12


class Values:
    """A column's cells, in each of the forms in which a rule may test them.

    Attributes:
        missing: a mask of the gaps, including the cells at the positions in `blanked`.
        numeric: whether the column holds numbers, or nothing at all.
        tolerance: the relative error that a comparison forgives, which is wider for 32-bit floats.
    """

    def __init__(self, column: pd.Series, blanked: np.ndarray | None = None) -> None:
        self.column = column
        self.name = column.name
        self.missing = is_missing(column, blanked)
        self.numeric = holds_numbers(column) or bool(self.missing.all())
        self.tolerance = precision(column) or TOLERANCE

    @cached_property
    def _factors(self) -> tuple[np.ndarray, list[Any]]:
        """Each cell's code, and the levels, including those only the dtype or other strata have."""
        if isinstance(self.column.dtype, pd.CategoricalDtype):
            codes, levels = self.column.cat.codes.to_numpy(), self.column.cat.categories.tolist()
        else:
            codes, seen = pd.factorize(self.column.mask(is_missing(self.column)))
            levels = seen.tolist() + [False, True] * (pd.api.types.infer_dtype(seen) == "boolean")
        return codes, levels + self.column.attrs.get(KNOWN_LEVELS, {}).get(str(self.name), [])

    @property
    def levels(self) -> list[Any]:
        return self._factors[1]

    @cached_property
    def _lookup(self) -> dict[Any, list[int]]:
        """The codes of the levels, by their text and by their value as a number."""
        lookup: dict[Any, list[int]] = {}
        for code, level in enumerate(self._factors[1]):
            for key in {str(level), as_number(level)} - {None}:
                lookup.setdefault(key, []).append(code)
        return lookup

    def at(self, rows: np.ndarray) -> "Values":
        """Return these rows alone, with all of the column's levels still known."""
        part = Values(self.column.iloc[rows])
        codes, levels = self._factors
        part._factors = codes[rows], levels
        part._lookup = self._lookup
        return part

    def codes_of(self, level: Level) -> list[int]:
        """Return the codes of the levels with the same text as a rule's, or else the same value."""
        codes = self._lookup.get(level) if isinstance(level, str) else None
        codes = codes or self._lookup.get(as_number(level))
        if not codes:
            raise RuleError(
                f"column {self.name!r} has no level {level!r}; {nearest(level, self._factors[1])} "
                "(to name a level that no row has, declare it in a pandas Categorical)"
            )
        return codes

    def among(self, levels: Sequence[Level]) -> np.ndarray:
        """Return whether each cell is one of these levels. Numbers match within the tolerance."""
        numbers = [as_number(level) for level in levels]
        if self.missing.all():
            return ~self.missing
        if self.numeric and None not in numbers:
            targets = np.array(numbers, float)
            allowed = np.minimum(self.tolerance * np.abs(targets), 0.25)  # long codes stay apart
            return (np.abs(self.numbers[:, None] - targets) <= allowed).any(1)
        return np.isin(
            self._factors[0], [code for level in levels for code in self.codes_of(level)]
        )

    @cached_property
    def numbers(self) -> np.ndarray:
        """The cells as floats, with NaN for a gap."""
        if holds_numbers(self.column):
            return as_floats(self.column)
        codes, levels = self._factors
        if words := [level for level in levels if as_number(level) is None]:
            raise RuleError(
                f"column {self.name!r} holds {listing(words, 3)}, so it cannot be used as a "
                "number; list its levels with 'in'"
            )
        return np.array([*map(as_number, levels), np.nan], float)[codes]

    @property
    def is_text(self) -> bool:
        """Whether some level cannot be read as a number."""
        return not self.numeric and None in map(as_number, self._factors[1])

    def labels(self) -> np.ndarray:
        """Return each cell as text, which is empty for a gap."""
        codes, levels = self._factors
        return np.array([*map(str, levels), ""], object)[codes]

    def ranked(self, level: str, at_most: bool) -> np.ndarray:
        """Return whether each cell is at most, or at least, this level in the column's order."""
        if getattr(self.column.dtype, "ordered", False):
            ranks, bound = self._factors[0], float(self.codes_of(level)[0])
        elif not self.is_text and (number := as_number(level)) is not None:
            ranks, bound = self.numbers, number
        else:
            raise RuleError(
                f"column {self.name!r} has no order in which to place {level!r}; "
                "make it an ordered Categorical, or list its levels with 'in'"
            )
        return ranks <= bound if at_most else ranks >= bound


def as_number(level: Any) -> float | None:
    """Return a level as a finite number, with true and false as 1 and 0, or else `None`."""
    if isinstance(level, str):
        level = {"true": 1, "false": 0}.get(level.lower(), level)
    try:
        number = float(level) if isinstance(level, str | Real | np.bool_) else np.nan
    except ValueError:
        return None
    return number if np.isfinite(number) and "_" not in str(level) else None
