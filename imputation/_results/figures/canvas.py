"""Empty figures, grids of panels, and the legend that they share."""

import math
from typing import TYPE_CHECKING, Any, NamedTuple

from ..._core.errors import DataError
from .panels import FORBIDDEN, IMPUTED, OBSERVED

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Canvas(NamedTuple):
    """Makes figures. The report's bypass `pyplot`, so that no notebook shows them."""

    pyplot: bool

    def figure(self, width: float, height: float) -> "Figure":
        from matplotlib import figure, pyplot

        make: Any = pyplot.figure if self.pyplot else figure.Figure
        return make(figsize=(width, height), layout="constrained")

    def grid(self, count: int, width: float, height: float, most: int = 4) -> tuple["Figure", list]:
        """Return a figure and `count` panels of this size in inches, about `most` to a row."""
        if not count:
            raise DataError("there is nothing to plot; name some columns")
        across = min(count, most if count <= 24 else most + 1)
        down = math.ceil(count / across)
        figure = self.figure(max(across * width, 4.5), down * height + 0.4)
        panels = [figure.add_subplot(down, across, index + 1) for index in range(count)]
        for axes in panels:
            axes.tick_params(labelsize=8)
            axes.spines[["top", "right"]].set_visible(False)
        return figure, panels


def with_legend(figure: "Figure", rules: bool = False) -> "Figure":
    from matplotlib.patches import Patch

    keys = {"observed": OBSERVED, "imputed": IMPUTED} | ({"forbidden": FORBIDDEN} if rules else {})
    handles = [Patch(color=colour, label=label) for label, colour in keys.items()]
    figure.legend(handles=handles, loc="outside upper center", ncols=3, frameon=False, fontsize=9)
    return figure
