"""The distribution of an analysis's outcome given its linear predictor η, in four families.

The outcome is held in latent variables, whose place among a row's is `place`. A family may have
*nuisance* parameters: the normal's residual precision, or the Cox model's baseline hazards.

For the moves of a row's gaps, each family also writes its log density as −r²/2 + c, where r is a
deviance residual, about standard normal and rising with the outcome, and c is free of η.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import gammaln, ndtri, xlogy
from jaxtyping import Array, Float, Int

IMPOSSIBLE = -1e4  # a log density that no move accepts, but from which a chain can start
_LARGEST_PREDICTOR = 30.0  # beyond which exp(η) would swamp single precision


class Normal(NamedTuple):
    """A linear regression. The latent variable is the standardised outcome."""

    place: Int[Array, ""]

    @property
    def nuisance_shape(self) -> tuple[int, ...]:
        return (1,)

    def outcome(self, latents: Array, indicators: Array) -> Any:
        return latents[self.place]

    def log_density(self, outcome: Any, predictor: Array, nuisance: Array) -> Array:
        squares = self.residual(outcome, predictor, nuisance) ** 2
        return (jnp.log(nuisance[0] / (2 * jnp.pi)) - squares) / 2

    def residual(self, outcome: Any, predictor: Array, nuisance: Array) -> Array:
        return (outcome - predictor) * jnp.sqrt(nuisance[0])

    def remainder(self, outcome: Any, nuisance: Array) -> Any:
        """Return c, but for what is the same at every outcome."""
        return 0.0

    def slopes(self, nuisance: Array) -> Array:
        """Return the typical slopes of r in the latent variable and in η."""
        return jnp.array([1, -1]) * jnp.sqrt(nuisance[0])

    def nuisance_statistics(self, outcome: Any, predictor: Array, counts: Array) -> Any:
        """Return what the rows that count add to the shape and the rate of the gamma prior."""
        return counts.sum()[None] / 2, (counts @ (outcome - predictor) ** 2)[None] / 2


class Logistic(NamedTuple):
    """A logistic regression. The latent variable is a utility, which is positive for an event.

    Its mean is Φ⁻¹(expit η), so that a probit's steps give exactly the logistic probabilities.
    """

    place: Int[Array, ""]
    share: Float[Array, ""]  # of events, roughly

    @property
    def nuisance_shape(self) -> tuple[int, ...]:
        return (0,)

    def outcome(self, latents: Array, indicators: Array) -> Any:
        return latents[self.place], indicators[self.place]

    def log_density(self, outcome: Any, predictor: Array, nuisance: Array) -> Array:
        """Return the log probability of the event or its absence, the utility integrated out."""
        return jax.nn.log_sigmoid((2 * outcome[1] - 1) * predictor)

    def residual(self, outcome: Any, predictor: Array, nuisance: Array) -> Array:
        tail = jax.nn.sigmoid(-jnp.minimum(jnp.abs(predictor), _LARGEST_PREDICTOR))
        return outcome[0] + jnp.sign(predictor) * ndtri(tail.astype(jnp.float32))

    def remainder(self, outcome: Any, nuisance: Array) -> Any:
        return 0.0

    def slopes(self, nuisance: Array) -> Array:
        return jnp.array([1.0, 0.0])

    def curvature(self, outcome: Any) -> Array:
        """Return a guess at the information on η in each row, which must not depend on η."""
        return jnp.full(outcome[1].shape, self.share * (1 - self.share))


class Poisson(NamedTuple):
    """A log-linear regression of a count, which is (centre + spread · latent)² − ½, rounded.

    The latent variable's density is the count's probability, spread evenly over what rounds to it.
    """

    place: Int[Array, ""]
    centre: Float[Array, ""]
    spread: Float[Array, ""]

    @property
    def nuisance_shape(self) -> tuple[int, ...]:
        return (0,)

    def outcome(self, latents: Array, indicators: Array) -> Any:
        root = self.centre + self.spread * latents[self.place]
        return jnp.floor(root**2), root

    def log_density(self, outcome: Any, predictor: Array, nuisance: Array) -> Array:
        count = outcome[0]
        log_probability = count * predictor - jnp.exp(predictor) - gammaln(count + 1)
        return log_probability + self._log_jacobian(outcome[1])

    def residual(self, outcome: Any, predictor: Array, nuisance: Array) -> Array:
        return _deviance_residual(outcome[0], predictor)

    def remainder(self, outcome: Any, nuisance: Array) -> Any:
        count, root = outcome
        return xlogy(count, count) - count - gammaln(count + 1) + self._log_jacobian(root)

    def _log_jacobian(self, root: Array) -> Array:
        return jnp.where(root > 0, jnp.log(2 * self.spread * jnp.abs(root)), IMPOSSIBLE)

    def slopes(self, nuisance: Array) -> Array:
        return jnp.stack([2 * self.spread, -self.centre])

    def curvature(self, outcome: Any) -> Array:
        return outcome[0] + 0.1 * jnp.mean(outcome[0])


class Cox(NamedTuple):
    """Proportional hazards, with a baseline that is constant between some quantiles of the events.

    The model is the same on any monotone scale of time, so the latent variable serves as time.
    Censoring has a hazard of the same form without covariates. It matters only to gaps in the time
    or the status.

    Attributes:
        edges: the starts of the pieces of the events' hazard, and of the censoring's.
        status: whether a row has the event, as weights on one and the indicators.
        level_logs: likewise, the log probability of its status's level given whether it has the
            event, less that which the level's utilities have by themselves.
        entries: under delayed entry, the latent time from which each row is at risk.
    """

    place: Int[Array, ""]
    edges: Float[Array, "2 pieces"]
    status: Float[Array, " 1+utilities"]
    level_logs: Float[Array, " 1+utilities"]
    entries: Any = None

    @property
    def nuisance_shape(self) -> tuple[int, ...]:
        return self.edges.shape

    def outcome(self, latents: Array, indicators: Array) -> Any:
        """Return the time at risk in each piece, whether the time lies there, and the status."""
        elapsed = latents[self.place] - self.edges[..., None]
        widths = jnp.diff(self.edges, append=jnp.inf)[..., None]
        weights = jnp.stack([self.status, self.level_logs])
        event, level_log = weights[:, :1] + weights[:, 1:] @ indicators
        at_risk, is_within = jnp.clip(elapsed, 0, widths), (elapsed > 0) & (elapsed <= widths)
        if self.entries is not None:
            at_risk = jnp.maximum(at_risk - self._before_entry(), 0)
            is_within &= latents[self.place] > self.entries
        return at_risk, is_within, event, level_log

    def _before_entry(self) -> Float[Array, "2 pieces rows"]:
        """Return how much of each piece had passed when each row entered."""
        widths = jnp.diff(self.edges, append=jnp.inf)[..., None]
        return jnp.clip(self.entries - self.edges[..., None], 0, widths)

    def log_density(self, outcome: Any, predictor: Array, nuisance: Array) -> Array:
        baseline = nuisance[0] @ outcome[0][0]
        free_of_predictor = self._log_hazard(outcome, nuisance) - nuisance[1] @ outcome[0][1]
        return outcome[2] * predictor - baseline * jnp.exp(predictor) + free_of_predictor

    def residual(self, outcome: Any, predictor: Array, nuisance: Array) -> Array:
        return -_deviance_residual(outcome[2], predictor + self._log_baseline(outcome, nuisance))

    def remainder(self, outcome: Any, nuisance: Array) -> Any:
        saturated = -outcome[2] * (1 + self._log_baseline(outcome, nuisance))
        return saturated + self._log_hazard(outcome, nuisance) - nuisance[1] @ outcome[0][1]

    def _log_baseline(self, outcome: Any, nuisance: Array) -> Array:
        return jnp.log(nuisance[0] @ outcome[0][0] + 1e-30)

    def _log_hazard(self, outcome: Any, nuisance: Array) -> Array:
        """Return the log baseline hazard of what ended each row, with its level's share."""
        _, is_within, event, level_log = outcome
        of_event, of_censoring = jax.vmap(jnp.matmul)(jnp.log(nuisance), is_within * 1.0)
        logs = jnp.where(event > 0.5, of_event, of_censoring) + level_log
        return jnp.where(is_within[0].any(0), logs, IMPOSSIBLE)

    def slopes(self, nuisance: Array) -> Array:
        return jnp.array([1.0, 0.6])

    def curvature(self, outcome: Any) -> Array:
        return (outcome[2] + jnp.mean(outcome[2])) / 2

    def ending(self, waits: Float[Array, "2 rows"], predictor: Array, nuisance: Array) -> Any:
        """Return each row's time and whether it has the event, from standard exponential draws."""
        widths = jnp.diff(self.edges, append=self.edges[:, -1:] + 1e3)
        passed = jnp.cumsum(nuisance * widths, 1) - nuisance * widths
        waits = jnp.stack([waits[0] * jnp.exp(-predictor), waits[1]])
        if self.entries is not None:
            waits += jax.vmap(jnp.matmul)(nuisance, self._before_entry())
        spans = jnp.clip(
            (waits[:, None] - passed[..., None]) / nuisance[..., None], 0, widths[..., None]
        )
        of_event, of_censoring = self.edges[:, :1] + spans.sum(1)
        return jnp.minimum(of_event, of_censoring), of_event < of_censoring

    def nuisance_statistics(self, outcome: Any, predictor: Array, counts: Array) -> Any:
        """Return each piece's number of endings, and its time at risk weighted by the risks."""
        at_risk, is_within, event, _ = outcome
        endings = counts * jnp.stack([event, 1 - event])
        risks = counts * jnp.stack([jnp.exp(predictor), jnp.ones_like(predictor)])
        return jax.vmap(jnp.matmul)(is_within * 1.0, endings), jax.vmap(jnp.matmul)(at_risk, risks)


Family = Normal | Logistic | Poisson | Cox


def _deviance_residual(count: Array, log_mean: Array) -> Array:
    log_mean = jnp.minimum(log_mean, _LARGEST_PREDICTOR)
    excess = count - jnp.exp(log_mean)
    deviance = 2 * (xlogy(count, count) - count * log_mean - excess)
    return jnp.sign(excess) * jnp.sqrt(jnp.maximum(deviance, 0))
