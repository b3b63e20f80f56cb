"""The result as HTML: a report that needs no network, and a short display for notebooks."""

import base64
import io
import os
from html import escape
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from .._core.files import replacing
from .figures.columns import default_pairs, imputed_columns
from .figures.trajectories import changing_columns
from .plots import Plots

if TYPE_CHECKING:
    from .imputations import Imputations

MOST_PATHS = 3  # columns whose trajectories are shown
MOST_ROWS = 1000  # of any one table
_HEAD = """<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy"
      content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<title>Imputation report</title>
<style>
body { font: 15px/1.5 system-ui, sans-serif; color: #222; background: white; max-width: 62rem;
       margin: 2rem auto; padding: 0 1rem }
h2 { margin-top: 2.2rem; border-bottom: 1px solid #ddd }
img { max-width: 100% }
pre { white-space: pre-wrap; background: #f5f6f8; padding: .8rem; font-size: 13px }
table { border-collapse: collapse; font-size: 13px }
th, td { padding: .15rem .8rem; border-bottom: 1px solid #e5e5e5; text-align: left }
.scroll { max-height: 26rem; overflow: auto }
.good, .bad { padding: .7rem 1rem; border-left: 5px solid #2e7d4f; background: #eef7f1 }
.bad { border-color: #b3261e; background: #fcefee }
</style>
"""


def write_report(
    result: "Imputations", path: str | os.PathLike[str], overimpute: Any = False
) -> None:
    """Write the report as one HTML file, with its plots embedded."""
    fit = next(iter(result._fits()), None)  # under `by`, the stratum that mixes worst
    plots = Plots(result, pyplot=False)
    with replacing(Path(path)) as draft:
        parts = [_HEAD, "<h1>Imputation report</h1>", f"<p>{_size(result)}</p>"]
        if result._backing:
            outcome = result._backing.outcome
            style = "good" if outcome.converged else "bad"
            verdict = "<br>".join(map(escape, outcome.verdict))
            parts += [f'<p class="{style}">{verdict}</p>', "<h2>Choices</h2>"]
            parts.append(f"<pre>{escape(result.summary())}</pre>")
        elif result._tables.provenance.synthesized:
            parts.append(f"<pre>{escape(result.summary())}</pre>")
        else:
            parts.append("<p>These tables hold no run, so there is no verdict on convergence.</p>")
            parts.append(_table(_columns(result)))
        if fit and fit.plan.rules:
            rules = pd.DataFrame([rule[:2] for rule in fit.plan.rules], columns=["rule", "line"])
            parts += [
                "<h2>Rules</h2>",
                "<p>Every table meets all of these.</p>",
                _table(rules[["line", "rule"]]),
            ]
        if result._tables.changes is not None and len(result._tables.changes):
            parts += ["<h2>Changed cells</h2>", _table(result.changes.drop(columns="position"))]
        parts += ["<h2>Gaps</h2>", _image(plots.missingness(), "The patterns of gaps")]
        if imputed_columns(result):
            parts += ["<h2>Observed and imputed values</h2>", _DIFFERENCES]
            parts.append(_image(plots.imputed(), "Each column's observed and imputed values"))
            if default_pairs(result):
                parts.append(_image(plots.pairs(), "Pairs of columns in the first table"))
        for name in changing_columns(result)[:MOST_PATHS]:
            picture = _image(plots.trajectories(name), f"Some units' paths of {name}")
            parts += [f"<h2>{escape(str(name))} over time</h2>", picture]
        if isinstance(overimpute, pd.DataFrame) or overimpute:
            table = overimpute if isinstance(overimpute, pd.DataFrame) else result.overimpute()
            picture = _image(plots.overimpute(table), "Hidden values and their imputations")
            parts += ["<h2>Overimputation</h2>", _HIDDEN, _table(table.reset_index()), picture]
        if fit and fit.run and len(fit.traces.sweeps) >= 4:
            shown = result.diagnostics()[["mean", "sd", "ess_bulk", "r_hat", "r_hat_pooled"]]
            parts += ["<h2>Convergence</h2>", _JUDGED, _table(shown.reset_index())]
            if result.strata:
                parts.append("<p>The plots are of the stratum that mixes worst.</p>")
            parts.append(_image(plots.trace(), "Traces of the statistics that mix worst"))
            parts.append(_image(plots.rank(), "Rank plots of the same statistics"))
        draft.write_text("\n".join([*parts, "</html>\n"]), "utf-8")


_DIFFERENCES = (
    "<p>The two need not be alike: rows with gaps can differ from the rest. Look for differences "
    "that the other columns do not explain.</p>"
)
_HIDDEN = (
    "<p>Some observed cells were hidden, and imputed by a fit made without them. The coverage "
    "should be about 0.95, or more for few values. The skill is the share by which the model's "
    "score is below that of drawing from the column alone.</p>"
)
_JUDGED = "<p>The verdict rests on the quantities that have an <code>r_hat_pooled</code>.</p>"


def notebook_html(result: "Imputations") -> str:
    """Return the short display of a result: its size, its outcome and its columns."""
    outcome = f"<pre>{escape(str(result._backing.outcome))}</pre>" if result._backing else ""
    return f"<div><b>Imputations:</b> {_size(result)}{outcome}{_table(_columns(result), 60)}</div>"


def _size(result: "Imputations") -> str:
    rows, columns = result._tables.data.shape
    return f"{len(result)} completed tables of {rows:,} rows and {columns} columns."


def _columns(result: "Imputations") -> pd.DataFrame:
    """Return each column's kind, where it is known, and its number of imputed cells."""
    names = list(result._tables.data.columns)
    kinds = {"kind": [result.kinds.get(n, "assigned") for n in names]} if result._fits() else {}
    imputed = [len(result._tables.gaps.get(name, ())) for name in names]
    return pd.DataFrame({"column": list(map(str, names)), **kinds, "imputed": imputed})


def _table(frame: pd.DataFrame, most: int = MOST_ROWS) -> str:
    """Return a frame's first rows as an HTML table, with estimates to four significant digits."""

    def as_text(column: pd.Series) -> list[str]:
        if column.dtype == float and column.name != "row":  # a row's label is no estimate
            return ["" if pd.isna(number) else f"{number:.4g}" for number in column]
        return [escape(str(cell)) for cell in column]

    # html.escape covers quotes too, as in the rest of the page; pandas' escaping does not.
    shown = pd.DataFrame({escape(name): as_text(cells) for name, cells in frame.head(most).items()})
    table = shown.to_html(index=False, escape=False, border=0, justify="left")
    rest = f"<p>And {len(frame) - most:,} more.</p>" if len(frame) > most else ""
    return f'<div class="scroll">{table}</div>{rest}'


def _image(figure: Any, description: str) -> str:
    """Return a figure as an HTML image that holds its PNG data."""
    figure.savefig(picture := io.BytesIO(), format="png", dpi=100)
    data = base64.b64encode(picture.getvalue()).decode()
    return f'<p><img alt="{escape(description)}" src="data:image/png;base64,{data}"></p>'
