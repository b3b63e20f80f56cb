"""Where chains run."""

import os
import re

import jax


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def find_devices(name: str | None) -> list[jax.Device]:
    """All devices of a kind such as "gpu", or some, as in "gpu:0,2". By default JAX chooses."""
    if name is None:
        return jax.local_devices()
    if not (parts := re.fullmatch(r"([a-z]+)(?::(\d+(?:,\d+)*))?", str(name).lower())):
        raise ValueError(f"device must be like 'cpu', 'gpu' or 'gpu:0,1', not {name!r}")
    try:
        found = jax.local_devices(backend=parts[1])
    except RuntimeError:
        raise ValueError(
            f"there is no {parts[1]} device here, only {jax.default_backend()}; for a GPU, "
            "install imputax[cuda] on a machine that has one"
        ) from None
    places = list(dict.fromkeys(map(int, parts[2].split(",")))) if parts[2] else range(len(found))
    if max(places) >= len(found):
        raise ValueError(f"there is no device {name!r}: they run from 0 to {len(found) - 1}")
    return [found[place] for place in places]


def batches_chains(device: jax.Device) -> bool:
    """An accelerator is filled by a batch of chains. A CPU is quicker with a thread to each."""
    return device.platform != "cpu"
