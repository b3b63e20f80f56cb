"""What follows from a model's `classifications`: its clusters' ids, and what their rows share."""

from collections.abc import Callable, Hashable

import numpy as np

from .._table.encoding import Cells, Encoding
from .base import Model
from .multilevel.cluster_level import cluster_levels, observed_rows
from .multilevel.groups import memberships


def reserved_columns(model: Model) -> dict[Hashable, str]:
    """Return the columns that the model reads itself and are not encoded, with what each holds."""
    groups = model.classifications
    weights = {name: "membership weights" for group in groups for name in group.weights or ()}
    return weights | {name: "cluster ids" for group in groups for name in group.columns}


def shared_variables(model: Model, table: Encoding) -> list[Hashable]:
    """Return the names of the variables that have one value for a whole cluster or unit."""
    model = model._as_given()
    levels = cluster_levels(table.origin, model.classifications, model.given)
    shared = (name for name, level in levels.items() if level is not None)
    return [*dict.fromkeys([*table.constants, *shared])]


def with_observed_constants(resolved: Model, table: Encoding) -> Callable[[Cells], Cells]:
    """Return the function that gives a cluster-level gap its cluster's observed value exactly.

    For new rows, that value may be in a fitted row.
    """
    copies = []
    for group in (group for group in resolved.classifications if group.constant):
        members, _, numbers = memberships(group, table.data, table.origin.data)
        fitted = memberships(group, table.origin.data)[0]
        for column in (c for c in table.filled if c.name in group.constant and c in table.modelled):
            before, clusters = table.origin.by_name[column.name], members[column.gaps, 0]
            earlier = np.append(observed_rows(before, fitted[:, 0]), -1)[numbers[clusters]]
            now = observed_rows(column, members[:, 0])[clusters]
            for source, rows in ((before.source, earlier), (column.source, now)):
                if (known := rows >= 0).any():
                    values = source.iloc[rows[known]].astype(object).astype(column.source.dtype)
                    copies.append((column.name, known, values.array))

    def finish(cells: Cells) -> Cells:
        for name, known, values in copies:
            cells[name][known] = values
        return cells

    return finish
