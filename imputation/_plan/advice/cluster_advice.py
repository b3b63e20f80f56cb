"""What to tell a user who gives clustered rows to a model that takes rows to be independent."""

from collections.abc import Collection, Hashable
from typing import NamedTuple

from ..._core.errors import listing
from ..._table.inference.cluster_ids import find_cluster_ids
from ..plan import Plan

MOST_GROUPS, MOST_FIXED, MOST_LEVELS = 3, 8, 12  # in the call that is shown


class ClusterAdvice(NamedTuple):
    """The advice, and whether it needs a warning.

    It does not if each id is modelled as nominal, since the clusters then keep their own means.
    """

    text: str
    is_urgent: bool


def advise_on_clusters(plan: Plan, by: Collection[Hashable]) -> ClusterAdvice | None:
    """Return the advice if some column, other than those of the strata, looks like a cluster id."""
    table = plan.table
    found = find_cluster_ids(table, by) if plan.has_gaps else {}
    if not (groups := [*found][:MOST_GROUPS]):
        return None
    alike, correlation = found[groups[0]]
    fixed = [
        column.name
        for column in table.modelled
        if column in table.columns
        and not len(column.gaps)
        and column.name not in (*found, *by)
        and len(column.labels) <= MOST_LEVELS
    ][:MOST_FIXED]
    looks = "look like ids" if groups[1:] else "looks like an id"
    text = (
        f"{listing(groups)} {looks} of clusters or persons: rows of one {groups[0]!r} are alike "
        f"(the intraclass correlation of {alike!r} is about {correlation:.2f}). This model "
        "takes rows to be independent. To keep the variance between clusters, call "
        f"ix.impute(data, ix.Multilevel({groups!r}{f', fixed={fixed!r}' * bool(fixed)}))"
    )
    return ClusterAdvice(text, any(table.by_name[name].choice.kind != "nominal" for name in groups))
