"""Splitting a table into strata that are imputed each by itself, and running them side by side."""

from collections.abc import Callable, Hashable, Iterator, Sequence
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from contextlib import contextmanager
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from imputax.samplers._core.devices import cores
from imputax.samplers._core.padded_sizes import Sizes

from .._core.attrs import KNOWN_LEVELS
from .._core.errors import DataError, listing
from .._core.series import blank, is_missing
from .._rules.check import FALSE, bind
from .._rules.tree import Rule, names
from .._settings.base import Model
from .._settings.fixed_columns import check_present
from .._table.columns import inheritance
from .._table.kinds import Choice, Kinds
from .executor import Batch, StoppedError
from .padding import agree, alike
from .plan import FaultBlanking, Plan, make_plan

LEAST_ROWS = 10
RELIABLE = 1000  # the cost of blanking a row's stratum
MOST_REMOTE = 64  # strata that have tasks with an executor at one time
_WAY_OUT = "merge it with another, or leave out by and keep its columns as predictors"

Done = TypeVar("Done")


def split(data: pd.DataFrame, by: Sequence[Hashable]) -> dict[Hashable, np.ndarray]:
    """Each stratum's positions, by its label, in order of appearance."""
    check_present(by, data, "by")
    for name in by:
        if (gaps := is_missing(data[name])).any():
            raise DataError(
                f"rows {listing(data.index[gaps])} lack {name!r}, so they are in no stratum; "
                "fill it in, or give them a level of their own"
            )
    keys = pd.DataFrame({place: data[name].array for place, name in enumerate(by)})
    numbers = keys.groupby(list(keys), sort=False, observed=True).ngroup().to_numpy()
    rows = np.split(np.argsort(numbers, kind="stable"), np.bincount(numbers).cumsum()[:-1])
    labels = keys.iloc[[own[0] for own in rows]].astype(object).itertuples(False, None)
    return {label if by[1:] else label[0]: own for label, own in zip(labels, rows, strict=True)}


@contextmanager
def in_stratum(label: Hashable) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        error.add_note(f"in stratum {label!r}")
        raise


def plan_whole(
    by: Sequence[Hashable],
    data: pd.DataFrame,
    model: Model | None,
    kinds: Kinds | None,
    rules: Sequence[Rule],
    editing: FaultBlanking | None,
) -> Plan:
    """The `by` columns are constant in each stratum, so only rules and fixed columns need them."""
    check_present(by, data, "by")
    named = {name for rule in rules for name in names(rule.tree)}
    own: dict[Hashable, str | Choice] = {}
    for name in by:
        if str(name) in named and not (model and model._numbers_only):
            own[name] = "nominal"
        elif str(name) not in named and not (model and name in model._conditioning_columns()):
            own[name] = Choice("ignore", "the strata", declared=True)
    if editing:
        editing = editing._replace(
            reliability={**dict.fromkeys(by, RELIABLE), **editing.reliability}
        )
    return make_plan(data, model, {**own, **(kinds or {})}, rules, editing)


def plan_strata(whole: Plan, by: Sequence[Hashable]) -> dict[Hashable, Plan]:
    rows = split(whole.table.data, by)
    if len(blanked := whole.changes[whole.changes.column.isin(by)]):
        raise DataError(
            f"the rules would blank {listing(blanked.column.unique())} in rows "
            f"{listing(blanked.row)}, and so move them between strata; correct those rows"
        )
    return dict(zip(rows, _plans(whole, by, rows), strict=True))


def _plans(whole: Plan, by: Sequence[Hashable], strata: dict[Hashable, np.ndarray]) -> list[Plan]:
    """Kinds, the model and faulty cells are those of the whole table. Scales are not."""
    table, region = whole.table, whole.region
    missing = np.column_stack([is_missing(own.source, own.gaps) for own in table.columns])
    needed = np.array([own in table.filled for own in table.columns])
    skipped = np.zeros_like(missing)
    if region and region.follow_ups:
        verdicts = region.follow_ups.verdicts(table, whole.rules).T
        for columns, own in zip(region.follow_ups.sets, verdicts, strict=True):
            skipped[:, np.isin(list(table.by_text), columns)] = (own == FALSE)[:, None]
    gappy = {label: rows for label, rows in strata.items() if missing[rows][:, needed].any()}
    if small := [label for label, rows in gappy.items() if len(rows) < LEAST_ROWS]:
        raise DataError(
            f"stratum {listing(small)} has gaps and under {LEAST_ROWS} rows; {_WAY_OUT}"
        )
    ruled = bind(whole.rules, table.data)
    known = {
        name: own.levels for name, own in ruled.items() if table.by_text[name] not in table.numeric
    }
    shared = {
        own.name: own.choice._replace(inherited=inheritance(own))
        if str(own.name) in ruled and own.name not in by
        else own.choice
        for own in table.columns
    }

    plans = []
    for label, rows in strata.items():
        data, choices, blanked = table.data.iloc[rows].copy(), dict(shared), {}
        data.attrs = {KNOWN_LEVELS: known} if known else {}
        for place, name in enumerate(data.columns):
            blanked[name] = np.flatnonzero(missing[rows, place])
            if skipped[rows, place].all():
                choices[name] = Choice("ignore", "skipped in every row", declared=True)
                data.isetitem(place, blank(data[name], blanked[name]))
            elif needed[place] and missing[rows, place].all():
                raise DataError(f"stratum {label!r} has no value of {name!r}; {_WAY_OUT}")
        with in_stratum(label):
            plan = make_plan(data, whole.model, choices, whole.rules, None, blanked)
        changes = whole.changes[whole.changes.position.isin(rows)].reset_index(drop=True)
        plans.append(
            plan._replace(changes=changes.assign(position=rows.searchsorted(changes.position)))
        )
    return plans


def shared_sizes(plans: Sequence[Plan], batch: Batch) -> list[Sizes | None]:
    """The lengths to which each stratum is padded, so that similar ones are compiled once."""
    sampled = [place for place, plan in enumerate(plans) if plan.has_gaps]
    found: dict[int, Sizes] = {}
    for own in alike([plans[place] for place in sampled]):
        if len(places := [sampled[at] for at in own]) > 1:
            found |= dict.fromkeys(places, batch.call(agree, [plans[place] for place in places]))
    return [found.get(place) for place in range(len(plans))]


def for_each(
    labels: Sequence[Hashable], work: Callable[[int, Batch], Done], batch: Batch
) -> list[Done]:
    """Each stratum waits for its chains in a thread. The first failure stops them all."""

    def one(number: int) -> Any:
        with in_stratum(labels[number]):
            return work(number, batch.of_stratum(number))

    with ThreadPoolExecutor(cores() if batch.local else MOST_REMOTE) as pool:
        futures = [pool.submit(one, number) for number in range(len(labels))]
        try:
            wait(futures, return_when=FIRST_EXCEPTION)
        finally:
            batch.stop.set()
            pool.shutdown(cancel_futures=True)
    for future in futures:
        if not future.cancelled() and not isinstance(future.exception(), StoppedError):
            future.result()
    return [future.result() for future in futures]
