"""The Gibbs sampler for the 4MC model (Yucel, Ding, Uludag and Tomaskovic-Devey, section 3)."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from imputax.models._blocks.outcomes import Coordinates, Outcomes
from imputax.models._multilevel.model import (
    Classification,
    MultilevelPrior,
    as_membership,
    layer_prior,
    multilevel,
    site_prefix,
)

from .._core.kernel import GibbsKernel
from .._core.padded_sizes import Sizes
from .._core.random import Key, repeat, uniform
from .effect_steps import (
    FittedLayer,
    carry_free_cells,
    fit,
    recentre,
    rescale,
    update_coefficients,
    update_effects,
)
from .probit_steps import (
    draw_precision_trils,
    precision_conditional,
    update_latents,
    update_missing,
    update_widths,
)
from .state import Layer, MultilevelData, MultilevelState, Units, prepare, start

NEW_CLUSTER_SWEEPS = 100
UNCENTRED = 0.25  # the share of sweeps that add the steps for clusters with little information


def sweep(
    key: Key, state: MultilevelState, data: MultilevelData, prior: MultilevelPrior
) -> MultilevelState:
    """Take one Gibbs sweep: random and fixed effects, covariances, cut-offs, and then the cells.

    A step that has nothing to do in this table is left out.
    """
    keys = iter(jax.random.split(key, 8 * len(state)))
    priors = [layer_prior(prior, units.layout, not i) for i, units in enumerate(data.layers)]
    layers = fit(state, data.layers, data.groups)
    groups = list(enumerate(data.groups, 1)) if data.layers[0].layout.size else []

    for i, group in groups:
        pair = update_effects(next(keys), layers[0], layers[i], group)
        pair = recentre(next(keys), *pair, group.centring, priors[0].variances)
        if group.carried.size:
            pair = carry_free_cells(next(keys), *pair, data.layers[0], group)
        layers[0], layers[i] = pair
    for i, units in enumerate(data.layers):
        if units.layout.outcomes and (i or not groups):
            layers[i] = update_coefficients(next(keys), layers[i], units, priors[i].variances)

    def uncentred(key: Key, layers: list[FittedLayer]) -> list[FittedLayer]:
        subkeys = jax.random.split(key, len(layers))
        layers = list(layers)
        layers[0] = update_coefficients(subkeys[0], layers[0], data.layers[0], priors[0].variances)
        for i, group in groups:
            layers[0], layers[i] = rescale(subkeys[i], layers[0], layers[i], group, priors[i])
        return layers

    if groups:
        now = uniform(next(keys), ()) < UNCENTRED
        layers = jax.lax.cond(now, uncentred, lambda _, same: same, next(keys), layers)

    layouts = [units.layout for units in data.layers]
    conditionals = map(
        precision_conditional, (fitted.residuals for fitted in layers), layouts, priors
    )
    trils = draw_precision_trils(next(keys), list(conditionals), layouts)
    swept = []
    for (layer, residuals), tril, units in zip(layers, trils, data.layers, strict=True):
        layer = layer._replace(precision_tril=tril)
        if units.layout.ordinal:
            layer, residuals = update_widths(next(keys), layer, residuals, units, prior.level_width)
        swept.append(update_cells(keys, FittedLayer(layer, residuals), units))
    return tuple(swept)


def fill(key: Key, state: MultilevelState, data: MultilevelData) -> MultilevelState:
    """Draw new rows' gaps, and the vectors of the clusters that are `movable`, given the rest."""

    def step(key: Key, state: MultilevelState) -> MultilevelState:
        keys = iter(jax.random.split(key, 4 * len(state)))
        layers = fit(state, data.layers, data.groups)
        for i, group in enumerate(data.groups, 1) if data.layers[0].layout.size else ():
            pair = update_effects(next(keys), layers[0], layers[i], group)
            if group.carried.size:
                pair = carry_free_cells(next(keys), *pair, data.layers[0], group)
            layers[0], layers[i] = pair
        rows, *drawn = (
            update_cells(keys, *layer) for layer in zip(layers, data.layers, strict=True)
        )
        each = zip(state[1:], drawn, data.groups, strict=True)
        return rows, *(
            old._replace(values=jnp.where(group.movable, new.values, old.values))
            for old, new, group in each
        )

    return repeat(step, key, state, NEW_CLUSTER_SWEEPS)


def update_cells(keys: Iterator[Key], fitted: FittedLayer, units: Units) -> Layer:
    """Draw one layer's latent normals and missing numeric cells."""
    layer, residuals = fitted
    if units.layout.levels:
        layer, residuals = update_latents(next(keys), layer, residuals, units)
    if units.gappy_units.size:
        layer = update_missing(next(keys), layer, residuals, units)
    return layer


class MultilevelGibbs(GibbsKernel):
    """The Gibbs sampler for `imputax.models.multilevel`.

    Args:
        design: rows × fixed covariates, complete, with a column of ones for an intercept.
        outcomes: the columns that vary by row, with their gaps.
        classifications: the ways in which the rows fall into clusters.
        block_diagonal: whether the random effects on different columns are independent.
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

    _row_sites = ("values",)
    _sweep = staticmethod(sweep)
    _fill = staticmethod(fill)

    def __init__(
        self,
        design: ArrayLike,
        outcomes: Outcomes,
        classifications: Sequence[Classification],
        *,
        block_diagonal: bool = False,
        prior: MultilevelPrior | None = None,
        sizes: Sizes | None = None,
    ) -> None:
        covariates = np.asarray(design, float).T
        if covariates.ndim != 2 or not covariates.size or not np.isfinite(covariates).all():
            raise ValueError("design must be rows × covariates, and finite")
        rows = covariates.shape[1]
        responses = Coordinates.of(outcomes)
        groups = [as_membership(each, rows, responses, block_diagonal) for each in classifications]
        layers = [outcomes, *(classification.outcomes for classification in classifications)]
        self._data = prepare(covariates, layers, groups, sizes)
        self._prior = prior or MultilevelPrior()
        arguments = (design, outcomes, classifications)
        self._model = partial(multilevel, *arguments, block_diagonal=block_diagonal, prior=prior)

    @property
    def model(self) -> Callable[..., None]:
        return self._model

    def _start(self, key: Key) -> MultilevelState:
        return start(key, self._data)

    def _sites(self, state: MultilevelState) -> dict[str, Any]:
        sites: dict[str, Any] = {}
        for index, (layer, units) in enumerate(zip(state, self._data.layers, strict=True)):
            fields = layer._asdict() | {"values": layer.values.T, "codes": codes_of(layer, units).T}
            sites |= {site_prefix(index) + name: value for name, value in fields.items()}
        return sites

    def _state(self, sites: dict[str, Any]) -> MultilevelState:
        layers = (
            Layer(*(sites[site_prefix(index) + name] for name in Layer._fields))
            for index in range(len(self._data.layers))
        )
        return tuple(layer._replace(values=layer.values.T) for layer in layers)

    def _table(self, state: MultilevelState) -> tuple[np.ndarray, np.ndarray]:
        """Return the row-level columns, then each classification's, repeated for its members."""
        members = [slice(None), *(np.asarray(group.members)[0] for group in self._data.groups)]
        codes, values = [], []
        for layer, units, rows in zip(state, self._data.layers, members, strict=True):
            numeric = slice(units.layout.effects, units.layout.first_latent)
            codes.append(np.asarray(codes_of(layer, units))[:, rows])
            values.append(np.asarray(layer.values)[numeric, rows])
        return np.vstack(codes).T, np.vstack(values).T


@jax.jit
def codes_of(layer: Layer, units: Units) -> jax.Array:
    """Return the observed codes, with each gap filled by the level that its latents imply."""
    drawn = units.layout.codes_of(layer.values, layer.widths)
    return jnp.where(units.codes < 0, drawn, units.codes)
