"""Arithmetic on a table's columns, as a tree that NumPy and JAX can both evaluate and invert.

A comparison gives 0 or 1. NaN stands for an unknown value, and makes all that needs it unknown.
"""

from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

# Operations are named after NumPy's functions.
TESTS = ("less", "less_equal", "greater", "greater_equal", "equal", "not_equal")
TESTS += ("logical_and", "logical_or", "logical_not", "among")  # type: ignore[assignment]
_INVERSES = {"log": "exp", "log1p": "expm1", "sqrt": "square", "negative": "negative"}
_INVERSES |= {inverse: name for name, inverse in _INVERSES.items()}
_INVERTIBLE = {*_INVERSES, "add", "subtract", "multiply", "divide", "power", "rounded"}


def namespace(array: Any) -> Any:
    """Return the module whose functions suit an array: `jax.numpy` or `numpy`."""
    return jnp if isinstance(array, jax.Array) else np


@jax.tree_util.register_static
@dataclass(frozen=True)
class Expression:
    """An operation on the values of its `parts`.

    Beside NumPy's functions there are these, of which some have a `setting`:

    - "column": the column that the setting names, and "number": the setting itself.
    - "among": whether a part is one of the setting's labels.
    - "lookup": the setting's entry at the position that a part gives.
    - "rounded": a part, to the setting's number of decimals.
    - "known": the first part where that is known, and elsewhere the second.
    """

    operation: str
    parts: tuple["Expression", ...] = ()
    setting: Any = None

    @property
    def columns(self) -> list[Hashable]:
        """The columns that it reads, each as often as it does."""
        return [node.setting for node in self.nodes() if node.operation == "column"]

    @property
    def is_test(self) -> bool:
        """Whether it is a comparison, or a logical combination of such."""
        return self.operation in TESTS

    @property
    def is_partial(self) -> bool:
        """Whether it can be undefined at finite inputs, as the logarithm of −1 is."""
        partial = ("log", "log1p", "sqrt", "divide", "power")
        tables = (node.setting for node in self.nodes() if node.operation == "lookup")
        is_tabled = all(np.isfinite(table).all() for table in tables)
        return not is_tabled or any(node.operation in partial for node in self.nodes())

    def nodes(self) -> Iterator["Expression"]:
        yield self
        for part in self.parts:
            yield from part.nodes()

    def substituted(self, stand_in: Callable[["Expression"], "Expression | None"]) -> "Expression":
        """Return the tree with each largest branch that has a stand-in replaced by it."""
        parts = (part.substituted(stand_in) for part in self.parts)
        return stand_in(self) or replace(self, parts=tuple(parts))

    def evaluate(self, columns: Any, xp: Any = np) -> Any:
        """Return its value in each row. `columns[name]` is a column, in the array module `xp`."""
        if self.operation == "column":
            return columns[self.setting]
        if self.operation == "number":
            return self.setting
        with np.errstate(all="ignore"):
            return self._apply([part.evaluate(columns, xp) for part in self.parts], xp)

    def _apply(self, parts: list[Any], xp: Any) -> Any:
        first = parts[0]
        match self.operation:
            case "among":
                found = sum(1.0 * (first == label) for label in self.setting)
                return xp.where(first != first, xp.nan, xp.minimum(found, 1))
            case "lookup":
                return xp.asarray(self.setting)[xp.rint(first).astype(int)]
            case "rounded":
                return xp.round(first, self.setting)
            case "known":
                return xp.where(xp.isnan(first), parts[1], first)
            case "where":
                return xp.where(xp.isnan(first), xp.nan, xp.where(first != 0, *parts[1:]))
        value = getattr(xp, self.operation)(*parts)
        return xp.where(xp.isnan(first + parts[-1]), xp.nan, value) if self.is_test else value

    def solvable(self) -> list[Hashable]:
        """Return the columns for which `solutions` has one: each is read once, by steps that can
        be undone.
        """
        found = self._invertible_columns()
        return [name for name in found if self.columns.count(name) == 1]

    def _invertible_columns(self) -> list[Hashable]:
        if self.operation == "column":
            return [self.setting]
        if self.operation == "known":
            return self.parts[1]._invertible_columns()
        parts = self.parts if self.operation in _INVERTIBLE else ()
        return [name for part in parts for name in part._invertible_columns()]

    def solutions(self, columns: Any, target: Any, xp: Any = np) -> dict[Hashable, Any]:
        """Return, for each `solvable` column, the value that gives `target` if the others stay.

        An even root is taken as positive, and rounding is passed over.
        """
        if self.operation == "column":
            return {self.setting: target}
        if self.operation == "known":
            return self.parts[1].solutions(columns, target, xp)
        found: dict[Hashable, Any] = {}
        for place, part in enumerate(self.parts if self.operation in _INVERTIBLE else ()):
            if part.columns:
                other = self.parts[1 - place].evaluate(columns, xp) if self.parts[1:] else None
                with np.errstate(all="ignore"):
                    needed = self._undo(target, other, place == 0, xp)
                found |= part.solutions(columns, needed, xp)
        return found

    def _undo(self, target: Any, other: Any, is_first: bool, xp: Any) -> Any:
        """Return what one part must be, given the other, for the operation to give `target`."""
        match self.operation:
            case "rounded":
                return target
            case "add":
                return target - other
            case "subtract":
                return target + other if is_first else other - target
            case "multiply":
                return xp.divide(target, other)
            case "divide":
                return target * other if is_first else xp.divide(other, target)
            case "power" if is_first:
                root = xp.abs(target) ** xp.divide(1, other)
                return xp.where(target >= 0, root, xp.where(other % 2 == 1, -root, xp.nan))
            case "power":
                return xp.log(target) / xp.log(other)
        return getattr(xp, _INVERSES[self.operation])(target)


def column(name: Hashable) -> Expression:
    return Expression("column", (), name)


def number(value: float) -> Expression:
    return Expression("number", (), float(value))
