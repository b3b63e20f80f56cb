"""Linear rules on numeric columns, as a system of inequalities and equalities.

A *balance* is an equality, such as parts that sum to a total. A *face* is an inequality. Either is
kept as a *line*: one coefficient for each numeric column, then the bound, the slack that a balance
is allowed, and the relation (`AT_MOST`, `BELOW` or `EQUAL`).
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from imputax.samplers._constraints.interior import Constraints

from ..._core.errors import RuleError
from ..._core.series import holds_numbers, precision
from ..._rules.skips import normal_form
from ..._rules.tree import Compare, Join, Linear, Member, Node, Not, Rank, Rule, naming
from ..._rules.values import TOLERANCE
from ..._table.columns import Constant, Numbers
from ..._table.encoding import Encoding

AT_MOST, BELOW, EQUAL = range(3)


class System(NamedTuple):
    """Constraints on the numeric columns in their units, and which inequalities are `strict`."""

    constraints: Constraints
    strict: np.ndarray

    @classmethod
    def of(cls, lines: Sequence[np.ndarray], columns: int) -> "System":
        """Build it from lines. They are sorted, so the order of the rules does not matter."""
        rows = np.unique(np.vstack([np.zeros((0, columns + 3)), *lines]), axis=0)
        faces, equations = rows[rows[:, -1] != EQUAL], rows[rows[:, -1] == EQUAL]
        constraints = Constraints(
            faces[:, :-3], faces[:, -3], equations[:, :-3], equations[:, -3], equations[:, -2]
        )
        return cls(constraints, faces[:, -1] == BELOW)

    def holds(self, rows: np.ndarray) -> np.ndarray:
        """Return whether each complete row passes, a little more strictly than `Rules.check`."""
        normals, bounds = self.constraints.as_inequalities()
        strict = np.pad(self.strict, (0, len(bounds) - len(self.strict)))
        tolerance = TOLERANCE * (np.abs(rows) @ np.abs(normals).T + np.abs(bounds))
        excess = rows @ normals.T - bounds
        return np.where(strict, excess < -1.001 * tolerance, excess <= 0.999 * tolerance).all(1)


def is_linear(rule: Rule) -> bool:
    """Return whether a rule is a conjunction of linear inequalities and equalities."""
    tree = normal_form(rule.tree)
    return all(
        isinstance(part, Compare | Rank)
        or (isinstance(part, Member) and len(part.levels) == 1)
        or (isinstance(part, Not) and isinstance(part.part, Compare) and not part.part.equal)
        or (isinstance(part, Not) and isinstance(part.part, Rank))
        for part in (tree.parts if isinstance(tree, Join) and tree.every else [tree])
    )


def linear_lines(rule: Rule, table: Encoding) -> np.ndarray:
    """Return a line (coefficients, bound, slack, relation) for each constraint in a rule."""
    with naming(rule):
        return np.array([_line(*part, table) for part in _parts(rule.tree, True, table)])


def rounding_slack(form: Linear, table: Encoding) -> float:
    """Return the most by which storage as 32-bit floats can make a true equality miss."""
    columns = ((abs(weight), table.origin.by_text[name]) for name, weight in form.terms)
    return sum(
        weight * precision(column.source) * max(-column.scale.low, column.scale.high)
        for weight, column in columns
        if isinstance(column, Numbers)
    )


def _parts(node: Node, is_true: bool, table: Encoding) -> Iterator[tuple[Linear, float, int]]:
    """Yield the form, slack and relation of each constraint in a tree, or in its negation."""
    if isinstance(node, Not):
        yield from _parts(node.part, not is_true, table)
    elif isinstance(node, Join) and node.every == is_true:
        for part in node.parts:
            yield from _parts(part, is_true, table)
    elif isinstance(node, Member) and is_true and len(node.levels) == 1:
        yield Linear(((node.column, 1.0),), -float(node.levels[0])), 0.0, EQUAL
    elif isinstance(node, Rank):
        form = Linear(((node.column, 1.0),), -float(node.level)).times(1 if node.at_most else -1)
        yield from _parts(Compare(form, equal=False), is_true, table)
    elif isinstance(node, Compare) and (is_true or not node.equal):
        if node.denominator:
            yield _never_negative(node.denominator, table), 0.0, AT_MOST
        if node.equal:
            yield node.form, node.slack + rounding_slack(node.form, table), EQUAL
        else:
            yield (node.form, 0.0, AT_MOST) if is_true else (node.form.times(-1), 0.0, BELOW)
    else:
        raise RuleError("this is no inequality, ratio or balance")


def _never_negative(denominator: Linear, table: Encoding) -> Linear:
    """Return the form that keeps a ratio's denominator non-negative, where the ratio is linear."""
    line = _line(denominator, 0, AT_MOST, table)
    used = np.flatnonzero(line[:-3])
    if (sum(line[j] * table.numeric[j].amounts for j in used) < np.atleast_1d(line[-3])).any():
        raise RuleError(
            "NormalMixture cannot enforce a ratio whose denominator is negative in some rows; "
            "write it as a linear inequality, or use MixedMixture"
        )
    return denominator.times(-1)


def _line(form: Linear, slack: float, relation: int, table: Encoding) -> np.ndarray:
    """Return one constraint as a line. A constant column's term moves into the bound."""
    columns = {str(column.name): column for column in table.columns}
    line = np.append(np.zeros(len(table.numeric)), [-form.constant, slack, relation])
    for name, coefficient in form.terms:
        column = columns[name]
        if column in table.numeric:
            line[table.numeric.index(column)] = coefficient
        elif isinstance(column, Constant) and holds_numbers(column.source):
            line[-3] -= coefficient * float(column.value[0])
        else:
            raise RuleError(
                f"NormalMixture cannot enforce a rule on {name!r}, which is not modelled; "
                "declare it 'continuous', or drop the rule"
            )
    if relation == EQUAL and line[np.argmax(line != 0)] < 0:  # the same whichever side is which
        line[:-2] *= -1
    return line + 0.0
