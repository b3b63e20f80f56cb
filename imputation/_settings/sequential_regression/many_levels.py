"""Choosing the nominal columns that enter by their levels' effects, and their shares' priors."""

from collections.abc import Collection, Hashable
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln

from imputax.models._sequential_regression.memberships import NO_PARENT, Memberships
from imputax.samplers._core.padded_sizes import round_up

from ..._table.columns import Categories
from ..._table.encoding import Encoding

MOST_PROBIT_LEVELS = 20  # of a column that has a probit for each
MOST_OVER_TIME = 50  # likewise in a panel, where only probits keep a level's persistence
MOST_SHARES = 1_000_000  # in all, beyond which a column is no parent
LEVEL_ROWS = 0.5  # the prior's weight on each level of a column without a parent
MOST_PRIOR_SHARE = 0.2  # of the rows, that the priors at all of a parent's levels may be worth


class ManyLevels(NamedTuple):
    """The columns of many levels, from the one with the fewest.

    Attributes:
        names: the columns.
        parents: for each, the number of the earlier one on which its shares depend, or `NO_PARENT`.
        priors: for each, the Dirichlet prior of its shares.
    """

    names: tuple[Hashable, ...]
    parents: list[int]
    priors: list[np.ndarray]

    def memberships(self, places: np.ndarray) -> Memberships:
        levels = round_up(max(map(len, self.priors)))
        return Memberships.of(places, self.parents, self.priors, levels)


def find_many_levels(table: Encoding, kept: Collection[Hashable] = ()) -> list[Categories]:
    """Return the columns of many levels, but for those that something else reads by their probits.

    Those are the `kept` ones, the inputs of derived columns, and the constants of units.
    """
    read = {*kept, *table.derivations.inputs(), *table.constants, table.time}
    most = MOST_PROBIT_LEVELS if table.time is None else MOST_OVER_TIME
    found = [
        column
        for column in table.modelled
        if isinstance(column, Categories) and column.choice.kind == "nominal"
        if len(column.labels) > most and column.name not in read
    ]
    return sorted(found, key=lambda column: len(column.labels))


def choose_priors(columns: list[Categories]) -> ManyLevels | None:
    """Give each column the parent, and the prior weight, under which its levels are likeliest."""
    if not columns:
        return None
    parents, priors, room = [], [], MOST_SHARES / len(columns) / len(columns[-1].labels)
    for number, column in enumerate(columns):
        options = [(0.0, NO_PARENT, np.full(len(column.labels), LEVEL_ROWS))]
        for parent, other in enumerate(columns[:number]):
            if len(other.labels) <= room:
                gain, prior = _given_parent(column, other)
                options.append((gain, parent, prior))
        _, parent, prior = max(options, key=lambda option: option[0])
        parents.append(parent)
        priors.append(prior)
    return ManyLevels(tuple(column.name for column in columns), parents, priors)


def _given_parent(column: Categories, parent: Categories) -> tuple[float, np.ndarray]:
    """Return the gain in the Dirichlet-multinomial's log likelihood, and the best prior."""
    codes, levels = column.codes(), len(column.labels)
    shares = np.bincount(codes[codes >= 0], minlength=levels) + LEVEL_ROWS
    shares /= shares.sum()
    both = (codes >= 0) & (parent.codes() >= 0)
    cells, counts = np.unique(parent.codes()[both] * levels + codes[both], return_counts=True)
    sizes, of_cells = np.bincount(parent.codes()[both]), shares[cells % levels]
    weights = (
        np.geomspace(1e-4, 1, 20)[:, None] * MOST_PRIOR_SHARE * len(codes) / len(parent.labels)
    )
    logs = (gammaln(weights * of_cells + counts) - gammaln(weights * of_cells)).sum(1)
    logs -= (gammaln(weights + sizes) - gammaln(weights)).sum(1)
    return logs.max() - counts @ np.log(of_cells), weights[logs.argmax()] * shares
