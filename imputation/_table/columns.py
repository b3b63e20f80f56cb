"""How each kind of column becomes codes and values for a model, and imputed cells again."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from imputax.models._blocks.transforms import Transform

from .._core.errors import DataError, listing, nearest
from .._core.series import holding, holds_numbers, is_whole, numbers_like
from .inference.wild_values import modelled_amounts
from .kinds import CATEGORICAL, UNBOUNDED, Choice, is_skewed
from .transforms.precision import Precision
from .transforms.scale import Scale

MOST_POINTS = 20  # of a rating scale or a small count


@dataclass(frozen=True, eq=False)
class Column:
    """A column that is passed through unmodelled, and the base of those that are modelled.

    Subclasses give the model level codes, numeric values or both, and turn its draws back into
    cells.
    """

    source: pd.Series
    choice: Choice
    gaps: np.ndarray  # the positions of the missing cells

    @property
    def name(self) -> Hashable:
        return self.source.name

    @property
    def labels(self) -> list[Any]:
        """The levels that the column's codes stand for; none if it has no codes."""
        return []

    @property
    def parts(self) -> tuple["Column", ...]:
        """The table's columns that this variable stands for: itself, unless it is a one-hot set."""
        return (self,)

    @property
    def unseen(self) -> np.ndarray:
        """The positions of the cells, in new rows, that hold none of the fitted levels."""
        return np.empty(0, int)

    def codes(self) -> np.ndarray:
        """Return each row's level as a number from zero, with −1 for a gap."""
        raise NotImplementedError

    def decode(self, codes: np.ndarray | None, amounts: np.ndarray | None) -> Any:
        """Return the imputed cells in the column's dtype, from the draws for its gaps."""
        raise NotImplementedError

    def like(self, source: pd.Series, missing: np.ndarray) -> "Column":
        """Return other rows of this variable, encoded alike, in a dtype that can hold the draws."""
        return replace(self, source=source, gaps=np.flatnonzero(missing))

    def describe(self, logs: bool = True) -> str:
        """Return the remark on this column in a run's summary, for a model that may take `logs`."""
        if derivation := self.choice.derived or self.choice.lagged:
            return f"derived as {derivation.text}"
        return "passed through" + (f": {self.choice.reason}" if self.choice.reason else "")


@dataclass(frozen=True, eq=False)
class Constant(Column):
    """A column with one observed value, which fills its gaps without a model."""

    value: Any  # an array of one

    def decode(self, codes: np.ndarray | None, amounts: np.ndarray | None) -> Any:
        return self.value.take(np.zeros(len(self.gaps), int))

    def like(self, source: pd.Series, missing: np.ndarray) -> Column:
        source, value = holding(source, self.value) if missing.any() else (source, self.value)
        return replace(self, source=source, gaps=np.flatnonzero(missing), value=value)

    def describe(self, logs: bool = True) -> str:
        return "constant: kept out of the model, gaps take its one value"


@dataclass(frozen=True, eq=False)
class Categories(Column):
    """A nominal or ordinal column."""

    observed_codes: np.ndarray
    levels: Any  # a fitted cell of each level, as an array; copying them keeps any dtype exactly

    @cached_property
    def labels(self) -> list[Any]:
        return pd.Series(self.levels).tolist()

    @property
    def unseen(self) -> np.ndarray:
        return np.setdiff1d(np.flatnonzero(self.observed_codes < 0), self.gaps)

    def codes(self) -> np.ndarray:
        return self.observed_codes

    def decode(self, codes: np.ndarray | None, amounts: np.ndarray | None) -> Any:
        return self.levels.take(codes)

    def like(self, source: pd.Series, missing: np.ndarray) -> Column:
        codes = np.full(len(source), -1)
        codes[~missing] = match_levels(self.labels, source[~missing])
        gaps = np.flatnonzero(missing)
        source, levels = holding(source, self.levels) if len(gaps) else (source, self.levels)
        return replace(self, source=source, gaps=gaps, observed_codes=codes, levels=levels)

    def describe(self, logs: bool = True) -> str:
        levels = f"{len(self.levels)} levels"
        if self.choice.kind == "ordinal":
            levels += f" ({' < '.join(str(label).removesuffix('.0') for label in self.labels)})"
        return ", ".join(filter(None, [levels, self.choice.reason]))


@dataclass(frozen=True, eq=False)
class Numbers(Column):
    """A continuous or positive column. If it is `whole`, imputed values are rounded to integers."""

    amounts: np.ndarray  # NaN wherever the model's numeric column is unknown
    scale: Scale
    whole: bool

    def decode(self, codes: np.ndarray | None, amounts: np.ndarray | None) -> Any:
        return numbers_like(self.source, self.transform.recorded(amounts), self.whole)

    def like(self, source: pd.Series, missing: np.ndarray) -> Column:
        if not holds_numbers(source):
            if not missing.all():
                wrong = (cell for cell in source[~missing] if not isinstance(cell, Real))
                raise DataError(f"column {self.name!r} is numeric, but holds {listing(wrong)}")
            source = pd.Series(np.nan, source.index, name=source.name)
        elif types.is_integer_dtype(source.dtype) and not self.whole and missing.any():
            source = source.astype("Float64")
        amounts = np.where(missing, np.nan, modelled_amounts(source))
        positive = self.scale.log or bool(self.labels)
        if positive and not self.choice.declared:  # the model is shown the nearest that it can take
            amounts[(amounts <= 0) & np.isfinite(amounts)] = 0 if self.labels else self.scale.low
        amounts[(amounts == 0) & bool(self.labels)] = np.nan
        if (outside := np.isinf(amounts) | (positive & (amounts <= 0))).any():
            raise DataError(
                f"column {self.name!r} was fitted as {self.choice.kind}, so it cannot hold "
                f"{listing(amounts[outside])}, as in rows {listing(source.index[outside])}"
            )
        return replace(self, source=source, gaps=np.flatnonzero(missing), amounts=amounts)

    @property
    def transform(self) -> Transform:
        """The map from a model's standardised values to amounts, and how those are recorded."""
        low, high = self.support
        return self.scale.transform._replace(step=float(self.whole), low=low, high=high)

    @cached_property
    def precision(self) -> Precision:
        return Precision.of(self.amounts[~np.isnan(self.amounts)])

    @property
    def support(self) -> tuple[float, float]:
        """The bounds of an imputed amount, apart from a semicontinuous column's zero."""
        return max(self.floor, self.scale.ends[0]), self.scale.ends[1]

    @property
    def floor(self) -> float:
        """The least amount that the column's sign allows, whatever its observed range."""
        scale = self.scale
        if scale.log or (scale.never_negative and scale.low > 0):
            return 1.0 if self.whole else scale.least
        return 0.0 if scale.never_negative else -np.inf

    @property
    def firm_ends(self) -> tuple[float, float]:
        """The inferred bounds that hold even in a balance, or under `NormalMixture`'s rules."""
        return self.scale.ends if self.choice.bounds else UNBOUNDED

    def ends_holding(self, amounts: np.ndarray) -> tuple[float, float]:
        """Return the inferred bounds, given way where the rules force these amounts beyond them.

        A short scale is lengthened just enough. Any other bound that is passed is dropped.
        """
        low, high = self.scale.ends
        amounts = amounts[~np.isnan(amounts) & ((amounts != 0) | (not self.labels))]
        slack = 1e-9 * (self.scale.high - self.scale.low)
        least, most = amounts.min(initial=low), amounts.max(initial=high)
        below, above = least < low - slack, most > high + slack
        if not self.choice.bounds:
            return UNBOUNDED if below or above else (low, high)
        if not self.whole or self.scale.high - self.scale.low > MOST_POINTS:
            least, most = UNBOUNDED
        return (least if below else low), (most if above else high)

    def with_ends(self, ends: tuple[float, float]) -> "Numbers":
        """Return the column with the bounds that `ends_holding` gave."""
        choice = self.choice
        if choice.bounds:
            choice = choice._replace(bounds=ends, reason="the rules widen its range")
        return replace(self, choice=choice, scale=replace(self.scale, ends=ends))

    def describe(self, logs: bool = True) -> str:
        low, high = self.scale.ends
        is_logged = self.scale.log and logs
        notes = {
            "log scale": is_logged,
            "never negative": self.floor >= 0 and not is_logged and (low <= 0 or bool(self.labels)),
            f"at least {low:.15g}": low > -np.inf and low != 0 and not self.labels,
            f"at most {high:.15g}": high < np.inf,
            "whole numbers": self.whole,
            "its zeros are not modelled apart": self.choice.has_lost_spike,
            self.choice.reason: bool(self.choice.reason),
        }
        return ", ".join(note for note, holds in notes.items() if holds)


@dataclass(frozen=True, eq=False)
class SpikedNumbers(Numbers):
    """A semicontinuous column in two parts: an indicator of non-zero, and the amount.

    Where the column is zero, the model treats the amount as unobserved.
    """

    @property
    def labels(self) -> list[Any]:
        return ["zero", "positive"]

    def codes(self) -> np.ndarray:
        codes = np.where(np.isnan(self.amounts), 0, 1)
        codes[self.gaps] = -1
        return codes

    def decode(self, codes: np.ndarray | None, amounts: np.ndarray | None) -> Any:
        return numbers_like(self.source, codes * self.transform.recorded(amounts), self.whole)

    def describe(self, logs: bool = True) -> str:
        zeros = (self.codes() == 0).sum() / (len(self.amounts) - len(self.gaps))
        share = "under 1%" if 0 < zeros < 0.01 else "over 99%" if zeros > 0.99 else f"{zeros:.0%}"
        return f"{share} zeros observed, {super().describe(logs)}"


def build_column(source: pd.Series, missing: np.ndarray, choice: Choice) -> Column:
    """Return the encoding of one column of a given kind, whose gaps the mask `missing` marks."""
    gaps, seen = np.flatnonzero(missing), np.flatnonzero(~missing)
    if choice.kind == "ignore":
        return Column(source, choice, gaps)
    if choice.inherited is not None:
        return _inheriting(source, missing, choice)
    observed = source.iloc[seen]
    if observed.nunique() == 1:
        return Constant(source, choice, gaps, source.array.take(seen[:1]))
    if choice.kind in CATEGORICAL:
        codes = np.full(len(source), -1)
        places = pd.Series(match_levels([*choice.order], observed)) if choice.order else observed
        codes[seen] = _factorize(places)
        donors = seen[np.unique(codes[seen], True)[1]]
        return Categories(source, choice, gaps, codes, source.array.take(donors))
    return _numbers(source, missing, choice)


def inheritance(column: Column) -> Any:
    """Return what a stratum takes from the whole column: its levels, or its scale and form."""
    if isinstance(column, Numbers):
        return {"scale": column.scale, "whole": column.whole, "spiked": bool(column.labels)}
    return {"levels": column.levels} if isinstance(column, Categories) else None


def _inheriting(source: pd.Series, missing: np.ndarray, choice: Choice) -> Column:
    """Return a stratum's column, which can take any value that the whole column can.

    If its amounts vary, they are standardised by the stratum's mean and standard deviation.
    """
    inherited = choice.inherited
    nothing = np.empty(0)  # `like` fills in the gaps and the cells
    if "levels" in inherited:
        return Categories(source, choice, nothing, nothing, inherited["levels"]).like(
            source, missing
        )
    column_type = SpikedNumbers if inherited["spiked"] else Numbers
    scale = inherited["scale"]
    column = column_type(source, choice, nothing, nothing, scale, inherited["whole"]).like(
        source, missing
    )
    assert isinstance(column, Numbers)
    if len(np.unique(observed := column.amounts[~np.isnan(column.amounts)])) < 2:
        return column
    stratum_scale = Scale.fit(observed, log=scale.log, never_negative=scale.never_negative)
    return replace(
        column, scale=replace(scale, centre=stratum_scale.centre, spread=stratum_scale.spread)
    )


def match_levels(labels: list[Any], cells: pd.Series) -> np.ndarray:
    """Return the code of each cell's level, matched by label; −1 for a level never fitted."""
    levels = pd.Index(labels, dtype=object, tupleize_cols=False)
    return levels.get_indexer(pd.Index(cells.astype(object), dtype=object))


def is_number(cell: Any) -> bool:
    """Return whether a cell is a finite number, and no boolean."""
    return isinstance(cell, Real) and not isinstance(cell, bool) and bool(np.isfinite(float(cell)))


def refuse_unseen(fitted: Column, column: Column, numbers_too: bool) -> None:
    """Refuse a label in new rows that no fitted row has, and if `numbers_too` any such level."""
    if not isinstance(fitted, Categories | Constant):
        return
    labels = list(fitted.value) if isinstance(fitted, Constant) else fitted.labels
    cells = column.source.iloc[np.delete(np.arange(len(column.source)), column.gaps)]
    unknown = list(cells[match_levels(labels, cells) < 0].astype(object).unique())
    if all(map(is_number, labels)) and not (numbers_too and fitted.labels):
        unknown = [cell for cell in unknown if not is_number(cell)]
    if unknown:
        raise DataError(
            f"no fitted row of {fitted.name!r} has the level {listing(unknown)}; "
            f"{nearest(unknown[0], labels)}"
        )


def _factorize(observed: pd.Series) -> np.ndarray:
    """Return codes in the levels' sorted order, or in order of appearance if they have none."""
    try:
        return pd.factorize(observed, sort=True)[0]
    except (TypeError, NotImplementedError):
        return pd.factorize(observed)[0]


def _numbers(source: pd.Series, missing: np.ndarray, choice: Choice) -> Column:
    """Return the encoding of a numeric column, with a scale fitted to its observed values."""
    amounts = np.where(missing, np.nan, modelled_amounts(source))
    gaps = np.flatnonzero(missing)
    spiked = choice.kind == "semicontinuous"
    has_zeros = spiked and (amounts == 0).any()
    if has_zeros:
        amounts = np.where(amounts == 0, np.nan, amounts)
    observed = amounts[~np.isnan(amounts)]
    if len(np.unique(observed)) == 1:  # zero and one other amount
        return build_column(source, missing, Choice("nominal"))
    scale = Scale.fit(
        observed,
        log=choice.kind == "positive" or (spiked and is_skewed(observed)),
        never_negative=spiked or (not (choice.declared or choice.is_date) and observed.min() >= 0),
        heaps=not (choice.declared or choice.is_repeated),
    )
    if choice.bounds:
        ends = max(scale.ends[0], choice.bounds[0]), min(scale.ends[1], choice.bounds[1])
        choice, scale = choice._replace(bounds=ends), replace(scale, ends=ends)
    column_type = SpikedNumbers if has_zeros else Numbers
    return column_type(source, choice, gaps, amounts, scale, is_whole(observed))
