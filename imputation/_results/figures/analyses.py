"""Single panels that draw a pooled survival table, or one column's overimputed cells."""

from typing import Any

import numpy as np
import pandas as pd

from .panels import FORBIDDEN, IMPUTED, MOST_LEVELS, OBSERVED, short


def draw_survival(axes: Any, table: pd.DataFrame) -> None:
    """Draw each group's estimates as steps from one, within their intervals."""
    by = table.index.names[:-1]
    frame = table.dropna(subset="estimate")
    keys = [frame.index.get_level_values(level) for level in range(len(by))]
    lines = []
    for labels, curve in frame.groupby(keys, sort=False, observed=True) if by else [((), frame)]:
        times = np.r_[0, curve.index.get_level_values(-1)]
        estimate, low, high = (np.r_[1, curve[n]] for n in ("estimate", "conf_low", "conf_high"))
        (line,) = axes.step(times, estimate, where="post")
        axes.fill_between(times, low, high, step="post", color=line.get_color(), alpha=0.15, lw=0)
        lines.append((line, ", ".join(map(short, labels))))
    axes.set(xlabel="time", ylabel="share without the event", ylim=(0, 1.02), xlim=(0, None))
    if by:
        axes.legend(*zip(*lines, strict=True), title=", ".join(map(short, by)), frameon=False)


def draw_overimputed(axes: Any, cells: dict[str, Any]) -> None:
    """Draw amounts' intervals against their hidden values, or each level's chance of return."""
    if "level" in cells:
        shown = np.argsort(cells["share"])[-MOST_LEVELS:]
        places = np.arange(len(shown))
        axes.barh(places + 0.2, np.take(cells["chance"], shown), 0.4, color=OBSERVED, label="model")
        axes.barh(places - 0.2, np.take(cells["share"], shown), 0.4, color=FORBIDDEN, label="alone")
        axes.set_yticks(places, [short(cells["level"][level], 12) for level in shown])
        axes.set_xlabel("chance of the hidden level", fontsize=8)
        axes.legend(fontsize=7, frameon=False)
        return
    truth, mean, low, high = (np.array(cells[n]) for n in ("observed", "mean", "low", "high"))
    colours = np.where((low <= truth) & (truth <= high), OBSERVED, IMPUTED)
    axes.vlines(truth, low, high, colours, lw=0.6, alpha=0.5)
    axes.scatter(truth, mean, s=6, color=colours)
    axes.axline((truth.mean(), truth.mean()), slope=1, color="grey", lw=1)
    axes.set_xlabel("hidden value", fontsize=8)
    axes.set_ylabel("imputed", fontsize=8)
