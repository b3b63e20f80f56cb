"""`lag(x)` and `diff(x)`: expressions that read the earlier rows of a unit."""

from collections.abc import Hashable, Iterable, Mapping
from typing import NamedTuple

import numpy as np

from imputax.models._blocks.expressions import Expression, column

from .aliases import Aliases
from .parsing import Reader, check_operands


class Lag(NamedTuple):
    """A column as it stood some rows earlier in a unit."""

    name: Hashable
    steps: int


def _earlier(part: Expression, steps: int = 1) -> Expression:
    """Return an expression in which every column is a `Lag`, and is read some rows earlier."""

    def stand_in(node: Expression) -> Expression | None:
        if node.operation != "column":
            return None
        name, before = node.setting if isinstance(node.setting, Lag) else (node.setting, 0)
        return column(Lag(name, before + steps))

    return part.substituted(stand_in)


def _difference(part: Expression) -> Expression:
    return Expression("subtract", (part, _earlier(part)))


def parse_lagged(text: str, columns: Iterable[Hashable], subject: str) -> Expression:
    """Return the expression that a text states, with a `Lag` for each column that it reads."""
    aliases = Aliases(columns)
    reader = Reader(aliases, subject, {"lag": (1, _earlier), "diff": (1, _difference)})
    return _earlier(reader.expression(reader.syntax(aliases.substitute(text))), 0)


def check_lagged(
    expression: Expression, operands: Mapping[Hashable, np.ndarray], subject: str
) -> None:
    """Refuse arithmetic on labels, and a comparison with a label that a column does not have."""

    def plain(node: Expression) -> Expression | None:
        return column(node.setting.name) if node.operation == "column" else None

    if expression.parts:
        check_operands(expression.substituted(plain), operands, subject)


def lags_in(expression: Expression) -> list[Lag]:
    """Return what an expression from `parse_lagged` reads."""
    return [each for each in dict.fromkeys(expression.columns) if isinstance(each, Lag)]


def differenced(expression: Expression) -> Hashable | None:
    """Return the column of which an expression is just the difference, if it is one."""
    name = lags_in(expression)[0].name
    return name if expression == _difference(column(Lag(name, 0))) else None


def earlier_rows(previous: np.ndarray, steps: int) -> np.ndarray:
    """Return the row that lies some steps before each, from the one just before; −1 for none."""
    rows = np.arange(len(previous))
    for _ in range(steps):
        rows = np.append(previous, -1)[rows]
    return rows


def lagged_operands(
    expression: Expression, operands: Mapping[Hashable, np.ndarray], previous: np.ndarray
) -> dict[Hashable, np.ndarray]:
    """Return the cells that each row's expression reads, with NaN before a unit's first row."""
    return {
        each: np.append(operands[each.name], np.nan)[earlier_rows(previous, each.steps)]
        for each in lags_in(expression)
    }
