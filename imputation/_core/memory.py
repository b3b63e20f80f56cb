"""How much memory this process may use."""

from pathlib import Path

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def memory_limit() -> float:
    """Return the machine's memory in bytes, or the container's or process's limit if lower."""
    import psutil

    limits = [psutil.virtual_memory().total]
    for path in filter(Path.is_file, map(Path, _CONTAINER_LIMITS)):
        text = path.read_text().strip()
        if text.isdigit():  # it is "max" where there is no limit
            limits.append(int(text))
    if hasattr(psutil, "RLIMIT_AS"):
        for resource in (psutil.RLIMIT_AS, psutil.RLIMIT_DATA):
            soft_limit, _ = psutil.Process().rlimit(resource)
            limits.append(soft_limit)
    return min(limit for limit in limits if limit > 0)
