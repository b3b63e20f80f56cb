"""The Gibbs sampler for the truncated latent class model (Manrique-Vallier and Reiter, 2.3)."""

from collections.abc import Sequence
from functools import partial

import jax
import numpy as np
from jax.tree_util import Partial
from jax.typing import ArrayLike

from imputax.models._constraints.diagram import ALLOWED, Diagram
from imputax.models._latent_class.model import LatentClassPrior, as_diagram, latent_class

from .._blocks.categorical import (
    check_codes,
)
from .._blocks.sticks import occupied
from .._core.conditioning import Recorded
from .._core.kernel import GibbsKernel
from .._core.padded_sizes import Sizes
from .._core.random import Key
from .._core.sampler import Quantities, Sampler, all_but
from .._core.sites import Sites
from .._core.weighted import Weigh, codes_and_values, mixture_steps, weighted_moves
from .edited_steps import edited_steps
from .state import LatentClassData, LatentClassState, prepare, start
from .steps import (
    augment,
    row_likelihoods,
    update_classes,
    update_free_cells,
    update_level_probs,
    update_ruled_cells,
    update_weights,
)

ROW_FIELDS = ("classes", "codes", "augmented")


def sweep(
    key: Key, state: LatentClassState, data: LatentClassData, prior: LatentClassPrior
) -> LatentClassState:
    """Take one Gibbs sweep: the rows' classes and gaps, and then the parameters."""
    keys = jax.random.split(key)
    return update_parameters(keys[1], fill(keys[0], state, data), data, prior)


def update_parameters(
    key: Key, state: LatentClassState, data: LatentClassData, prior: LatentClassPrior
) -> LatentClassState:
    """Draw the augmented sample, and then the parameters given it and the completed table."""
    keys = jax.random.split(key, 3)
    state, sizes, counts = augment(keys[0], state, data)
    state = update_level_probs(keys[1], state, counts, data, prior)
    return update_weights(keys[2], state, sizes, prior)


def fill(key: Key, state: LatentClassState, data: LatentClassData) -> LatentClassState:
    """Draw each row's class and missing cells jointly and exactly, given the parameters."""
    keys = jax.random.split(key, 3)
    state = update_classes(keys[0], state, data)
    state = update_free_cells(keys[1], state, data)
    return update_ruled_cells(keys[2], state, data)


def weighted_sweep(
    key: Key, state: LatentClassState, data: LatentClassData, prior: LatentClassPrior, weigh: Weigh
) -> LatentClassState:
    """Take a sweep in which the rows have further weights."""
    keys = jax.random.split(key)
    return update_parameters(keys[1], weighted_move(keys[0], state, data, weigh), data, prior)


def weighted_move(
    key: Key, state: LatentClassState, data: LatentClassData, weigh: Weigh
) -> LatentClassState:
    """Propose each row's class and gaps by an exact draw, and accept them by its weight."""
    return weighted_moves(key, state, [partial(fill, data=data)], weigh, ("classes", "codes"))


def latent_class_sampler(
    data: LatentClassData, diagram: Diagram, components: int, prior: LatentClassPrior
) -> Sampler:
    """Return the sampler for a prepared table, whose allowed rows the diagram gives."""

    def monitor(state: LatentClassState) -> Quantities:
        return {
            "occupied": {"classes": occupied(state.classes)},
            "concentration": {"classes": float(state.class_concentration)},
            "augmented": {"rows": float(state.augmented)} if diagram.root != ALLOWED else {},
        }

    shape = len(data.codes), data.columns.sizes, components
    return Sampler(
        data=data,
        prior=prior,
        start=lambda key: start(key, data._replace(zeros=None), components),
        sweep=sweep,
        fill=fill,
        cells=lambda state: (np.asarray(state.codes), np.empty((len(state.codes), 0))),
        device_cells=Partial(codes_and_values),
        monitor=monitor,
        parameters=all_but(ROW_FIELDS),
        moves=mixture_steps(weighted_sweep, weighted_move),
        editing=edited_steps(rows=fill, parameters=update_parameters),
        likelihoods=lambda: partial(row_likelihoods, data=data),
        sites=Sites(
            model=partial(latent_class, *shape, forbidden=diagram, prior=prior),
            to_state=lambda sites: LatentClassState(**sites),
            recorded=lambda: {"codes": Recorded.of_codes(data.codes)},
        ),
    )


class LatentClassGibbs(GibbsKernel):
    """The Gibbs sampler for `imputax.models.latent_class`.

    Beside the model's sites, its draws hold `augmented`: the paper's n0, the number of augmented
    records that fell on structural zeros. Run it with `numpyro.infer.MCMC`, as the example of
    `MixedMixtureGibbs` does.

    Args:
        codes: rows × columns, counted from zero, with −1 for a gap.
        levels: the number of levels of each column.
        components: the truncation level K.
        forbidden: the structural zeros, a row of codes each, with −1 for any level.
        prior: the hyperparameters.
        sizes: the least lengths of the kernel's arrays, by name. `impute` uses them to let
            several tables share one compiled sweep.

    Examples:
        >>> import jax
        >>> from imputax.samplers import LatentClassGibbs
        >>> codes = [[0, 1], [1, -1], [1, 0]]
        >>> kernel = LatentClassGibbs(codes, levels=[2, 2], components=3, forbidden=[[1, 1]])
        >>> kernel.init(jax.random.key(0)).z["codes"].shape
        (3, 2)
    """

    def __init__(
        self,
        codes: ArrayLike,
        levels: Sequence[int],
        components: int,
        *,
        forbidden: ArrayLike | Diagram | None = None,
        prior: LatentClassPrior | None = None,
        sizes: Sizes | None = None,
    ) -> None:
        if components < 1:
            raise ValueError(f"components must be a positive integer, not {components!r}")
        diagram = as_diagram(tuple(map(int, levels)), forbidden)
        data = prepare(check_codes(codes, levels), diagram, sizes=sizes)
        super().__init__(
            latent_class_sampler(data, diagram, int(components), prior or LatentClassPrior())
        )
