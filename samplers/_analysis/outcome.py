"""An analysis at fixed parameters, in the form that the moves of a row's gaps use."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from imputax.models._analysis.design import AnalysisDesign
from imputax.models._analysis.families import Cox, Family
from imputax.models._analysis.model import AnalysisParameters, linear_predictor


class Outcome(NamedTuple):
    """What is known of an analysis before sampling.

    Attributes:
        design: the formula's right side.
        family: the outcome's distribution.
        linearised: the design's columns as regressions on the covariates' latent values. They only
            shape the proposals.
        members: each row's cluster, or zero if there are no groups.
        movable: whether each cluster's effects are unknown. New rows leave the fitted ones alone.
    """

    design: AnalysisDesign
    family: Family
    linearised: Float[Array, "equations columns"]
    members: Int[Array, "*blocks rows"]
    movable: Bool[Array, " clusters"]

    def arranged(self, arrange: Callable[[Any], Any]) -> "Outcome":
        """Return it with each array that has a value for each row rearranged, as into blocks."""
        family = self.family
        if isinstance(family, Cox) and family.entries is not None:
            family = family._replace(entries=arrange(family.entries))
        return self._replace(family=family, members=arrange(self.members))


class FittedOutcome(NamedTuple):
    """The outcome's factor of each row's density."""

    outcome: Outcome
    parameters: AnalysisParameters

    def in_block(self, block: Array) -> "FittedOutcome":
        return self._replace(outcome=self.outcome.arranged(lambda rows: rows[block]))

    def predictor(self, indicators: Array, values: Array) -> Float[Array, " rows"]:
        design, members = self.outcome.design, self.outcome.members
        return linear_predictor(self.parameters, design, indicators, values, members)

    def residual(self, latents: Array, indicators: Array, values: Array) -> Float[Array, " rows"]:
        """Return the deviance residual r."""
        family, predictor = self.outcome.family, self.predictor(indicators, values)
        observed = family.outcome(latents, indicators)
        return family.residual(observed, predictor, self.parameters.nuisance).astype(latents.dtype)

    def log_density(self, latents: Array, indicators: Array, values: Array) -> Array:
        family, predictor = self.outcome.family, self.predictor(indicators, values)
        observed = family.outcome(latents, indicators)
        return family.log_density(observed, predictor, self.parameters.nuisance)

    def remainder(self, latents: Array, indicators: Array) -> Any:
        """Return what the log density has beside −r²/2."""
        family = self.outcome.family
        return family.remainder(family.outcome(latents, indicators), self.parameters.nuisance)

    def slopes(self) -> tuple[Array, Float[Array, " equations"]]:
        """Return r's rough slope in the outcome's latent variable, and in every latent value."""
        family, linearised = self.outcome.family, self.outcome.linearised
        on_outcome, on_predictor = family.slopes(self.parameters.nuisance)
        on_covariates = on_predictor * linearised @ self.parameters.fixed_effects
        return on_outcome, jnp.asarray(on_covariates).at[family.place].set(on_outcome)
