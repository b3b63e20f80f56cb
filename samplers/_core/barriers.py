"""Finding out whether XLA keeps optimisation barriers on a CPU, as its older releases do not."""

from functools import cache

import jax
import numpy as np

from .arrays import apart
from .devices import sharding_on


@cache
def barriers_hold_on_cpu() -> bool:
    """Return whether two steps with a barrier between them are compiled as two kernels."""
    sharding = sharding_on(jax.local_devices(backend="cpu")[0])
    argument = jax.ShapeDtypeStruct((1,), np.float32, sharding=sharding)
    compiled = jax.jit(lambda x: apart(x * x) * x).lower(argument).compile()
    return (compiled.as_text() or "").count(" fusion(") > 1
