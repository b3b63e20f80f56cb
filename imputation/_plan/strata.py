"""Splitting a table into strata that are imputed each by itself."""

from collections.abc import Collection, Hashable, Iterator, Sequence
from contextlib import contextmanager

import numpy as np
import pandas as pd

from .._core.attrs import KNOWN_LEVELS
from .._core.errors import DataError, listing
from .._core.names import check_present
from .._core.series import blank, is_missing
from .._rules.check import FALSE, bind
from .._rules.tree import Rule, names
from .._settings.base import Model
from .._settings.features import Feature
from .._table.columns import inheritance
from .._table.encoding import Blanked
from .._table.kinds import Choice, Kinds
from .columns import encode_for
from .compiled_rules import with_room_for_rules
from .correcting.faulty_cells import FaultyCells
from .plan import Plan

LEAST_ROWS = 10
_WAY_OUT = "merge it with another, or leave out by and keep its columns as predictors"


def stratum_rows(data: pd.DataFrame, by: Sequence[Hashable]) -> dict[Hashable, np.ndarray]:
    """Return the positions of each stratum's rows, by its label, in order of appearance.

    A label is a value of the `by` column, or a tuple if there are several.
    """
    check_present(by, data, "by")
    for name in by:
        if (gaps := is_missing(data[name])).any():
            raise DataError(
                f"rows {listing(data.index[gaps])} lack {name!r}, so they are in no stratum; "
                "fill it in, or give them a level of their own"
            )
    keys = pd.DataFrame({index: data[name].array for index, name in enumerate(by)})
    numbers = keys.groupby(list(keys), sort=False, observed=True).ngroup().to_numpy()
    rows = np.split(np.argsort(numbers, kind="stable"), np.bincount(numbers).cumsum()[:-1])
    first_rows = keys.iloc[[positions[0] for positions in rows]].astype(object)
    labels = first_rows.itertuples(index=False, name=None)
    return dict(zip((label if len(by) > 1 else label[0] for label in labels), rows, strict=True))


@contextmanager
def in_stratum(label: Hashable) -> Iterator[None]:
    """Add the stratum's label to any error that is raised in this block."""
    try:
        yield
    except Exception as error:
        error.add_note(f"in stratum {label!r}")
        raise


def stratum_kinds(
    data: pd.DataFrame,
    by: Sequence[Hashable],
    model: Model,
    rules: Sequence[Rule],
    named: Collection[Hashable],
) -> dict[Hashable, str | Choice]:
    """Return the kinds of the `by` columns in the whole table's plan.

    They are constant within a stratum, so they are left out of the model unless they are among the
    `named` columns, which a rule or the model reads.
    """
    check_present(by, data, "by")
    in_rules = {name for rule in rules for name in names(rule.tree)}
    kinds: dict[Hashable, str | Choice] = {}
    for name in by:
        if name not in named:
            kinds[name] = Choice("ignore", "the strata", declared=True)
        elif str(name) in in_rules and Feature.LEVELS in model.supports:
            kinds[name] = "nominal"
    return kinds


def plan_strata(whole: Plan, by: Sequence[Hashable]) -> dict[Hashable, Plan]:
    """Return each stratum's plan, by its label, from the plan of the whole table."""
    rows = stratum_rows(whole.table.input, by)
    if len(blanked := whole.changes[whole.changes.column.isin(by)]):
        raise DataError(
            f"the rules would blank {listing(blanked.column.unique())} in rows "
            f"{listing(blanked.row)}, and so move them between strata; correct those rows"
        )
    return dict(zip(rows, _stratum_plans(whole, by, rows), strict=True))


def _stratum_plans(
    whole: Plan, by: Sequence[Hashable], strata: dict[Hashable, np.ndarray]
) -> list[Plan]:
    """Return a plan for each stratum, with the whole table's kinds, model and blanked cells.

    Each stratum is standardised by itself. A column that a rule names keeps the levels and range of
    the whole table, since a rule may force a value that the stratum has not observed.
    """
    table, region = whole.table, whole.region
    missing = np.column_stack([is_missing(column.source, column.gaps) for column in table.columns])
    imputed = np.array([column in table.filled for column in table.columns])
    skipped = np.zeros_like(missing)
    if region and region.follow_ups:
        verdicts = region.follow_ups.verdicts(table, whole.rules).T
        for columns, applies in zip(region.follow_ups.sets, verdicts, strict=True):
            skipped[:, np.isin(list(table.by_text), columns)] = (applies == FALSE)[:, None]
    incomplete = {label: rows for label, rows in strata.items() if missing[rows][:, imputed].any()}
    if small := [label for label, rows in incomplete.items() if len(rows) < LEAST_ROWS]:
        raise DataError(
            f"stratum {listing(small)} has gaps and under {LEAST_ROWS} rows; {_WAY_OUT}"
        )
    in_rules = bind(whole.rules, table.data)
    known_levels = {
        name: values.levels
        for name, values in in_rules.items()
        if table.by_text[name] not in table.numeric
    }
    limited = {name for limit in table.limits for name in limit.unknowns}
    shared_choices = {
        column.name: column.choice._replace(inherited=inheritance(column))
        if (str(column.name) in in_rules or column.name in limited) and column.name not in by
        else column.choice
        for column in table.columns
    }

    def is_limited(name: Hashable, rows: np.ndarray) -> bool:
        return name in table.intervals and not np.isnan(table.intervals[name][:, rows]).all()

    plans = []
    for label, rows in strata.items():
        data = table.data.iloc[rows].copy()
        choices = dict(shared_choices)
        blanked = {}
        data.attrs = {KNOWN_LEVELS: known_levels} if known_levels else {}
        for index, name in enumerate(data.columns):
            blanked[name] = np.flatnonzero(missing[rows, index])
            if skipped[rows, index].all():
                choices[name] = Choice("ignore", "skipped in every row", declared=True)
                data.isetitem(index, blank(data[name], blanked[name]))
            elif (
                imputed[index]
                and missing[rows, index].all()
                and not is_limited(name, rows)
                and name not in table.helpers
            ):
                raise DataError(f"stratum {label!r} has no value of {name!r}; {_WAY_OUT}")
        with in_stratum(label):
            plans.append(replanned(whole, rows, data, choices, blanked))
    return plans


def replanned(
    whole: Plan, rows: np.ndarray, data: pd.DataFrame, kinds: Kinds, gaps: Blanked
) -> Plan:
    """Encode some rows with these kinds and gaps, and give them their part of the whole plan."""
    model, rules = whole.model, whole.rules
    table = encode_for(model, data, kinds, gaps, rules, whole.analysis, sums_as_amounts=False)
    table, region = with_room_for_rules(model, table, rules)
    if region:
        FaultyCells(None).blank_more(table, region)  # nothing may be blanked, so a fault is raised
    changes = whole.changes[whole.changes.position.isin(rows)].reset_index(drop=True)
    return whole._replace(
        table=table,
        resolved=model.resolve(table, region),
        region=region,
        changes=changes.assign(position=rows.searchsorted(changes.position)),
        solved=cells_within(rows, whole.solved),
        left_blank=cells_within(rows, whole.left_blank),
        set_aside=cells_within(rows, whole.set_aside),
    ).edited(whole.editing)


def cells_within(rows: np.ndarray, cells: Blanked) -> Blanked:
    """Return those of some cells that lie in a stratum, by their positions there."""
    found = {name: np.flatnonzero(np.isin(rows, positions)) for name, positions in cells.items()}
    return {name: positions for name, positions in found.items() if len(positions)}
