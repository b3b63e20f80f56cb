"""What a sampler offers so that its model can be truncated to the rows that rules allow.

A *fresh* row is drawn from the untruncated model, given the fixed columns and the clusters of one
of the table's rows, its *owner*. A *rejected* row is a fresh one that breaks a rule.
"""

from collections.abc import Callable
from dataclasses import astuple, dataclass
from typing import Any, NamedTuple

import jax
from jax.tree_util import Partial
from jaxtyping import Array, Bool, Int


class Rejected(NamedTuple):
    """Slots for rejected rows. A slot that is not in use holds any finite row."""

    rows: Any  # arrays in the sampler's own form, with the slots along their first axis
    owners: Int[Array, " slots"]  # any row of the table, for a slot that is not in use
    is_used: Bool[Array, " slots"]


@jax.tree_util.register_static
@dataclass(frozen=True, kw_only=True, repr=False)
class RejectionSteps:
    """What `truncate` asks of a sampler whose moves already keep each row within the rules.

    A step that counts the rejected rows also returns their `rows`, which it may have moved.

    Attributes:
        fresh: `(state, data)` gives a function of `(key, owners)`, which draws a fresh row for each
            owner, and says whether each breaks a rule.
        sweep: `(key, state, data, prior, rejected)` is the sweep that counts the rejected rows.
        fill: `(key, state, data)` draws new rows' unknowns, but for those that `settle` does.
        settle: `(key, state, data, rejected)` moves new rows and what they share, such as a new
            cluster's effect. It is `None` if they share nothing.
    """

    fresh: Callable
    sweep: Callable
    fill: Callable
    settle: Callable | None = None

    def __repr__(self) -> str:
        # It names a compiled program in the cache, so it must hold no address.
        return repr([step and f"{step.__module__}.{step.__name__}" for step in astuple(self)])


class RuledSteps(NamedTuple):
    """What `constrain` asks of a model, beside the `cells` and `place` of its `WeightedSteps`.

    Attributes:
        fit: `(key, state, data, prior, rejected)` updates all but the cells, and returns the state
            and the rejected `rows`. `rejected` may be `None`.
        settle: `(key, state, data, rejected)` does the same for new rows, under fixed parameters.
        move: `(key, state, data, weigh)` moves the cells, under a weight on each row.
        fresh: `(state, data)` gives a function of `(key, owners)` that draws fresh rows.
        fresh_cells: `(state, data, rows, owners)` gives their codes and values, with −1 or NaN
            for a cell that is the owner's.
        has_clusters: whether new rows can share unknowns. Like the next it is `True` or `None`,
            since a compiled sweep can tell only those two apart.
        shares_gaps: whether a cell that a fresh row takes from its owner can be a gap.
    """

    fit: Partial
    settle: Partial
    move: Partial
    fresh: Partial
    fresh_cells: Partial
    has_clusters: bool | None = None
    shares_gaps: bool | None = None
