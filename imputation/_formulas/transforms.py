"""A formula's functions that are no arithmetic: bases, scalings, contrasts, `Surv` and `strata`."""

import inspect
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from .._core.errors import DataError, listing
from .._core.series import as_floats

BASES = ("bs", "cr", "cs", "cc", "poly")
STANDARDISING = ("center", "scale", "standardize")
CONTRASTS = ("Treatment", "Sum", "Helmert", "Diff", "Poly")
MOST_FUNCTIONS = 100  # of a basis: its degrees of freedom, its degree and its knots


def formulaics(name: str) -> Any:
    """Return a transform or a contrast of Formulaic's, such as "bs" or "contr.sum"."""
    from formulaic.transforms import TRANSFORMS

    registry, _, name = name.rpartition(".")
    return getattr(TRANSFORMS[registry], name) if registry else TRANSFORMS[name]


def is_contrast(name: str) -> bool:
    """Return whether a name is that of a contrast, in Patsy's spelling or in R's."""
    in_r = (*map(str.lower, CONTRASTS), "SAS", "custom")
    return name in CONTRASTS or (name.startswith("contr.") and name[len("contr.") :] in in_r)


def transformed(name: str, given: Sequence[Any], named: dict[str, Any], state: dict) -> Any:
    """Apply a basis or a scaling. An empty `state` learns its constants; a filled one sets them.

    Args:
        name: one of `BASES` or `STANDARDISING`.
        given: the values, and any other arguments by position.
        named: the arguments by keyword.
        state: the knots, means and the like.
    """
    transform = formulaics(name)
    arguments = dict(zip(inspect.signature(transform).parameters, given, strict=False)) | named
    knots = np.size(arguments.get("knots", ()))
    sizes = [arguments.get("df") or 0, arguments.get("degree", 0), knots]
    if max(sizes) > MOST_FUNCTIONS:
        raise DataError(
            f"{name}() may have at most {MOST_FUNCTIONS} as its df, its degree or its number of "
            f"knots, not {max(sizes):,}"
        )
    return transform(*given, **named, _state=state)


def survival(*columns: Any) -> dict[str, np.ndarray]:
    """Return the outcome `Surv(time, event)` or `Surv(entry, time, event)` as named columns.

    The event is the status that `event_of` gives.
    """
    if len(columns) not in (2, 3):
        raise DataError("write Surv(time, event), or Surv(entry, time, event)")
    *times, status = map(pd.Series, columns)
    named = dict(zip(("entry", "time")[-len(times) :], map(as_floats, times), strict=True))
    return named | {"event": (status.astype(object) == event_of(status)).to_numpy(float)}


def follow_up(outcomes: pd.DataFrame) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return each row's entry, time and event, from the columns of `survival`, and check them.

    Without an entry, a row is at risk from before time zero.
    """
    *entry, time, event = outcomes.to_numpy().T
    if (is_early := time <= entry[0] if entry else time < 0).any():
        wanted = "later than its entry" if entry else "zero or more"
        raise DataError(f"a time must be {wanted}, and in {is_early.sum():,} rows it is not")
    return entry[0] if entry else np.full(len(time), -1.0), time, event


def stratum_codes(*columns: Any) -> np.ndarray:
    """Return `strata(a, b)`: a number for each combination of the columns' values."""
    return pd.MultiIndex.from_arrays(columns).factorize()[0].astype(float)


def event_of(status: pd.Series) -> Any:
    """Return the event: as in R, 1 of 0 and 1, 2 of 1 and 2, or a categorical's second level."""
    levels = status.dropna().drop_duplicates().sort_values().tolist()
    if all(level in (0, 1) for level in levels) and status.dtype != "category":
        return 1
    if len(levels) != 2 or (isinstance(levels[0], str) and status.dtype != "category"):
        raise DataError(
            f"the status has the values {listing(levels)}; say which is the event, as in "
            f"Surv(time, status == {levels[-1]!r})"
        )
    return levels[1]
