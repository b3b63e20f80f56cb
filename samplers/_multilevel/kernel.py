"""The Gibbs sampler for the 4MC model (Yucel, Ding, Uludag and Tomaskovic-Devey, section 3)."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jax.tree_util import Partial
from jax.typing import ArrayLike

from imputax.models._blocks.outcomes import Coordinates, Outcomes
from imputax.models._multilevel.classifications import Classification, lay_out
from imputax.models._multilevel.model import covariance_group, multilevel, site_prefix
from imputax.models._multilevel.prior import (
    LayerPrior,
    MultilevelPrior,
    ShrunkTerms,
    coefficient_variances,
    layer_prior,
)

from .._blocks.term_scales import update_term_scales
from .._core.conditioning import Recorded
from .._core.kernel import GibbsKernel
from .._core.padded_sizes import Sizes
from .._core.random import Key, normal, repeat, uniform
from .._core.sampler import Sampler, all_but
from .._core.sites import Sites
from .._core.weighted import Weigh, WeightedSteps
from .coefficient_steps import recentre, recentre_intercepts, update_coefficients
from .covariance_steps import (
    draw_cluster_factors,
    draw_precision_trils,
    precision_conditional,
    update_common_precision,
    update_covariance_df,
    update_wishart_scales,
)
from .effect_steps import carry_free_cells, redraw_unobserved_effects, rescale, update_effects
from .fitted_layer import FittedLayer, fit
from .probit_steps import update_latents, update_missing, update_widths
from .state import GroupData, Layer, MultilevelData, MultilevelState, prepare, start
from .weighted_steps import cells, codes_of, holding_cells, move_cells, place_cells

NEW_CLUSTER_SWEEPS = 100
UNCENTRED = 0.25  # the share of sweeps that add the steps for clusters with little information


def sweep(
    key: Key, state: MultilevelState, data: MultilevelData, prior: MultilevelPrior
) -> MultilevelState:
    """Take one Gibbs sweep: random and fixed effects, covariances, cut-offs, and then the cells.

    A step that has nothing to do in this table is left out.
    """
    keys = iter(jax.random.split(key, 8 * (len(state) + len(data.groups))))
    priors = [layer_prior(prior, units.layout, not i) for i, units in enumerate(data.layers)]
    layers = update_means(keys, fit(state, data.layers, data.groups), data, priors)
    swept = []
    for layer, residuals, units in update_covariances(keys, layers, priors):
        if data.shrunk and units.layout.outcomes:
            given = (layer.term_scales, layer.coefficients, *data.shrunk)
            layer = layer._replace(term_scales=update_term_scales(next(keys), *given))
        if units.layout.ordinal:
            layer, residuals = update_widths(next(keys), layer, residuals, units, prior.level_width)
        swept.append(update_cells(keys, FittedLayer(layer, residuals, units)))
    return tuple(swept)


def _acting(data: MultilevelData) -> list[GroupData]:
    """Return the groups whose effects have some outcome to act on."""
    return [group for group in data.groups if data.layers[group.place.target].layout.outcomes]


def update_means(
    keys: Iterator[Key], layers: list[FittedLayer], data: MultilevelData, priors: list[LayerPrior]
) -> list[FittedLayer]:
    """Draw the random effects, and the fixed effects with and without re-centring."""
    groups, layers = _acting(data), list(layers)
    variances = {
        i: coefficient_variances(priors[i], data.shrunk, fitted.layer.term_scales)
        for i, fitted in enumerate(layers)
        if fitted.units.layout.outcomes
    }
    for group in groups:
        target, source = group.place.target, group.place.source
        pair = update_effects(next(keys), layers[target], layers[source], group)
        pair = recentre(next(keys), *pair, group, variances[target])
        if group.unobserved[0].size:
            pair = redraw_unobserved_effects(next(keys), *pair, group)
        if group.carried.size:
            pair = carry_free_cells(next(keys), *pair, group)
        layers[target], layers[source] = pair
    for source in range(1, len(layers)):
        shared = [group for group in groups if group.place.source == source]
        targets = [group.place.target for group in shared]
        if len(moving := [variances[i] for i in (*targets, source) if i in variances]) > 1:
            given = ([layers[i] for i in targets], layers[source], shared, moving)
            moved, layers[source] = recentre_intercepts(next(keys), *given)
            for i, fitted in zip(targets, moved, strict=True):
                layers[i] = fitted
    for i in variances:
        if i or not groups:
            layers[i] = update_coefficients(next(keys), layers[i], variances[i])

    def uncentred(key: Key, layers: list[FittedLayer]) -> list[FittedLayer]:
        subkeys, layers = iter(jax.random.split(key, 1 + len(groups))), list(layers)
        if 0 in variances:
            layers[0] = update_coefficients(next(subkeys), layers[0], variances[0])
        for group in groups:
            target, source = group.place.target, group.place.source
            pair = rescale(next(subkeys), layers[target], layers[source], group, priors[source])
            layers[target], layers[source] = pair
        return layers

    if not groups:
        return layers
    now = uniform(next(keys), ()) < UNCENTRED
    return jax.lax.cond(now, uncentred, lambda _, same: same, next(keys), layers)


def update_covariances(
    keys: Iterator[Key], layers: list[FittedLayer], priors: list[LayerPrior]
) -> list[FittedLayer]:
    """Draw Σ and each Ψ, any clusters' own Σ_c, and then the learned scales of their priors."""
    plain = {i: each for i, each in enumerate(layers) if each.units.covariance_of is None}
    conditionals = [
        precision_conditional(layer, residuals, units.layout, priors[i], units.is_counted)
        for i, (layer, residuals, units) in plain.items()
    ]
    layouts = [fitted.units.layout for fitted in plain.values()]
    trils = iter(draw_precision_trils(next(keys), conditionals, layouts))
    updated = []
    for (layer, residuals, units), prior in zip(layers, priors, strict=True):
        if units.covariance_of is None:
            layer = layer._replace(precision_tril=next(trils))
        else:
            layer = update_covariance_df(next(keys), layer, residuals, units)
            factors = draw_cluster_factors(next(keys), layer, residuals, units)
            layer = layer._replace(cluster_factors=factors)
            layer = update_common_precision(next(keys), layer, units.layout, prior)
        if layer.wishart_scales is not None:
            layer = update_wishart_scales(next(keys), layer, prior)
        updated.append(FittedLayer(layer, residuals, units))
    return updated


def fill(key: Key, state: MultilevelState, data: MultilevelData) -> MultilevelState:
    """Draw new rows' gaps, and the unknowns of the clusters that are `movable`, given the rest.

    New clusters' effects start from their prior, and move together with their rows' free cells, so
    that a cluster with few observed values gets all the spread that it should.
    """

    def with_cells(keys: Iterator[Key], layers: list[FittedLayer]) -> MultilevelState:
        rows, *clusters = (update_cells(keys, fitted) for fitted in layers)
        return rows, *(
            new._replace(values=jnp.where(group.movable, new.values, old.values))
            for old, new, group in zip(state[1:], clusters, data.groups, strict=False)
        )

    def step(key: Key, state: MultilevelState) -> MultilevelState:
        keys = iter(jax.random.split(key, 4 * (len(state) + len(data.groups))))
        layers = fit(state, data.layers, data.groups)
        for group in _acting(data):
            target, source = group.place.target, group.place.source
            pair = update_effects(next(keys), layers[target], layers[source], group)
            if group.batches is None:
                every = jnp.arange(len(group.terms) * data.layers[target].layout.outcomes)
                pair = carry_free_cells(next(keys), *pair, group._replace(carried=every))
            layers[target], layers[source] = pair
        if data.covariance_place:
            layer, movable = layers[0].layer, data.groups[data.covariance_place.source - 1].movable
            drawn = draw_cluster_factors(next(keys), *layers[0])
            factors = jnp.where(movable[:, None, None], drawn, layer.cluster_factors)
            layers[0] = layers[0]._replace(layer=layer._replace(cluster_factors=factors))
        return with_cells(keys, layers)

    keys, begun = iter(jax.random.split(key, 4 * len(state))), [state[0]]
    for layer, group, units in zip(state[1:], data.groups, data.layers[1:], strict=False):
        noise = normal(next(keys), layer.values.shape)
        drawn = solve_triangular(layer.precision_tril, noise, trans="T", lower=True)
        is_new = (np.arange(len(noise)) < units.layout.effects)[:, None] & group.movable
        begun.append(layer._replace(values=jnp.where(is_new, drawn, layer.values)))
    first = with_cells(keys, fit(tuple(begun), data.layers, data.groups))
    return repeat(step, next(keys), first, NEW_CLUSTER_SWEEPS)


def update_cells(keys: Iterator[Key], fitted: FittedLayer) -> Layer:
    """Draw one layer's latent normals and missing numeric cells."""
    layer, residuals, units = fitted
    if units.layout.levels:
        layer, residuals = update_latents(next(keys), layer, residuals, units)
    if units.gappy_units.size:
        layer = update_missing(next(keys), layer, residuals, units)
    return layer


def weighted_sweep(
    key: Key, state: MultilevelState, data: MultilevelData, prior: MultilevelPrior, weigh: Weigh
) -> MultilevelState:
    """Take a sweep that holds the cells still, and then move them under the rows' weights."""
    keys = jax.random.split(key)
    state = sweep(keys[0], state, holding_cells(state, data), prior)
    return move_cells(keys[1], state, data, weigh)


def update_new_effects(key: Key, state: MultilevelState, data: MultilevelData) -> MultilevelState:
    """Draw the `movable` clusters' effects."""
    layers = fit(state, data.layers, data.groups)
    for subkey, group in zip(jax.random.split(key, len(data.groups)), _acting(data), strict=False):
        target, source = group.place.target, group.place.source
        pair = update_effects(subkey, layers[target], layers[source], group)
        layers[target], layers[source] = pair
    return tuple(fitted.layer for fitted in layers)


def weighted_move(
    key: Key, state: MultilevelState, data: MultilevelData, weigh: Weigh
) -> MultilevelState:
    """Draw the `movable` clusters' effects, and then move the cells under the rows' weights."""
    keys = jax.random.split(key)
    return move_cells(keys[1], update_new_effects(keys[0], state, data), data, weigh)


_compiled_cells = jax.jit(cells)


def multilevel_sampler(data: MultilevelData, prior: MultilevelPrior, model: Callable) -> Sampler:
    """Return the sampler for a prepared table.

    Its cells are the row-level columns, then each classification's, repeated for its members.
    """
    moves = WeightedSteps(
        sweep=Partial(weighted_sweep),
        move=Partial(weighted_move),
        cells=Partial(cells),
        place=Partial(place_cells),
    )
    return Sampler(
        data=data,
        prior=prior,
        start=lambda key: start(key, data),
        sweep=sweep,
        fill=fill,
        cells=lambda state: jax.tree.map(np.asarray, _compiled_cells(state, data)),
        device_cells=moves.cells,
        parameters=all_but(("values",)),
        moves=moves,
        sites=Sites(
            model=model,
            to_state=partial(_state_of, data),
            of_state=partial(_sites_of, data),
            recorded=partial(_recorded, data),
        ),
    )


def _sites_of(data: MultilevelData, state: MultilevelState) -> dict[str, Any]:
    sites: dict[str, Any] = {}
    for index, (layer, units) in enumerate(zip(state, data.layers, strict=True)):
        fields = layer._asdict() | {"values": layer.values.T, "codes": codes_of(layer, units).T}
        sites |= {site_prefix(index) + name: value for name, value in fields.items()}
    return {name: value for name, value in sites.items() if value is not None}


def _state_of(data: MultilevelData, sites: dict[str, Any]) -> MultilevelState:
    layers = (
        Layer._make(sites.get(site_prefix(index) + name) for name in Layer._fields)
        for index in range(len(data.layers))
    )
    return tuple(layer._replace(values=layer.values.T) for layer in layers)


def _recorded(data: MultilevelData) -> dict[str, Recorded]:
    recorded = {}
    for index, (units, valid) in enumerate(zip(data.layers, data.valid, strict=True)):
        is_effect = np.arange(units.layout.size)[:, None] < units.layout.effects
        values = np.where(units.free | is_effect, np.nan, valid.values)
        recorded[site_prefix(index) + "values"] = Recorded.of_values(values.T)
        recorded[site_prefix(index) + "codes"] = Recorded.of_codes(units.codes.T)
    return recorded


class MultilevelGibbs(GibbsKernel):
    """The Gibbs sampler for `imputax.models.multilevel`.

    Args:
        design: rows × fixed covariates, complete, with a column of ones for an intercept.
        outcomes: the columns that vary by row, with their gaps.
        classifications: the ways in which the rows fall into clusters.
        block_diagonal: whether the random effects on different columns are independent.
        shrunk: terms of the design whose coefficients are shrunk, as for the model.
        nesting: pairs (finer, coarser) of classifications, as for the model.
        random_covariances: the position of a classification whose clusters each have a residual
            covariance of their own.
        prior: the hyperparameters.
        sizes: the least lengths of the kernel's arrays, by name. `impute` uses them to let
            several tables share one compiled sweep.

    Examples:
        >>> import jax, numpy as np
        >>> from numpyro.infer import MCMC
        >>> from imputax.models import Classification, Outcomes
        >>> from imputax.samplers import MultilevelGibbs
        >>> outcomes = Outcomes([[-1.0], [np.nan], [0.9], [1.1]], [[0], [0], [-1], [1]], levels=[2])
        >>> kernel = MultilevelGibbs(np.ones((4, 1)), outcomes, [Classification([0, 0, 1, 1])])
        >>> mcmc = MCMC(kernel, num_warmup=50, num_samples=20, progress_bar=False)
        >>> mcmc.run(jax.random.key(0))
        >>> mcmc.get_samples()["codes"].shape
        (20, 4, 1)
    """

    def __init__(
        self,
        design: ArrayLike,
        outcomes: Outcomes,
        classifications: Sequence[Classification],
        *,
        block_diagonal: bool = False,
        shrunk: Sequence[tuple[Sequence[int], float]] = (),
        nesting: Sequence[tuple[int, int]] = (),
        random_covariances: int | None = None,
        prior: MultilevelPrior | None = None,
        sizes: Sizes | None = None,
    ) -> None:
        covariates = np.asarray(design, float).T
        if covariates.ndim != 2 or not covariates.size or not np.isfinite(covariates).all():
            raise ValueError("design must be rows × covariates, and finite")
        rows = covariates.shape[1]
        responses = Coordinates.of(outcomes)
        groups = lay_out(classifications, rows, responses, block_diagonal, nesting)
        layers = [outcomes, *(classification.outcomes for classification in classifications)]
        terms = ShrunkTerms.of(shrunk, len(covariates))
        varying = covariance_group(groups, random_covariances)
        chosen = prior or MultilevelPrior()
        model = partial(
            multilevel,
            *(design, outcomes, classifications),
            block_diagonal=block_diagonal,
            shrunk=shrunk,
            nesting=nesting,
            random_covariances=random_covariances,
            prior=prior,
        )
        data = prepare(covariates, layers, groups, chosen, terms, varying, sizes)
        super().__init__(multilevel_sampler(data, chosen, model))
