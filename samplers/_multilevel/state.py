"""The 4MC model's prepared table, and the state of a chain.

A *layer* is the rows, or one classification's clusters. Its *units* run along the last axis of
every array. A value is *free* if it is missing or is a probit latent.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int
from scipy.special import ndtri

from imputax.models._blocks.outcomes import Coordinates, Outcomes
from imputax.models._multilevel.classifications import EffectPlace, Membership
from imputax.models._multilevel.prior import MultilevelPrior, ShrunkTerms, layer_prior

from .._blocks.categorical import check_codes
from .._blocks.patterns import find_gappy_rows
from .._core.padded_sizes import Sizes
from .._core.random import Key, normal
from .memberships import Batches, find_batches

# A cluster's effect and its imputed cells hold each other in place once they outnumber its
# observed cells by about this much.
OUTNUMBERED = 4
MANY_BLANK = 8  # rows without a value, from which their cluster's effects are drawn afresh


class Layer(NamedTuple):
    """The unknowns of the rows, or of one classification's clusters.

    Those that the model does not have are `None`.
    """

    coefficients: Float[Array, "p outcomes"]
    precision_tril: Float[Array, "size size"]
    widths: Float[Array, " widths"]
    values: Float[Array, "size units"]
    term_scales: Any = None  # shrunk terms × outcomes
    wishart_scales: Any = None  # one for each coordinate that is no latent
    covariance_df: Any = None
    cluster_factors: Any = None  # clusters × size × size


MultilevelState = tuple[Layer, ...]  # the rows first


class LayerData(NamedTuple):
    """One layer's data: its covariates, its observed codes, and where its gaps are."""

    layout: Coordinates
    covariates: Float[Array, "p units"]
    gram: Float[Array, "*covariances p p"]
    codes: Int[Array, "columns units"]  # −1 where missing
    free: Array  # size × units: whether a value is latent or missing
    gappy_units: Int[Array, " gappy"]  # those that lack a numeric cell, padded past the end
    gappy_cells: Int[Array, "gappy most"]
    covariance_of: Int[Array, " units"] | None  # each unit's cluster, under random covariances
    is_counted: Any = None  # by unit, if some are unused slots for rejected rows


class Centring(NamedTuple):
    """The covariates split for hierarchical centring, into between- and within-cluster parts.

    The between part is what the classification's random effects could stand in for.
    """

    between: Float[Array, "terms p clusters"]
    within: Float[Array, "p rows"]
    between_gram: Float[Array, "terms terms p p"]
    within_gram: Float[Array, "*covariances p p"]


class GroupData(NamedTuple):
    """One classification's memberships, and what its random effects' steps need of them.

    Where the effects act on a finer classification's outcomes, its clusters stand for the rows.
    """

    place: EffectPlace
    members: Int[Array, "slots rows"]
    weights: Float[Array, "slots rows"]
    terms: Float[Array, "terms rows"]
    sizes: Float[Array, "terms clusters"]  # Σ (w z)²
    batches: Batches | None  # none if no two clusters share a row
    centring: Centring
    carried: Int[Array, " some"]  # the effects, by term and response, that free cells move with
    unobserved: tuple[Array, Array]  # some clusters, and their effects that no value informs
    movable: Bool[Array, " clusters"]  # with new rows, the fitted clusters keep their effects


class MultilevelData(NamedTuple):
    """The table as the arrays that a sweep reads."""

    layers: tuple[LayerData, ...]
    groups: tuple[GroupData, ...]
    shrunk: ShrunkTerms | None
    covariance_place: EffectPlace | None  # that of the group whose clusters have their own Σ
    valid: MultilevelState  # a state that agrees with the observed cells


def prepare(
    covariates: np.ndarray,
    outcomes: Sequence[Outcomes | None],
    memberships: Sequence[Membership],
    prior: MultilevelPrior,
    shrunk: ShrunkTerms | None,
    varying: Membership | None,
    sizes: Sizes | None = None,
) -> MultilevelData:
    """Arrange a table for a sweep. `outcomes` has the rows' first, then each classification's.

    `varying` is the classification whose clusters each have a residual covariance, if any.
    """
    of_rows = memberships[: len(outcomes) - 1]
    layouts = [Coordinates.of(outcomes[0]), *(membership.layout for membership in of_rows)]
    designs = [covariates, *(membership.average(covariates) for membership in of_rows)]
    varyings = [varying if layouts[0].size else None, *[None] * len(of_rows)]
    layers, valid = [], []
    for index, layout in enumerate(layouts):
        given = (designs[index], outcomes[index], varyings[index], sizes, index + 1)
        units, layer = _units(layout, *given)
        layers.append(units)
        learned = len(layer_prior(prior, layout, not index).scale_rates)
        valid.append(_with_hyperparameters(layer, layout, learned, shrunk, varyings[index]))
    groups = tuple(
        _group(each, layers[each.place.target], varyings[each.place.target], sizes, number)
        for each, number in zip(memberships, _batch_numbers(memberships), strict=True)
    )
    place = varyings[0].place if varyings[0] else None
    data = MultilevelData(tuple(layers), groups, shrunk, place, tuple(valid))
    return jax.tree.map(jnp.asarray, data)


def _with_hyperparameters(
    layer: Layer,
    layout: Coordinates,
    learned: int,
    shrunk: ShrunkTerms | None,
    varying: Membership | None,
) -> Layer:
    """Add starting values for the learned scales, and for any clusters' covariances."""
    if shrunk and layout.size:  # wide, since a term that is real is slow to leave a narrow scale
        layer = layer._replace(term_scales=np.ones((len(shrunk.medians), layout.outcomes)))
    if learned:
        layer = layer._replace(wishart_scales=np.full(learned, 0.5))
    if varying:
        factors = np.tile(np.eye(layout.size), (varying.clusters, 1, 1))
        layer = layer._replace(covariance_df=np.array(10.0), cluster_factors=factors)
    return layer


def _gram(design: np.ndarray, varying: Membership | None) -> np.ndarray:
    """Return X′X, for each cluster if they have covariances of their own."""
    if varying is None:
        return design @ design.T
    sizes = np.bincount(varying.members[0], minlength=varying.clusters)
    parts = np.split(design[:, np.argsort(varying.members[0])], sizes.cumsum()[:-1], axis=1)
    return np.array([part @ part.T for part in parts])


def _batch_numbers(memberships: Sequence[Membership]) -> list[int]:
    """Number the classifications for padded sizes, counting only those of multiple membership."""
    return np.cumsum([len(membership.members) > 1 for membership in memberships]).tolist()


def _units(
    layout: Coordinates,
    design: np.ndarray,
    outcomes: Outcomes | None,
    varying: Membership | None,
    sizes: Sizes | None,
    number: int,
) -> tuple[LayerData, Layer]:
    """Return one layer's data, and values for its unknowns that agree with the observed cells."""
    count = design.shape[1]
    outcomes = outcomes or Outcomes(np.empty((count, 0)))
    numbers = np.asarray(outcomes.values, float)
    codes = check_codes(
        np.empty((count, 0)) if outcomes.codes is None else outcomes.codes, outcomes.levels
    )
    if len(numbers) != count or len(codes) != count or np.isinf(numbers).any():
        raise ValueError("outcomes must have a row for each unit and be finite, with NaN for a gap")
    latents, widths = _valid_latents(layout, codes)
    values = np.vstack([np.zeros((layout.effects, count)), numbers.T, *latents])
    missing = np.isnan(values)
    free = missing | (np.arange(layout.size) >= layout.first_latent)[:, None]
    gaps = find_gappy_rows(missing.T, sizes=sizes if numbers.size else None, number=number)
    covariance_of = varying.members[0].astype(np.int32) if varying else None
    units = (layout, design, _gram(design, varying), codes.T, free, *gaps, covariance_of)
    coefficients = np.zeros((len(design), layout.outcomes))
    tril = np.where(*layout.pinned, np.eye(layout.size))
    unknowns: tuple = (coefficients, tril, widths, np.nan_to_num(values))
    return LayerData._make((*units, None)), Layer(*unknowns)


def _valid_latents(layout: Coordinates, codes: np.ndarray) -> tuple[list[np.ndarray], np.ndarray]:
    """Return latents and cut-off widths that give the observed codes, in about their shares."""
    rng = np.random.default_rng(0)
    latents, widths = [], [np.empty(0)]
    for column, (unit_codes, levels) in enumerate(zip(codes.T, layout.levels, strict=True)):
        shares = np.bincount(unit_codes[unit_codes >= 0], minlength=levels) + 0.5
        shares /= shares.sum()
        unit_codes = np.where(
            unit_codes < 0, rng.choice(levels, len(unit_codes), p=shares), unit_codes
        )
        if column in layout.ordinal:
            below = np.cumsum(shares)
            quantiles = below[unit_codes] - shares[unit_codes] * rng.uniform(
                0.01, 0.99, len(unit_codes)
            )
            latents.append(ndtri(quantiles) - ndtri(below[0]))
            widths.append(np.diff(ndtri(below[:-1])))
        else:
            utilities = 0.4 * np.log(shares) + rng.normal(0, 0.7, (len(unit_codes), levels))
            utilities[np.arange(len(unit_codes)), unit_codes] = utilities.max(1) + 0.1
            latents.append((utilities[:, 1:] - utilities[:, :1]).T)
    return latents, np.concatenate(widths)


def _group(
    membership: Membership,
    rows: LayerData,
    varying: Membership | None,
    sizes: Sizes | None,
    number: int,
) -> GroupData:
    sums_of_squares, batches = find_batches(membership, sizes, number)
    return GroupData._make(
        (
            membership.place,
            membership.members.astype(np.int32),
            membership.weights,
            membership.terms,
            sums_of_squares,
            batches,
            _centring(membership, np.asarray(rows.covariates), varying),
            _carried(membership, rows),
            _unobserved(membership, rows),
            np.ones(membership.clusters, bool),
        )
    )


def _centring(
    membership: Membership, covariates: np.ndarray, varying: Membership | None
) -> Centring:
    """Split the covariates. Any split is exact; this one makes `within` zero wherever it can be."""
    shared = np.linalg.lstsq(membership.terms.T, covariates.T)[0]
    between = np.repeat(shared[..., None], membership.clusters, 2)
    between[0] += membership.average(covariates - shared.T @ membership.terms)
    between /= membership.weights.sum(0).mean()
    within = covariates.copy()
    for term, part in zip(membership.terms, between, strict=True):
        within -= term * (part[:, membership.members] * membership.weights).sum(1)
    between_gram = between[:, None] @ between.mT
    return Centring._make((between, within, between_gram, _gram(within, varying)))


def _carried(membership: Membership, rows: LayerData) -> np.ndarray:
    """List the effects that free values would hold in place, counted by term and then response.

    The step that moves the two together needs single membership.
    """
    if len(membership.members) > 1:
        return np.empty(0, np.int32)
    layout = rows.layout
    counts = np.bincount(membership.members[0], membership.weights[0], membership.clusters)
    free = membership.average(np.asarray(rows.free)[layout.effects :]) * counts
    latent = np.arange(layout.outcomes) >= layout.numeric
    held = (free > OUTNUMBERED * (counts - free + 1)).any(1)
    return np.flatnonzero(np.tile(latent | held, len(membership.terms))).astype(np.int32)


def _unobserved(membership: Membership, rows: LayerData) -> tuple:
    """List the larger clusters in which a response is never observed, and their effects on it."""
    layout, start = rows.layout, membership.place.start
    numbers = np.asarray(rows.free)[layout.effects : layout.first_latent]
    is_seen = np.vstack([~numbers, np.asarray(rows.codes)[layout.latents.owner] >= 0])
    sizes = np.bincount(membership.members[membership.weights > 0], minlength=membership.clusters)
    is_blank = (membership.average(is_seen) == 0) & (sizes >= MANY_BLANK)
    effects = np.tile(is_blank.T, len(membership.terms))
    after = membership.layout.size - start - effects.shape[1]
    return tuple(find_gappy_rows(np.pad(effects, ((0, 0), (start, after)))))


@jax.jit
def start(key: Key, data: MultilevelData) -> MultilevelState:
    """Start with random effects of a random scale, and numeric gaps filled at random."""
    layers = []
    for index, (units, layer) in enumerate(zip(data.layers, data.valid, strict=True)):
        layout = units.layout
        size, count = layer.values.shape
        noise = normal(jax.random.fold_in(key, index), (size, count + 1))
        effect, seen = (np.arange(size) < end for end in (layout.effects, layout.first_latent))
        spread = jnp.where(effect, 0.3 * jnp.exp(noise[:, 0] / 2), 1)
        drawn = effect[:, None] | (units.free & seen[:, None])
        values = jnp.where(drawn, spread[:, None] * noise[:, 1:], layer.values)
        layers.append(layer._replace(values=values, precision_tril=layer.precision_tril / spread))
    return tuple(layers)
