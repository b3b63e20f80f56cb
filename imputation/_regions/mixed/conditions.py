"""Finding the equalities among several columns that a clause requires under some condition."""

from collections.abc import Hashable, Mapping

from ..._rules.tree import Compare, Join, Node
from ..._table.helpers import Discrepancy

# The conditions of which any one excuses a row from an equality, and the equality.
Conditional = tuple[tuple[Node, ...], Compare]


def conditional_equalities(clause: Node) -> tuple[list[Conditional], list[Node]]:
    """Split a clause in normal form into its conditional equalities and the remaining clauses."""
    if not isinstance(clause, Join) or clause.every:
        return [], [clause]
    holders = [part for part in clause.parts if any(map(_is_equality, _conjuncts(part)))]
    if len(holders) != 1:
        return [], [clause]
    excuses, parts = tuple(p for p in clause.parts if p is not holders[0]), _conjuncts(holders[0])
    equalities = [
        (excuses, part) for part in parts if isinstance(part, Compare) and _is_equality(part)
    ]
    return equalities, [Join((*excuses, part), False) for part in parts if not _is_equality(part)]


def _conjuncts(node: Node) -> tuple[Node, ...]:
    return node.parts if isinstance(node, Join) and node.every else (node,)


def _is_equality(node: Node) -> bool:
    is_equal = isinstance(node, Compare) and node.equal and not node.denominator
    return is_equal and len(node.form.terms) > 1  # type: ignore[union-attr]


def discrepancies(equality: Compare, labels: Mapping[str, Hashable]) -> list[Discrepancy]:
    """Return two helper columns: the excess of each side of an equality over the other."""
    return [
        Discrepancy(
            tuple(sorted(((labels[name], sign * w) for name, w in equality.form.terms), key=str)),
            sign * equality.form.constant + 0.0,
            equality.slack,
        )
        for sign in (1, -1)
    ]
