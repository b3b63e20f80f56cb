"""The Gibbs sampler for the conditional mixture (CMM-Mix), from its paper's appendix A.3."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from imputax.models._conditional_mixture.model import (
    ConditionalMixturePrior,
    conditional_mixture,
    ranks_of,
)
from imputax.models._conditional_mixture.neighbourhoods import (
    MOST_COMPONENTS,
    Fixed,
    all_claims,
    local_log_weights,
)

from .._blocks.components import ComponentRegressions
from .._core.kernel import GibbsKernel
from .._core.padded_sizes import Sizes
from .._core.random import ROW_SWEEPS, Key, draw_index, repeat, uniform
from .._core.sampler import Sampler, all_but
from .._core.sites import Sites
from .state import ConditionalMixtureData, ConditionalMixtureState, prepare, recorded, start
from .steps import (
    as_regressions,
    row_log_likelihoods,
    update_allocation,
    update_level_probs,
    update_missing_levels,
    update_regressions,
    update_values,
)


def sweep(
    key: Key,
    state: ConditionalMixtureState,
    data: ConditionalMixtureData,
    prior: ConditionalMixturePrior,
) -> ConditionalMixtureState:
    """Take one Gibbs sweep. A step that has nothing to do in this table is left out."""
    keys = jax.random.split(key, 4)
    if data.codes.size:
        state = update_level_probs(keys[0], state, data, prior)
    if data.values.size:
        state = update_regressions(keys[1], state, data, prior)
    model = as_regressions(state, data)
    state = update_allocation(keys[2], state, data, prior, model)
    return update_cells(keys[3], state, data, model)


def update_cells(
    key: Key,
    state: ConditionalMixtureState,
    data: ConditionalMixtureData,
    model: ComponentRegressions,
) -> ConditionalMixtureState:
    """Update the missing nominal cells, and then the numeric cells and ordinal latents."""
    keys = jax.random.split(key)
    if data.gaps.rows.size:
        state = update_missing_levels(keys[0], state, data, model)
    return update_values(keys[1], state, data) if data.values.size else state


def fill(
    key: Key, state: ConditionalMixtureState, data: ConditionalMixtureData, times: Any = ROW_SWEEPS
) -> ConditionalMixtureState:
    """Draw the rows' components and gaps given the parameters, in `times` passes."""
    model = as_regressions(state, data)
    rows = data.patterns.blocks.ravel()
    claims = all_claims(data.space, data.space.place(data.locations[rows]), state.locations)
    weights = local_log_weights(claims, state.component_sticks.astype(jnp.float32))

    def step(key: Key, state: ConditionalMixtureState) -> ConditionalMixtureState:
        keys = jax.random.split(key)
        logs = weights + row_log_likelihoods(state, data, model)
        labels = state.components.at[rows].set(
            draw_index(logs, uniform(keys[0], rows.shape)), mode="drop"
        )
        return update_cells(keys[1], state._replace(components=labels), data, model)

    return repeat(step, key, state, times)


def conditional_mixture_sampler(
    data: ConditionalMixtureData, components: int, prior: ConditionalMixturePrior, model: Callable
) -> Sampler:
    """Return the sampler for a prepared table. Its codes are the nominal, then the ordinal ones."""

    def cells(state: ConditionalMixtureState) -> tuple[np.ndarray, np.ndarray]:
        ranks = ranks_of(state.values, data.cutoffs)
        numeric = state.values.shape[1] - ranks.shape[1]
        return np.hstack([state.codes, ranks]), np.asarray(state.values)[:, :numeric]

    return Sampler(
        data=data,
        prior=prior,
        start=lambda key: start(key, data, components, prior),
        sweep=sweep,
        fill=fill,
        cells=cells,
        parameters=all_but(("components", "codes", "values", "ranks")),
        sites=Sites(
            model=model,
            to_state=lambda sites: ConditionalMixtureState(**sites),
            recorded=partial(recorded, data),
        ),
    )


class ConditionalMixtureGibbs(GibbsKernel):
    """The Gibbs sampler for `imputax.models.conditional_mixture`.

    Run it with `numpyro.infer.MCMC`, as the example of `MixedMixtureGibbs` does.

    Args:
        codes: rows × nominal columns, counted from zero, with −1 for a gap.
        values: rows × numeric columns, standardised, with NaN for a gap.
        levels: the number of levels of each nominal column.
        fixed: the columns that are conditioned on.
        components: the truncation level N.
        ranks: rows × ordinal columns, counted from zero, with −1 for a gap.
        cutoffs: each ordinal column's cut-offs on its latent normal, in rising order.
        interactions: sets of categorical columns to cross, by position among the nominal columns
            followed by the fixed codes.
        nominal_regression: whether the nominal columns have a regression on the fixed ones.
        prior: the hyperparameters.
        rounding: how far each true value may lie from the recorded one, as for `MixedMixtureGibbs`.
        sizes: the least lengths of the kernel's arrays, by name. `impute` uses them to let
            several tables share one compiled sweep.

    Examples:
        >>> import jax, numpy as np
        >>> from imputax.models import Fixed
        >>> from imputax.samplers import ConditionalMixtureGibbs
        >>> fixed = Fixed([[0], [1], [1]], [[0.2], [-1.0], [0.8]], levels=[2], radius=0.3)
        >>> codes, values = [[0], [-1], [1]], [[0.5], [-0.4], [np.nan]]
        >>> kernel = ConditionalMixtureGibbs(codes, values, [2], fixed, components=4)
        >>> kernel.init(jax.random.key(0)).z["values"].shape
        (3, 1)
    """

    def __init__(
        self,
        codes: ArrayLike,
        values: ArrayLike,
        levels: Sequence[int],
        fixed: Fixed,
        components: int,
        *,
        ranks: ArrayLike | None = None,
        cutoffs: Sequence[ArrayLike] = (),
        interactions: Sequence[Sequence[int]] = (),
        nominal_regression: bool = False,
        prior: ConditionalMixturePrior | None = None,
        rounding: ArrayLike | None = None,
        sizes: Sizes | None = None,
    ) -> None:
        if not 1 <= components <= MOST_COMPONENTS:
            raise ValueError(f"components must be from 1 to {MOST_COMPONENTS}, not {components!r}")
        terms: dict = {"interactions": interactions, "nominal_regression": nominal_regression}
        data = prepare(codes, values, levels, fixed, ranks, cutoffs, rounding, sizes, **terms)
        shape = (tuple(levels), np.shape(values)[1], int(components))
        model = partial(conditional_mixture, fixed, *shape, cutoffs=cutoffs, prior=prior, **terms)
        chosen = prior or ConditionalMixturePrior()
        super().__init__(conditional_mixture_sampler(data, int(components), chosen, model))
