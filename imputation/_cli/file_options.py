"""The command line's options for reading a file, which several commands share."""

import functools
import inspect
from collections.abc import Callable
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

if TYPE_CHECKING:
    import pandas as pd

    from .._results.imputations import Imputations


@dataclass(frozen=True)
class Reading:
    """The options of `read_table`, as the command line gives them."""

    encoding: Annotated[str | None, typer.Option(help="The input's, such as cp1252.")] = None
    separator: Annotated[str | None, typer.Option(help="Between cells, or 'tab'.")] = None
    decimal: Annotated[str | None, typer.Option(help="The decimal mark.")] = None
    header: Annotated[int | None, typer.Option(help="The header's line; 0 for none.")] = None
    sheet: Annotated[str | None, typer.Option(help="A workbook's sheet.")] = None
    missing: Annotated[
        list[str] | None, typer.Option(help="A code for a gap: CODE or COLUMN=CODE. Repeatable.")
    ] = None
    not_missing: Annotated[
        list[str] | None, typer.Option(help="Likewise, text such as NA that is an answer.")
    ] = None
    keep_empty_rows: Annotated[
        bool, typer.Option("--keep-empty-rows", help="Impute rows with no cell filled.")
    ] = False

    def table(self, path: Path) -> "pd.DataFrame":
        """Read a table, with its rows numbered from one as in R, for messages and the long form."""
        import pandas as pd

        from .._io.reading import read_table

        codes: dict[str, Any] = {
            "missing": _by_column(self.missing),
            "not_missing": _by_column(self.not_missing),
        }
        table = read_table(str(path), **asdict(self) | codes)
        if not isinstance(table.index, pd.RangeIndex):  # a Parquet file's own index is data
            table = table.reset_index()
        return table.set_axis(pd.RangeIndex(1, len(table) + 1))

    def result(self, path: Path) -> "Imputations":
        """Read completed tables, from a saved run or from a file in the long form."""
        from .._results.imputations import Imputations
        from .._results.load import load
        from .._store.saved_run import is_saved_run

        return load(path) if is_saved_run(path) else Imputations.from_long(self.table(path))


def _by_column(options: list[str] | None) -> dict[str | None, list[str]]:
    """Group options of the form `COLUMN=CODE` by column; a bare `CODE` goes under `None`."""
    codes: dict[str | None, list[str]] = {}
    for name, _, code in (option.rpartition("=") for option in options or ()):
        codes.setdefault(name or None, []).append(code)
    return codes


def reads_files(command: Callable[..., None]) -> Callable[..., None]:
    """Show a command's first argument, a `Reading`, as an option for each of its fields."""
    options = inspect.signature(Reading).parameters

    @functools.wraps(command)
    def with_options(**arguments: Any) -> None:
        command(Reading(**{name: arguments.pop(name) for name in options}), **arguments)

    parameters = [*list(inspect.signature(command).parameters.values())[1:], *options.values()]
    with_options.__dict__["__signature__"] = inspect.Signature(parameters)
    with_options.__annotations__ = {
        parameter.name: parameter.annotation for parameter in parameters
    }
    return with_options
