"""The warnings that a plan calls for."""

from typing import cast

from ..._core.errors import listing
from ..._core.series import is_missing
from ..._settings.analysis.settings import AnalysisModel
from ..._table.encoding import Encoding
from ..plan import Plan
from ..tick_boxes import HOW_TO_CODE
from .summary import describe_wild_values

FEW_ROWS = 30


def cautions_about_columns(plan: Plan) -> list[str]:
    """Warn of rules that need a look, of gaps that will stay, and of zeros not modelled apart."""
    cautions = plan.region.cautions() if plan.region else []
    if plan.analysis:
        cautions += cast(AnalysisModel, plan.resolved).cautions(plan.region)
    for name, choice in ((each.name, each.choice) for each in plan.table.columns if len(each.gaps)):
        if choice.is_tick_box:
            cautions.append(
                f"column {name!r} has {choice.reason}, so its blanks stay; {HOW_TO_CODE}"
            )
        elif choice.kind == "ignore" and not choice.declared:
            cautions.append(
                f"column {name!r} is passed through as {choice.reason}, so its gaps stay; "
                "declare its kind to impute it, or declare it 'ignore'"
            )
        if choice.has_lost_spike:
            cautions.append(
                f"{type(plan.model._as_given()).__name__} has no spike at zero, so {name!r} is "
                "imputed as continuous and its share of zeros may fall; declare it 'continuous' to "
                "accept that"
            )
    return cautions + describe_wild_values(plan)


def cautions_about_nests(table: Encoding) -> list[str]:
    """Warn of gaps that no known level fits, since their coarser level has none of its own."""
    cautions = []
    for fine in (column for column in table.columns if len(column.gaps)):
        for name in (*fine.choice.fixes, *fine.choice.fixes_by_rule):
            cells, is_gap = table.data[name], is_missing(fine.source, fine.gaps)
            if len(lone := cells[is_gap & ~cells.isin(cells[~is_gap])].dropna()):
                cautions.append(
                    f"no row shows a {fine.name!r} where {name!r} is {listing(lone.unique())}, so "
                    f"rows {listing(lone.index)} may get one that belongs to another {name!r}"
                )
    return cautions


def cautions_about_size(table: Encoding) -> list[str]:
    """Warn if there are so few rows, or observed values, that the prior outweighs the data."""
    rows, columns = len(table.data), len(table.modelled)
    incomplete = [each for each in table.modelled if len(each.gaps) and not each.choice.helper]
    if incomplete and rows < max(FEW_ROWS, columns):
        return [f"with {rows} rows for {columns} modelled columns, the prior dominates the data"]
    if scant := [
        column.name
        for column in incomplete
        if rows - len(column.gaps) < FEW_ROWS / 3 and column.name not in table.intervals
    ]:
        return [
            f"hardly any value of {listing(scant)} is observed, so the prior dominates the data"
        ]
    return []
