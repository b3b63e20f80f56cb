"""What the 4MC model's steps read and write. Units run along the last axis of every array."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int
from scipy.special import ndtri

from imputax.models._blocks.outcomes import Coordinates, Outcomes
from imputax.models._multilevel.model import Membership

from .._blocks.categorical import check_codes
from .._blocks.patterns import find_gappy_rows, gappy_row_sizes
from .._core.padded_sizes import Sizes
from .._core.random import Key, normal
from .memberships import Batches, batch_sizes, find_batches

# A cluster's effect and its imputed cells hold each other in place once they outnumber its
# observed cells by about this much.
OUTNUMBERED = 4


class Layer(NamedTuple):
    """The unknowns of the rows, or of one classification's clusters."""

    coefficients: Float[Array, "p outcomes"]
    precision_tril: Float[Array, "size size"]
    widths: Float[Array, " widths"]
    values: Float[Array, "size units"]


MultilevelState = tuple[Layer, ...]  # the rows first


class Units(NamedTuple):
    layout: Coordinates
    covariates: Float[Array, "p units"]
    gram: Float[Array, "p p"]
    codes: Int[Array, "columns units"]  # −1 where missing
    free: Array  # size × units: whether a value is latent or missing
    gappy_units: Int[Array, " gappy"]  # those that lack a numeric cell, padded past the end
    gappy_cells: Int[Array, "gappy most"]


class Centring(NamedTuple):
    """The covariates as the part that a classification's effects could stand in for, and a rest."""

    between: Float[Array, "terms p clusters"]
    within: Float[Array, "p rows"]
    between_gram: Float[Array, "terms terms p p"]
    within_gram: Float[Array, "p p"]


class Group(NamedTuple):
    members: Int[Array, "slots rows"]
    weights: Float[Array, "slots rows"]
    terms: Float[Array, "terms rows"]
    sizes: Float[Array, "terms clusters"]  # Σ (w z)²
    batches: Batches | None  # none if no two clusters share a row
    centring: Centring
    carried: Int[Array, " some"]  # the responses whose free cells move with the intercepts
    movable: Bool[Array, " clusters"]  # with new rows, the fitted clusters keep their effects


class MultilevelData(NamedTuple):
    layers: tuple[Units, ...]
    groups: tuple[Group, ...]
    valid: MultilevelState  # a state that agrees with the observed cells


def prepare(
    covariates: np.ndarray,
    outcomes: Sequence[Outcomes | None],
    memberships: Sequence[Membership],
    sizes: Sizes | None = None,
) -> MultilevelData:
    """Arrange a table for a sweep. `outcomes` has the rows' first, then each classification's."""
    layouts = [Coordinates.of(outcomes[0]), *(membership.layout for membership in memberships)]
    designs = [covariates, *(membership.average(covariates) for membership in memberships)]
    inputs = enumerate(zip(layouts, designs, outcomes, strict=True), 1)
    layers, valid = zip(*(_units(*layer, sizes, number) for number, layer in inputs), strict=True)
    groups = [
        _group(membership, covariates, layers[0], sizes, number)
        for membership, number in zip(memberships, _batch_numbers(memberships), strict=True)
    ]
    return jax.tree.map(jnp.asarray, MultilevelData(layers, tuple(groups), valid))


def needed_sizes(outcomes: Sequence[Outcomes | None], memberships: Sequence[Membership]) -> Sizes:
    """Return the lengths that `prepare` needs when it is given the same arguments."""
    needed: Sizes = {}
    for number, layer in enumerate(outcomes, 1):
        if layer is not None:
            needed |= gappy_row_sizes(np.isnan(np.asarray(layer.values, float)), number=number)
    for membership, number in zip(memberships, _batch_numbers(memberships), strict=True):
        needed |= batch_sizes(membership, number)
    return needed


def _batch_numbers(memberships: Sequence[Membership]) -> list[int]:
    """Number the classifications for padded sizes, counting only those of multiple membership."""
    return np.cumsum([len(membership.members) > 1 for membership in memberships]).tolist()


def _units(
    layout: Coordinates,
    design: np.ndarray,
    given: Outcomes | None,
    sizes: Sizes | None,
    number: int,
) -> tuple[Units, Layer]:
    count = design.shape[1]
    given = given or Outcomes(np.empty((count, 0)))
    numbers = np.asarray(given.values, float)
    codes = check_codes(np.empty((count, 0)) if given.codes is None else given.codes, given.levels)
    if len(numbers) != count or len(codes) != count or np.isinf(numbers).any():
        raise ValueError("outcomes must have a row for each unit and be finite, with NaN for a gap")
    latents, widths = _valid_latents(layout, codes)
    values = np.vstack([np.zeros((layout.effects, count)), numbers.T, *latents])
    missing = np.isnan(values)
    free = missing | (np.arange(layout.size) >= layout.first_latent)[:, None]
    gaps = find_gappy_rows(missing.T, sizes=sizes, number=number)
    units = (layout, design, design @ design.T, codes.T, free, *gaps)
    coefficients = np.zeros((len(design), layout.outcomes))
    tril = np.where(*layout.pinned, np.eye(layout.size))
    return Units._make(units), Layer._make((coefficients, tril, widths, np.nan_to_num(values)))


def _valid_latents(layout: Coordinates, codes: np.ndarray) -> tuple[list[np.ndarray], np.ndarray]:
    """Latents and cut-offs that give the observed codes, and about the observed shares."""
    rng, latents, widths = np.random.default_rng(0), [], [np.empty(0)]
    for column, (own, levels) in enumerate(zip(codes.T, layout.levels, strict=True)):
        shares = np.bincount(own[own >= 0], minlength=levels) + 0.5
        shares /= shares.sum()
        own = np.where(own < 0, rng.choice(levels, len(own), p=shares), own)
        if column in layout.ordinal:
            below = np.cumsum(shares)
            place = below[own] - shares[own] * rng.uniform(0.01, 0.99, len(own))
            latents.append(ndtri(place) - ndtri(below[0]))
            widths.append(np.diff(ndtri(below[:-1])))
        else:
            utilities = 0.4 * np.log(shares) + rng.normal(0, 0.7, (len(own), levels))
            utilities[np.arange(len(own)), own] = utilities.max(1) + 0.1
            latents.append((utilities[:, 1:] - utilities[:, :1]).T)
    return latents, np.concatenate(widths)


def _group(
    own: Membership, covariates: np.ndarray, rows: Units, sizes: Sizes | None, number: int
) -> Group:
    sums_of_squares, batches = find_batches(own, sizes, number)
    return Group._make(
        (
            own.members.astype(np.int32),
            own.weights,
            own.terms,
            sums_of_squares,
            batches,
            _centring(own, covariates),
            _carried(own, rows),
            np.ones(own.clusters, bool),
        )
    )


def _centring(own: Membership, covariates: np.ndarray) -> Centring:
    """Any split gives an exact step; this one makes `within` zero wherever it can be."""
    shared = np.linalg.lstsq(own.terms.T, covariates.T)[0]
    between = np.repeat(shared[..., None], own.clusters, 2)
    between[0] += own.average(covariates - shared.T @ own.terms)
    between /= own.weights.sum(0).mean()
    within = covariates.copy()
    for term, part in zip(own.terms, between, strict=True):
        within -= term * (part[:, own.members] * own.weights).sum(1)
    between_gram = between[:, None] @ between.mT
    return Centring._make((between, within, between_gram, within @ within.T))


def _carried(own: Membership, rows: Units) -> np.ndarray:
    if len(own.members) > 1 or (own.weights != 1).any():
        return np.empty(0, np.int32)
    counts = np.bincount(own.members[0], minlength=own.clusters)
    free = own.average(np.asarray(rows.free)) * counts
    latent = np.arange(rows.layout.size) >= rows.layout.first_latent
    held = (free > OUTNUMBERED * (counts - free + 1)).any(1)
    return np.flatnonzero(latent | held).astype(np.int32)


@jax.jit
def start(key: Key, data: MultilevelData) -> MultilevelState:
    """Random effects of a random size, and numeric gaps filled at random."""
    layers = []
    for index, (units, layer) in enumerate(zip(data.layers, data.valid, strict=True)):
        layout, (size, count) = units.layout, layer.values.shape
        noise = normal(jax.random.fold_in(key, index), (size, count + 1))
        effect, seen = (np.arange(size) < end for end in (layout.effects, layout.first_latent))
        spread = jnp.where(effect, 0.3 * jnp.exp(noise[:, 0] / 2), 1)
        drawn = effect[:, None] | (units.free & seen[:, None])
        values = jnp.where(drawn, spread[:, None] * noise[:, 1:], layer.values)
        layers.append(layer._replace(values=values, precision_tril=layer.precision_tril / spread))
    return tuple(layers)
