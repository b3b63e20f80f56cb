"""Saved runs of earlier formats, in today's form.

A file is first read with a `Record` in place of each class that it names. Each step below then
changes those contents from one format to the next, and only then are today's classes built.
"""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from imputax.models._sequential_regression.curves import Curves
from imputax.samplers._wrappers.truncation import TruncatedData

from ..._engine.padding import PaddedTable
from ..._engine.run_chains import Run
from ..._plan.plan import Plan
from ..codec import Codec
from ..stored_plan import unpack_plan

FORMER_CLASSES = ("Request",)
MONITORED = (("outside", "rules"), ("overflow", "rules"))  # by a truncated sampler, last of all


@dataclass
class Record:
    """The name of a class, and the fields that a file holds for it."""

    name: str
    fields: dict[str, Any]


def migrate_run(version: int, packed: dict[str, Any], codec: Codec) -> dict[str, Any]:
    """Return the contents of a saved run of an earlier version, as today's would be."""
    makers = {name: partial(_record, name) for name in (*codec.classes, *FORMER_CLASSES)}
    contents = {name: Codec(makers, codec.arrays).unpack(part) for name, part in packed.items()}
    for step in _STEPS[version - 1 :]:
        for run in _runs(contents):
            step(run)
    contents = _built(contents, codec.classes)
    for run in _runs(contents):
        if (stored := run["fit"] and run["fit"]["plan"]) and stored["resolved"] is None:
            plan = unpack_plan(run["data"], stored)
            stored["resolved"] = plan.model.resolve(plan.table, plan.region)
        if stored and stored["rules"] and run["fit"]["run"]:
            run["fit"]["run"] = _with_rejected_rows(
                run["fit"]["run"], unpack_plan(run["data"], stored)
            )
    return contents


def _with_rejected_rows(run: Run, plan: Plan) -> Run:
    """Let chains that today are truncated to their rules go on so, from no rejected rows.

    `Multilevel` followed its rows by a blank copy of each, which are dropped.
    """
    if not isinstance(PaddedTable(plan).sampler(run.model).data, TruncatedData):
        return run
    states = [{f"inner.{path}": array for path, array in state.items()} for state in run.states]
    for state in states:
        if (values := state.get("inner.inner.0.values")) is not None:
            state["inner.inner.0.values"] = values[:, : len(plan.table.data)]
    traces = run.traces
    gained = [label for label in MONITORED if label not in traces.labels]
    values = np.pad(traces.values, ((0, 0), (0, 0), (0, len(gained))))
    traces = replace(traces, labels=[*traces.labels, *gained], values=values)
    return replace(run, states=states, traces=traces)


def _from_1_to_2(run: dict[str, Any]) -> None:
    """Turn off the terms that two models gained, which are on by default."""
    gained = {
        "Multilevel": ("nonlinear", "cluster_means", "coarser_effects"),
        "ConditionalMixture": ("nominal_regression",),
    }
    if fit := run["fit"]:
        for record in _records(fit):
            record.fields |= dict.fromkeys(gained.get(record.name, ()), False)
        fit |= {"solved": {}, "left_blank": {}, "blanked_by": (), "editing": None, "edition": 1}


def _from_2_to_3(run: dict[str, Any]) -> None:
    """Gather the plan under one key, and make data of the roles that were only in messages.

    Such a file holds the resolved model only within its run, so one without a run has none.
    """
    if not (fit := run["fit"]):
        return
    del fit["edition"]
    plan = {key: fit.pop(key) for key in [*fit] if key not in ("request", "choices", "run")}
    plan["editing"], plan["changes"] = plan["editing"] or (None, run["changes"])
    plan["analysis"] = plan["model"].fields.get("analysis")
    plan["resolved"] = fit["run"] and fit["run"].fields["model"]
    if fit["run"]:
        fields = fit["run"].fields
        plan["sizes"], fields["filled_levels"] = fields.pop("sizes", None), fields.pop("pressed")
        if change := fields.pop("simplified", ""):
            fit["choices"] += f"\nThe first chains did not agree, so {change}."
    fit["plan"], fit["request"].name = plan, "RunRequest"

    for record in _records(fit):
        if record.name == "Specification":  # its chains go on under the model that they began with
            ordered = len(record.fields["margins"])
            count = len(record.fields["shares"]) + ordered
            record.fields |= {"floors": np.zeros(count), "slopes": np.zeros((1 + count, count))}
            record.fields |= {"pieces": [], "uneven": False, "coarse": [], "valleys": {}}
            record.fields["shapes"] = Record("Curves", Curves.standard(ordered)._asdict())

    choices = [choice.fields for choice, *_ in plan["columns"]]
    reasons = dict(
        zip(run["data"].columns, (c for c in choices if not c.get("helper")), strict=True)
    )
    for choice in choices:
        if (reason := choice["reason"]) == "its zeros are not modelled apart":
            choice |= {"reason": "", "has_lost_spike": True}
        elif found := re.match("one-hot: a rule keeps (at most|exactly)", reason):
            columns = tuple(name for name, each in reasons.items() if each["reason"] == reason)
            fields = {"columns": columns, "has_reference": found[1] == "at most"}
            choice["tied_set"] = Record("OneHotSet", fields)


_STEPS = (_from_1_to_2, _from_2_to_3)


def _record(name: str, /, **fields: Any) -> Record:
    return Record(name, fields)


def _runs(contents: dict[str, Any]) -> list[dict[str, Any]]:
    """Return the contents of each stratum's run, or of the only one."""
    return contents["strata"]["parts"] if contents.get("strata") else [contents]


def _records(value: Any) -> Iterator[Record]:
    """Yield the records within a value, at any depth."""
    if isinstance(value, Record):
        yield value
        value = value.fields
    if isinstance(value, dict | list | tuple):
        for item in value.values() if isinstance(value, dict) else value:
            yield from _records(item)


def _built(value: Any, classes: Mapping[str, Any]) -> Any:
    """Return a value with an instance of its class in place of each record."""
    if isinstance(value, Record):
        return classes[value.name](**_built(value.fields, classes))
    if isinstance(value, dict):
        return {key: _built(item, classes) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return type(value)(_built(item, classes) for item in value)
    return value
