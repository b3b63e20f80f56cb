"""What the command line sets up for a run, and a program would set up for itself."""

import os
from collections.abc import Iterator
from concurrent.futures import Executor
from contextlib import contextmanager
from pathlib import Path

from .._core.errors import warn
from .._core.files import check_output, extra


@contextmanager
def dask_executor(address: str | None) -> Iterator[Executor | None]:
    """Yield an executor on the Dask scheduler at this address, or `None` without an address."""
    if address is None:
        yield None
        return
    with extra("distributed", "dask").Client(address) as client:
        yield client.get_executor()


def keep_compiled_code(folder: Path) -> None:
    """Move the cache of compiled code to this folder, for the whole process."""
    from imputax.samplers._core.code_cache import cache_folder

    folder.mkdir(parents=True, exist_ok=True)
    check_output(folder / "trial", [])
    os.environ["IMPUTAX_CACHE"] = str(folder)
    if cache_folder() is None:
        warn(f"compiled code is not kept in {folder}, since other users may be able to write there")
