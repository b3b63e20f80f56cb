"""A plan as plain values and records, and back. Nothing is inferred on the way back."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from imputax.models import (
    ConditionalMixturePrior,
    Gamma,
    LatentClassPrior,
    MixedMixturePrior,
    MultilevelPrior,
    NormalMixturePrior,
    SequentialRegressionPrior,
)
from imputax.models._analysis.design import Terms
from imputax.models._sequential_regression.curves import Curves

from .._formulas.analysis import Analysis
from .._plan.compiled_rules import region_of
from .._plan.plan import Plan
from .._rules.dates import in_days
from .._rules.parser import parse_rule
from .._settings.analysis.design import DesignChoices
from .._settings.analysis.outcome import OutcomeScale
from .._settings.analysis.settings import AnalysisModel
from .._settings.multilevel.groups import Group
from .._settings.sequential_regression.many_levels import ManyLevels
from .._settings.sequential_regression.repeats import Repeats
from .._settings.sequential_regression.sections import Sectioning
from .._settings.sequential_regression.specification import Specification
from .._settings.support import MODELS
from .._survey.design import Design
from .._table.columns import Column, Numbers
from .._table.dates import DateFormat
from .._table.derivations import Derivation
from .._table.encoder import encode_column
from .._table.encoding import Encoding
from .._table.helpers import DesignPart, Discrepancy, IntervalEnd, Season, Written, with_helpers
from .._table.kinds import Choice, OneHotSet
from .._table.transforms.margins import Margin
from .._table.transforms.scale import Scale

# The only classes that a stored plan may name. Their names and fields are part of the format.
PLAN_CLASSES: dict[str, Any] = {
    kind.__name__: kind
    for kinds in (
        MODELS,
        (SequentialRegressionPrior, LatentClassPrior, NormalMixturePrior, MixedMixturePrior),
        (ConditionalMixturePrior, MultilevelPrior, Gamma, Group, Specification, Curves, Repeats),
        (ManyLevels, Sectioning),
        (Analysis, AnalysisModel, DesignChoices, OutcomeScale, Terms),
        (Choice, OneHotSet, Scale, Margin),
        (Derivation, Design, DesignPart, Discrepancy, IntervalEnd),
        (DateFormat, Season, Written),
    )
    for kind in kinds
}


def pack_plan(plan: Plan) -> dict[str, Any]:
    """Return all of a plan but its table's cells. Rules are kept as text."""
    fields = {
        name: each for name, each in plan._asdict().items() if name not in ("table", "region")
    }
    return fields | {
        "columns": [
            [column.choice, column.gaps, column.scale if isinstance(column, Numbers) else None]
            for column in plan.table.columns
        ],
        "rules": [[rule.text, rule.line] for rule in plan.rules],
    }


def unpack_plan(data: pd.DataFrame, packed: dict[str, Any]) -> Plan:
    """Return the plan that `pack_plan` was given, from its table without the helper columns."""
    fields = dict(packed)
    columns, texts = fields.pop("columns"), fields.pop("rules")
    helpers = {place: choice.helper for place, (choice, *_) in enumerate(columns) if choice.helper}
    order = [*data.columns]
    for place, helper in helpers.items():
        order.insert(place, helper.name)
    if helpers:
        data = with_helpers(data, {helper.name: helper for helper in helpers.values()})[order]
    table = Encoding(data, [*_columns(data, columns)])
    rules = in_days([rule for text in texts if (rule := parse_rule(*text))], table.dates)
    plan = Plan(table=table, region=region_of(fields["model"], table, rules), **fields)
    return plan.edited(plan.editing)


def _columns(data: pd.DataFrame, stored: list[list]) -> Iterator[Column]:
    for (_, source), (choice, gaps, scale) in zip(data.items(), stored, strict=True):
        column = encode_column(source, np.isin(np.arange(len(data)), gaps), choice)
        yield dataclasses.replace(column, scale=scale) if isinstance(column, Numbers) else column
