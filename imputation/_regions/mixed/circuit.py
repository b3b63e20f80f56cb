"""Rules on any mix of columns, compiled to a Boolean circuit and a list of equalities.

A *wire* is an integer that stands for a condition on a row, and `wire ^ 1` is its negation. An
*amount* is a numeric column in its units. A *balance* is an equality among several amounts. The
model meets one with probability zero, so it is enforced by deriving one amount from the others.
"""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from imputax.models._constraints.circuit import ALWAYS, Logic

from ..._core.errors import RuleError, listing
from ..._rules.check import bind
from ..._rules.skips import Routing, RowSets, unnegated_atoms
from ..._rules.tree import (
    Atom,
    Compare,
    Linear,
    Member,
    Missing,
    Node,
    Rank,
    Rule,
    names,
    naming,
)
from ..._rules.values import TOLERANCE, as_number
from ..._table.columns import Numbers
from ..._table.encoding import Encoding
from ..linear.system import EQUAL, rounding_slack
from ..truth_tables import combinations, truth_table
from .conditions import conditional_equalities, discrepancies

MOST_LINES = 2000  # that one comparison of amounts and numeric levels makes


class MixedRules(RowSets[int]):
    """Compiles rules to wires, and refuses those that truncating the model cannot enforce.

    Attributes:
        logic: the store of the circuit's nodes.
        wires: for each rule, the wire that is true in the rows that it allows.
        balances: for each rule, its equalities among amounts, as lines of a `System`.
    """

    def __init__(self, table: Encoding, rules: Sequence[Rule], routing: Routing) -> None:
        super().__init__(routing, table.empty_columns)
        self.table = table
        self.values = bind(rules, table.data)
        self.amount_index = {str(column.name): index for index, column in enumerate(table.numeric)}
        known = (self.values.get(name) for name in self.amount_index)
        self.logic = Logic([values.tolerance if values else 0 for values in known], TOLERANCE)
        self.wires: dict[Rule, int] = {}
        self.balances: dict[Rule, list[np.ndarray]] = {}
        self.check_atoms(rules)
        for rule in rules:
            with naming(rule):
                self.balances[rule] = []
                self.wires[rule] = self.every(
                    [self._clause(clause, self.balances[rule]) for clause in routing.clauses[rule]]
                )

    def every(self, sets: Iterable[int]) -> int:
        return self.logic.every(sets)

    def either(self, sets: Iterable[int]) -> int:
        return self.logic.either(sets)

    def atom(self, atom: Atom, is_true: bool) -> int:
        if self._amounts_in(atom):
            return self.either(map(self._compare, self._comparisons(atom))) ^ (not is_true)
        columns, truths = truth_table(atom, self.table)
        return self._by_levels(columns, truths.astype(int)) ^ (not is_true)

    def _amounts_in(self, atom: Atom) -> list[str]:
        """Return the numeric columns whose values an atom tests."""
        return (
            []
            if isinstance(atom, Missing)
            else [name for name in names(atom) if name in self.amount_index]
        )

    def _comparisons(self, atom: Atom) -> list[Compare]:
        """Return a test of an amount as comparisons, of which at least one must hold."""
        if isinstance(atom, Compare):
            return [atom]
        assert isinstance(atom, Member | Rank)
        forms = []
        for level in atom.levels if isinstance(atom, Member) else [atom.level]:
            if (number := as_number(level)) is None:
                raise RuleError(f"column {atom.column!r} holds numbers, and {level!r} is not one")
            forms.append(Linear(((atom.column, 1.0),), -number))
        if isinstance(atom, Member):
            return [Compare(form, equal=True) for form in forms]
        return [Compare(forms[0].times(1 if atom.at_most else -1), equal=False)]

    def _compare(self, atom: Compare) -> int:
        """Return the wire of a comparison. A negative denominator reverses that of a ratio."""
        below, above = (self._at_most(atom.form.times(sign), atom.slack) for sign in (1, -1))
        if atom.equal:
            return self.every([below, above])
        if not atom.denominator:
            return below
        positive_denominator = self._at_most(atom.denominator.times(-1), 0)
        return self.either(
            [
                self.every([positive_denominator, below]),
                self.every([positive_denominator ^ 1, above]),
            ]
        )

    def _at_most(self, form: Linear, slack: float) -> int:
        """Return the wire of `form <= slack`, with an inequality for each combination of levels."""
        weights, columns, offsets = self._split(form)
        distinct, of_cell = np.unique(offsets, return_inverse=True)
        lines = np.array([self.logic.line(weights, slack - offset) for offset in distinct])
        return self._by_levels(columns, lines[of_cell].reshape(offsets.shape))

    def _split(self, form: Linear) -> tuple[np.ndarray, list[int], np.ndarray]:
        """Split a form into the amounts' coefficients, its categorical columns, and its offsets.

        The offsets are the value of the rest of the form in each combination of those columns'
        levels.
        """
        terms = dict(form.terms)
        weights = np.array([terms.get(name, 0.0) for name in self.amount_index])
        others = [self.table.by_text[name] for name in terms if name not in self.amount_index]
        offsets = np.array([form.constant])
        for cells in combinations(others, MOST_LINES):
            offsets = offsets + terms[str(cells.name)] * cells.numbers
        columns = [self.table.categorical.index(column) for column in others if column.labels]
        return weights, columns, offsets.reshape([self.table.levels[j] for j in columns])

    def _by_levels(self, columns: list[int], wires: np.ndarray) -> int:
        """Return the wire that these columns' levels pick from an array with an axis for each."""
        if not columns:
            return int(wires)
        slices, of_level = np.unique(wires, axis=0, return_inverse=True)
        return self.either(
            self.every(
                [
                    self.logic.among(columns[0], of_level.ravel() == index),
                    self._by_levels(columns[1:], subarray),
                ]
            )
            for index, subarray in enumerate(slices)
        )

    def _clause(self, clause: Node, balances: list[np.ndarray]) -> int:
        """Return the wire of one clause. If it is a balance, also append it to `balances`."""
        if isinstance(clause, Compare) and clause.equal and len(self._amounts_in(clause)) > 1:
            clause = replace(clause, slack=clause.slack + rounding_slack(clause.form, self.table))
            balances.append(self._balance(clause))
            if len({self.applies(name) for name in self._amounts_in(clause)}) > 1:
                raise RuleError(
                    "a skip blanks only some of this balance's columns; state the balance under "
                    "the condition on which they are asked, or record the skipped amounts as zero"
                )
            return self._compare(clause)
        equalities, others = conditional_equalities(clause)
        if equalities and all(len(self._amounts_in(each)) > 1 for _, each in equalities):
            wires = [self._conditional(*each, balances) for each in equalities]
            return self.every([*wires, *(self._clause(each, balances) for each in others)])
        for atom in unnegated_atoms(clause):
            for comparison in self._comparisons(atom) if self._amounts_in(atom) else ():
                self._check_has_mass(comparison)
        return self.build(clause, True, True)

    def _conditional(
        self, excuses: tuple[Node, ...], equality: Compare, balances: list[np.ndarray]
    ) -> int:
        """Return the wire of a balance under a condition, and append the one that always holds.

        The balance is made unconditional by adding helper columns for how far its sides differ, and
        the wire requires those to be zero unless one of the `excuses` holds. Where a skip leaves
        some of its amounts blank, it holds among the values that the model has for them.
        """
        labels = {text: column.name for text, column in self.table.by_text.items()}
        equality = replace(
            equality, slack=equality.slack + rounding_slack(equality.form, self.table)
        )
        form, zeros = equality.form, []
        for helper, sign in zip(discrepancies(equality, labels), (-1, 1), strict=True):
            if helper.name in self.amount_index:
                form = form.plus(excess := Linear(((helper.name, 1.0),)), sign)
                zeros.append(self._at_most(excess, 0))
        whole = replace(equality, form=form)
        balances.append(self._balance(whole))
        wires = [self._compare(whole), self.either(zeros) if zeros[1:] else ALWAYS]
        skipped = [self.applies(name, False) for name in names(equality)]
        excused = [self.build(excuse, True, True) for excuse in excuses]
        return self.every([*wires, self.either([*excused, *skipped, self.every(zeros)])])

    def _balance(self, atom: Compare) -> np.ndarray:
        """Return an equality among amounts as a line, with its first coefficient positive."""
        weights, columns, offset = self._split(atom.form)
        if columns:
            levels = listing(self.table.categorical[j].name for j in columns)
            raise RuleError(
                f"a balance of amounts cannot hold {levels}, which is modelled as levels; "
                "declare it 'continuous'"
            )
        sign = np.sign(weights[np.argmax(weights != 0)])
        return np.append(sign * weights, [-sign * offset, atom.slack, EQUAL]) + 0.0

    def _check_has_mass(self, atom: Compare) -> None:
        """Refuse a required equality that the model's amounts would meet with probability zero."""
        if not atom.equal:
            return
        name, *others = self._amounts_in(atom)
        if others:
            raise RuleError(
                "the model's amounts meet an equality with probability zero, so it cannot be one "
                "of several alternatives; state each balance as 'if ... then total == ...'"
            )
        weights, _, offsets = self._split(atom.form)
        column = self.table.numeric[self.amount_index[name]]
        values = -offsets / weights[self.amount_index[name]]
        if not (column.whole or atom.slack or np.isin(values, _heaps(column)).all()):
            raise RuleError(
                f"{name!r} is continuous, so it equals one value with probability zero; state an "
                "inequality, or declare it 'semicontinuous' if that value is zero"
            )


def _heaps(column: Numbers) -> list[float]:
    """Return the values at which the model has a point mass: the column's bounds, and any zero."""
    has_zeros = column.labels or column.support[0] == 0
    return [*column.scale.ends, 0.0] if has_zeros else [*column.scale.ends]
