"""The picture of a table's gaps: their share in each column, and their commonest patterns."""

from typing import TYPE_CHECKING

import numpy as np

from ..._completed.tables import CompletedTables
from ..._core.series import is_missing
from .canvas import Canvas
from .panels import IMPUTED, short

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MOST_PATTERNS = 25


def gaps_figure(canvas: Canvas, tables: CompletedTables) -> "Figure":
    from matplotlib.colors import ListedColormap

    data, gaps = tables.data, tables.gaps
    missing = np.column_stack([is_missing(cells, gaps.get(name)) for name, cells in data.items()])
    packed, counts = np.unique(np.packbits(missing, axis=1), axis=0, return_counts=True)
    order = np.argsort(-counts, kind="stable")[:MOST_PATTERNS]
    patterns = np.unpackbits(packed[order], axis=1, count=missing.shape[1])
    figure = canvas.figure(9, 1.9 + 0.2 * len(data.columns))
    shares, grid = figure.subplots(1, 2, sharey=True, width_ratios=[1, 3])
    shares.barh(range(len(data.columns)), 100 * missing.mean(0), color=IMPUTED)
    shares.set_yticks(range(len(data.columns)), map(short, data.columns), fontsize=8)
    shares.set(xlabel="% missing", xlim=(0, None), ylim=(len(data.columns) - 0.5, -0.5))
    edges = (np.arange(size + 1) - 0.5 for size in patterns.shape)
    colours = ListedColormap(["#dde4ec", IMPUTED])
    grid.pcolormesh(*edges, patterns.T, cmap=colours, vmin=0, vmax=1, ec="white", lw=0.5)
    grid.set_xticks(range(len(order)), [f"{n:,}" for n in counts[order]], rotation=90, fontsize=8)
    grid.set_xlabel("rows with the pattern; gaps in orange")
    share = counts[order].sum() / len(data)
    title = f"{len(order)} of {len(counts):,} patterns, with {share:.0%} of the rows"
    grid.set_title(title, fontsize=10)
    return figure
