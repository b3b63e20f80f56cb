"""Compiling a function once for each shape of its arguments, and reusing that in later processes.

JAX's own persistent cache is a global setting, and a library must leave those alone. So programs
are compiled ahead of time here, and kept in the folder that code_cache.py manages.
"""

import gc
import hashlib
import os
import platform
from collections.abc import Callable
from contextlib import suppress
from functools import cache, lru_cache, partial
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.experimental import serialize_executable

import imputax.models
from imputax.models._blocks.forms import FORM, MEMORY, PARALLEL, SERIAL

from . import code_cache
from .arrays import BARRIERS_HOLD
from .devices import sharding_on, working_memory

MOST_MAPPED = 0.8  # of the mappings allowed, which by default leaves room for several programs


class Compiling(NamedTuple):
    """How a kernel's programs are compiled and found again.

    Attributes:
        options: XLA's options, as (name, value) pairs.
        is_set_by_shapes: whether the library's source and the arrays' shapes alone decide the
            program. It can then be found in the cache without tracing it first.
        barriers_hold: whether XLA keeps optimisation barriers under these options.
    """

    options: tuple[tuple[str, Any], ...] = ()
    is_set_by_shapes: bool = False
    barriers_hold: bool = False


def run_compiled(
    function: Callable, step: Callable, how: Compiling, device: Any, state: Any, *others: Any
) -> tuple[Any, jax.Array]:
    """Call `function(step, state, *others)`, which returns a state of that form and one array."""
    leaves, structure = jax.tree.flatten((state, *others))
    # JAX's own types will not do as a key: those from a loaded program equal no others.
    types = tuple((each.shape, each.dtype, each.weak_type) for each in map(jax.typeof, leaves))
    form = FORM.value or (SERIAL if device.platform == "cpu" else PARALLEL)
    program = _program(function, step, how, device, structure, types, jax.enable_x64.value, form)
    *new_leaves, extra = program(*leaves)
    return jax.tree.unflatten(jax.tree.structure(state), new_leaves), extra


def run_spread(function: Callable, step: Callable, how: Compiling, *arguments: Any) -> Any:
    """Do as `run_compiled` does for arrays that lie on several devices, with no cache on disk."""
    shardings, structure = jax.tree.flatten(jax.tree.map(lambda each: each.sharding, arguments[0]))
    memory = sum(map(working_memory, shardings[0].device_set))
    with FORM(PARALLEL), MEMORY(memory), BARRIERS_HOLD(how.barriers_hold):
        return _spread_program(function, step, structure, tuple(shardings))(*arguments)


@lru_cache(maxsize=16)
def _spread_program(
    function: Callable, step: Callable, structure: Any, shardings: tuple
) -> Callable:
    return jax.jit(partial(function, step), out_shardings=(structure.unflatten(shardings), None))


def programs_made() -> int:
    """Return how many programs were compiled or loaded since they were last released."""
    return _program.cache_info().misses


@lru_cache(maxsize=256)
def _program(
    function: Callable,
    step: Callable,
    how: Compiling,
    device: Any,
    structure: Any,
    types: tuple,
    is_double: bool,
    form: str,
) -> Callable:
    def on_leaves(*leaves: Any) -> list[jax.Array]:
        return jax.tree.leaves(function(step, *jax.tree.unflatten(structure, leaves)))

    _make_room()

    @cache
    def lowered() -> jax.stages.Lowered:
        sharding = sharding_on(device)
        shapes = (
            jax.ShapeDtypeStruct(shape, dtype, sharding=sharding, weak_type=is_weak)
            for shape, dtype, is_weak in types
        )
        with FORM(form), MEMORY(working_memory(device)), BARRIERS_HOLD(how.barriers_hold):
            return jax.jit(on_leaves, keep_unused=True).lower(*shapes)

    # A user who has turned on JAX's cache has chosen where compiled code is kept.
    folder = None if jax.config.values["jax_compilation_cache_dir"] else code_cache.cache_folder()
    # What a closure holds is compiled into its program, and may be a confidential table.
    if folder is None or getattr(step, "__closure__", None):
        return lowered().compile(dict(how.options))

    if how.is_set_by_shapes and step.__module__.startswith("imputax."):
        names = [f"{each.__module__}.{each.__qualname__}" for each in (function, step)]
        identity = repr((names, _source_digest(), structure, types, is_double, form))
    else:
        identity = lowered().as_text()
    key = hashlib.sha256(repr((identity, how, _machine(device))).encode()).hexdigest()
    if stored := code_cache.read(folder, key):
        outputs = structure.children()[0].num_leaves + 1
        if program := _loaded(stored, len(types), outputs, device):
            return program
    compiled = lowered().compile(dict(how.options))
    # Some devices' programs cannot be stored.
    with suppress(ValueError, NotImplementedError, jax.errors.JaxRuntimeError):
        code_cache.write(folder, key, serialize_executable.serialize(compiled)[0])
    return compiled


def _make_room() -> None:
    """Release compiled code before it uses up the process's memory mappings, when XLA crashes.

    One program can hold over a thousand. JAX's caches also hold the user's code, so they go last.
    """
    for release in (_program.cache_clear, jax.clear_caches):
        if _share_of_mappings() > MOST_MAPPED:
            release()
            gc.collect()


def _share_of_mappings() -> float:
    """Return the share that is in use of the mappings that Linux allows, and zero elsewhere."""
    try:
        used = Path("/proc/self/maps").read_bytes().count(b"\n")
        return used / int(Path("/proc/sys/vm/max_map_count").read_text())
    except OSError:
        return 0.0


def _loaded(stored: bytes, inputs: int, outputs: int, device: Any) -> Callable | None:
    """Return a stored program, or `None` if this JAX cannot load it."""
    # jaxlib links its LAPACK routines only when it first lowers a call to one.
    jax.jit(jax.lax.linalg.cholesky).lower(np.eye(1, dtype=np.float32))
    trees = jax.tree.structure(((0,) * inputs, {})), jax.tree.structure([0] * outputs)
    try:
        return serialize_executable.deserialize_and_load(stored, *trees, device.client, [device])
    except Exception:  # whatever the cause, compiling afresh gives the same program
        return None


def _machine(device: Any) -> tuple:
    """Return all else that a program depends on. A home folder may be shared by unlike machines."""
    try:
        with open("/proc/cpuinfo") as file:
            lines = file.read(20_000).split("\n\n")[0].splitlines()
        processor = [line for line in lines if line.startswith(("model name", "flags", "Features"))]
    except OSError:
        processor = [platform.node()]
    return (
        [*map(version, ("jax", "jaxlib")), platform.python_version(), platform.machine()],
        [device.platform, device.id, device.device_kind, device.client.platform_version],
        working_memory(device),
        processor,
        os.environ.get("XLA_FLAGS"),
    )


@cache
def _source_digest() -> str:
    digest = hashlib.sha256()
    for folder in (Path(imputax.models.__file__).parent, Path(__file__).parents[1]):
        for path in sorted(folder.rglob("*.py")):
            digest.update(path.read_bytes())
    return digest.hexdigest() + version("imputax")
