"""The 4MC model's steps for the fixed effects B, given the random effects b or together with them.

The `rows` are the units that the effects act on: the table's rows, or a finer group's clusters.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._blocks.gaussian import draw_normal
from .._core.arrays import cross, product
from .._core.random import Key, normal
from .fitted_layer import FittedLayer
from .state import GroupData


def coefficient_conditional(
    fitted: FittedLayer, covariates: Array, squares: Array, variances: Array
) -> tuple[Float[Array, "p q p q"], Float[Array, "p q"]]:
    """Return the precision and shift of the normal full conditional of a change in B.

    The precision is X′X ⊗ Σ⁻¹ plus the prior's.
    """
    coefficients, precision = fitted.layer.coefficients, fitted.precision
    p, q = coefficients.shape
    prior = jnp.diag(1 / jnp.broadcast_to(variances, (p, q)).ravel()).reshape(p, q, p, q)
    shift = precision.pulls_summed(covariates, fitted.residuals)[:, -q:]
    return precision.crossed(squares, q) + prior, shift - coefficients / variances


def centred_conditional(
    rows: FittedLayer, clusters: FittedLayer, group: GroupData, variances: Array
) -> tuple[Array, Array]:
    """Return the precision and shift of a change in B that the random effects offset."""
    centring, terms, q = group.centring, len(group.terms), rows.units.layout.outcomes
    precision, shift = coefficient_conditional(
        rows, centring.within, centring.within_gram, variances
    )
    span = slice(group.place.start, group.place.start + terms * q)
    band = clusters.common_precision[span]
    blocks = band[:, span].reshape(terms, q, terms, q)
    precision += jnp.einsum("tuab,tjuk->ajbk", centring.between_gram, blocks, precision="highest")
    sums = cross(jax.lax.collapse(centring.between, 0, 2), clusters.residuals)
    pulls = sums.reshape(terms, -1, band.shape[1]), band.reshape(terms, q, -1)
    return precision, shift + jnp.einsum("tas,tjs->aj", *pulls, precision="highest")


def _with_change(key: Key, fitted: FittedLayer, precision: Array, shift: Array) -> tuple:
    """Draw a change in B. Return the layer with that B, and the change as outcomes × covariates."""
    flat = precision.reshape(shift.size, shift.size), shift.ravel(), normal(key, (shift.size,))
    change = draw_normal(*flat).reshape(shift.shape)
    layer = fitted.layer._replace(coefficients=fitted.layer.coefficients + change)
    return fitted._replace(layer=layer), change.T


def update_coefficients(key: Key, fitted: FittedLayer, variances: Array) -> FittedLayer:
    """Draw B ~ N((X′X)⁻¹ X′(y − Σ w z′b), Σ ⊗ (X′X)⁻¹), shrunk by its prior."""
    units = fitted.units
    conditional = coefficient_conditional(fitted, units.covariates, units.gram, variances)
    fitted, change = _with_change(key, fitted, *conditional)
    return fitted.with_means_raised(product(change, units.covariates))


def recentre(
    key: Key, rows: FittedLayer, clusters: FittedLayer, group: GroupData, variances: Array
) -> tuple[FittedLayer, FittedLayer]:
    """Draw B under hierarchical centring, holding b_c + B′x̄_c fixed in place of b_c.

    This mixes well just where `update_coefficients` mixes badly: when the clusters are informative.
    """
    rows, change = _with_change(key, rows, *centred_conditional(rows, clusters, group, variances))
    made_up = jax.vmap(product, (None, 0))(change, group.centring.between)
    return (
        rows.with_means_raised(product(change, group.centring.within)),
        clusters.moved(group.place.start, -jax.lax.collapse(made_up, 0, 2)),
    )


def intercept_conditional(
    targets: list[FittedLayer],
    clusters: FittedLayer,
    groups: list[GroupData],
    variances: list[Array],
) -> tuple[Array, Array]:
    """Return `centred_conditional` for the intercepts of all the layers that one group acts on.

    The intercepts of the clusters' own columns follow, if there are any, as do their `variances`.
    """
    alone = [
        centred_conditional(rows, clusters, group, variance)
        for rows, group, variance in zip(targets, groups, variances, strict=False)
    ]
    sizes = [rows.units.layout.outcomes for rows in targets]
    # Each change lowers the clusters' residuals by these shares of itself, from a coordinate on.
    shares = [group.centring.between[:, 0] for group in groups]
    starts = [group.place.start for group in groups]
    if (units := clusters.units).layout.outcomes:
        alone.append(coefficient_conditional(clusters, units.covariates, units.gram, variances[-1]))
        sizes.append(units.layout.outcomes)
        shares.append(units.covariates[:1])
        starts.append(units.layout.effects)

    def block(a: int, b: int) -> Array:
        if a == b:
            return alone[a][0][0, :, 0]
        spans = (slice(starts[k], starts[k] + len(shares[k]) * sizes[k]) for k in (a, b))
        blocks = clusters.common_precision[*spans].reshape(-1, sizes[a], len(shares[b]), sizes[b])
        return jnp.einsum("tc,uc,tjuk->jk", shares[a], shares[b], blocks, precision="highest")

    places = range(len(alone))
    precision = jnp.block([[block(a, b) for b in places] for a in places])
    return precision, jnp.concatenate([shift[0] for _, shift in alone])


def recentre_intercepts(
    key: Key,
    targets: list[FittedLayer],
    clusters: FittedLayer,
    groups: list[GroupData],
    variances: list[Array],
) -> tuple[list[FittedLayer], FittedLayer]:
    """Re-centre those intercepts together, since the clusters' effects and columns are correlated.

    One at a time they barely move if a cluster-level column nearly determines an effect.
    """
    precision, shift = intercept_conditional(targets, clusters, groups, variances)
    left, moved = draw_normal(precision, shift, normal(key, shift.shape)), []
    for rows, group in zip(targets, groups, strict=True):
        change, left = jnp.split(left, [rows.units.layout.outcomes])
        layer = rows.layer._replace(coefficients=rows.layer.coefficients.at[0].add(change))
        raised = jnp.outer(change, group.centring.within[0])
        moved.append(rows._replace(layer=layer).with_means_raised(raised))
        made_up = group.centring.between[:, :1] * change[:, None]
        clusters = clusters.moved(group.place.start, -jax.lax.collapse(made_up, 0, 2))
    if left.size:
        layer = clusters.layer._replace(coefficients=clusters.layer.coefficients.at[0].add(left))
        raised = jnp.outer(left, clusters.units.covariates[0])
        clusters = clusters._replace(layer=layer).with_means_raised(raised)
    return moved, clusters
