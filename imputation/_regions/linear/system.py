"""Rules on numeric columns as matrices."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from imputax.samplers._constraints.interior import Constraints

from ..._core.errors import RuleError
from ..._core.series import holds_numbers, precision
from ..._rules.skips import plain
from ..._rules.tree import Compare, Join, Linear, Member, Node, Not, Rank, Rule, naming
from ..._rules.values import TOLERANCE
from ..._table.columns import Constant, Numbers
from ..._table.encoding import Encoding

AT_MOST, BELOW, EQUAL = range(3)


class System(NamedTuple):
    """Constraints on the table's numeric columns, in their own units."""

    constraints: Constraints
    strict: np.ndarray

    @classmethod
    def of(cls, lines: Sequence[np.ndarray], columns: int) -> "System":
        """From `linear_lines`. Sorting them makes the order of the rules immaterial."""
        rows = np.unique(np.vstack([np.zeros((0, columns + 3)), *lines]), axis=0)
        faces, equations = rows[rows[:, -1] != EQUAL], rows[rows[:, -1] == EQUAL]
        constraints = Constraints(
            faces[:, :-3], faces[:, -3], equations[:, :-3], equations[:, -3], equations[:, -2]
        )
        return cls(constraints, faces[:, -1] == BELOW)

    def holds(self, rows: np.ndarray) -> np.ndarray:
        """Whether complete rows pass, a little more strictly than the checker would have it."""
        normals, bounds = self.constraints.as_inequalities()
        strict = np.pad(self.strict, (0, len(bounds) - len(self.strict)))
        tolerance = TOLERANCE * (np.abs(rows) @ np.abs(normals).T + np.abs(bounds))
        excess = rows @ normals.T - bounds
        return np.where(strict, excess < -1.001 * tolerance, excess <= 0.999 * tolerance).all(1)


def is_linear(rule: Rule) -> bool:
    """Whether a rule is made of inequalities and balances that must all hold."""
    tree = plain(rule.tree)
    return all(
        isinstance(part, Compare | Rank)
        or (isinstance(part, Member) and len(part.levels) == 1)
        or (isinstance(part, Not) and isinstance(part.part, Compare) and not part.part.equal)
        or (isinstance(part, Not) and isinstance(part.part, Rank))
        for part in (tree.parts if isinstance(tree, Join) and tree.every else [tree])
    )


def linear_lines(rule: Rule, table: Encoding) -> np.ndarray:
    """A line (coefficients, bound, slack, relation) for each constraint that a rule makes."""
    with naming(rule):
        return np.array([_line(*part, table) for part in _parts(rule.tree, True, table)])


def rounding_slack(form: Linear, table: Encoding) -> float:
    """The most by which narrow floats can make a true balance miss."""
    columns = ((abs(weight), table.origin.by_text[name]) for name, weight in form.terms)
    return sum(
        weight * precision(own.source) * max(-own.scale.low, own.scale.high)
        for weight, own in columns
        if isinstance(own, Numbers)
    )


def _parts(node: Node, wanted: bool, table: Encoding) -> Iterator[tuple[Linear, float, int]]:
    if isinstance(node, Not):
        yield from _parts(node.part, not wanted, table)
    elif isinstance(node, Join) and node.every == wanted:
        for part in node.parts:
            yield from _parts(part, wanted, table)
    elif isinstance(node, Member) and wanted and len(node.levels) == 1:
        yield Linear(((node.column, 1.0),), -float(node.levels[0])), 0.0, EQUAL
    elif isinstance(node, Rank):
        form = Linear(((node.column, 1.0),), -float(node.level)).times(1 if node.at_most else -1)
        yield from _parts(Compare(form, equal=False), wanted, table)
    elif isinstance(node, Compare) and (wanted or not node.equal):
        if node.denominator:
            yield _never_negative(node.denominator, table), 0.0, AT_MOST
        if node.equal:
            yield node.form, node.slack + rounding_slack(node.form, table), EQUAL
        else:
            yield (node.form, 0.0, AT_MOST) if wanted else (node.form.times(-1), 0.0, BELOW)
    else:
        raise RuleError(
            "NormalMixture cannot enforce this. It takes inequalities, ratios and balances that "
            "all hold, without 'if', 'or', 'in', '!=' or 'is missing'; use MixedMixture"
        )


def _never_negative(denominator: Linear, table: Encoding) -> Linear:
    """A ratio is linear only on one side of zero."""
    line = _line(denominator, 0, AT_MOST, table)
    used = np.flatnonzero(line[:-3])
    if (sum(line[j] * table.numeric[j].amounts for j in used) < np.atleast_1d(line[-3])).any():
        raise RuleError(
            "NormalMixture cannot enforce a ratio whose denominator is negative in some rows; "
            "write it as a linear inequality, or use MixedMixture"
        )
    return denominator.times(-1)


def _line(form: Linear, slack: float, relation: int, table: Encoding) -> np.ndarray:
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
