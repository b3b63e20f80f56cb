"""Single panels that set a column's observed values against its imputed ones."""

from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..._core.series import as_floats, holds_numbers, is_missing
from ..._rules.check import FALSE, truth
from ..._rules.tree import Rule, names
from ..._rules.values import Values
from ..._table.kinds import CATEGORICAL, is_skewed

OBSERVED, IMPUTED, FORBIDDEN = "#33608c", "#e0701a", "#c9c9c9"
MOST_LEVELS = 12
MOST_POINTS = 1500
MOST_TABLES = 20
GRID = 200  # points along each axis, at which the rules are checked


def short(label: Any, most: int = 24) -> str:
    """Return a label cut to `most` characters, which Matplotlib will not read as mathematics."""
    text = " ".join(str(label).split())
    return (text if len(text) <= most else text[: most - 1] + "…").replace("$", r"\$")


class Variable(NamedTuple):
    """A column's observed and imputed values as floats, ready to be plotted.

    Attributes:
        source: the column in the input.
        gaps: the positions of the cells that some table imputes.
        observed: every row's value or level code, with NaN in the gaps.
        drawn: tables × gaps, the imputed values, with NaN where a table skips the cell.
        levels: what the codes stand for; `None` for a numeric column.
        log: whether it is skewed enough to be drawn on a log axis.
    """

    source: pd.Series
    gaps: np.ndarray
    observed: np.ndarray
    drawn: np.ndarray
    levels: pd.Index | None
    log: bool

    @classmethod
    def of(cls, source: pd.Series, gaps: np.ndarray, cells: list, kind: str | None) -> "Variable":
        """Read a column of the input, and the imputed `cells` that each table has for its `gaps`.

        If its `kind` is unknown, a numeric column with few distinct values is drawn as levels.
        """
        parts = [source, *(pd.Series(part, dtype=part.dtype) for part in cells)]
        known = source if source.count() else pd.concat(parts)  # a synthesized column is blank
        few = kind in CATEGORICAL if kind else known.nunique() <= MOST_LEVELS
        if holds_numbers(source) and not few:
            levels = None
            observed, *drawn = map(as_floats, parts)
        else:
            levels = known.astype("category").cat.remove_unused_categories().cat.categories
            observed, *drawn = (levels.get_indexer(pd.Index(part, object)) for part in parts)
            drawn = [np.where(part < 0, np.nan, part) for part in drawn]
        observed = np.where(is_missing(source, gaps), np.nan, observed)
        positive = observed[observed > 0]
        log = (
            levels is None
            and len(positive) > 1
            and not (observed < 0).any()
            and is_skewed(positive)
        )
        tables = np.array(drawn, float) if drawn else np.empty((1, 0))
        applies = ~np.isnan(tables).all(0)
        return cls(
            source, gaps[applies] if drawn else gaps, observed, tables[:, applies], levels, log
        )

    @property
    def counts(self) -> np.ndarray:
        """The number of cells that each table imputes, which skip rules can make differ."""
        return np.maximum((~np.isnan(self.drawn)).sum(1), 1)

    @property
    def name(self) -> Hashable:
        return self.source.name

    @property
    def first(self) -> np.ndarray:
        """The column's values in the first completed table."""
        values = self.observed.copy()
        values[self.gaps] = self.drawn[0] if self.drawn.size else np.nan
        return values


def compare_amounts(axes: Any, variable: Variable) -> None:
    """Draw a histogram of the observed values, under an outline of each table's imputed ones."""
    seen, drawn = variable.observed[~np.isnan(variable.observed)], variable.drawn[:MOST_TABLES]
    both = np.append(seen, drawn)
    if variable.log and (both == 0).any():
        imputed = f", {(drawn[drawn >= 0] == 0).mean():.0%} of imputed" if drawn.size else ""
        axes.set_xlabel(f"zero: {(seen == 0).mean():.0%} of observed{imputed}", fontsize=8)
    low, high = np.nanquantile(both[both > 0] if variable.log else both, [0.001, 0.999])
    if not variable.log and (seen % 1 == 0).all() and high - low < 1e4:  # equally many values a bin
        step = max(round((high - low) / 24), 1)
        edges = np.arange(round(low) - 0.5, high + step, step)
    else:
        edges = (
            np.geomspace(low, high, 25) if variable.log else np.histogram_bin_edges([low, high], 24)
        )
    axes.stairs(
        np.histogram(seen, edges)[0] / max(len(seen), 1),
        edges,
        fill=True,
        color=OBSERVED,
        alpha=0.5,
    )
    if drawn.size:
        heights = np.array([np.histogram(table, edges)[0] for table in drawn])
        heights = heights / variable.counts[:MOST_TABLES, None]
        for table in heights if drawn.shape[1] >= 50 else ():
            axes.stairs(table, edges, color=IMPUTED, alpha=0.15, lw=0.7)
        axes.stairs(heights.mean(0), edges, color=IMPUTED, lw=1.6)
    axes.set_yticks([])
    if variable.log:
        _use_logs(axes, "x", low)


def compare_levels(axes: Any, variable: Variable) -> None:
    """Draw each level's observed and imputed share, with the latter's range over the tables."""
    assert variable.levels is not None
    codes = np.arange(len(variable.levels))
    shares = np.array([(variable.observed == code).sum() for code in codes]) / max(
        (variable.observed >= 0).sum(), 1
    )
    shown = np.sort(np.argsort(-shares, kind="stable")[:MOST_LEVELS])
    heights = np.arange(len(shown))
    axes.barh(heights - 0.2, shares[shown], 0.4, color=OBSERVED)
    if variable.drawn.size:
        drawn = np.array([(variable.drawn == code).sum(1) / variable.counts for code in shown])
        axes.barh(heights + 0.2, drawn.mean(1), 0.4, color=IMPUTED)
        axes.hlines(heights + 0.2, drawn.min(1), drawn.max(1), color="black", lw=0.6)
    axes.set_yticks(heights, [short(level, 14) for level in variable.levels[shown]], fontsize=7)
    axes.invert_yaxis()
    axes.locator_params("x", nbins=4)
    if len(codes) > len(shown):
        axes.set_xlabel(f"the {len(shown)} commonest of {len(codes)} levels", fontsize=8)


def draw_pair(axes: Any, x: Variable, y: Variable, rules: Sequence[Rule]) -> None:
    """Draw the first table's rows, over the area that rules on these two columns forbid."""
    rng = np.random.default_rng(len(x.observed))
    imputed = np.zeros(len(x.observed), bool)
    imputed[x.gaps] = imputed[y.gaps] = True
    jitter = rng.uniform(-0.3, 0.3, (2, len(imputed)))
    points = [
        variable.first if variable.levels is None else variable.first + offsets
        for variable, offsets in zip((x, y), jitter, strict=True)
    ]
    size = 12 if len(imputed) < 500 else 5
    for chosen, colour in ((~imputed, OBSERVED), (imputed, IMPUTED)):
        rows = rng.permutation(np.flatnonzero(chosen))[:MOST_POINTS]
        axes.scatter(
            *(values[rows] for values in points), s=size, color=colour, alpha=0.6, lw=0, zorder=2
        )
    for axis, variable in (("x", x), ("y", y)):
        getattr(axes, f"set_{axis}label")(short(variable.name), fontsize=9)
        if variable.log:
            _use_logs(
                axes,
                axis,
                np.nanmin(variable.first[variable.first > 0]),
                (variable.first == 0).any(),
            )
        elif variable.levels is not None and len(variable.levels):
            getattr(axes, f"set_{axis}lim")(-0.5, len(variable.levels) - 0.5)
            every = slice(None, None, -(-len(variable.levels) // MOST_LEVELS))
            labels = [short(level, 12) for level in variable.levels[every]]
            turned = (
                {"rotation": 40, "ha": "right"} if axis == "x" and len("".join(labels)) > 30 else {}
            )
            getattr(axes, f"set_{axis}ticks")(range(len(variable.levels))[every], labels, **turned)
    _shade_forbidden(axes, x, y, rules)


def _shade_forbidden(axes: Any, x: Variable, y: Variable, rules: Sequence[Rule]) -> None:
    """Shade the points of a grid at which a rule that names no other column is broken."""
    pair = {str(x.name), str(y.name)}
    rules = [rule for rule in rules if set(names(rule.tree)) <= pair]
    if not rules:
        return
    limits = axes.get_xlim(), axes.get_ylim()
    shares = (np.arange(GRID) + 0.5) / GRID
    to_data = (axes.transAxes + axes.transData.inverted()).transform
    grids = np.meshgrid(*to_data(np.column_stack([shares, shares])).T)
    table = {}
    for variable, grid in zip((x, y), grids, strict=True):
        if variable.levels is None:
            table[str(variable.name)] = Values(pd.Series(grid.ravel(), name=variable.name))
        else:
            codes, rows = np.unique(variable.observed, return_index=True)
            nearest = np.searchsorted(codes, np.rint(grid.ravel())).clip(max=len(codes) - 1)
            table[str(variable.name)] = Values(variable.source).at(rows[nearest])
    broken = np.any([truth(rule.tree, table) == FALSE for rule in rules], 0).reshape(GRID, GRID)
    if broken.any() and not broken.all():
        axes.contourf(*grids, 1.0 * broken, [0.5, 1.5], colors=[FORBIDDEN], zorder=0)
        axes.contour(*grids, 1.0 * broken, [0.5], colors="black", linewidths=0.6, zorder=1)
    axes.set(xlim=limits[0], ylim=limits[1])


def _use_logs(axes: Any, axis: str, least: float, zeros: bool = False) -> None:
    """Put an axis on a log scale. If it must show `zeros`, it is linear below `least`."""
    from matplotlib.ticker import LogLocator, NullFormatter, StrMethodFormatter

    if zeros:
        getattr(axes, f"set_{axis}scale")("symlog", linthresh=least)
        return
    getattr(axes, f"set_{axis}scale")("log")
    scaled_axis = getattr(axes, f"{axis}axis")
    low, high = scaled_axis.get_view_interval()
    scaled_axis.set_minor_formatter(NullFormatter())
    if high / low < 300:
        scaled_axis.set_major_locator(
            LogLocator(subs=(1, 2, 5) if high / low > 5 else range(1, 10))
        )
        scaled_axis.set_major_formatter(StrMethodFormatter("{x:g}"))
