"""A table's groups, its time and a design's clusters, as the regressions' clusters and units."""

from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd

from imputax.models._sequential_regression.clusters import Clustering
from imputax.models._sequential_regression.equations import Equations
from imputax.models._sequential_regression.memberships import Memberships
from imputax.models._sequential_regression.units import VARYING, Units
from imputax.samplers._core.padded_sizes import round_up
from imputax.samplers._sequential_regression.groups.layout import Grouping

from ..._table.encoding import Encoding
from .repeats import Repeats, unit_labels


def grouping_of(
    table: Encoding,
    repeats: Repeats | None,
    equations: Equations,
    within: Sequence[Hashable],
    memberships: Memberships | None,
) -> Grouping:
    """Return what the rows share. `within` has each equation's constant's group, or `None`."""
    origin, count = table.origin, len(equations.columns)
    history = _history(table) if repeats else np.empty(0, int)

    def with_history(now: pd.Series, fitted: pd.Series) -> pd.Series:
        return pd.concat([now, fitted.iloc[history]]) if len(history) else now

    fitted_labels = _cluster_labels(origin, repeats)
    labels = [*map(with_history, _cluster_labels(table, repeats), fitted_labels)]
    groups = {n: pd.factorize(with_history(table.data[n], origin.data[n]))[0] for n in table.groups}
    units, codes = None, np.zeros(0, int)
    if repeats:
        codes = pd.factorize(with_history(unit_labels(table), unit_labels(origin)))[0]
        others = [name for name in table.groups[:-1] if name in within]
        places = {name: place for place, name in enumerate([*table.groups[-1:], *others])}
        clock = features = None
        if table.times is not None and origin.times is not None:
            times = np.r_[table.times, origin.times[history]]
            clock, features = times / repeats.lapse, repeats.features(times, codes)
        constant_in = [places.get(name, VARYING) for name in within]
        units = Units.of([codes, *map(groups.get, others)], constant_in, clock, features, round_up)  # type: ignore[list-item]
    if not (labels or memberships):
        return Grouping(units=units, history=history)

    members, effects, start = [], [], 0
    by_levels = len(memberships.places) if memberships else 0
    applies = np.broadcast_to(equations.allowed[0], (len(labels) + by_levels, count)).copy()
    for own, now, fitted in zip(applies[: len(labels)], labels, fitted_labels, strict=True):
        (clusters, names), known = pd.factorize(now), pd.factorize(fitted)[1]
        found = known.get_indexer(names)
        spare = round_up(len(names)) - len(names)
        effects.append(
            np.pad(np.where(found < 0, -1, start + found), (0, spare), constant_values=-1)
        )
        members.append(clusters)
        start += round_up(len(known))
        # A constant has effects only of the groupings that are coarser than its own group.
        for name in set(within) - {None}:
            is_coarser = is_within(origin.data[name], fitted) and origin.data[name].nunique() > len(
                known
            )
            own &= is_coarser | np.array([each != name for each in within])
    nesting = [k for k, each in enumerate(members) if repeats and is_within(codes, each)]
    by_row = np.reshape(members, (len(labels), len(table.data) + len(history)))
    clustering = Clustering.of(by_row, [*map(len, effects)], applies, nesting, memberships)
    effects.append(start + np.arange(len(clustering.groupings) - sum(map(len, effects))))
    return Grouping(clustering, units, np.concatenate(effects), history)


def is_within(finer: pd.Series | np.ndarray, coarser: pd.Series | np.ndarray) -> bool:
    """Return whether the rows that share a label of the first share one of the second too."""
    finer, coarser = pd.factorize(finer)[0], pd.factorize(coarser)[0]
    return bool((coarser == coarser[np.unique(finer, True)[1]][finer]).all())


def _cluster_labels(table: Encoding, repeats: Repeats | None) -> list[pd.Series]:
    """Return a design's clusters and strata, the groups but for the unit, and any periods.

    Strata without clusters take the place of those, and a design without strata has one.
    """
    labels = [table.data[name] for name in table.design_groups[::-1]]
    labels += [pd.Series(0, table.data.index)] * (len(labels) == 1)
    labels += [table.data[name] for name in table.groups[:-1]]
    return [*labels, pd.Series(table.times)] if repeats and repeats.has_periods else labels


def _history(table: Encoding) -> np.ndarray:
    """Return the fitted rows of the units of new rows, but for those that a new row replaces.

    A row is replaced by one of its unit with the same time or, without a time, the same index.
    """
    if table.origin is table:
        return np.empty(0, int)
    now, fitted = (
        pd.MultiIndex.from_arrays(
            [
                unit_labels(each),
                each.data.index.to_flat_index() if each.times is None else each.times,
            ]
        )
        for each in (table, table.origin)
    )
    return np.flatnonzero(unit_labels(table.origin).isin(unit_labels(table)) & ~fitted.isin(now))
