"""Deciding what kind of variable each column is.

A kind is continuous, positive (a skewed amount), semicontinuous (a point mass at zero
beside positive amounts), ordinal, nominal, or "ignore" for a column that is passed through. A
"date" is turned into days before any of this, and so reaches a model as one of the others.
"""

import re
from collections.abc import Collection, Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandas.api import types

from .._core.errors import DataError, listing, nearest, warn
from .._core.series import as_floats, holds_numbers, is_missing, is_whole
from .derivations import Derivation
from .helpers import Helper
from .inference.caps import natural_cap
from .inference.wild_values import modelled_amounts

NUMERIC = ("continuous", "positive", "semicontinuous")
CATEGORICAL = ("ordinal", "nominal")
GROUP = "group"  # as users see it; a model is shown "ignore"
KINDS = (*NUMERIC, *CATEGORICAL, "date", GROUP, "ignore")

# Numbers are levels if there are at most this many, and each has this many rows on average.
FEW_VALUES = ((2, 1.5), (12, 3), (20, 50))
MOST_LABELS = 2000  # beyond which text is an identifier, however often each one repeats
SKEWED = 0.5  # the skewness above which a logarithm is considered
UNREAD_DATES = "dates or times in no one certain format"
UNBOUNDED = (-np.inf, np.inf)
ID_NAME = re.compile(r"(?i:(^|[\W_])id|^rownames|^unnamed: 0)$|[a-z](Id|ID)$|(?i:^id[\W_])")
_AMOUNT = re.compile(
    r"[-+−(]?[$€£¥]? ?[-+−]?(\d+([,. ']\d{3})*[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?\s?[%$€£¥]?\)?"
)
_CLOCK = r"\d{1,2}:\d\d(:\d\d(\.\d+)?)? ?([AaPp][Mm]|Z|[-+]\d\d:?\d\d)?"
_MOMENT = rf"\d{{1,4}}[-/. ]\w{{1,9}}[-/. ]\d{{1,4}}([ T]{_CLOCK})?|{_CLOCK}"
_LABELS = ("string", "boolean", "bytes", "categorical", "mixed", "mixed-integer")


class OneHotSet(NamedTuple):
    """Columns of 0 and 1 that code one nominal variable. A reference level has 0 in them all."""

    columns: tuple[Hashable, ...]
    has_reference: bool

    @property
    def name(self) -> str:
        return f"{self.columns[0]}..{self.columns[-1]}"

    @property
    def ones(self) -> str:
        return "at most one" if self.has_reference else "exactly one"


class Choice(NamedTuple):
    """A column's kind, and how it was arrived at.

    Attributes:
        kind: one of `KINDS`.
        reason: why an inferred kind is not the obvious one. It is shown, and never read.
        declared: whether the user or the model set the kind, so that it was not inferred.
        inherited: in a stratum, the whole column's levels or scale, so that rules read both alike.
        bounds: the inferred range of an amount, which holds in every stratum and under every rule.
            It is `None` for a declared kind.
        one_hot: the set to which the column belongs, if that is modelled as one nominal column.
        derived: how the column is computed from others, in which case the model ignores it.
        lagged: the same, if it reads the earlier rows of a unit.
        helper: how it is made, if it is no column of the user's but one added for the model.
        tied_set: the set to which the column belongs, if a rule keeps that one-hot instead.
        has_lost_spike: whether it is semicontinuous, but its model has no spike at zero.
        is_tick_box: whether it is passed through because most rows lack its one value.
        order: an ordinal column's levels from the lowest, if the user listed them.
        is_date: whether it holds dates as days, whose sign means nothing.
        fixes: the coarser columns whose levels its own fix, as a town fixes its country.
        fixes_by_rule: the same, where implied rules keep them so.
        is_held: whether a rule reads it, so that a level drawn for it must not follow a finer one.
        group_rank: its place among the groups, from 1 with the unit last; 0 if it is no group.
        constants: for a group, the columns that never vary within it but do in any coarser one.
        is_repeated: whether a group's rows repeat each amount, so that ties show no heap.
        is_time: whether it orders each unit's rows.
    """

    kind: str
    reason: str = ""
    declared: bool = False
    inherited: Any = None
    bounds: tuple[float, float] | None = None
    one_hot: OneHotSet | None = None
    derived: Derivation | None = None
    helper: Helper | None = None
    tied_set: OneHotSet | None = None
    has_lost_spike: bool = False
    is_tick_box: bool = False
    order: tuple[Any, ...] = ()
    is_date: bool = False
    fixes: tuple[Hashable, ...] = ()
    fixes_by_rule: tuple[Hashable, ...] = ()
    is_held: bool = False
    group_rank: int = 0
    constants: tuple[Hashable, ...] = ()
    is_repeated: bool = False
    is_time: bool = False
    lagged: Derivation | None = None


Kinds = Mapping[Hashable, Any]  # a name, a list of levels, or a `Choice` that is already made


def kind_of(kind: Any) -> Any:
    """Return the name of a kind that may already be a `Choice`."""
    return kind.kind if isinstance(kind, Choice) else kind


def checked_kinds(
    kinds: Any, data: pd.DataFrame, added: Collection[Hashable] = ()
) -> dict[Hashable, str | Choice]:
    """Return the declared kinds, with a choice for each list of levels. Refuse an unknown one.

    They may also name the `added` columns, which the table is yet to get.
    """
    if not isinstance(kinds, Mapping | None):
        raise TypeError(f"kinds must map column names to kinds, not be {kinds!r}")
    checked = dict(kinds or {})
    for name, kind in checked.items():
        if isinstance(kind, Choice):
            continue
        if name not in data.columns and name not in added:
            raise DataError(f"kinds names no column {name!r}; {nearest(name, data.columns)}")
        if isinstance(kind, list | tuple | range | np.ndarray | pd.Index) and name in data.columns:
            checked[name] = _in_order(data[name], tuple(pd.Series(kind, dtype=object)))
        elif not isinstance(kind, str) or kind not in KINDS:
            raise DataError(f"column {name!r} is given the kind {kind!r}; {nearest(kind, KINDS)}")
    return checked


def _in_order(column: pd.Series, levels: tuple[Any, ...]) -> Choice:
    """Return the ordinal kind with these levels, which must include every observed one."""
    name, observed = column.name, column[~is_missing(column)]
    _check_observed(name, observed)
    _check_declared(name, observed, "nominal")
    if not all(map(types.is_hashable, levels)) or len(set(levels)) < len(levels):
        raise DataError(f"the order of {name!r} must list each level once, unlike {[*levels]!r}")
    if unlisted := [cell for cell in observed.astype(object).unique() if cell not in set(levels)]:
        raise DataError(
            f"column {name!r} holds {listing(unlisted)}, which its order does not list; "
            f"{nearest(unlisted[0], levels)}"
        )
    return Choice("ordinal", declared=True, order=levels)


def choose_kinds(
    data: pd.DataFrame,
    missing: list[np.ndarray],
    declared: Kinds,
    reserved: Mapping[Hashable, str],
    uncapped: Collection[Hashable],
) -> list[Choice]:
    """Return each column's kind: the declared one after checking it, or else an inferred one.

    `missing` has a mask of each column's gaps. The `reserved` columns, such as cluster identifiers,
    are read by the model itself; each maps to a description of what it holds. The `uncapped`
    ones are not taken for percentages or shares.
    """
    for name, kind in declared.items():
        if name in reserved and not isinstance(kind, Choice) and kind != "ignore":
            raise DataError(f"column {name!r} holds {reserved[name]}, so it cannot be {kind}")
    choices = []
    for (name, column), gaps in zip(data.items(), missing, strict=True):
        if name in reserved and not getattr(declared.get(name), "helper", None):
            choices.append(Choice("ignore", reserved[name], declared=True))
            continue
        choice = _choose(name, column, gaps, declared.get(name))
        if name not in declared and holds_numbers(column):
            choice = _with_bounds(
                choice, name, modelled_amounts(column)[~gaps], name not in uncapped
            )
        choices.append(choice)
    return choices


def _with_bounds(choice: Choice, name: Hashable, observed: np.ndarray, may_cap: bool) -> Choice:
    """Add the range of a column's few values, or the cap of a percentage or share."""
    if choice.kind in CATEGORICAL:
        return choice._replace(bounds=(observed.min(), observed.max()))
    if choice.kind == "ignore":
        return choice
    cap = natural_cap(name, observed) if may_cap else np.inf
    reason = {1: "taken as a share", 100: "taken as a percentage", np.inf: ""}[cap]
    return choice._replace(bounds=(-np.inf, cap), reason=reason)


def as_numbers(choice: Choice, column: pd.Series, missing: np.ndarray) -> Choice:
    """Return the nearest kind that a model of numeric columns alone can take."""
    if choice.declared or choice.one_hot or not holds_numbers(column):
        return choice
    if choice.kind == "semicontinuous":
        return Choice("continuous", bounds=choice.bounds, has_lost_spike=True)
    # Two levels with gaps are no number; a count with few values is, and comes back whole.
    if choice.kind == "ordinal" or (choice.kind == "nominal" and not missing.any()):
        return Choice("continuous", bounds=choice.bounds, is_date=choice.is_date)
    return choice


def _choose(
    name: Hashable, column: pd.Series, missing: np.ndarray, declared: str | Choice | None
) -> Choice:
    """Return one column's kind, from its declaration, its dtype or its observed values."""
    if isinstance(declared, Choice):
        return declared
    if declared == "ignore":
        return Choice("ignore", declared=True)
    observed = column[~missing]
    _check_observed(name, observed)
    if declared == "date":
        raise DataError(f"column {name!r} labels the rows, so it cannot be a date too")
    if declared:
        _check_declared(name, observed, declared)
        return Choice(declared, declared=True)
    if isinstance(column.dtype, pd.CategoricalDtype):
        return Choice("ordinal" if column.dtype.ordered else "nominal")
    if holds_numbers(column):
        return _number_kind(name, modelled_amounts(observed), complete=len(observed) == len(column))
    return _label_kind(name, observed)


def _check_observed(name: Hashable, observed: pd.Series) -> None:
    """Refuse a column with no value, or with an infinite one."""
    if observed.empty:
        raise DataError(
            f"column {name!r} has no observed value; drop it, or pass kinds={{{name!r}: 'ignore'}}"
        )
    if holds_numbers(observed) and (infinite := np.isinf(as_floats(observed))).any():
        raise DataError(
            f"column {name!r} is infinite in rows {listing(observed.index[infinite])}; "
            "correct those cells or blank them"
        )


def _has_only_an_alphabetical_order(observed: pd.Series) -> bool:
    """Return whether a column has over two levels in words, and its dtype does not order them."""
    levels = observed.astype(object).unique().tolist()
    if len(levels) <= 2 or not any(isinstance(level, str) for level in levels):
        return False
    if not isinstance(observed.dtype, pd.CategoricalDtype):
        return True
    return not observed.cat.ordered and observed.cat.categories.is_monotonic_increasing


def _check_declared(name: Hashable, observed: pd.Series, kind: str) -> None:
    """Refuse a declared kind that the observed values contradict."""
    if kind in CATEGORICAL:
        if not all(map(types.is_hashable, observed)):
            raise DataError(f"column {name!r} holds lists or the like, so it cannot be {kind}")
        if kind == "ordinal" and _has_only_an_alphabetical_order(observed):
            raise DataError(
                f"column {name!r} holds words, whose order is not known; in place of 'ordinal', "
                f"list its levels from the lowest: {listing(observed.astype(object).unique(), 12)}"
            )
        return
    if not holds_numbers(observed):
        raise DataError(
            f"column {name!r} has dtype {observed.dtype}, so it cannot be {kind}; "
            "convert it with pandas.to_numeric, or declare it 'nominal'"
        )
    values = modelled_amounts(observed)
    outside = {"positive": values <= 0, "semicontinuous": values < 0}.get(kind)
    if outside is not None and outside.any():
        better = "continuous" if values.min() < 0 else "semicontinuous"
        raise DataError(
            f"column {name!r} cannot be {kind}: rows {listing(observed.index[outside])} hold "
            f"{listing(values[outside])}; declare it {better!r}"
        )


def _number_kind(name: Hashable, values: np.ndarray, complete: bool) -> Choice:
    """Infer the kind of a column of numbers, which is `complete` if it has no gaps."""
    distinct, counts = np.unique(values, return_counts=True)
    whole = is_whole(distinct)
    if has_few_values(values, whole):
        return Choice("nominal" if len(distinct) <= 2 else "ordinal")
    if whole and ID_NAME.search(str(name)):
        return Choice("ignore", "an identifier")
    if complete and is_row_number(values):
        return Choice("ignore", "a row number")
    if distinct[0] > 0 and is_skewed(values):
        return Choice("positive")
    if distinct[0] == 0 and len(distinct) > 2:
        spike = counts[0] >= max(2 * counts[1] + 1, 0.02 * len(values))
        if spike or is_skewed(values[values > 0]):
            return Choice("semicontinuous")
    return Choice("continuous")


def has_few_values(values: np.ndarray, is_exact: bool) -> bool:
    """Return whether numbers are levels. Unless they are exact, they may coincide by rounding."""
    distinct = np.unique(values)
    evidence = len(values) / len(distinct) / (1 if is_exact else 2)
    is_binary = distinct.tolist() == [0, 1]
    return is_binary or any(len(distinct) <= most and evidence >= rows for most, rows in FEW_VALUES)


def is_row_number(values: np.ndarray) -> bool:
    """Return whether the values count the rows, from zero or one."""
    return len(values) > 20 and values[0] in (0, 1) and bool((np.diff(values) == 1).all())


def is_skewed(positive: np.ndarray) -> bool:
    """Return whether there is a long right tail that taking logarithms makes more symmetric."""
    raw = _skewness(positive / positive.max())
    return raw > SKEWED and abs(_skewness(np.log(positive))) < raw


def _skewness(values: np.ndarray) -> float:
    spread = values.std()
    return float((((values - values.mean()) / spread) ** 3).mean()) if spread else 0.0


def _label_kind(name: Hashable, observed: pd.Series) -> Choice:
    """Infer whether a column that is not numeric is nominal, or dates, identifiers or free text."""
    inferred = types.infer_dtype(observed)
    if inferred not in _LABELS or not all(map(types.is_hashable, observed)):
        dated = inferred.startswith(("date", "time", "period"))
        return Choice("ignore", UNREAD_DATES if dated else f"{inferred} values")
    distinct = observed.nunique()
    many = distinct > FEW_VALUES[-1][0]
    texts = observed.drop_duplicates().astype(str).str.strip()
    if many and texts.str.fullmatch(_MOMENT).mean() > 0.9:
        return Choice("ignore", UNREAD_DATES)
    if not ID_NAME.search(str(name)):
        _refuse_numbers_as_text(name, observed)
    unique = distinct == len(observed) >= 5
    if unique or (many and distinct > min(len(observed) / 2, MOST_LABELS)):
        return Choice("ignore", "an identifier or free text")
    return Choice("nominal")


def _refuse_numbers_as_text(name: Hashable, observed: pd.Series) -> None:
    """Refuse amounts that would be taken as levels because of a stray word, a unit or a dtype."""
    codes, labels = pd.factorize(observed)
    texts = [str(label).strip() for label in labels.tolist()]
    words = np.array([not _AMOUNT.fullmatch(text) for text in texts])
    many = np.count_nonzero(~words) > FEW_VALUES[-1][0]
    strays = np.bincount(codes)[words].sum()  # the rows that hold no number
    padded = any(text[:1] == "0" and text[1:].isdigit() for text in texts)
    if padded or sum(bool(re.fullmatch(r"[A-Za-z]+\d+", text)) for text in texts) >= 3:
        return  # codes, such as 01234, or 117 beside c168
    advice = "or declare the column 'nominal' or 'ignore'"
    if strays and (strays <= 0.25 * len(codes) if many else strays == 1 and len(codes) >= 5):
        message = (
            f"column {name!r} holds numbers, but rows {listing(observed.index[words[codes]])} hold "
            f"{listing(labels[words])}; correct or blank those cells, {advice}"
        )
        if many or len(codes) < FEW_VALUES[1][1] * len(labels):
            raise DataError(message)
        warn(f"{message}. Its few values are taken as levels")
    if many and not strays and not all(text.isdigit() for text in texts):
        raise DataError(
            f"column {name!r} holds numbers as text, such as {listing(labels[:3])}; make them "
            f"plain numbers, {advice}"
        )
