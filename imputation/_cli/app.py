"""The commands of the command line, and the exit code that each kind of error gets.

Each command imports what it needs when it runs, so that `--help` does not wait for JAX.
"""

import operator
import os
import signal
import sys
import warnings
from functools import reduce
from pathlib import Path
from typing import Annotated, Any

import typer

import imputax

from .._core.errors import check_count, counted
from .._core.files import check_output
from .._core.signals import exiting_on_sigterm
from .analysing import describe, pool, reference_based, shift, tipping_point
from .file_options import Reading, reads_files
from .releasing import synthesize
from .running import dask_executor, keep_compiled_code

BAD_INPUT = 2
FAILED = 1
NOT_CONVERGED = 3

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)

Tables = Annotated[int, typer.Option("-m", "--m", help="The number of completed tables.")]
Seed = Annotated[int | None, typer.Option(help="The same seed gives the same tables.")]
RuleFiles = Annotated[
    list[Path] | None,
    typer.Option(
        "--rules", help="A file of rules, or a .csv of forbidden combinations. Repeatable."
    ),
]


def _print_version(wanted: bool) -> None:
    if wanted:
        print(imputax.__version__)
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Show the version and exit.")
    ] = False,
) -> None:
    """Bayesian multiple imputation."""


@app.command()
@reads_files
def impute(
    reading: Reading,
    sources: Annotated[
        list[Path],
        typer.Argument(
            metavar="IN...", help="A file with gaps, - for standard input, or files to fuse."
        ),
    ],
    output: Annotated[
        Path,
        typer.Option("-o", "--output", help="The file to write; {} in its name gives one a table."),
    ],
    m: Tables = 20,
    seed: Seed = None,
    chains: Annotated[int | None, typer.Option(help="The number of chains.")] = None,
    warmup: Annotated[int | None, typer.Option(help="Sweeps before a chain's draws.")] = None,
    thin: Annotated[int | None, typer.Option(help="Sweeps between a chain's draws.")] = None,
    spec: Annotated[Path | None, typer.Option(help="A TOML file of settings.")] = None,
    rules: RuleFiles = None,
    on_violation: Annotated[
        str, typer.Option(help="For faulty rows: error, blank or model.")
    ] = "error",
    changes: Annotated[
        Path | None, typer.Option(help="List the blanked cells in this CSV file.")
    ] = None,
    save: Annotated[Path | None, typer.Option(help="Keep the whole run in this file.")] = None,
    report: Annotated[Path | None, typer.Option(help="Write a report to this HTML file.")] = None,
    by: Annotated[list[str] | None, typer.Option(help="A column of strata. Repeatable.")] = None,
    groups: Annotated[
        list[str] | None,
        typer.Option(help="A column of persons, schools or the like; '' for none. Repeatable."),
    ] = None,
    time: Annotated[
        str | None, typer.Option(help="The column that orders a unit's rows; '' for none.")
    ] = None,
    checkpoint: Annotated[
        Path | None, typer.Option(help="Keep the run in this folder, and resume from it.")
    ] = None,
    scheduler: Annotated[
        str | None, typer.Option(help="Run on the Dask scheduler at this address.")
    ] = None,
    device: Annotated[str | None, typer.Option(help="cpu, gpu, or such as gpu:0,1.")] = None,
    record: Annotated[Path | None, typer.Option(help="Describe the run in this JSON file.")] = None,
    compile_cache: Annotated[
        Path | None, typer.Option(help="Keep compiled code in this folder, not the usual one.")
    ] = None,
    progress: Annotated[bool, typer.Option(help="Report on standard error.")] = True,
) -> None:
    """Impute a table, and write the input and the m tables in the long form.

    Exits with 3, after writing them, if the chains have not converged.
    """
    from .._fuse import stack
    from .._io.writing import check_writable, write_table

    settings = _settings(spec, rules)
    settings["on_violation"] = on_violation
    if groups:
        settings["groups"] = [name for name in groups if name]
    if time is not None:
        settings["time"] = time or []
    names = [source.name for source in sources]
    names = names if len(set(names)) == len(names) else [str(source) for source in sources]
    if len(set(names)) < len(names):
        raise ValueError("a file to fuse is given twice")
    tables = dict(zip(names, map(reading.table, sources), strict=True))
    fusing = len(sources) > 1
    data = stack(tables, "source")[0] if fusing else tables[names[0]]

    inputs = [*sources, *(rules or []), *filter(None, [spec])]
    outputs = check_writable(output, data, check_count("m", m), inputs)
    for path, suffix in ((changes, ".csv"), (save, None), (report, ".html"), (record, None)):
        if path:
            check_output(path, inputs, suffix)
            outputs.append(path)
    if len({path.resolve() for path in outputs}) < len(outputs):
        raise ValueError(
            "--output, --changes, --save, --report and --record must be different files"
        )

    settings |= {"m": m, "seed": seed, "chains": chains, "warmup": warmup, "thin": thin}

    settings |= {"by": by, "checkpoint": checkpoint, "device": device, "record": record}
    if compile_cache:
        keep_compiled_code(compile_cache)
    with dask_executor(scheduler) as executor:
        settings |= {"executor": executor, "progress": progress}
        result = imputax.fuse(tables, **settings) if fusing else imputax.impute(data, **settings)
    result.write(output)
    if changes:
        write_table(result.changes.drop(columns="position"), changes)
    if save:
        result.save(save)
    if report:
        result.report(report)
    if progress:
        print(f"Wrote {m} tables to {output}", file=sys.stderr)
    if not result.converged:
        raise typer.Exit(NOT_CONVERGED)


@app.command()
@reads_files
def check(
    reading: Reading,
    source: Annotated[Path, typer.Argument(metavar="DATA", help="A file of data.")],
    rules: RuleFiles = None,
    spec: Annotated[Path | None, typer.Option(help="A TOML file that holds rules.")] = None,
) -> None:
    """Print each violation of the rules, as CSV. Exits with 1 if there is any."""
    from .._io.delimited_writing import write_rows

    rule_set = _settings(spec, rules)["rules"]
    if not rule_set:
        raise ValueError("there are no rules to check; give some with --rules FILE")
    data = reading.table(source)
    violations = rule_set.check(data)
    if len(violations):
        write_rows(violations.drop(columns="position"), sys.stdout)
    rows = f"{violations.position.nunique():,} of {len(data):,} rows"
    print(f"{counted(len(violations), 'violation')}, in {rows}", file=sys.stderr)
    if len(violations):
        raise typer.Exit(FAILED)


for _command in (pool, describe, shift, reference_based, tipping_point, synthesize):
    app.command()(reads_files(_command))


@app.command("report")
@reads_files
def write_report(
    reading: Reading,
    source: Annotated[Path, typer.Argument(metavar="IN", help="A saved run, or the long form.")],
    output: Annotated[Path, typer.Option("-o", "--output", help="The HTML file to write.")],
    overimpute: Annotated[
        bool,
        typer.Option("--overimpute", help="Also hide some cells, and judge their imputations."),
    ] = False,
) -> None:
    """Write one HTML file with the choices, the verdict, the rules, the changes and plots."""
    result = reading.result(source)
    check_output(output, [source], ".html")
    result.report(output, overimpute=overimpute)


@app.command()
def demo(m: Tables = 20, seed: Annotated[int, typer.Option(help="The seed.")] = 1) -> None:
    """Impute a real survey, check convergence and pool a regression."""
    from .demo import run_demo

    run_demo(m, seed)


def _settings(spec: Path | None, files: list[Path] | None) -> dict[str, Any]:
    """Return the settings file's arguments for `impute`, with the rule files' rules added."""
    from .settings_file import read_spec

    settings = read_spec(spec) if spec else {}
    sets = [settings.get("rules"), *map(imputax.Rules.read, files or [])]
    sets = [rules for rules in sets if rules]
    return settings | {"rules": reduce(operator.add, sets) if sets else None}


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    print(f"imputax: warning: {message}", file=sys.stderr)


def _fail(cause: object, code: int) -> None:
    """Print an error and its notes as one line, and exit with this code."""
    notes = [f"({note})" for note in getattr(cause, "__notes__", ())]
    print("imputax: error:", *" ".join([str(cause), *notes]).split(), file=sys.stderr)
    sys.exit(code)


def main(arguments: list[str] | None = None) -> None:
    """Run a command, showing warnings and expected errors as single lines, not tracebacks."""
    with warnings.catch_warnings():
        warnings.simplefilter("default", imputax.ImputaxWarning)
        warnings.showwarning = _show_warning
        try:
            app(arguments, prog_name="imputax")
        except SystemExit:
            raise  # before the clauses below import the samplers for their error
        except OSError as error:
            _fail(f"{error.filename}: {error.strerror}" if error.filename else error, BAD_INPUT)
        except (ValueError, ModuleNotFoundError) as error:
            _fail(error, BAD_INPUT)
        except imputax.SamplingError as error:
            _fail(error, FAILED)


def run() -> None:
    """Run the console script. After a signal, exit without waiting for a compiling thread."""
    try:
        with exiting_on_sigterm():
            main()
    except SystemExit as stop:
        if stop.code in (128 + signal.SIGINT, 128 + signal.SIGTERM):
            print("imputax: stopped", file=sys.stderr, flush=True)
            os._exit(int(stop.code))
        raise
