"""Turning a one-hot set into one nominal variable for the model, and its draws into dummies."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from .._core.errors import DataError, counted, listing
from .._core.series import holding
from .columns import Categories, Column
from .inference.one_hot_sets import as_dummy
from .kinds import Choice

REFERENCE = "(none)"  # the label of the level at which every dummy is 0


@dataclass(frozen=True, eq=False)
class Dummy(Column):
    """A column of a one-hot set. It is modelled and imputed through that set's `OneHot`."""

    levels: Any  # a cell that is 0 and one that is 1, as an array

    @classmethod
    def of(cls, source: pd.Series, missing: np.ndarray, choice: Choice) -> "Dummy":
        are_booleans = pd.api.types.infer_dtype(source.dropna().astype(object)) == "boolean"
        levels = pd.Series([False, True] if are_booleans else [0, 1], dtype=object)
        return cls(source, choice, np.flatnonzero(missing), levels.astype(source.dtype).array)

    def like(self, source: pd.Series, missing: np.ndarray) -> Column:
        if as_dummy(source) is None:
            cells = listing(source[~missing].unique())
            raise DataError(f"column {self.name!r} is a dummy of 0 and 1, but holds {cells}")
        source, levels = holding(source, self.levels) if missing.any() else (source, self.levels)
        return replace(self, source=source, gaps=np.flatnonzero(missing), levels=levels)

    def describe(self, logs: bool = True) -> str:
        assert self.choice.one_hot
        return f"one-hot, in {self.choice.one_hot.name}"


@dataclass(frozen=True, eq=False)
class OneHot(Categories):
    """The nominal variable that a set of dummies codes. It is no column of the table.

    Attributes:
        dummies: the table's columns. A *place* is an index among them, or for the reference level
            their number.
        places: the place of each level that a fitted row has.
        possible: rows × places: those that a row's observed dummies leave open.
    """

    dummies: tuple[Dummy, ...]
    places: np.ndarray
    possible: np.ndarray

    @classmethod
    def of(cls, dummies: Sequence[Dummy], fitted: "OneHot | None") -> "OneHot":
        """Return the variable of these dummies, with the levels of `fitted` for new rows."""
        coding = dummies[0].choice.one_hot
        assert coding
        possible = possible_places(dummies, coding.has_reference)
        known = np.where(possible.sum(1) == 1, possible.argmax(1), -1)
        places = fitted.places if fitted else np.unique(known[known >= 0])
        codes = np.where(np.isin(known, places), np.searchsorted(places, known), -1)
        labels = np.array([*map(str, coding.columns), REFERENCE], object)[places]
        cells = pd.Categorical.from_codes(codes, labels)
        source = pd.Series(cells, dummies[0].source.index, name=coding.name)
        levels = labels if len(places) > 1 else labels[:0]  # one level needs no model
        gaps = np.flatnonzero(codes < 0)
        return cls(source, Choice("nominal"), gaps, codes, levels, tuple(dummies), places, possible)

    @property
    def parts(self) -> tuple[Column, ...]:
        return self.dummies

    @property
    def partly_known(self) -> np.ndarray:
        """The rows whose observed zeros exclude some levels, but leave more than one."""
        left = self.possible.sum(1)
        return np.flatnonzero((left > 1) & (left < self.possible.shape[1]))

    def dummy_cells(self, places: np.ndarray) -> dict[Hashable, Any]:
        """Return the cells that fill the dummies' gaps, from each row's place."""
        return {
            dummy.name: dummy.levels.take((places[dummy.gaps] == place).astype(int))
            for place, dummy in enumerate(self.dummies)
            if len(dummy.gaps)
        }

    def drawn_places(self, codes: np.ndarray | None) -> np.ndarray:
        """Return which dummy is 1 in each row: as its observed cells fix it, or else as drawn.

        It is −1 in a row that fits no level. `codes` is `None` if the set has only one level.
        """
        left = self.possible.sum(1)
        drawn = self.places[codes] if codes is not None else np.r_[self.places, -1][0]
        return np.where(left > 1, drawn, np.where(left == 1, self.possible.argmax(1), -1))

    def remark(self) -> str:
        """Return a sentence on the set, for the run's summary."""
        coding = self.dummies[0].choice.one_hot
        assert coding
        text = f"{listing(coding.columns, 12)} are one-hot, so they are one nominal column with "
        text += f"{coding.ones} 1 in a row."
        if rows := len(self.partly_known):
            partly_blank = counted(rows, "partly blank row")
            text += f" In {partly_blank}, a level that the zeros exclude is redrawn."
        return text


def possible_places(dummies: Sequence[Column], has_reference: bool) -> np.ndarray:
    """Return rows × places: those that the observed dummies allow. Two ones allow none."""
    cells = np.column_stack([np.asarray(as_dummy(dummy.source)) for dummy in dummies])
    for place, dummy in enumerate(dummies):
        cells[dummy.gaps, place] = np.nan
    ones = cells >= 0.5
    count = ones.sum(1, keepdims=True)
    possible = np.where(count > 0, ones & (count == 1), np.isnan(cells))
    return np.hstack([possible, count == 0]) if has_reference else possible


def one_hot_variables(columns: list[Column], fitted: list[OneHot]) -> list[OneHot]:
    """Return the variable of each set of dummies among some columns, coded as any `fitted` one."""
    by_name = {variable.name: variable for variable in fitted}
    dummies = [column for column in columns if isinstance(column, Dummy)]
    return [
        OneHot.of(
            [each for each in dummies if each.choice.one_hot == coding], by_name.get(coding.name)
        )
        for coding in dict.fromkeys(column.choice.one_hot for column in columns)
        if coding
    ]
