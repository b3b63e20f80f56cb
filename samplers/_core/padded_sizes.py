"""The lengths to which prepared arrays are padded. Tables that agree share compiled code."""

import math
from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar

Sizes = dict[str, int]  # by a length's name, and perhaps the turn at which it is asked for

_AGREED: ContextVar[tuple[Sizes, Counter] | None] = ContextVar("agreed", default=None)


def round_up(length: int, parts: int = 4) -> int:
    """A length rounded up by at most one such part, so that similar tables agree by themselves."""
    step = 2 ** max(int(length).bit_length() - parts.bit_length(), 0)
    return step * math.ceil(length / step)


@contextmanager
def agreeing(least: Mapping[str, int] | None) -> Iterator[Sizes]:
    """Kernels that are made in this block take at least these lengths. Gives those they took."""
    sizes = dict(least or {})
    token = _AGREED.set(None if least is None else (sizes, Counter()))
    try:
        yield sizes
    finally:
        _AGREED.reset(token)


def agreed(name: str, length: int) -> int:
    """This length, or the longer one that other tables need in its place."""
    if (active := _AGREED.get()) is None:
        return int(length)
    sizes, turns = active
    turns[name] += 1
    key = f"{name} {turns[name]}"
    sizes[key] = max(sizes.get(key, sizes.get(name, 0)), int(length))
    return sizes[key]


def is_agreeing() -> bool:
    return _AGREED.get() is not None
