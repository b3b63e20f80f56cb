"""The commands that analyse completed tables: pooling, descriptives and shifts."""

import sys
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer

from .._core.files import check_output
from .file_options import Reading

Source = Annotated[
    Path, typer.Argument(metavar="IN", help="A file in the long form, or a saved run.")
]
Output = Annotated[
    Path | None, typer.Option("-o", "--output", help="Write a CSV file instead of printing.")
]
Confidence = Annotated[float, typer.Option(help="The level of the intervals.")]
Family = Annotated[str | None, typer.Option(help="gaussian, logistic, poisson or cox.")]
Spec = Annotated[
    Path | None,
    typer.Option(help="A TOML file with a [design]. By default, the one that IN records."),
]
Rows = Annotated[str | None, typer.Option(help="A condition, as in a rule.")]
TablesFile = Annotated[Path, typer.Option("-o", "--output", help="The tables' file.")]
SavedRun = Annotated[Path | None, typer.Option(help="Keep the shifted run in this file.")]
MOST_SHIFTS = 1000
STATISTICS = ("table", "means", "shares", "totals", "quantiles")


def pool(
    reading: Reading,
    source: Source,
    formula: Annotated[
        str | None,
        typer.Argument(
            help="Such as 'np.log(wages) ~ age + sex'. By default, a saved run's analysis."
        ),
    ] = None,
    output: Output = None,
    confidence: Confidence = 0.95,
    family: Family = None,
    spec: Spec = None,
    rows: Rows = None,
    exponentiate: Annotated[
        bool, typer.Option("--exponentiate", help="Give odds, rate or hazard ratios.")
    ] = False,
    robust: Annotated[bool, typer.Option("--robust", help="Sandwich standard errors.")] = False,
    clusters: Annotated[str | None, typer.Option(help="The column of cluster ids.")] = None,
    bootstrap: Annotated[int | None, typer.Option(help="The resamples of each table.")] = None,
    seed: Annotated[int | None, typer.Option(help="The seed of the resamples.")] = None,
) -> None:
    """Fit a regression to each completed table, and pool by Rubin's rules."""
    result, design = _opened(reading, source, output, spec)
    errors = {"robust": robust, "clusters": clusters, "bootstrap": bootstrap, "seed": seed}
    shown = {"exponentiate": exponentiate, "confidence": confidence}
    _show(result.pool(formula, family=family, rows=rows, design=design, **errors, **shown), output)


def describe(
    reading: Reading,
    source: Source,
    statistic: Annotated[
        str, typer.Argument(help="table, means, shares, totals or quantiles.")
    ] = "table",
    columns: Annotated[list[str] | None, typer.Argument(help="The columns.")] = None,
    by: Annotated[list[str] | None, typer.Option(help="A column of groups. Repeatable.")] = None,
    q: Annotated[list[float] | None, typer.Option(help="A quantile's share. Repeatable.")] = None,
    output: Output = None,
    confidence: Confidence = 0.95,
    spec: Spec = None,
    rows: Rows = None,
) -> None:
    """Make a paper's first table, or pool means, shares, totals or quantiles."""
    if statistic not in STATISTICS:
        raise ValueError(f"the statistic must be one of {', '.join(STATISTICS)}, not {statistic!r}")
    if (q and statistic != "quantiles") or (not columns and statistic == "shares"):
        raise ValueError("--q goes with quantiles alone, and shares needs a column")
    result, design = _opened(reading, source, output, spec)
    named = columns[0] if columns and not columns[1:] else columns or None
    settings = {"by": by, "rows": rows, "design": design} | ({"q": q} if q else {})
    if statistic == "table":
        _show(result.describe(named, **settings), output)
    else:
        _show(getattr(result, statistic)(named, confidence=confidence, **settings), output)


def shift(
    reading: Reading,
    source: Source,
    column: Annotated[str, typer.Argument(help="The column whose imputed cells are to move.")],
    by: Annotated[float, typer.Option(help="The number to add.")],
    output: TablesFile,
    rows: Rows = None,
    level: Annotated[str | None, typer.Option(help="The level whose log-odds move.")] = None,
    factor: Annotated[bool, typer.Option("--factor", help="Multiply instead.")] = False,
    save: SavedRun = None,
) -> None:
    """Move one column's imputed cells, and write the tables in the long form."""
    from .._sensitivity.tipping_points import Axis

    change = Axis(column, rows, level, factor, []).change(by)
    _write_changed(reading, source, output, save, lambda result: result.shift(change, rows=rows))


def reference_based(
    reading: Reading,
    source: Source,
    column: Annotated[str, typer.Argument(help="The trial's outcome.")],
    arm: Annotated[str, typer.Option(help="The column of each patient's arm.")],
    reference: Annotated[str, typer.Option(help="The arm that dropouts are taken to follow.")],
    output: TablesFile,
    method: Annotated[str, typer.Option(help="jump, copy, increments or mar.")] = "jump",
    events: Annotated[
        Path | None, typer.Option(help="A table of some patients' own times or methods.")
    ] = None,
    covariate: Annotated[
        list[str] | None, typer.Option(help="A column to adjust for. Repeatable.")
    ] = None,
    groups: Annotated[str | None, typer.Option(help="The patients, if IN is no run.")] = None,
    time: Annotated[str | None, typer.Option(help="The visits, if IN is no run.")] = None,
    save: SavedRun = None,
) -> None:
    """Let a trial's dropouts follow a reference arm, and write the tables in the long form."""
    from .._io.reading import read_table

    settings = {"arm": arm, "reference": reference, "method": method, "groups": groups}
    others = {"time": time, "covariates": covariate, "events": events and read_table(events)}
    if events:
        for path in filter(None, [output, save]):
            check_output(path, [events])
    _write_changed(
        reading, source, output, save, lambda run: run.reference_based(column, **settings, **others)
    )


def _write_changed(
    reading: Reading, source: Path, output: Path, save: Path | None, change: Callable[[Any], Any]
) -> None:
    from .._io.writing import check_writable

    result = reading.result(source)
    check_writable(output, result[0], len(result), [source])
    if save:
        check_output(save, [source, output])
    changed = change(result)
    changed.write(output)
    if save:
        changed.save(save)


def tipping_point(
    reading: Reading,
    source: Source,
    formula: Annotated[str, typer.Argument(help="The analysis, as for pool.")],
    term: Annotated[str, typer.Argument(help="The term whose test is of interest.")],
    columns: Annotated[list[str], typer.Argument(help="The column to shift, or two for a grid.")],
    shifts: Annotated[
        list[str], typer.Option(help="FROM:TO:STEP, or a list with commas. Twice for a grid.")
    ],
    rows: Annotated[list[str] | None, typer.Option(help="A condition. Twice for a grid.")] = None,
    analysis_rows: Annotated[str | None, typer.Option(help="The rows to analyse.")] = None,
    level: Annotated[list[str] | None, typer.Option(help="The level whose odds move.")] = None,
    factor: Annotated[bool, typer.Option("--factor", help="The shifts are factors.")] = False,
    plot: Annotated[Path | None, typer.Option(help="Draw it in this PNG file.")] = None,
    output: Output = None,
    confidence: Confidence = 0.95,
    family: Family = None,
    spec: Spec = None,
) -> None:
    """Pool one term under a range of shifts, and find where its conclusion changes."""
    from .._results.plots import Plots
    from .._sensitivity.tipping_points import points_in_words

    result, design = _opened(reading, source, output, spec)
    if plot:
        check_output(plot, [source], ".png")
    settings = {"family": family, "design": design, "confidence": confidence, "factor": factor}
    settings |= {"analysis_rows": analysis_rows}
    table = result.tipping_point(
        formula, term, columns, [*map(_numbers, shifts)], rows=rows, level=level, **settings
    )
    _show(table, output)
    if plot:
        Plots(result, pyplot=False).tipping_point(table).savefig(plot)
    if table.index.nlevels == 1:
        points = ", ".join(points_in_words(table, 4))
        print(f"The conclusion changes at {points or 'none of these shifts'}", file=sys.stderr)


def _numbers(text: str) -> list[float]:
    try:
        if ":" not in text:
            return [*map(float, text.split(","))]
        first, last, step = map(float, text.split(":"))
        count = 1 + int((last - first) / step + 1e-9)
    except (ValueError, ArithmeticError):
        raise ValueError(f"--shifts must be FROM:TO:STEP or numbers, not {text!r}") from None
    if count > MOST_SHIFTS:
        raise ValueError(f"--shifts {text} makes {count:,} shifts; the limit is {MOST_SHIFTS:,}")
    return [round(first + step * k, 12) for k in range(count)]


def _opened(
    reading: Reading, source: Path, output: Path | None, spec: Path | None
) -> tuple[Any, Any]:
    """Return the completed tables, and the settings file's design."""
    from .settings_file import read_spec

    result = reading.result(source)
    if output:
        check_output(output, [source], ".csv")
    design = read_spec(spec).get("design") if spec else None
    if spec and not design:
        raise ValueError(f"{spec} has no [design]")
    return result, design


def _show(table: Any, output: Path | None) -> None:
    from .._io.writing import write_table

    if output:
        write_table(table.reset_index(), output)
    else:
        print(table.to_string(float_format="{:.6g}".format))
