"""A conditional mixture with one model for each part, as a `Sampler`."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np
from jax.tree_util import Partial

from imputax.models._conditional_mixture.model import ConditionalMixturePrior

from .._blocks.sticks import slot_counts
from .._core.conditioning import Recorded
from .._core.random import Key
from .._core.sampler import Quantities, Sampler, all_but
from .._core.sites import Sites, fields_of
from .parts import UninformingRows, fill_each, sweep_each
from .state import ConditionalMixtureState, recorded, start
from .weighted_parts import ruled_steps, weighted_steps
from .whole_table import Whole, completed, completed_on_host

BULK = 0.95  # of the rows, whose components count as occupied


def parts_sampler(
    data: tuple,
    whole: Whole,
    components: int,
    prior: ConditionalMixturePrior,
    model: Callable | None,
) -> Sampler:
    """Return the sampler for subtables, which `data` lists as `sweep_each` takes them.

    Only a table of one part has a NumPyro `model`.
    """
    count = len(data) // 2

    def start_each(key: Key) -> tuple:
        keyed = zip(jax.random.split(key, len(data)), data, strict=True)
        states = [part and start(subkey, part, components, prior) for subkey, part in keyed]
        return (*states[:count], *(state and UninformingRows.of(state) for state in states[count:]))

    return Sampler(
        data=data,
        prior=prior,
        start=start_each,
        sweep=sweep_each,
        fill=fill_each,
        cells=partial(completed_on_host, whole),
        device_cells=Partial(completed, whole),
        monitor=_monitor,
        parameters=all_but(UninformingRows._fields),
        moves=weighted_steps(whole),
        ruled=ruled_steps(whole),
        sites=Sites(
            model=model,
            to_state=partial(_state_of, data),
            of_state=_sites_of,
            recorded=partial(_recorded, data),
        ),
        keeps_many_draws=True,
    )


def _sites_of(states: tuple) -> dict[str, Any]:
    return {
        _prefix(index) + name: value
        for index, state in enumerate(states)
        for name, value in (fields_of(state) if state else {}).items()
    }


def _state_of(data: tuple, sites: dict[str, Any]) -> tuple:
    count = len(data) // 2
    kinds: list[Any] = [ConditionalMixtureState] * count + [UninformingRows] * count
    return tuple(
        part and kind(**{name: sites.get(_prefix(index) + name) for name in kind._fields})
        for index, (kind, part) in enumerate(zip(kinds, data, strict=True))
    )


def _recorded(data: tuple) -> dict[str, Recorded]:
    return {
        _prefix(index) + name: limits
        for index, part in enumerate(data)
        for name, limits in (recorded(part) if part else {}).items()
    }


def _monitor(states: tuple) -> Quantities:
    parts = states[: len(states) // 2]
    names = [f"part {n}" for n in range(1, len(parts) + 1)] if parts[1:] else ["components"]
    alphas = [float(state.component_concentration) for state in parts]
    return {
        "occupied": {"components": max(_in_use(state.components) for state in parts)},
        "concentration": dict(zip(names, alphas, strict=True)),
    }


def _prefix(subtable: int) -> str:
    return f"part{subtable}_" if subtable else ""


def _in_use(labels: jax.Array) -> int:
    """Count the largest components that together hold `BULK` of the rows.

    A plain count would mislead: every neighbourhood's last component gets a few rows, however high
    the truncation level.
    """
    sizes = np.sort(slot_counts(labels))[::-1]
    return 1 + int(np.searchsorted(sizes.cumsum(), BULK * len(labels)))
