"""How much memory this process may use."""

from pathlib import Path

import psutil

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def memory_limit() -> float:
    """The machine's memory in bytes, or this container's or this process's if that is less."""
    limits = [psutil.virtual_memory().total]
    for path in filter(Path.is_file, map(Path, _CONTAINER_LIMITS)):
        limits += [int(text)] if (text := path.read_text().strip()).isdigit() else []
    if hasattr(psutil, "RLIMIT_AS"):
        limits += [
            psutil.Process().rlimit(own)[0] for own in (psutil.RLIMIT_AS, psutil.RLIMIT_DATA)
        ]
    return min(limit for limit in limits if limit > 0)
