"""Reduced ordered decision diagrams, which hold the allowed combinations of categorical columns.

Each node tests one column and has a child for each of its levels. Following a row's levels from the
root leads to one of two ends: ALLOWED, or FORBIDDEN for a structural zero.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Int

FORBIDDEN, ALLOWED = 0, 1
MOST_STEPS = 400_000
MOST_EDGES = 20_000
MOST_COLUMNS = 250


class DiagramTooLargeError(ValueError):
    """The rules need a larger diagram than the limits allow."""


class Nodes:
    """A store of diagram nodes, in which equal sets of combinations are the same node.

    Columns are tested in `order`. A node's children have smaller numbers than it has.
    """

    def __init__(self, levels: Sequence[int], order: Sequence[int]) -> None:
        if len(order) > MOST_COLUMNS:
            raise DiagramTooLargeError(f"they name over {MOST_COLUMNS} columns")
        self.levels, self.order = tuple(levels), tuple(order)
        self.depth = [len(order)] * 2  # the place in `order` of the column that each node tests
        self.children: list[tuple[int, ...]] = [(), ()]
        self._known: dict[tuple[int, tuple[int, ...]], int] = {}
        self._combined: dict[tuple[int, int, int], int] = {}
        self._steps = 0

    def allow_more_steps(self) -> None:
        """Reset the count of work done, so that `MOST_STEPS` applies afresh."""
        self._steps = 0

    def node(self, depth: int, children: tuple[int, ...]) -> int:
        """Return the node that tests the column at `depth` and has these children."""
        if min(children) == max(children):
            return children[0]
        number = self._known.setdefault((depth, children), len(self.depth))
        if number == len(self.depth):
            self.depth.append(depth)
            self.children.append(children)
        return number

    def table(self, columns: Sequence[int], allowed: Bool[np.ndarray, "..."]) -> int:
        """Return the node for a truth table that has an axis for each of these columns."""
        depths = [self.order.index(column) for column in columns]
        nodes = np.transpose(allowed, np.argsort(depths)).astype(int).ravel()
        for depth in sorted(depths, reverse=True):
            nodes = self._many(depth, nodes.reshape(-1, self.levels[self.order[depth]]))
        return int(nodes[0])

    def every(self, nodes: Iterable[int]) -> int:
        """Return the node for the intersection of these sets."""
        return self._fold(FORBIDDEN, nodes)

    def either(self, nodes: Iterable[int]) -> int:
        """Return the node for the union of these sets."""
        return self._fold(ALLOWED, nodes)

    def below(self, roots: Iterable[int]) -> list[int]:
        """List the two ends, then the nodes that the roots reach, deepest first."""
        reached, waiting = set(), set(roots)
        while waiting:
            reached |= waiting
            waiting = {child for node in waiting for child in self.children[node]} - reached
        inner = sorted(reached - {FORBIDDEN, ALLOWED}, key=lambda node: (-self.depth[node], node))
        return [FORBIDDEN, ALLOWED, *inner]

    def given(self, root: int, codes: Int[np.ndarray, "rows columns"]) -> Int[np.ndarray, " rows"]:
        """Return, for each row, the node of the allowed completions of its gaps (codes of −1)."""
        if root in (FORBIDDEN, ALLOWED):
            return np.full(len(codes), root)
        patterns, of_row = _distinct_rows(codes[:, self.order])
        nodes = self.below([root])
        pieces = np.array_split(patterns, 1 + len(patterns) * len(nodes) // 2**24)
        return np.concatenate([self._given(nodes, piece) for piece in pieces])[of_row]

    def _given(self, nodes: list[int], patterns: np.ndarray) -> np.ndarray:
        position = {node: index for index, node in enumerate(nodes)}
        completions = np.zeros((len(nodes), len(patterns)), np.int32)
        completions[ALLOWED] = ALLOWED
        for node in nodes[2:]:
            code = patterns[:, self.depth[node]]
            children = np.array([position[child] for child in self.children[node]])
            completions[position[node]] = completions[children[code], np.arange(len(patterns))]
            gaps = np.flatnonzero(code < 0)
            completions[position[node], gaps] = self._many(
                self.depth[node], completions[np.ix_(children, gaps)].T
            )
        return completions[-1]

    def _many(self, depth: int, children: np.ndarray) -> np.ndarray:
        """Return `node` for each row of children."""
        distinct, of_row = _distinct_rows(children)
        return np.array([self.node(depth, tuple(row)) for row in distinct.tolist()], int)[of_row]

    def _fold(self, absorbing: int, nodes: Iterable[int]) -> int:
        """Combine sets. `absorbing` is FORBIDDEN for an intersection, and ALLOWED for a union."""
        # In pairs, so that each rule takes part in few steps however many there are.
        nodes = list(nodes) or [1 - absorbing]
        while len(nodes) > 1:
            pairs = zip(nodes[::2], [*nodes[1::2], 1 - absorbing], strict=False)
            nodes = [self._combine(absorbing, *pair) for pair in pairs]
        return nodes[0]

    def _combine(self, absorbing: int, first: int, second: int) -> int:
        first, second = min(first, second), max(first, second)
        if first in (second, absorbing):
            return first
        if first == 1 - absorbing:
            return second
        if (key := (absorbing, first, second)) not in self._combined:
            depth = min(self.depth[first], self.depth[second])
            size = self.levels[self.order[depth]]
            self._steps += 1 + size // 8
            if self._steps > MOST_STEPS:
                raise DiagramTooLargeError(
                    f"their diagram takes over {MOST_STEPS:,} steps to build"
                )
            sides = [
                self.children[node] if self.depth[node] == depth else (node,) * size
                for node in (first, second)
            ]
            children = [self._combine(absorbing, *pair) for pair in zip(*sides, strict=True)]
            self._combined[key] = self.node(depth, tuple(children))
        return self._combined[key]


@dataclass(frozen=True, eq=False)
class Diagram:
    """One set of allowed combinations: a root in a store of nodes."""

    nodes: Nodes
    root: int

    def __post_init__(self) -> None:
        edges = sum(len(self.nodes.children[node]) for node in self.nodes.below([self.root]))
        if edges > MOST_EDGES:
            raise DiagramTooLargeError(f"their diagram has over {MOST_EDGES:,} edges")

    @classmethod
    def forbidding(cls, levels: Sequence[int], combinations: np.ndarray) -> "Diagram":
        """Allow all but these combinations of codes, in which −1 is any level. They may overlap."""
        if combinations.ndim != 2 or combinations.shape[1] != len(levels):
            raise ValueError("forbidden must have a row a combination, and the table's columns")
        if not ((combinations >= -1) & (combinations < np.array(levels))).all():
            raise ValueError("forbidden must hold codes of the columns' levels, or −1 for any")
        named = [np.flatnonzero(row >= 0).tolist() for row in combinations]
        nodes = Nodes(levels, column_order(named))
        escapes = (
            nodes.either(nodes.table([j], np.arange(levels[j]) != row[j]) for j in columns)
            for row, columns in zip(combinations, named, strict=True)
        )
        return cls(nodes, nodes.every(escapes))

    def count(self) -> tuple[int, int]:
        """Return the number of structural zeros in the contingency table, and of all its cells."""
        cells = int(np.prod(self.nodes.levels, dtype=object))
        forbidden = {FORBIDDEN: cells, ALLOWED: 0}
        for node in self.nodes.below([self.root])[2:]:
            children = self.nodes.children[node]
            forbidden[node] = sum(forbidden[child] for child in children) // len(children)
        return forbidden[self.root], cells


def column_order(groups: Iterable[Iterable[int]]) -> list[int]:
    """Order the columns so that those in one rule are close, which keeps the diagram narrow."""
    linked: dict[int, set[int]] = {}
    for group in map(set, groups):
        for column in group:
            linked.setdefault(column, set()).update(group)
    order: list[int] = []
    recency = dict.fromkeys(linked, 0)
    while recency:
        order.append(max(recency, key=lambda j: (recency[j], len(linked[j]), -j)))
        del recency[order[-1]]
        for column in linked[order[-1]] & recency.keys():
            recency[column] += len(order)
    return order


def _distinct_rows(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """As `np.unique(axis=0)`, but comparing rows as bytes, which is several times faster."""
    rows = np.ascontiguousarray(rows, np.int32)
    packed = rows.view(f"V{4 * rows.shape[1]}")[:, 0]
    _, firsts, of_row = np.unique(packed, return_index=True, return_inverse=True)
    return rows[firsts], of_row
