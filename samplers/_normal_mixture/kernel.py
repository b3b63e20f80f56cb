"""The Gibbs sampler for the CDPMMN (Kim, Reiter, Wang, Cox and Karr, sections 3.2 and 3.3)."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from jax.tree_util import Partial
from jax.typing import ArrayLike
from scipy.special import log_expit

from imputax.models._constraints.polytope import Polytope, as_polytope
from imputax.models._normal_mixture.model import NormalMixturePrior, normal_mixture

from .._blocks.sticks import occupied, slot_counts
from .._constraints.hit_and_run import HitAndRunState, hit_and_run_init
from .._core.conditioning import Recorded
from .._core.kernel import GibbsKernel
from .._core.padded_sizes import Sizes
from .._core.random import Key, repeat
from .._core.sampler import Quantities, Sampler, all_but, not_finite
from .._core.sites import Sites
from .._core.weighted import Weigh, codes_and_values, mixture_steps, weighted_moves
from .edited_steps import edited_steps
from .state import NormalMixtureData, NormalMixtureState, prepare, start
from .steps import (
    MOST_DRAWS,
    as_regressions,
    augment,
    keep_feasible,
    moments_of,
    row_likelihoods,
    update_components,
    update_missing,
    update_normals,
    update_scales,
    update_weights,
    walk_missing,
)

WEIGHTS_SHOWN = 3


def sweep(
    key: Key, state: NormalMixtureState, data: NormalMixtureData, prior: NormalMixturePrior
) -> NormalMixtureState:
    """Take one Gibbs sweep: the rows, the augmented sample, and then the parameters."""
    keys = jax.random.split(key, 5)
    return update_parameters(keys[1:], row_steps(state, data)(keys[0], state), data, prior)


def update_parameters(
    keys: Key, state: NormalMixtureState, data: NormalMixtureData, prior: NormalMixturePrior
) -> NormalMixtureState:
    """Draw the augmented sample, and then the parameters given it and the completed table."""
    residuals = state.values - state.means[state.components]
    moments = moments_of(residuals, state.components, len(state.means))
    if data.limits:
        state, moments = augment(keys[0], state, data.limits.region, moments)
    state = update_scales(keys[1], state, moments.sizes, prior)
    state = update_normals(keys[2], state, moments, prior)
    return update_weights(keys[3], state, moments.sizes, prior)


def row_steps(
    state: NormalMixtureState, data: NormalMixtureData
) -> Callable[[Key, NormalMixtureState], NormalMixtureState]:
    """Return a function that updates each row's component and gaps under these parameters."""
    gappy = data.patterns.gappy_rows.size > 0
    limits = data.limits if gappy else None
    model = as_regressions(state, data.patterns)
    plain = as_regressions(state, limits.plain) if limits else model

    def steps(key: Key, state: NormalMixtureState) -> NormalMixtureState:
        keys = jax.random.split(key, 4)
        if limits and len(data.patterns.hidden) > 1:
            state = update_components(keys[0], state, limits.plain, plain)
        before = state
        state = update_components(keys[1], state, data.patterns, model)
        if gappy:
            state = update_missing(keys[2], state, data.patterns)
        if limits:
            state, rejected = keep_feasible(before, state, data.patterns, limits)
            state = walk_missing(keys[3], state, data.patterns, limits, rejected)
        return state

    return steps


def fill(key: Key, state: NormalMixtureState, data: NormalMixtureData) -> NormalMixtureState:
    """Draw new rows' components and gaps given the parameters, by repeating the row steps."""
    return repeat(row_steps(state, data), key, state)


def weighted_sweep(
    key: Key,
    state: NormalMixtureState,
    data: NormalMixtureData,
    prior: NormalMixturePrior,
    weigh: Weigh,
) -> NormalMixtureState:
    """Take a sweep in which the rows have further weights. There must be no inequalities."""
    keys = jax.random.split(key, 5)
    return update_parameters(keys[1:], weighted_move(keys[0], state, data, weigh), data, prior)


def weighted_move(
    key: Key, state: NormalMixtureState, data: NormalMixtureData, weigh: Weigh
) -> NormalMixtureState:
    """Propose each row's component and gaps by an exact draw, and accept them by its weight."""
    return weighted_moves(key, state, [row_steps(state, data)], weigh, ("components", "values"))


def _rows(key: Key, state: NormalMixtureState, data: NormalMixtureData) -> NormalMixtureState:
    return row_steps(state, data)(key, state)


def _parameters(
    key: Key, state: NormalMixtureState, data: NormalMixtureData, prior: NormalMixturePrior
) -> NormalMixtureState:
    return update_parameters(jax.random.split(key, 4), state, data, prior)


class FeasibleStart(NamedTuple):
    """A feasible region, and a hit-and-run state that starts every row within it."""

    region: Polytope
    walk: HitAndRunState


def normal_mixture_sampler(
    values: np.ndarray,
    walks: FeasibleStart | None,
    names: Sequence[str],
    components: int,
    prior: NormalMixturePrior,
    sizes: Sizes | None = None,
) -> Sampler:
    """Return the sampler for some values, whose columns' `names` label what it monitors."""
    data = prepare(values, walks, sizes)
    limits = data.limits

    def recorded() -> dict[str, Recorded]:
        is_tied = limits is not None and bool((limits.walk.dimensions < limits.moving.sum(1)).any())
        return {"values": Recorded.of_values(values)._replace(is_tied=is_tied)}

    shape, region = (*values.shape, components), limits.region if limits else None
    return Sampler(
        data=data,
        prior=prior,
        start=lambda key: start(key, data.values, data.precision_tril, components),
        sweep=sweep,
        fill=fill,
        cells=lambda state: (np.empty((len(values), 0), np.int32), np.asarray(state.values)),
        device_cells=Partial(codes_and_values),
        monitor=partial(_monitor, names=names, is_truncated=limits is not None),
        failure=_failure,
        parameters=all_but(("components", "values", "augmented")),
        moves=None if limits else mixture_steps(weighted_sweep, weighted_move),
        editing=edited_steps(rows=_rows, parameters=_parameters),
        likelihoods=None if limits else lambda: partial(row_likelihoods, values=values),
        sites=Sites(
            model=partial(normal_mixture, *shape, inequalities=region, prior=prior),
            to_state=lambda sites: NormalMixtureState(**sites),
            recorded=recorded,
        ),
    )


def _failure(state: NormalMixtureState) -> str:
    if not np.isinf(state.augmented):
        return not_finite(state)
    return (
        f"nearly all of the mixture's mass left the region that the rules allow (under 1 draw "
        f"in {MOST_DRAWS:,} fell inside). Look for many values on a bound, or for two bounds "
        "that amount to an equality; or use fewer components"
    )


def _monitor(state: NormalMixtureState, names: Sequence[str], is_truncated: bool) -> Quantities:
    """Return the quantities that the paper's section 3.4 monitors for convergence."""
    logits, trils = np.asarray(state.component_sticks), np.asarray(state.precision_trils)
    left = np.cumsum(np.append(0, log_expit(-logits)))
    weights = np.exp(left + np.append(log_expit(logits), 0))
    largest = np.sort(weights)[::-1][:WEIGHTS_SHOWN]
    # An empty component's moments come from a prior that has no mean, and would swamp the rest.
    used = np.flatnonzero(slot_counts(state.components))
    shares = weights[used] / weights[used].sum()
    variances = (np.linalg.inv(trils[used]) ** 2).sum(1)
    means = np.asarray(state.means)[used]
    return {
        "occupied": {"components": occupied(state.components)},
        "concentration": {"components": float(state.component_concentration)},
        "augmented": {"rows": float(state.augmented)} if is_truncated else {},
        "weight": {str(rank): weight for rank, weight in enumerate(largest, 1)},
        "weighted_mean": dict(zip(names, shares @ means, strict=True)),
        "weighted_variance": dict(zip(names, shares @ variances, strict=True)),
    }


class NormalMixtureGibbs(GibbsKernel):
    """The Gibbs sampler for `imputax.models.normal_mixture`.

    Beside the model's sites, its draws hold `augmented`: the paper's N − n, the number of augmented
    records outside the feasible region. It is infinite from the first sweep in which nearly all of
    the mixture's mass lay outside, and later draws are then invalid. Run it with
    `numpyro.infer.MCMC`, as the example of `MixedMixtureGibbs` does.

    Args:
        values: rows × columns, standardised, with NaN for a gap.
        components: the truncation level K.
        inequalities: (A, b), to truncate the mixture to A y <= b.
        prior: the hyperparameters.
        sizes: the least lengths of the kernel's arrays, by name. `impute` uses them to let
            several tables share one compiled sweep.

    Examples:
        >>> import jax, numpy as np
        >>> from imputax.samplers import NormalMixtureGibbs
        >>> values = [[-1.0, 0.2], [0.4, np.nan], [0.9, 1.1]]
        >>> kernel = NormalMixtureGibbs(values, 3, inequalities=([[1.0, -1.0]], [0.0]))  # y0 <= y1
        >>> kernel.init(jax.random.key(0)).z["values"].shape
        (3, 2)
    """

    def __init__(
        self,
        values: ArrayLike,
        components: int,
        *,
        inequalities: tuple[ArrayLike, ArrayLike] | FeasibleStart | None = None,
        prior: NormalMixturePrior | None = None,
        sizes: Sizes | None = None,
    ) -> None:
        values = np.asarray(values, float)
        if values.ndim != 2 or not values.size or np.isinf(values).any():
            raise ValueError("values must be rows × columns and finite, with NaN for a gap")
        if components < 1:
            raise ValueError(f"components must be a positive integer, not {components!r}")
        walks = inequalities
        if not isinstance(walks, FeasibleStart | None):
            walks = FeasibleStart(
                as_polytope(walks, values.shape[1]), hit_and_run_init(values, walks)
            )
            values = np.where(np.asarray(walks.walk.axes).any((1, 2)), np.nan, walks.walk.points)
        names = [str(column) for column in range(values.shape[1])]
        prior = prior or NormalMixturePrior()
        super().__init__(
            normal_mixture_sampler(values, walks, names, int(components), prior, sizes)
        )
