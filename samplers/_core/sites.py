"""The link between a sampler's state and the sample sites of its NumPyro model."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from .conditioning import Recorded
from .random import Key, fast_key


def fields_of(state: Any) -> dict[str, Any]:
    """Return the sites of a `NamedTuple` whose fields are named for them."""
    return {name: value for name, value in state._asdict().items() if value is not None}


def _no_evidence(sites: dict[str, Any]) -> None:
    return None


class Sites(NamedTuple):
    """A sampler in NumPyro's terms.

    Attributes:
        model: the NumPyro model, which needs no arguments; `None` if there is no single one.
        to_state: converts the values of its sites to a state.
        of_state: converts a state to those values.
        recorded: gives what the table shows of the sites, by their names.
        log_evidence: gives any factor of each row's likelihood that those two leave out.
    """

    model: Callable[..., Any] | None
    to_state: Callable[[dict[str, Any]], Any]
    of_state: Callable[[Any], dict[str, Any]] = fields_of
    recorded: Callable[[], dict[str, Recorded]] = dict
    log_evidence: Callable[[dict[str, Any]], jax.Array | None] = _no_evidence

    def completed(self, given: Mapping[str, Any], start: Callable[[Key], Any]) -> dict[str, Any]:
        """Return a value for every site: the given one, or else that of a starting state."""
        sites = self.of_state(start(fast_key(jax.random.key(0))))
        for name in sites.keys() & given.keys():
            if (shape := np.shape(given[name])) != (wanted := np.shape(sites[name])):
                raise ValueError(f"one draw of {name!r} has the shape {wanted}, not {shape}")
        return {name: given.get(name, value) for name, value in sites.items()}
