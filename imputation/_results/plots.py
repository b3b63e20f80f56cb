"""The plots of a result. Matplotlib is imported late, since that is slow."""

import itertools
import math
from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from .._convergence.traces import arviz_module
from .._core.errors import DataError, nearest
from .._core.series import is_missing
from .._rules.tree import names as rule_names
from .._settings.fixed_columns import as_names, check_present
from .panels import (
    FORBIDDEN,
    IMPUTED,
    OBSERVED,
    Variable,
    compare_amounts,
    compare_levels,
    draw_pair,
    short,
)
from .predictive import Statistic, summarise_check

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from .imputations import Imputations

MOST_PATTERNS = 25
MOST_PANELS = 12  # of traces or predictive checks: the worst are shown
MOST_PAIRS = 9


class Plots:
    """Each method returns a Matplotlib figure, made through pyplot."""

    def __init__(self, result: "Imputations", pyplot: bool = True) -> None:
        self._result, self._pyplot = result, pyplot

    def missingness(self) -> "Figure":
        """Each column's share of gaps, and the commonest patterns of gaps."""
        from matplotlib.colors import ListedColormap

        data, gaps = self._result._tables.data, self._result._tables.gaps
        missing = np.column_stack([is_missing(own, gaps.get(name)) for name, own in data.items()])
        packed, counts = np.unique(np.packbits(missing, axis=1), axis=0, return_counts=True)
        order = np.argsort(-counts, kind="stable")[:MOST_PATTERNS]
        patterns = np.unpackbits(packed[order], axis=1, count=missing.shape[1])
        figure = self._figure(9, 1.9 + 0.2 * len(data.columns))
        shares, grid = figure.subplots(1, 2, sharey=True, width_ratios=[1, 3])
        shares.barh(range(len(data.columns)), 100 * missing.mean(0), color=IMPUTED)
        shares.set_yticks(range(len(data.columns)), map(short, data.columns), fontsize=8)
        shares.set(xlabel="% missing", xlim=(0, None), ylim=(len(data.columns) - 0.5, -0.5))
        edges = (np.arange(size + 1) - 0.5 for size in patterns.shape)
        colours = ListedColormap(["#dde4ec", IMPUTED])
        grid.pcolormesh(*edges, patterns.T, cmap=colours, vmin=0, vmax=1, ec="white", lw=0.5)
        grid.set_xticks(
            range(len(order)), [f"{n:,}" for n in counts[order]], rotation=90, fontsize=8
        )
        grid.set_xlabel("rows with the pattern; gaps in orange")
        share = counts[order].sum() / len(data)
        title = f"{len(order)} of {len(counts):,} patterns, with {share:.0%} of the rows"
        grid.set_title(title, fontsize=10)
        return figure

    def imputed(self, columns: Any = None) -> "Figure":
        """Observed against imputed values, for some columns or all that had gaps."""
        names = self._imputed() if columns is None else as_names(columns, "columns")
        variables = [self._variable(name) for name in names]
        figure, panels = self._grid(len(variables), 3.0, 2.2)
        for axes, own in zip(panels, variables, strict=True):
            (compare_amounts if own.levels is None else compare_levels)(axes, own)
            axes.set_title(f"{short(own.name)} ({own.drawn.shape[1]:,} imputed)", fontsize=9)
        return _with_legend(figure)

    def pairs(self, columns: Any = None) -> "Figure":
        """Pairs of columns in the first table, with the rules' boundaries.

        By default these are the pairs that rules tie together, then those that go together most.
        """
        names = None if columns is None else as_names(columns, "columns")
        pairs = self._telling_pairs() if names is None else list(itertools.combinations(names, 2))
        rules = self._result._rules()
        figure, panels = self._grid(len(pairs), 3.4, 3.1, most=3)
        for axes, (x, y) in zip(panels, pairs, strict=True):
            draw_pair(axes, self._variable(x), self._variable(y), rules)
        return _with_legend(figure, rules=bool(rules))

    def trace(self, quantities: Any = None) -> "Figure":
        """ArviZ's traces of some rows of `diagnostics()`, or of the judged ones that mix worst."""
        return self._arviz("plot_trace", quantities)

    def rank(self, quantities: Any = None) -> "Figure":
        """ArviZ's rank plots of the same. Chains that agree have uniform ranks."""
        return self._arviz("plot_rank", quantities)

    def predictive(
        self, statistic: Statistic | None = None, *, seed: int | None = None
    ) -> "Figure":
        """Each table's statistic against its replicate's, for those that fit worst.

        Under a model that fits, the points lie on both sides of the line.
        """
        completed, replicated = self._result._compared(statistic, seed)
        found = summarise_check(completed, replicated)
        found["size"] = -(found.replicated - found.completed).abs() / found.sd
        shown = found.sort_values(["p_value", "size"]).head(MOST_PANELS)
        figure, panels = self._grid(len(shown), 3.0, 2.6)
        for axes, (name, own) in zip(panels, shown.iterrows(), strict=True):
            axes.scatter(completed[name], replicated[name], s=14, color=OBSERVED)
            axes.axline((own.completed, own.completed), slope=1, color="grey", lw=1)
            ends = np.concatenate([axes.get_xlim(), axes.get_ylim()])
            axes.set(xlim=(ends.min(), ends.max()), ylim=(ends.min(), ends.max()))
            axes.locator_params(nbins=4)
            axes.set_title(f"{short(name, 40)}\np = {own.p_value:.2f}", fontsize=9)
        figure.supxlabel("completed", fontsize=10)
        figure.supylabel("replicated", fontsize=10)
        return figure

    def _arviz(self, plot: str, quantities: Any) -> "Figure":
        from matplotlib import pyplot

        (fit, *_) = self._result._fits() or [self._result._fitted()]
        traces = fit.traces
        if quantities is None:
            assert fit.run
            quantities = fit.run.verdict.pooled_r_hat.sort_values(ascending=False).index[:6]
        for name in (names := as_names(quantities, "quantities")):
            if name not in traces.names:
                raise DataError(f"no quantity is named {name!r}; {nearest(name, traces.names)}")
        draws = {
            f"{short(name, 44)}{' ' * place}": traces.values[..., traces.names.index(str(name))]
            for place, name in enumerate(names)
        }
        with arviz_module() as az:
            dataset = az.convert_to_dataset(draws).assign_coords(draw=traces.sweeps)
            if not az.__version__.startswith("0."):
                tree = az.convert_to_datatree(dataset)
                layout = {"layout": "constrained", "figsize": (10, 1 + len(names))}
                drawn = getattr(az, plot)(
                    tree, backend="matplotlib", col_wrap=2, figure_kwargs=layout
                )
                figure = drawn.viz["figure"].item()
            elif plot == "plot_trace":
                size = {
                    "figsize": (10, 1.6 * len(names)),
                    "backend_kwargs": {"layout": "constrained"},
                }
                figure = az.plot_trace(dataset, compact=False, show=False, **size).flat[0].figure
            else:
                figure, panels = self._grid(len(names), 3.4, 2.4, most=3)
                az.plot_rank(dataset, ax=np.array(panels), show=False)
        for axes in figure.axes:
            for text in (axes.title, axes.xaxis.label, axes.yaxis.label):
                text.set_fontsize(9)
            axes.tick_params(labelsize=8)
            axes.locator_params("x", nbins=5)
        if not self._pyplot:
            pyplot.close(figure)
        return figure

    def _figure(self, width: float, height: float) -> "Figure":
        from matplotlib import figure, pyplot

        make: Any = pyplot.figure if self._pyplot else figure.Figure
        return make(figsize=(width, height), layout="constrained")

    def _grid(
        self, count: int, width: float, height: float, most: int = 4
    ) -> tuple["Figure", list]:
        if not count:
            raise DataError("there is nothing to plot; name some columns")
        across = min(count, most if count <= 24 else most + 1)
        down = math.ceil(count / across)
        figure = self._figure(max(across * width, 4.5), down * height + 0.4)
        panels = [figure.add_subplot(down, across, place + 1) for place in range(count)]
        for axes in panels:
            axes.tick_params(labelsize=8)
            axes.spines[["top", "right"]].set_visible(False)
        return figure, panels

    def _imputed(self) -> list[Hashable]:
        drawn = self._result._tables.draws[0].cells
        return [name for name in drawn if not pd.isna(drawn[name]).all()]

    def _variable(self, name: Hashable) -> Variable:
        result = self._result
        check_present([name], result._tables.data, "the plot")
        cells = [draw.cells[name] for draw in result._tables.draws if name in draw.cells]
        kind = result.kinds[name] if result._fits() else None
        return Variable.of(
            result._tables.data[name], result._tables.gaps.get(name, np.empty(0, int)), cells, kind
        )

    def _telling_pairs(self) -> Sequence[tuple[Hashable, Hashable]]:
        result, imputed = self._result, self._imputed()
        kinds = result.kinds if result._fits() else {}
        usable = [name for name in result._tables.data.columns if kinds.get(name) != "ignore"]
        scores = pd.DataFrame({place: self._variable(n).first for place, n in enumerate(usable)})
        strength = scores.corr("spearman").abs().fillna(0).to_numpy(copy=True)
        places = {str(name): place for place, name in enumerate(usable)}
        for rule in result._rules():
            if len(named := [places[n] for n in rule_names(rule.tree) if n in places]) == 2:
                strength[np.ix_(named, named)] = 2
        pairs = [
            (-strength[a, b], a, b)
            for a, b in itertools.combinations(range(len(usable)), 2)
            if not imputed or usable[a] in imputed or usable[b] in imputed
        ]
        return [(usable[a], usable[b]) for _, a, b in sorted(pairs)[:MOST_PAIRS]]


def _with_legend(figure: "Figure", rules: bool = False) -> "Figure":
    from matplotlib.patches import Patch

    keys = {"observed": OBSERVED, "imputed": IMPUTED} | ({"forbidden": FORBIDDEN} if rules else {})
    handles = [Patch(color=colour, label=label) for label, colour in keys.items()]
    figure.legend(handles=handles, loc="outside upper center", ncols=3, frameon=False, fontsize=9)
    return figure
