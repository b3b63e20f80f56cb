"""The picture of a predictive check: each completed table's statistics against its replicate's."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ..predictive import summarise_check
from .canvas import Canvas
from .panels import OBSERVED, short

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MOST_PANELS = 12  # the statistics that fit worst are shown


def predictive_figure(
    canvas: Canvas, completed: pd.DataFrame, replicated: pd.DataFrame
) -> "Figure":
    check = summarise_check(completed, replicated)
    check["size"] = -(check.replicated - check.completed).abs() / check.sd
    shown = check.sort_values(["p_value", "size"]).head(MOST_PANELS)
    figure, panels = canvas.grid(len(shown), 3.0, 2.6)
    for axes, (name, row) in zip(panels, shown.iterrows(), strict=True):
        axes.scatter(completed[name], replicated[name], s=14, color=OBSERVED)
        axes.axline((row.completed, row.completed), slope=1, color="grey", lw=1)
        ends = np.concatenate([axes.get_xlim(), axes.get_ylim()])
        axes.set(xlim=(ends.min(), ends.max()), ylim=(ends.min(), ends.max()))
        axes.locator_params(nbins=4)
        axes.set_title(f"{short(name, 40)}\np = {row.p_value:.2f}", fontsize=9)
    figure.supxlabel("completed", fontsize=10)
    figure.supylabel("replicated", fontsize=10)
    return figure
