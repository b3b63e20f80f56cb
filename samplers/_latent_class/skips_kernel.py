"""The latent class sampler for tables with skips."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from imputax.models._constraints.diagram import ALLOWED, Diagram
from imputax.models._constraints.skips import sample_blank_rates
from imputax.models._constraints.truncated_multinomial import Forest, follow, plant
from imputax.models._latent_class.model import LatentClassPrior

from .._constraints.skips import Answers, draw_blank_rates
from .._core.kernel import Quantities
from .._core.padded_sizes import Sizes
from .._core.random import Key, repeat, uniform
from . import kernel as plain
from . import state as _latent_state


class SkippingClassState(NamedTuple):
    mixture: _latent_state.LatentClassState
    blank_rates: Float[Array, " skips"]
    applies: Bool[Array, "rows skips"]


class SkippingClassData(NamedTuple):
    table: (
        _latent_state.LatentClassData
    )  # in which an answered follow-up holds its row to where it applies
    conditions: Forest
    roots: Int[Array, " skips"]
    answers: Answers


def sweep(
    key: Key, state: SkippingClassState, data: SkippingClassData, prior: LatentClassPrior
) -> SkippingClassState:
    keys = jax.random.split(key, 3)
    state = update_rows(keys[0], state, data)
    return state._replace(
        blank_rates=draw_blank_rates(keys[1], data.answers, state.applies),
        mixture=plain.update_parameters(keys[2], state.mixture, data.table, prior),
    )


def update_rows(key: Key, state: SkippingClassState, data: SkippingClassData) -> SkippingClassState:
    """Each row's class and gaps, proposed exactly as if ρ = 1 and accepted on its blanks."""
    keys, old = jax.random.split(key), state.mixture
    new = plain.fill(keys[0], old, data.table)
    applies = where_applies(new.codes, data)
    before, after = (
        data.answers.log_likelihood(state.blank_rates, own) for own in (state.applies, applies)
    )
    accept = jnp.log(uniform(keys[1], after.shape)) < after - before
    return state._replace(
        mixture=old._replace(
            classes=jnp.where(accept, new.classes, old.classes),
            codes=jnp.where(accept[:, None], new.codes, old.codes),
        ),
        applies=jnp.where(accept[:, None], applies, state.applies),
    )


def where_applies(codes: Array, data: SkippingClassData) -> Bool[Array, "rows skips"]:
    return jax.vmap(lambda root: follow(data.conditions, root, codes))(data.roots).T == ALLOWED


def fill(key: Key, state: SkippingClassState, data: SkippingClassData) -> SkippingClassState:
    return repeat(lambda key, state: update_rows(key, state, data), key, state)


class SkippingClassGibbs(plain.LatentClassGibbs):
    """`completions` has each row's allowed node, and `conditions` where each skip's cells apply."""

    _row_sites = (*plain.LatentClassGibbs._row_sites, "applies")
    _sweep = staticmethod(sweep)  # type: ignore[assignment]
    _fill = staticmethod(fill)  # type: ignore[assignment]

    def __init__(
        self,
        codes: np.ndarray,
        components: int,
        diagram: Diagram,
        completions: np.ndarray,
        conditions: Sequence[int],
        answers: Answers,
        prior: LatentClassPrior,
        *,
        sizes: Sizes | None = None,
    ) -> None:
        self._diagram, self._prior, self._components = diagram, prior, components
        forest, roots = plant(diagram.nodes, conditions)
        table = _latent_state.prepare(codes, diagram, completions, sizes)
        self._data = SkippingClassData(
            table, forest, jnp.asarray(roots), jax.tree.map(jnp.asarray, answers)
        )

    @property
    def _plain_data(self) -> _latent_state.LatentClassData:
        return self._data.table

    @property
    def model(self) -> Callable[..., None]:
        table = super().model

        def with_rates(**given: Any) -> None:
            table(**given)
            sample_blank_rates(len(self._data.roots))

        return with_rates

    def _start(self, key: Key) -> Any:
        """No row weighs less than one to which all apply, so its first proposal is taken."""
        applies = jnp.ones_like(self._data.answers.given)
        return SkippingClassState(super()._start(key), jnp.ones(applies.shape[1]), applies)

    def _sites(self, state: Any) -> dict[str, Any]:
        return state.mixture._asdict() | dict(
            zip(SkippingClassState._fields[1:], state[1:], strict=True)
        )

    def _state(self, sites: dict[str, Any]) -> Any:
        mixture = _latent_state.LatentClassState._make(
            sites[name] for name in _latent_state.LatentClassState._fields
        )
        return SkippingClassState(mixture, sites["blank_rates"], sites["applies"])

    def _table(self, state: Any) -> tuple[np.ndarray, np.ndarray]:
        """The codes are followed by where follow-ups apply."""
        codes, values = super()._table(state.mixture)
        return np.hstack([codes, state.applies]), values

    def _monitor(self, state: Any) -> Quantities:
        return super()._monitor(state.mixture)
