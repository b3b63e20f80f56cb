"""What the command line sets up for a run, and a program would set up for itself."""

from collections.abc import Iterator
from concurrent.futures import Executor
from contextlib import contextmanager
from pathlib import Path

import jax

from .._core.files import check_output, extra


@contextmanager
def dask_executor(address: str | None) -> Iterator[Executor | None]:
    if address is None:
        yield None
        return
    with extra("distributed", "dask").Client(address) as client:
        yield client.get_executor()


def keep_compiled_code(folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    check_output(folder / "trial", [])
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
