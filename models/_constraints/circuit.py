"""Conditions on levels and amounts as a Boolean circuit, which arrays can evaluate for many rows.

A wire is twice a node's number, plus one if it is negated.
"""

import itertools
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

NEVER, ALWAYS = 0, 1
MOST_GATES_AT_ONCE = 64


class Among(NamedTuple):
    """A categorical column has one of some levels."""

    column: int
    levels: tuple[bool, ...]


class Line(NamedTuple):
    """`weights · amounts <= bound`, within the tolerance."""

    weights: tuple[float, ...]
    bound: float


class Gate(NamedTuple):
    """All of these wires are true."""

    wires: tuple[int, ...]


class Circuit(NamedTuple):
    """Its nodes are NEVER, the level tests, the lines, and then each batch of two-input gates."""

    columns: Int[Array, " tests"]
    levels: Bool[Array, "tests widest"]
    weights: Float[Array, "lines amounts"]
    bounds: Float[Array, " lines"]
    margins: Float[Array, "lines amounts"]  # how far a unit of each amount lets a line be passed
    gates: Int[Array, "batches 2 size"]
    outputs: Int[Array, " outputs"]

    def evaluate(
        self, codes: Int[Array, "columns rows"], amounts: Float[Array, "amounts rows"]
    ) -> Bool[Array, "outputs rows"]:
        rows, (batches, _, size) = codes.shape[1], self.gates.shape
        found = [jnp.zeros((1, rows), bool)]
        if self.columns.size:
            found.append(jnp.take_along_axis(self.levels, codes[self.columns], 1))
        if self.bounds.size:
            both = jnp.hstack([self.weights, -self.margins])
            heights = jnp.matmul(both, jnp.vstack([amounts, abs(amounts)]), precision="highest")
            found.append(heights <= self.bounds[:, None])
        nodes = jnp.vstack([*found, jnp.zeros((batches * size, rows), bool)])

        def read(nodes: Array, wires: Array) -> Array:
            return nodes[wires // 2] ^ (wires % 2 == 1)[..., None]

        def one_batch(nodes: Array, batch: tuple[Array, Array]) -> tuple[Array, None]:
            left, right = read(nodes, batch[0])
            return jax.lax.dynamic_update_slice_in_dim(nodes, left & right, batch[1], 0), None

        places = len(nodes) - size * jnp.arange(batches, 0, -1)
        return read(jax.lax.scan(one_batch, nodes, (self.gates, places))[0], self.outputs)


class Logic:
    """A store of nodes, in which a condition that is built twice is the same wire.

    `tolerances` has the share of each amount, and `tolerance` that of a bound, by which a line
    may be passed.
    """

    def __init__(self, tolerances: Sequence[float], tolerance: float) -> None:
        self.tolerances, self.tolerance = np.array(tolerances, float), tolerance
        self.nodes: list[Among | Line | Gate | None] = [None]
        self._known: dict[tuple, int] = {}

    def among(self, column: int, levels: Bool[np.ndarray, " levels"]) -> int:
        if levels.all() or not levels.any():
            return int(levels[0])
        flipped = bool(levels[0])
        return self._wire(Among(column, tuple((levels ^ flipped).tolist()))) + flipped

    def line(self, weights: Float[np.ndarray, " amounts"], bound: float) -> int:
        if not weights.any() or np.isinf(bound):
            return int(bound >= 0)
        return self._wire(Line(tuple(weights.tolist()), float(bound)))

    def every(self, wires: Iterable[int]) -> int:
        own = {part for wire in wires for part in self.parts(wire)}
        if NEVER in own or any(wire ^ 1 in own for wire in own):
            return NEVER
        return self._wire(Gate(tuple(sorted(own)))) if len(own) > 1 else min(own, default=ALWAYS)

    def either(self, wires: Iterable[int]) -> int:
        return self.every(wire ^ 1 for wire in wires) ^ 1

    def parts(self, wire: int) -> tuple[int, ...]:
        """The wires that must all be true for this one to be."""
        node = self.nodes[wire // 2]
        if isinstance(node, Gate) and wire % 2 == 0:
            return node.wires
        return () if wire == ALWAYS else (wire,)

    def below(self, wires: Iterable[int]) -> dict[int, Among | Line | Gate | None]:
        """The nodes that the wires reach, each after its inputs."""
        found, waiting = set(), {wire // 2 for wire in wires}
        while waiting:
            found |= waiting
            gates = (node for at in waiting if isinstance(node := self.nodes[at], Gate))
            waiting = {wire // 2 for gate in gates for wire in gate.wires} - found
        return {at: self.nodes[at] for at in sorted(found)}

    def reads(self, wires: Iterable[int]) -> tuple[list[int], Bool[np.ndarray, " amounts"]]:
        """The categorical columns, and the amounts, on which the wires depend."""
        nodes = self.below(wires).values()
        weights = [node.weights for node in nodes if isinstance(node, Line)]
        columns = sorted({node.column for node in nodes if isinstance(node, Among)})
        return columns, np.asarray(np.any([0 * self.tolerances, *weights], 0))

    def circuit(self, outputs: Sequence[int], columns: Sequence[int]) -> Circuit:
        """For codes that hold only these categorical columns."""
        nodes = self.below(outputs)
        tests = {at: node for at, node in nodes.items() if isinstance(node, Among)}
        lines = {at: node for at, node in nodes.items() if isinstance(node, Line)}
        gates = {at: node for at, node in nodes.items() if isinstance(node, Gate)}
        levels = np.zeros((len(tests), max((len(t.levels) for t in tests.values()), default=1)))
        for row, test in zip(levels, tests.values(), strict=True):
            row[: len(test.levels)] = test.levels
        weights = np.reshape(
            [line.weights for line in lines.values()], (len(lines), len(self.tolerances))
        )
        bounds = np.array([line.bound for line in lines.values()])
        return Circuit(
            jnp.asarray([columns.index(test.column) for test in tests.values()], jnp.int32),
            jnp.asarray(levels, bool),
            jnp.asarray(weights),
            jnp.asarray(bounds + self.tolerance * abs(bounds)),
            jnp.asarray(abs(weights) * self.tolerances),
            *_batched([0, *tests, *lines], gates, outputs),
        )

    def _wire(self, node: Among | Line | Gate) -> int:
        number = self._known.setdefault((type(node), node), len(self.nodes))
        if number == len(self.nodes):
            self.nodes.append(node)
        return 2 * number


def _batched(inputs: list[int], gates: dict[int, Gate], outputs: Sequence[int]) -> list[Array]:
    """The gates as trees of pairs, in batches that need only earlier ones, and the outputs."""
    depths, pairs = dict.fromkeys(inputs, 0), {}
    spare = itertools.count(max([*inputs, *gates]) + 1)

    def halve(number: int, wires: tuple[int, ...]) -> int:
        if len(wires) == 1:
            return wires[0]
        middle = len(wires) // 2
        pairs[number] = [halve(next(spare), half) for half in (wires[:middle], wires[middle:])]
        depths[number] = 1 + max(depths[wire // 2] for wire in pairs[number])
        return 2 * number

    for number, gate in gates.items():
        halve(number, gate.wires)
    size = min(max(len(pairs) // max(*depths.values(), 1), 1), MOST_GATES_AT_ONCE)
    order: list[int] = []
    for _, layer in itertools.groupby(sorted(pairs, key=depths.__getitem__), depths.get):
        order += layer
        order += [-1] * (-len(order) % size)
    places = {number: place for place, number in enumerate(inputs + order)}

    def renumber(wires: Iterable[int]) -> Array:
        return jnp.asarray([2 * places[wire // 2] + wire % 2 for wire in wires], jnp.int32)

    flat = renumber(wire for number in order for wire in pairs.get(number, (NEVER, NEVER)))
    return [flat.reshape(len(order) // size, size, 2).mT, renumber(outputs)]
