"""Choosing the devices on which chains run."""

import os
import re
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

MEMORY_SHARE = 1 / 8  # for one chain's working arrays: four chains take half
USUAL_MEMORY = 2**33  # of a device that does not say


def cores() -> int:
    """Return the number of CPU cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def find_devices(name: str | None) -> list[jax.Device]:
    """Return all devices of a kind like "gpu", or some, as in "gpu:0,2". JAX picks if `None`."""
    if name is None:
        return jax.local_devices()
    if not (parts := re.fullmatch(r"([a-z]+)(?::(\d+(?:,\d+)*))?", str(name).lower())):
        raise ValueError(f"device must be like 'cpu', 'gpu' or 'gpu:0,1', not {name!r}")
    try:
        devices = jax.local_devices(backend=parts[1])
    except RuntimeError:
        raise ValueError(
            f"there is no {parts[1]} device here, only {jax.default_backend()}; for a GPU, "
            "install imputax[cuda] on a machine that has one"
        ) from None
    indices = (
        list(dict.fromkeys(map(int, parts[2].split(",")))) if parts[2] else range(len(devices))
    )
    if max(indices) >= len(devices):
        raise ValueError(f"there is no device {name!r}: they run from 0 to {len(devices) - 1}")
    return [devices[index] for index in indices]


def batches_chains(device: jax.Device) -> bool:
    """Return whether a device runs its chains as one batch. A CPU is quicker with a thread each."""
    return device.platform != "cpu"


def working_memory(device: jax.Device) -> int:
    """Return the bytes that one chain's steps may take on a device."""
    return int(MEMORY_SHARE * (device.memory_stats() or {}).get("bytes_limit", USUAL_MEMORY))


def spread_rows(tree: Any, blocks: int, devices: Sequence[jax.Device], axis: int = 0) -> Any:
    """Put some arrays on as many of the devices as can share the blocks of rows evenly.

    An array with that many entries on this axis is cut there, and any other is copied. JAX then
    decides what must pass between the devices, so the cuts affect only the speed.
    """
    count = max(each for each in range(1, len(devices) + 1) if blocks % each == 0)
    mesh = jax.sharding.Mesh(np.array(devices[:count]), ["blocks"])

    def placed(array: Any) -> jax.Array:
        cuts = [*[None] * axis, "blocks"] if np.shape(array)[axis : axis + 1] == (blocks,) else []
        parts = jax.sharding.PartitionSpec(*cuts)
        return jax.device_put(array, jax.sharding.NamedSharding(mesh, parts))

    return jax.tree.map(placed, tree)


def sharding_on(device: jax.Device) -> jax.sharding.Sharding:
    """Return the sharding of an array on one device. JAX's versions name it differently."""
    return jax.device_put(0, device).sharding
