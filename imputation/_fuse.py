"""Data fusion: joining files that share some columns and no respondents."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ._core.attrs import CODES, NOTES
from ._core.errors import DataError, listing, warn
from ._core.frames import as_frame
from ._core.series import blank, holds_numbers, is_missing
from ._impute import impute
from ._results.imputations import Imputations
from ._settings.base import Model
from ._settings.conditional_mixture.settings import ConditionalMixture
from ._table.encoding import check_table, encode

Frames = Mapping[Any, pd.DataFrame] | Sequence[pd.DataFrame]


def fuse(
    frames: Frames,
    model: Model | None = None,
    *,
    source: Hashable = "source",
    kinds: Mapping[Hashable, str] | None = None,
    **settings: Any,
) -> Imputations:
    """Stack files, and impute in each the columns that only the others have.

    No data can show how columns that are never seen together are related. **They are assumed to be
    independent given the shared columns.**

    Args:
        frames: two or more tables, as a list or by name. Columns are matched by name, and their
            levels by label.
        model: by default a `ConditionalMixture` whose fixed columns are the complete shared ones.
        source: the name of a new first column, with each row's table: its name, or its number from
            one. The result's index counts the stacked rows from one.
        kinds: as for `impute`.
        settings: the other arguments of `impute`.
    """
    stacked, shared = stack(frames, source)
    stacked.index += 1
    kinds = {**(kinds or {}), source: "ignore"}
    if model is None:
        usable = encode(stacked[shared], {k: v for k, v in kinds.items() if k in shared}).modelled
        if not (fixed := [column.name for column in usable if not len(column.gaps)]):
            raise DataError(
                f"none of the shared columns ({listing(shared)}) is complete and can be modelled, "
                "so there is nothing to condition on; fill or drop the rows that lack them"
            )
        model = ConditionalMixture(fixed)
    return impute(stacked, model, kinds=kinds, **settings)


def stack(frames: Frames, source: Hashable) -> tuple[pd.DataFrame, list[Hashable]]:
    """All rows in one table, and the columns that every file has."""
    if isinstance(frames, pd.DataFrame) or not isinstance(frames, Iterable):
        raise TypeError("frames must be a list of tables, or a dictionary of them by name")
    named: dict[Any, pd.DataFrame] = (
        dict(frames) if isinstance(frames, Mapping) else dict(enumerate(frames, 1))
    )
    named = {key: as_frame(frame) for key, frame in named.items()}
    if len(named) < 2:
        raise DataError("fusion needs at least two tables")
    for frame in named.values():
        check_table(frame)
        if source in frame.columns:
            raise DataError(f"a table has a column {source!r}; give source another name")
    names = list(dict.fromkeys(name for frame in named.values() for name in frame.columns))
    shared = [name for name in names if all(name in frame.columns for frame in named.values())]
    if not shared:
        raise DataError("the tables share no column; give the shared columns the same names")
    sizes = [len(frame) for frame in named.values()]
    origins = pd.Categorical.from_codes(np.repeat(np.arange(len(sizes)), sizes), list(named))
    columns = [pd.Series(origins), *(_stack_column(name, named) for name in names)]
    stacked = pd.concat(columns, axis=1).set_axis([source, *names], axis=1)
    stacked.attrs = {
        NOTES: [
            f"in {key!r}, {note}" for key, own in named.items() for note in own.attrs.get(NOTES, ())
        ],
        CODES: {k: v for own in named.values() for k, v in own.attrs.get(CODES, {}).items()},
    }
    return stacked, shared


def _stack_column(name: Hashable, named: Mapping[Hashable, pd.DataFrame]) -> pd.Series:
    have = {key: frame[name] for key, frame in named.items() if name in frame.columns}
    have = {key: own for key, own in have.items() if not is_missing(own).all()} or have
    joined = pd.concat(_alike(name, have), ignore_index=True)
    present = np.concatenate([np.full(len(frame), key in have) for key, frame in named.items()])
    if present.all():
        return joined
    spread = joined.take(np.maximum(np.cumsum(present) - 1, 0)).reset_index(drop=True)
    return blank(spread, np.flatnonzero(~present))


def _alike(name: Hashable, have: Mapping[Hashable, pd.Series]) -> list[pd.Series]:
    """One column's pieces, in dtypes under which equal labels are equal."""
    pieces = list(have.values())
    labels = {key: pd.Series(own.dropna().astype(object).unique()) for key, own in have.items()}
    numeric = {key for key, own in labels.items() if holds_numbers(own)}
    if 0 < len(numeric) < len(have):
        other = next(key for key in have if key not in numeric)
        raise DataError(
            f"column {name!r} holds numbers in table {listing(numeric, 1)} and labels such as "
            f"{listing(labels[other], 2)} in table {other!r}; recode one to match the other"
        )
    for key, own in labels.items() if len(have) > 1 and not numeric else ():
        others = pd.concat([found for at, found in labels.items() if at != key])
        folded = set(others.astype(str).str.strip().str.casefold())
        lone = own[~own.isin(others)]
        alike = lone[lone.astype(str).str.strip().str.casefold().isin(folded)]
        if len(alike) or len(lone) == len(own) <= len(have[key]) / 5:
            warn(
                f"column {name!r} has {listing(alike if len(alike) else lone)} in table {key!r} "
                "alone, and they count as levels of their own; recode them if they are the same"
            )
            break
    declared = [own.dtype for own in pieces if isinstance(own.dtype, pd.CategoricalDtype)]
    if not declared:
        return pieces
    orders = [list(dtype.categories) for dtype in declared if dtype.ordered]
    known = [*orders, *(dtype.categories for dtype in declared), *labels.values()]
    levels = list(dict.fromkeys(level for own in known for level in own))
    if orders:
        levels, every = max(orders, key=len), levels
        if len(every) > len(levels) or any(o != [k for k in levels if k in o] for o in orders):
            raise DataError(
                f"the tables do not agree on the order of the levels of {name!r}; give it the same "
                "ordered categories in each"
            )
    return [own.astype(object).astype(pd.CategoricalDtype(levels, bool(orders))) for own in pieces]
