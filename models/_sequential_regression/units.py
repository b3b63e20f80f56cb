"""Rows that belong to units, such as a person's visits or a school's pupils, laid out in lanes.

A lane holds whole units one after another, each in the order of time. A recursion along all units
then takes one step for each place in a lane, and works on all lanes at once. An array that is
*laid* has the shape steps × columns × lanes; any other has the shape blocks × columns × rows.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

VARYING = -1  # in `constant_in`, for a column that varies within units
LANE_STEP, MOST_LANES = 16, 256
LEAST_LAPSE = 0.01  # between rows with the same time


class Timing(NamedTuple):
    """When each row was recorded.

    Attributes:
        lapses: the time since the unit's last row, over the usual one; one for a first row.
        times: the time in which units have trends, standardised.
        contrasts: functions of the time, with which a series' spread and persistence may change.
    """

    lapses: Float[Array, "steps 1 lanes"]
    times: Float[Array, "steps 1 lanes"]
    contrasts: Float[Array, "steps contrasts lanes"]


class Units(NamedTuple):
    """The units of a table. Rows are numbered through all blocks, and places through all steps.

    Attributes:
        rows: the row at each place, or −1 where a lane has ended.
        places: each row's place.
        members: the unit at each place. A spare one has the places that are not used.
        sizes: each unit's number of rows, or one if it has none.
        is_first: whether each place begins a unit.
        timing: the rows' times, if they have any.
        leaders: the first row of each row's unit, and of its cluster in some other groupings.
        is_nesting: whether each of those groupings holds whole units.
        constant_in: for each equation, the one of those within which its column never varies.
        owners: for any further blocks of rejected rows, the rows that they stand in for.
    """

    rows: Int[Array, "steps lanes"]
    places: Int[Array, "blocks rows"]
    members: Int[Array, "steps lanes"]
    sizes: Float[Array, "units 1"]
    is_first: Bool[Array, "steps 1 lanes"]
    timing: Timing | None
    leaders: Int[Array, "groupings blocks rows"]
    is_nesting: Bool[Array, " groupings"]
    constant_in: Int[Array, " equations"]
    owners: Any = None

    @classmethod
    def of(
        cls,
        groupings: Sequence[np.ndarray],
        constant_in: Sequence[int],
        clock: np.ndarray | None = None,
        features: np.ndarray | None = None,
        padded: Callable[[int], int] = int,
    ) -> "Units":
        """Lay out a table's rows, as one block.

        Args:
            groupings: each row's unit, counted from zero, and then its cluster in other groupings.
            constant_in: as the attribute.
            clock: each row's time, in units of the usual lapse.
            features: each row's standardised time, and then its contrasts.
            padded: rounds up the numbers of steps and of units.
        """
        units, count = groupings[0], len(groupings[0])
        sizes = np.bincount(units)
        lanes = min(LANE_STEP * math.ceil(count / sizes.max() / LANE_STEP), MOST_LANES)
        lanes = min(lanes, padded(len(sizes)))
        first_steps, lane_of = _dealt(sizes, lanes)
        order = np.lexsort((np.zeros(count) if clock is None else clock, units))
        turns = np.argsort(order) - (np.cumsum(sizes) - sizes)[units]
        places = (first_steps[units] + turns) * lanes + lane_of[units]
        steps, spare = padded(places.max() // lanes + 1), padded(len(sizes) + 1) - 1

        def laid(values: np.ndarray, filler: float, dtype: type) -> np.ndarray:
            whole: np.ndarray = np.full((steps * lanes, *values.shape[1:]), filler, dtype)
            whole[places] = values
            return np.moveaxis(whole.reshape(steps, lanes, *values.shape[1:]), 1, -1).copy()

        timing = None
        if clock is not None and features is not None:
            lapses = np.diff(clock[order], prepend=0)[np.argsort(order)]
            lapses = np.where(turns > 0, np.maximum(lapses, LEAST_LAPSE), 1)
            by_row = lapses[:, None], features[:1].T, features[1:].T
            timing = Timing._make(map(laid, by_row, (1, 0, 0), [np.float32] * 3))
        firsts = (np.unique(each, True, True)[1:] for each in groupings)
        leaders = np.array([rows[clusters] for rows, clusters in firsts], np.int32)
        fields = (
            laid(np.arange(count), -1, np.int32),
            places[None].astype(np.int32),
            laid(units, spare, np.int32),
            np.maximum(np.bincount(units, minlength=spare + 1), 1)[:, None].astype(np.float32),
            laid((turns == 0)[:, None], True, bool),
            timing,
            leaders[:, None],
            (leaders == leaders[:, leaders[0]]).all(1),
            np.asarray(constant_in, np.int32),
        )
        return cls._make((*fields, None))

    @property
    def is_used(self) -> Bool[Array, "steps 1 lanes"]:
        return self.rows[:, None] >= 0

    def laid(self, array: Array) -> Array:
        return gathered(array, jnp.maximum(self.rows, 0)) * self.is_used

    def in_blocks(self, laid: Array) -> Array:
        """Undo `laid`. A rejected row gets what its owner does."""
        return gathered(laid, self.with_owners(self.places))

    def with_owners(self, numbers: Int[Array, "blocks rows"]) -> Array:
        """Follow a number for each of the table's rows by that of each rejected row's owner."""
        return (
            numbers if self.owners is None else jnp.vstack([numbers, numbers.ravel()[self.owners]])
        )

    def means(self, laid: Array) -> Array:
        """Return at each place its unit's mean."""
        return (summed(laid, self.members, len(self.sizes)) / self.sizes)[self.members].mT

    def following(self, laid: Array) -> Array:
        """Return at each place the value at its unit's next one, or zero at its last."""
        return jnp.roll(laid * ~self.is_first, -1, 0)

    def preceding(self, laid: Array) -> Array:
        """Return at each place the value at its unit's last one, or zero at its first."""
        return jnp.roll(laid, 1, 0) * ~self.is_first

    def _sources(self) -> tuple[Int[Array, "blocks equations rows"], Int[Array, "blocks 1 rows"]]:
        """Return the row that holds each cell's value, and the cell's own row."""
        leaders = jax.vmap(self.with_owners)(jnp.asarray(self.leaders))
        own = jnp.arange(leaders[0].size).reshape(len(leaders[0]), 1, -1)
        sources = jnp.moveaxis(leaders[self.constant_in], 0, 1)
        return jnp.where(self.constant_in[:, None] == VARYING, own, sources), own

    def is_counted(self) -> Bool[Array, "blocks equations rows"]:
        """Return which cells have a regression. A constant's is in its cluster's first row."""
        return jnp.equal(*self._sources())

    def shared(self, cells: Array) -> Array:
        """Give every row its cluster's constants."""
        blocks, rows = jnp.divmod(self._sources()[0], cells.shape[2])
        return cells[blocks, np.arange(cells.shape[1])[:, None], rows]


def gathered(array: Array, numbers: Array) -> Array:
    """Return the columns of some rows or places, with `numbers`' last axis last."""
    return jax.lax.collapse(array.mT, 0, 2).at[numbers].get(mode="promise_in_bounds").mT


def summed(array: Array, numbers: Array, count: int) -> Float[Array, "count columns"]:
    """Add up the columns of the rows or places that have the same number."""
    return jnp.zeros((count, array.shape[1]), array.dtype).at[numbers].add(array.mT)


def _dealt(sizes: np.ndarray, lanes: int) -> tuple[np.ndarray, np.ndarray]:
    """Deal the units to the lanes, to and fro from the largest. Return their steps and lanes."""
    rounds, lane_of = np.divmod(np.argsort(np.argsort(-sizes, kind="stable")), lanes)
    lane_of = np.where(rounds % 2, lanes - 1 - lane_of, lane_of)
    table = np.zeros((rounds.max() + 1, lanes), int)
    table[rounds, lane_of] = sizes
    return (np.cumsum(table, 0) - table)[rounds, lane_of], lane_of
