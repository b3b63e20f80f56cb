"""ArviZ's plots of a run's chains."""

from typing import TYPE_CHECKING, Any

import numpy as np

from ..._convergence.traces import arviz_module
from ..._core.errors import DataError, nearest
from ..._core.names import as_names
from ..._engine.fitted_model import Fit
from .canvas import Canvas
from .panels import short

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def chain_figure(canvas: Canvas, fit: Fit, plot: str, quantities: Any) -> "Figure":
    """Draw some quantities with the ArviZ function named `plot`, under ArviZ 0.x or 1.x."""
    from matplotlib import pyplot

    traces = fit.traces
    if quantities is None:
        assert fit.run
        quantities = fit.run.verdict.pooled_r_hat.sort_values(ascending=False).index[:6]
    for name in (names := as_names(quantities, "quantities")):
        if name not in traces.names:
            raise DataError(f"no quantity is named {name!r}; {nearest(name, traces.names)}")
    # Trailing spaces keep apart names that are the same once shortened.
    draws = {
        f"{short(name, 44)}{' ' * index}": traces.values[..., traces.names.index(str(name))]
        for index, name in enumerate(names)
    }
    with arviz_module() as az:
        dataset = az.convert_to_dataset(draws).assign_coords(draw=traces.sweeps)
        if not az.__version__.startswith("0."):
            tree = az.convert_to_datatree(dataset)
            layout = {"layout": "constrained", "figsize": (10, 1 + len(names))}
            drawn = getattr(az, plot)(tree, backend="matplotlib", col_wrap=2, figure_kwargs=layout)
            figure = drawn.viz["figure"].item()
        elif plot == "plot_trace":
            size = {
                "figsize": (10, 1.6 * len(names)),
                "backend_kwargs": {"layout": "constrained"},
            }
            figure = az.plot_trace(dataset, compact=False, show=False, **size).flat[0].figure
        else:
            figure, panels = canvas.grid(len(names), 3.4, 2.4, most=3)
            az.plot_rank(dataset, ax=np.array(panels), show=False)
    for axes in figure.axes:
        for text in (axes.title, axes.xaxis.label, axes.yaxis.label):
            text.set_fontsize(9)
        axes.tick_params(labelsize=8)
        axes.locator_params("x", nbins=5)
    if not canvas.pyplot:
        pyplot.close(figure)
    return figure
