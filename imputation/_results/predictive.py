"""The posterior predictive check of Kim et al. (2014, section 5).

Each completed table is compared with a replicate that is drawn from the same parameters.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from .._analysis.per_table import by_term, fit_each
from .._convergence.statistics import Statistics
from .._convergence.within_units import QUANTITIES
from .._core.errors import DataError, listing
from .._core.series import as_floats
from .._plan.plan import Plan
from .._table.columns import Numbers

Statistic = Callable[[pd.DataFrame], Any]
QUANTILES = (0.1, 0.25, 0.5, 0.75, 0.9)


def compare_tables(
    completed: Sequence[pd.DataFrame],
    replicated: Sequence[pd.DataFrame],
    statistic: Statistic | None,
    plan: Plan,
) -> list[pd.DataFrame]:
    """Return the statistics of the completed tables and of the replicates, a row for each table."""
    if len(completed) < 2 or isinstance(statistic, str):
        raise ValueError("a predictive check needs a function of a table, and at least two tables")
    if statistic is None:
        fixed = [*plan.model.given, *plan.table.structure]
        random = [
            column
            for column in plan.table.modelled
            if column.name not in fixed and not column.choice.helper
        ]
        statistic = partial(_default_statistics, plan, Statistics(plan.table, random))
    values = pd.DataFrame(
        [
            by_term(getattr(result, "params", result)).astype(float)
            for tables in (completed, replicated)
            for result in fit_each(tables, statistic, None)
        ]
    ).reset_index(drop=True)
    if (bad := ~np.isfinite(values).all()).any():
        raise DataError(
            f"the statistic {listing(values.columns[bad])} is absent or not finite in some table"
        )
    return [values[: len(completed)], values[len(completed) :].reset_index(drop=True)]


def _default_statistics(
    plan: Plan, statistics: Statistics, table: pd.DataFrame
) -> dict[str, float]:
    """Return a table's shares of levels, correlations and quantiles, by name."""
    # The helper columns are not watched, and a replicate need not lie within the real brackets.
    encoded = plan.table.like(plan.table.with_fitted_helpers(table, slice(None)), {})
    computed = statistics(encoded.codes, np.nan_to_num(encoded.values))
    named = {
        f"{kind}[{label}]": value
        for kind in ("share", "correlation", *QUANTITIES)
        for label, value in computed.get(kind, {}).items()
    }
    for column in statistics.watched:
        if isinstance(column, Numbers):
            values = as_floats(encoded.data[column.name])
            for share, value in zip(QUANTILES, np.nanquantile(values, QUANTILES), strict=True):
                named[f"{share:.0%} point[{column.name}]"] = value
    return named


def summarise_check(completed: pd.DataFrame, replicated: pd.DataFrame) -> pd.DataFrame:
    """Return each statistic's means, the sd of its differences, and a two-sided p-value.

    The p-value is twice the smaller of the shares of positive and of negative differences, with
    ties counted half to each.
    """
    differences = replicated - completed
    above = (differences > 0).mean() + (differences == 0).mean() / 2
    columns = {
        "completed": completed.mean(),
        "replicated": replicated.mean(),
        "sd": differences.std(),
        "p_value": 2 * np.minimum(above, 1 - above),
    }
    return pd.DataFrame(columns)
