"""The blocked-Gibbs sampler for the HCMM-LD (Murray and Reiter, appendix D)."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jax.typing import ArrayLike

from imputax.models._mixed_mixture.model import MixedMixturePrior, mixed_mixture

from .._blocks.sticks import occupied
from .._core.conditioning import Recorded
from .._core.kernel import GibbsKernel
from .._core.padded_sizes import Sizes
from .._core.random import Key, repeat, uniform
from .._core.sampler import Quantities, Sampler, all_but
from .._core.sites import Sites
from .._core.weighted import Weigh, codes_and_values, mixture_steps, weighted_moves
from .augmentation import AugmentedRows
from .likelihood import row_likelihoods
from .parameter_steps import (
    update_covariances,
    update_level_probs,
    update_regressions,
    update_weights,
)
from .row_steps import (
    LookupTables,
    start_classes,
    tabulate,
    update_classes,
    update_clusters,
    update_components,
    update_missing_levels,
    update_missing_values,
    update_rounded_values,
)
from .state import MixedMixtureData, MixedMixtureState, prepare, start

ROW_FIELDS = ("clusters", "classes", "components", "codes", "values")


def sweep(
    key: Key, state: MixedMixtureState, data: MixedMixtureData, prior: MixedMixturePrior
) -> MixedMixtureState:
    """Take one Gibbs sweep: the stick-breaking weights, the mixture's kernels, then the rows."""
    keys = jax.random.split(key, 3)
    state = update_weights(keys[0], state, prior)
    state = update_kernels(keys[1], state, data, prior)
    return update_rows(keys[2], state, data, tabulate(state, data))


def update_kernels(
    key: Key,
    state: MixedMixtureState,
    data: MixedMixtureData,
    prior: MixedMixturePrior,
    augmented: AugmentedRows | None = None,
) -> MixedMixtureState:
    """Draw the classes' level probabilities, and the components' regressions and covariances."""
    keys = jax.random.split(key, 3)
    moments = augmented.moments if augmented else None
    before = state.coefficients
    if data.codes.size:
        state = update_level_probs(keys[0], state, data, prior, augmented)
    if data.values.size:
        state, residuals = update_regressions(keys[1], state, data, prior, moments)
        moments = moments and moments.after(state.coefficients - before)
        state = update_covariances(keys[2], state, residuals, prior, moments)
    return state


def update_rows(
    key: Key, state: MixedMixtureState, data: MixedMixtureData, tables: LookupTables
) -> MixedMixtureState:
    """Update each row's labels and gaps. A step with nothing to do in this table is left out."""
    keys = jax.random.split(key, 6)
    state = update_components(keys[0], state, data, tables)
    state = update_classes(keys[1], state, data, tables)
    if data.gaps.rows.size:
        state = update_missing_levels(keys[2], state, data, tables)
    if data.rounding is not None:
        state = update_rounded_values(keys[3], state, data, tables)
    if data.patterns.gappy_rows.size:
        state = update_missing_values(keys[4], state, data)
    return update_clusters(keys[5], state, tables)


def fill(key: Key, state: MixedMixtureState, data: MixedMixtureData) -> MixedMixtureState:
    """Draw new rows' labels and gaps given the parameters, by repeating the row steps."""
    keys = jax.random.split(key)
    tables = tabulate(state, data)
    state = start_classes(keys[0], state, data, tables)
    return repeat(lambda key, state: update_rows(key, state, data, tables), keys[1], state)


def weighted_sweep(
    key: Key,
    state: MixedMixtureState,
    data: MixedMixtureData,
    prior: MixedMixturePrior,
    weigh: Weigh,
) -> MixedMixtureState:
    """Take a sweep in which the rows have further weights."""
    keys = jax.random.split(key, 3)
    state = update_kernels(keys[1], update_weights(keys[0], state, prior), data, prior)
    return weighted_move(keys[2], state, data, weigh)


def weighted_move(
    key: Key, state: MixedMixtureState, data: MixedMixtureData, weigh: Weigh
) -> MixedMixtureState:
    """Propose each row's labels and gaps by the usual steps, and accept them by its weight.

    Those steps have the missing numbers integrated out, so each is reversible once they are drawn
    afresh. Taking the steps forwards or backwards at random keeps their sequence reversible.
    """
    keys, tables = jax.random.split(key), tabulate(state, data)
    updates = [update_components, update_classes]
    updates += [update_rounded_values] * (data.rounding is not None)
    steps = [partial(update, data=data, tables=tables) for update in updates]

    def move(key: Key, state: MixedMixtureState) -> MixedMixtureState:
        keys = jax.random.split(key, len(steps) + 2)
        is_backwards = uniform(keys[-1], ()) < 0.5

        def take(turn: Any, state: MixedMixtureState) -> MixedMixtureState:
            which = jnp.where(is_backwards, len(steps) - 1 - turn, turn)
            return jax.lax.switch(which, steps, keys[turn], state)

        state = jax.lax.fori_loop(0, len(steps), take, state)
        has_gaps = data.patterns.gappy_rows.size
        return update_missing_values(keys[-2], state, data) if has_gaps else state

    state = weighted_moves(
        keys[0], state, [move], weigh, ("classes", "components", "codes", "values")
    )
    return update_clusters(keys[1], state, tables)


def mixed_mixture_sampler(
    data: MixedMixtureData, components: tuple[int, int, int], prior: MixedMixturePrior
) -> Sampler:
    """Return the sampler for a prepared table."""
    (rows, numeric), design = data.values.shape, data.design
    shape = rows, design.levels, numeric, components
    return Sampler(
        data=data,
        prior=prior,
        start=lambda key: start(key, data, components),
        sweep=sweep,
        fill=fill,
        cells=lambda state: (np.asarray(state.codes), np.asarray(state.values)),
        device_cells=Partial(codes_and_values),
        monitor=partial(_monitor, components=components),
        parameters=all_but(ROW_FIELDS),
        moves=mixture_steps(weighted_sweep, weighted_move),
        likelihoods=partial(row_likelihoods, data),
        sites=Sites(
            model=partial(mixed_mixture, *shape, interactions=design.interactions, prior=prior),
            to_state=lambda sites: MixedMixtureState(**sites),
            recorded=lambda: {
                "codes": Recorded.of_codes(data.codes),
                "values": Recorded.of_values(data.values, data.rounding),
            },
        ),
    )


def _monitor(state: MixedMixtureState, components: tuple[int, ...]) -> Quantities:
    levels = {
        "clusters": (state.clusters, state.cluster_concentration),
        "classes": (state.classes, state.class_concentration),
        "components": (state.components, state.component_concentration),
    }
    used = [name for name, bound in zip(levels, components, strict=True) if bound > 1]
    return {
        "occupied": {name: occupied(levels[name][0]) for name in used},
        "concentration": {name: float(levels[name][1]) for name in used},
    }


class MixedMixtureGibbs(GibbsKernel):
    """The blocked Gibbs sampler for `imputax.models.mixed_mixture`.

    Each draw of the sites `codes` and `values` is a completed table.

    Args:
        codes: rows × categorical columns, counted from zero, with −1 for a gap.
        values: rows × numeric columns, standardised, with NaN for a gap.
        levels: the number of levels of each categorical column.
        components: the truncation levels (clusters, classes, components).
        interactions: sets of categorical columns, by position, to cross in the regressions.
        prior: the hyperparameters.
        rounding: how far each true value may lie from the recorded one, broadcast against
            `values`. Without it, many tied values let a component's variance fall to zero.
        sizes: the least lengths of the kernel's arrays, by name. `impute` uses them to let
            several tables share one compiled sweep.

    Examples:
        >>> import jax, numpy as np
        >>> from numpyro.infer import MCMC
        >>> from imputax.samplers import MixedMixtureGibbs
        >>> codes, values = [[0], [1], [-1], [1]], [[-1.0], [0.8], [1.1], [np.nan]]
        >>> kernel = MixedMixtureGibbs(codes, values, levels=[2], components=(2, 3, 3))
        >>> mcmc = MCMC(kernel, num_warmup=50, num_samples=20, progress_bar=False)
        >>> mcmc.run(jax.random.key(0))
        >>> mcmc.get_samples()["values"].shape
        (20, 4, 1)
    """

    def __init__(
        self,
        codes: ArrayLike,
        values: ArrayLike,
        levels: Sequence[int],
        components: tuple[int, int, int],
        *,
        interactions: Sequence[Sequence[int]] = (),
        prior: MixedMixturePrior | None = None,
        rounding: ArrayLike | None = None,
        sizes: Sizes | None = None,
    ) -> None:
        if len(components) != 3 or min(components) < 1:
            raise ValueError(f"components must be three positive integers, not {components!r}")
        data = prepare(codes, values, levels, interactions, rounding, sizes)
        counts = int(components[0]), int(components[1]), int(components[2])
        super().__init__(mixed_mixture_sampler(data, counts, prior or MixedMixturePrior()))
