"""The command that makes synthetic tables from a saved run."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from .._core.files import check_output
from .file_options import Reading


def synthesize(
    reading: Reading,
    source: Annotated[Path, typer.Argument(metavar="RUN", help="A saved run.")],
    output: Annotated[Path, typer.Option("-o", "--output", help="The tables' file.")],
    columns: Annotated[
        list[str] | None, typer.Argument(help="The columns to draw afresh; all by default.")
    ] = None,
    keep: Annotated[list[str] | None, typer.Option(help="A column to release as it is.")] = None,
    key: Annotated[list[str] | None, typer.Option(help="A key, for the disclosure risk.")] = None,
    copies: Annotated[int | None, typer.Option(help="Tables from each completed one.")] = None,
    seed: Annotated[int | None, typer.Option(help="The same seed gives the same tables.")] = None,
    save: Annotated[Path | None, typer.Option(help="Keep the release in this file.")] = None,
) -> None:
    """Write synthetic tables in the long form, and say what is real, their utility and risk."""
    from .._core.names import check_present
    from .._io.writing import check_writable

    result = reading.result(source)
    check_writable(output, result[0], len(result), [source])
    check_present(key or (), result[0], "--key")
    if save:
        check_output(save, [source, output])
    release = result.synthesize(columns or None, keep=keep, copies=copies, seed=seed)
    checks = [release.utility(), *([release.disclosure_risk(key)] if key else [])]
    release.write(output)
    if save:
        release.save(save)
    print(release.summary(), end="\n\n")
    for table in checks:
        print(table.to_string(float_format="{:.3g}".format, na_rep=""), end="\n\n")
    print(f"Wrote {len(release)} synthetic tables to {output}", file=sys.stderr)
