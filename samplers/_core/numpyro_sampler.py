"""A sampler made of a NumPyro model, or of any of NumPyro's MCMC kernels."""

import threading
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any, NamedTuple

import jax
import numpy as np
from numpyro.infer import NUTS
from numpyro.infer.mcmc import MCMCKernel

from .random import Key
from .sampler import Quantities, Sampler

# NumPyro has one stack of handlers for all threads, and chains run in threads.
_running_a_model = threading.RLock()


class NumPyroState(NamedTuple):
    kernel: Any  # its own state, which holds its random key
    is_tuned: Any


def numpyro_sampler(
    model: Callable[[], Any] | MCMCKernel, *, tuning: int = 500, monitor: Sequence[str] = ()
) -> Sampler:
    """Make a `Sampler` of a NumPyro model, for a `Model` of your own to return.

    The model gives the completed table as the sites `values` (rows × numeric columns, on the scale
    of `table.values`) and `codes` (rows × categorical columns). It needs only those of which the
    table has columns, and they may be `numpyro.deterministic`.

    Args:
        model: a function of no arguments, which NUTS then samples; or a kernel for such a model.
        tuning: the steps in which the kernel adapts. A chain takes them within its first sweep, so
            that no `warmup` is too short for them. Each later sweep is one step.
        monitor: sites to trace in the diagnostics and plots, beside the imputations' statistics.

    Returns:
        The sampler. It cannot draw new rows, since it does not know which sites belong to a row.

    Examples:
        >>> import jax, numpy as np, numpyro, numpyro.distributions as dist
        >>> from imputax.samplers import numpyro_sampler
        >>> values = np.array([[0.3], [np.nan], [-1.2]])
        >>> def model():
        ...     gaps = numpyro.sample("gaps", dist.Normal().expand(values.shape))
        ...     numpyro.deterministic("values", jax.numpy.where(np.isnan(values), gaps, values))
        >>> sampler = numpyro_sampler(model)
        >>> sampler.cells(sampler.start(jax.random.key(0)))[1].shape
        (3, 1)
    """
    if not (isinstance(model, MCMCKernel) or callable(model)):
        raise TypeError(f"model must be a NumPyro model or an MCMC kernel, not {model!r}")
    kernel = model if isinstance(model, MCMCKernel) else NUTS(model)
    monitor = [monitor] if isinstance(monitor, str) else monitor

    @cache  # the runner asks for a chain's start again whenever it resumes that chain
    def start_from(seed: int) -> NumPyroState:
        with _running_a_model:
            # A key of the older kind is a plain array, which a run can store.
            state = kernel.init(jax.random.PRNGKey(seed), tuning, None, (), {})
        return NumPyroState(kernel=state, is_tuned=np.False_)

    def sweep(key: Key, state: NumPyroState, data: None, prior: None) -> NumPyroState:
        steps = jax.numpy.where(state.is_tuned, 1, tuning + 1)
        with _running_a_model:
            moved = jax.lax.fori_loop(0, steps, lambda _, s: kernel.sample(s, (), {}), state.kernel)
        return NumPyroState(kernel=moved, is_tuned=np.True_)

    @jax.jit
    def sites_of(state: NumPyroState) -> dict[str, jax.Array]:
        with _running_a_model:
            sites = kernel.postprocess_fn((), {})(getattr(state.kernel, kernel.sample_field))
        if not sites.keys() & {"codes", "values"}:
            raise ValueError("the model must give the completed table as sites 'values' or 'codes'")
        if unknown := [name for name in monitor if name not in sites]:
            raise ValueError(f"monitor names no site of the model: {unknown}")
        return sites

    return Sampler(
        start=lambda key: start_from(int(jax.random.bits(key, (), np.uint32))),
        sweep=sweep,
        cells=lambda state: _cells(sites_of(state)),
        monitor=lambda state: _entries(sites_of(state), monitor),
        failure=lambda state: "a value is not finite. Look at the model's priors and its start",
    )


def _cells(sites: dict[str, jax.Array]) -> tuple[np.ndarray, np.ndarray]:
    nothing = np.empty((len(sites["codes" if "codes" in sites else "values"]), 0))
    codes, values = sites.get("codes", nothing), sites.get("values", nothing)
    return np.asarray(codes, np.int32), np.asarray(values, float)


def _entries(sites: dict[str, jax.Array], names: Sequence[str]) -> Quantities:
    """Label each entry of these sites. A site may share its name with a statistic, such as "sd"."""
    entries = {
        " ".join([name, *map(str, index)]): float(entry)
        for name in names
        for index, entry in np.ndenumerate(np.asarray(sites[name]))
    }
    return {"parameter": entries}
