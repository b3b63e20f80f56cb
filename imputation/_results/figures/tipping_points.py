"""The picture of a tipping-point analysis: a band for one axis of shifts, and a map for two."""

from typing import Any

import pandas as pd

from ..._sensitivity.tipping_points import points_in_words
from .panels import IMPUTED, OBSERVED, short


def draw_tipping_points(axes: Any, table: pd.DataFrame) -> None:
    """Draw a result of `Imputations.tipping_point`."""
    points, labels = table.attrs["tipping_points"], table.attrs["shifted"]
    term = short(table.attrs["term"], 40)
    if table.index.nlevels == 1:
        axes.fill_between(table.index, table.conf_low, table.conf_high, color=OBSERVED, alpha=0.2)
        axes.plot(table.index, table.estimate, color=OBSERVED)
        for tipped, rows in table.groupby("tipped"):
            axes.scatter(rows.index, rows.estimate, color=IMPUTED if tipped else OBSERVED, zorder=3)
        axes.axhline(0, color="grey", lw=1)
        for point, words in zip(points, points_in_words(table, 3), strict=True):
            axes.axvline(point, color=IMPUTED, ls="--", label=f"tips at {words}")
        if points:
            axes.legend(frameon=False)
        axes.set(xlabel=f"shift of {short(labels[0], 60)}", ylabel=term)
        return
    p_values = table.p_value.unstack(0)
    mesh = axes.pcolormesh(
        p_values.columns,
        p_values.index,
        p_values.clip(1e-4),
        cmap="Blues",
        norm="log",
        shading="nearest",
    )
    axes.figure.colorbar(mesh, label=f"p-value of {term}")
    tipped = table.index[table.tipped].to_frame()
    axes.scatter(*tipped.to_numpy().T, marker="x", color=IMPUTED, label="conclusion changed")
    axes.figure.legend(loc="outside upper center", frameon=False)
    axes.set(xlabel=f"shift of {short(labels[0], 60)}", ylabel=f"shift of {short(labels[1], 60)}")
