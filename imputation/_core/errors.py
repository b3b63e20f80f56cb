"""Errors, warnings, and the wording that they share."""

import difflib
import inspect
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from numbers import Integral, Real
from typing import Any


class DataError(ValueError):
    """The table cannot be used as it is. The message names the column or the rows."""


class RuleError(ValueError):
    """A rule cannot be read, does not fit the table, or cannot be enforced."""


class ViolationError(DataError, RuleError):
    """Some rows cannot meet the rules. `violations` lists them as `Rules.check` does."""

    def __init__(self, message: str, violations: Any = None) -> None:
        super().__init__(message)
        self.violations = violations


class CheckpointError(ValueError):
    """A checkpoint is another job's, damaged, in use, or cannot be written. It is left intact."""


class ImputaxWarning(UserWarning):
    """The result stands, but something about it needs a look."""


class ConvergenceWarning(ImputaxWarning):
    """The chains have not converged."""


_subject: ContextVar[str] = ContextVar("subject", default="")


@contextmanager
def warning_about(subject: str) -> Iterator[None]:
    """Warnings in this block start with these words."""
    token = _subject.set(subject)
    try:
        yield
    finally:
        _subject.reset(token)


def warn(message: str, category: type[Warning] = ImputaxWarning) -> None:
    """Warn at the caller's own line, however deep in the package the cause is found."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith("imputax."):
        frame, level = frame.f_back, level + 1
    warnings.warn(_subject.get() + message, category, stacklevel=level)


def listing(items: Iterable[Any], most: int = 5) -> str:
    """The first few items, and how many more there are."""
    items = [item.item() if hasattr(item, "item") else item for item in items]
    shown = ", ".join(map(repr, items[:most]))
    return shown if len(items) <= most else f"{shown} and {len(items) - most:,} more"


def nearest(name: Any, known: Iterable[Any]) -> str:
    """A clause that offers the known name closest to a mistyped one."""
    by_text = {str(option).casefold(): option for option in known}
    close = difflib.get_close_matches(str(name).casefold(), by_text, n=1, cutoff=0.5)
    if close:
        return f"did you mean {listing([by_text[close[0]]])}?"
    return f"the choices are {listing(by_text.values(), 10)}"


def check_count(name: str, value: Any, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, not {value!r}")
    return int(value)


def check_share(name: str, value: Any) -> float:
    if not isinstance(value, Real) or not 0 < float(value) < 1:
        raise ValueError(f"{name} must lie between 0 and 1, not {value!r}")
    return float(value)
