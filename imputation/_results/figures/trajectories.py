"""Some units' paths over time: their observed values, and each table's imputed ones."""

from collections.abc import Hashable
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..._core.errors import DataError, listing
from ..._core.series import holds_numbers
from ..._facts.panel import places_in_time
from ..._table.columns import match_levels
from ..._table.panel import unit_codes
from .canvas import Canvas, with_legend
from .columns import variable_of
from .panels import IMPUTED, MOST_TABLES, OBSERVED, Variable, short

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from ..imputations import Imputations

MOST_UNITS, MOST_TICKS = 12, 4


def trajectories_figure(
    canvas: Canvas, result: "Imputations", name: Hashable, units: Any
) -> "Figure":
    """Return a panel for each of some units, which `units` lists by label or leaves open."""
    panel, data = result._planned_panel(), result._tables.data
    if panel.time is None:
        raise DataError("these rows have no time, so no trajectories; give impute groups and time")
    variable, members = variable_of(result, name), unit_codes(data, panel.groups)
    labels = data[panel.groups[-1]].drop_duplicates().tolist() if panel.groups else [name]
    chosen = _with_gaps(members, variable) if units is None else _listed(labels, units)
    time = data[panel.time]
    places = places_in_time(time, panel.order)
    paths = np.tile(variable.observed, (min(len(variable.drawn), MOST_TABLES), 1))
    paths[:, variable.gaps] = variable.drawn[:MOST_TABLES]

    figure, panels = canvas.grid(len(chosen), 2.6, 1.9)
    for axes, unit in zip(panels, chosen, strict=True):
        rows = np.flatnonzero(members == unit)
        rows = rows[np.argsort(places[rows], kind="stable")]
        is_gap = np.isin(rows, variable.gaps)
        drawn = paths[:, rows].T
        axes.plot(places[rows], drawn, color=IMPUTED, lw=0.7, alpha=0.4)
        axes.plot(places[rows][is_gap], drawn[is_gap], ".", color=IMPUTED, ms=3, alpha=0.4)
        axes.plot(places[rows], variable.observed[rows], "o-", color=OBSERVED, lw=1.6, ms=3.5)
        axes.set_title(short(labels[unit]), fontsize=9)
        if variable.levels is not None:
            axes.set_yticks(range(len(variable.levels)), [short(n, 12) for n in variable.levels])
            axes.set_ylim(-0.3, len(variable.levels) - 0.7)
        if not holds_numbers(time):
            _label_times(axes, time.iloc[rows], places[rows])
    figure.supxlabel(short(panel.time), fontsize=9)
    figure.supylabel(short(name), fontsize=9)
    return with_legend(figure)


def changing_columns(result: "Imputations") -> list[Hashable]:
    """Return the modelled columns with gaps that change over time, those with the most first."""
    tables = [fit.plan.table for fit in result._fits() if fit.plan.table.time is not None]
    gaps = result._tables.gaps
    names = dict.fromkeys(
        column.name
        for table in tables
        for column in table.modelled
        if column.name in gaps and column.name not in table.constants
    )
    return sorted(names, key=lambda name: -len(gaps[name]))


def _with_gaps(members: np.ndarray, variable: Variable) -> np.ndarray:
    """Return units that range from few gaps to many, or any if none has a gap."""
    counts = np.bincount(members[variable.gaps], minlength=members.max() + 1)
    units = np.argsort(counts, kind="stable")[-np.count_nonzero(counts) :]
    return units[np.unique(np.linspace(0, len(units) - 1, MOST_UNITS).round().astype(int))]


def _listed(labels: list, units: Any) -> np.ndarray:
    wanted = pd.Series(units if pd.api.types.is_list_like(units) else [units], dtype=object)
    if ((chosen := match_levels(labels, wanted)) < 0).any():
        raise DataError(
            f"there is no unit {listing(wanted[chosen < 0])}; there are {listing(labels)}"
        )
    return chosen


def _label_times(axes: Any, time: pd.Series, places: np.ndarray) -> None:
    """Show a few of a unit's dates or waves as they were written."""
    step = -(-len(time) // MOST_TICKS)
    texts = [short(str(each).removesuffix(" 00:00:00"), 12) for each in time.iloc[::step]]
    axes.set_xticks(places[::step], texts, rotation=30, ha="right")
