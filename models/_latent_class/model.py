"""The truncated latent class model.

Manrique-Vallier and Reiter, "Bayesian multiple imputation for large-scale categorical data with
structural zeros", section 2.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax.typing import ArrayLike
from jaxtyping import Array, Int

from .._blocks.distributions import LogDirichlets, sample_sticks
from .._blocks.layout import Segments
from .._blocks.priors import Gamma, dirichlet_shapes, settle
from .._constraints.diagram import FORBIDDEN, Diagram
from .._constraints.truncated_multinomial import TruncatedCategoricals, build_forest, masses

_VAGUE = Gamma(0.25, 0.25)


@jax.tree_util.register_static
@dataclass(frozen=True, kw_only=True)
class LatentClassPrior:
    """The hyperparameters of the latent class model.

    Attributes:
        class_concentration: the gamma prior (shape, rate) of the stick-breaking concentration α.
        level_shape: the Dirichlet shape of each level. `None` is 1 / (the column's levels); the
            paper's is 1.

    Examples:
        >>> import imputax as ix
        >>> prior = ix.LatentClassPrior(level_shape=1)
        >>> prior.level_shape
        1.0
    """

    class_concentration: Gamma = _VAGUE
    level_shape: float | None = None

    def __post_init__(self) -> None:
        settle(self)


def as_diagram(levels: Sequence[int], forbidden: ArrayLike | Diagram | None) -> Diagram:
    """Return the decision diagram of the combinations that these structural zeros allow."""
    if isinstance(forbidden, Diagram):
        return forbidden
    combinations = np.zeros((0, len(levels)), int) if forbidden is None else np.asarray(forbidden)
    diagram = Diagram.forbidding(levels, combinations)
    if diagram.root == FORBIDDEN:
        raise ValueError("every combination of levels is forbidden")
    return diagram


def latent_class(
    rows: int,
    levels: Sequence[int],
    components: int,
    *,
    forbidden: ArrayLike | Diagram | None = None,
    prior: LatentClassPrior | None = None,
    codes: Int[Array, "rows columns"] | None = None,
) -> None:
    """The NumPyro model of the truncated latent class model, the paper's equations (4) to (8).

    Args:
        rows: the number of rows.
        levels: the number of levels of each column.
        components: the truncation level K.
        forbidden: the structural zeros, a row of codes each, with −1 for any level.
        prior: the hyperparameters.
        codes: the table, counted from zero, if it is to be conditioned on.

    Returns:
        Nothing. Like any NumPyro model, it records its sample sites with the active handlers.

    Examples:
        >>> import jax
        >>> from numpyro.infer import Predictive
        >>> from imputax.models import latent_class
        >>> draw = Predictive(latent_class, num_samples=9)
        >>> codes = draw(jax.random.key(0), 50, [2, 2], 3, forbidden=[[1, 1]])["codes"]
        >>> bool((codes == 1).all(-1).any())  # the structural zero is never drawn
        False
    """
    prior = prior or LatentClassPrior()
    columns = Segments(tuple(levels))
    diagram = as_diagram(levels, forbidden)
    forest, (root,) = build_forest(diagram.nodes, [diagram.root])

    log_weights = sample_sticks("class", prior.class_concentration, (components - 1,))
    shapes = dirichlet_shapes(prior.level_shape, columns) * jnp.ones(components)
    log_probs = numpyro.sample("level_log_probs", LogDirichlets(shapes, columns))
    # The whole mixture is truncated, so a class is weighted by the mass that it keeps.
    kept = jnp.log(masses(forest, jnp.exp(log_probs))[root])
    with numpyro.plate("rows", rows):
        classes = numpyro.sample("classes", dist.CategoricalLogits(log_weights + kept))
        table = TruncatedCategoricals(log_probs, classes, columns, forest, int(root))
        numpyro.sample("codes", table, obs=codes)
