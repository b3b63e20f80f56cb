"""The latent class sampler for tables with skip patterns.

It adds, for each set of follow-up questions, whether the set applies to each row, and the
probability ρ that it is blank where it applies.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Bool, Float, Int

from imputax.models._constraints.diagram import ALLOWED, Diagram
from imputax.models._constraints.skips import sample_blank_rates
from imputax.models._constraints.truncated_multinomial import Forest, build_forest, follow
from imputax.models._latent_class.model import LatentClassPrior

from .._constraints.skips import Answers, draw_blank_rates
from .._core.padded_sizes import Sizes
from .._core.random import Key, repeat, uniform
from .._core.sampler import Sampler, all_but
from .._core.sites import Sites
from . import kernel as plain
from .state import LatentClassData, LatentClassState, prepare


class SkippingClassState(NamedTuple):
    mixture: LatentClassState
    blank_rates: Float[Array, " skips"]
    applies: Bool[Array, "rows skips"]


class SkippingClassData(NamedTuple):
    table: LatentClassData  # in which an answered follow-up holds its row to where it applies
    conditions: Forest
    roots: Int[Array, " skips"]
    answers: Answers


def sweep(
    key: Key, state: SkippingClassState, data: SkippingClassData, prior: LatentClassPrior
) -> SkippingClassState:
    """Take one sweep: the rows' classes and gaps, the blank rates, and the mixture's parameters."""
    keys = jax.random.split(key, 3)
    state = update_rows(keys[0], state, data)
    return state._replace(
        blank_rates=draw_blank_rates(keys[1], data.answers, state.applies),
        mixture=plain.update_parameters(keys[2], state.mixture, data.table, prior),
    )


def update_rows(key: Key, state: SkippingClassState, data: SkippingClassData) -> SkippingClassState:
    """Update each row's class and gaps by Metropolis-Hastings.

    The proposal is their exact conditional if ρ were one. It is accepted on the likelihood of the
    row's blank follow-ups.
    """
    keys = jax.random.split(key)
    old = state.mixture
    new = plain.fill(keys[0], old, data.table)
    applies = where_applies(new.codes, data)
    before = data.answers.log_likelihood(state.blank_rates, state.applies)
    after = data.answers.log_likelihood(state.blank_rates, applies)
    accept = jnp.log(uniform(keys[1], after.shape)) < after - before
    return state._replace(
        mixture=old._replace(
            classes=jnp.where(accept, new.classes, old.classes),
            codes=jnp.where(accept[:, None], new.codes, old.codes),
        ),
        applies=jnp.where(accept[:, None], applies, state.applies),
    )


def where_applies(codes: Array, data: SkippingClassData) -> Bool[Array, "rows skips"]:
    """Return whether each set of follow-ups applies to each completed row."""
    return jax.vmap(lambda root: follow(data.conditions, root, codes))(data.roots).T == ALLOWED


def fill(key: Key, state: SkippingClassState, data: SkippingClassData) -> SkippingClassState:
    """Draw new rows' classes and gaps given the parameters, by repeating `update_rows`."""
    return repeat(lambda key, state: update_rows(key, state, data), key, state)


def _cells(state: SkippingClassState, data: SkippingClassData) -> tuple[Array, Array]:
    return jnp.hstack([state.mixture.codes, state.applies]), jnp.zeros((len(state.applies), 0))


def skipping_class_sampler(
    codes: np.ndarray,
    components: int,
    diagram: Diagram,
    completions: np.ndarray,
    conditions: Sequence[int],
    answers: Answers,
    prior: LatentClassPrior,
    *,
    sizes: Sizes | None = None,
) -> Sampler:
    """Return the latent class sampler under skips. Where follow-ups apply follows its codes.

    `completions` has the diagram node of each row's allowed completions, and `conditions` the node
    of the rows to which each set of follow-ups applies.
    """
    forest, roots = build_forest(diagram.nodes, conditions)
    data = SkippingClassData(
        table=prepare(codes, diagram, completions, sizes),
        conditions=forest,
        roots=jnp.asarray(roots),
        answers=jax.tree.map(jnp.asarray, answers),
    )
    mixture = plain.latent_class_sampler(data.table, diagram, components, prior)

    def start(key: Key) -> SkippingClassState:
        # All follow-ups apply at first: the least likely case, so that any move is accepted.
        applies = jnp.ones_like(data.answers.given)
        return SkippingClassState(mixture.start(key), jnp.ones(applies.shape[1]), applies)

    def cells(state: SkippingClassState) -> tuple[np.ndarray, np.ndarray]:
        codes, values = mixture.cells(state.mixture)
        return np.hstack([codes, state.applies]), values

    assert mixture.sites
    return Sampler(
        data=data,
        prior=prior,
        start=start,
        sweep=sweep,
        fill=fill,
        cells=cells,
        device_cells=Partial(_cells),
        monitor=lambda state: mixture.monitor(state.mixture),
        parameters=all_but((*plain.ROW_FIELDS, "applies")),
        sites=_sites(mixture.sites, data),
    )


def _sites(mixture: Sites, data: SkippingClassData) -> Sites:
    def with_rates(**observed: Any) -> None:
        assert mixture.model
        mixture.model(**observed)
        sample_blank_rates(len(data.roots))

    def of_state(state: SkippingClassState) -> dict[str, Any]:
        skips = {"blank_rates": state.blank_rates, "applies": state.applies}
        return state.mixture._asdict() | skips

    def to_state(sites: dict[str, Any]) -> SkippingClassState:
        classes = LatentClassState(**{name: sites[name] for name in LatentClassState._fields})
        return SkippingClassState(classes, sites["blank_rates"], sites["applies"])

    def log_evidence(sites: dict[str, Any]) -> Array:
        applies = where_applies(sites["codes"], data)
        return data.answers.log_likelihood(sites["blank_rates"], applies)

    return mixture._replace(
        model=with_rates, of_state=of_state, to_state=to_state, log_evidence=log_evidence
    )
