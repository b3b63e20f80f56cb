"""What a unit adds to the mean of each equation: its level, and over time its trend and a series.

With x the earlier columns, x̄ their means in the unit, and e₀, e₁ and η standard normal, it adds

    b′x̄ + τ₀ e₀ + τ₁ (time + κ) e₁ + λ a,
    a = φ a_last + √(1 − φ²) (c′(x_last − x) + d′(x_next − x) + f′(x − x̄) + η),
    φ = (1 + ν) exp(−rate × lapse) − ν.

So relations between units may differ from those within (Mundlak, 1978), the series is
autoregressive in continuous time (Diggle, 1988), and it follows the earlier columns with a lag or
a lead. With ν it can swing to and fro, as a cause does given its later effects.
Each column's whole series is modelled given the whole series of the columns before it.
Both λ and the rate change with the time's contrasts, so a few waves have a free covariance.

Some units vary more than others: a unit's λ and residual sds are multiplied by its lognormal scale.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jaxtyping import Array, Float

from .equations import Equations
from .units import VARYING, Units

# The means and standard deviations of the normal priors of log τ₀, log τ₁, κ, the log of a usual
# innovation's spread, the log rate, the logit of ν, and the log sd of a unit's first a, which
# holds the inputs from before it. The contrasts' effects follow them.
SETTINGS_PRIOR = (
    (-1.0, 1.3),
    (-2.5, 1.5),
    (0.0, 1.5),
    (-1.5, 1.5),
    (-0.7, 1.7),
    (-1.0, 2.0),
    (0.0, 0.6),
)
INNOVATION, LOG_SDS = 3, (0, 1, 3)  # that spread's place among them, and all three spreads'
MOST_SWING = 0.9
CONTRAST_SDS = (0.25, 0.35)
# The normal prior of the logit of the log scales' variance. If that could pass one, units that
# hardly vary would inflate it, and give the others wild values.
SCALE_PRIOR = (-3.5, 1.5)


def settings_prior(units: Units) -> Float[np.ndarray, "2 settings 1"]:
    """Return the prior means and standard deviations of the site "unit_settings"."""
    if units.timing is None:
        return np.array(SETTINGS_PRIOR[:1]).T[..., None]
    contrasts = [(0.0, sd) for sd in CONTRAST_SDS for _ in range(units.timing.contrasts.shape[1])]
    return np.array([*SETTINGS_PRIOR, *contrasts]).T[..., None]


class Dynamics(NamedTuple):
    """Each state follows state = decay × last + sd × normal, and is added times its loading.

    Over time the states are a, e₀ and e₁, and otherwise e₀ alone.
    """

    loadings: Float[Array, "states steps equations lanes"]
    decays: Float[Array, "states steps equations lanes"]
    sds: Float[Array, "states steps equations lanes"]
    gains: Any  # over time, the factor on the series' inputs

    @classmethod
    def of(
        cls,
        settings: Float[Array, "settings *steps equations #lanes"],
        scales: Float[Array, "steps equations lanes"],
        units: Units,
        equations: Equations,
    ) -> "Dynamics":
        applies = has_effects(units, equations)[:, None] & units.is_used
        level, *others = settings.astype(jnp.float32)
        level, is_first = jnp.exp(level) * applies, units.is_first + jnp.zeros(applies.shape, "f")
        if (timing := units.timing) is None:
            return cls(level[None], 1 - is_first[None], is_first[None], None)
        trend, pivot, spread, rate, swing, first, *slopes = others
        count = timing.contrasts.shape[1]
        contrasts = [timing.contrasts[:, number, None] for number in range(count)]
        wider, quicker = (
            sum(map(jnp.multiply, each, contrasts)) for each in (slopes[:count], slopes[count:])
        )
        rates = (
            jnp.exp(jnp.clip(rate, -9, 3)),
            jnp.exp(jnp.clip(rate + quicker, -9, 3)) * timing.lapses,
        )
        losses = [-jnp.expm1(-each) * (1 + MOST_SWING * jax.nn.sigmoid(swing)) for each in rates]
        usual, gains = (jnp.sqrt(each * (2 - each)) for each in losses)
        series = jnp.exp(spread + wider) / usual * scales * applies
        return cls(
            loadings=jnp.stack([series, level, jnp.exp(trend) * (timing.times + pivot) * applies]),
            decays=(1 - is_first) * jnp.stack([1 - losses[1], *[jnp.ones_like(gains)] * 2]),
            sds=jnp.stack([jnp.where(units.is_first, jnp.exp(first), gains), is_first, is_first]),
            gains=gains,
        )


def has_effects(units: Units, equations: Equations) -> Any:
    return equations.allowed[0] & (units.constant_in == VARYING)


def laid_scales(logs: Float[Array, "units equations"], units: Units, equations: Equations) -> Array:
    """Return each place's scale, which is one but for the amounts that vary within units."""
    applies = has_effects(units, equations) & equations.has_free_variance
    return jnp.exp(logs * applies).astype(jnp.float32)[units.members].mT


def with_context(
    equations: Equations, may_predict: np.ndarray, is_varying: np.ndarray, scales: np.ndarray
) -> Equations:
    """Return the equations with the terms of `context_scales`, for the varying columns.

    `may_predict` says which latent variables may be among the terms of which. The units' scales
    take the place of constant amounts in the spreads, which would hold their gaps in place.
    """
    utilities, allowed = len(equations.levels), equations._restricted(may_predict).allowed
    context = (scales[..., None] > 0) & allowed[1 : 1 + len(equations.columns)] & is_varying
    return equations._replace(
        allowed=np.vstack([allowed, *context]),
        context_scales=scales.astype(np.float32),
        in_spreads=is_varying | (np.arange(len(is_varying)) < utilities),
    )


def context_terms(
    columns: Float[Array, "steps equations lanes"], units: Units, equations: Equations
) -> Float[Array, "steps context lanes"]:
    """Return x̄, and over time x_last − x, x_next − x and x − x̄, each times its scale."""
    means = units.means(columns)
    parts = [means - equations.centres[:, None]]
    if units.timing:
        changes = columns * ~units.is_first - units.preceding(columns)
        parts += [-changes, units.following(changes), columns - means]
    return jnp.concatenate(parts, 1) * equations.context_scales.reshape(-1, 1)


class UnitEffects(NamedTuple):
    """All that turns the standard normal variables into additions to the means."""

    dynamics: Dynamics
    between: Float[Array, "steps equations lanes"]  # b′x̄
    inputs: Any  # c′(x_last − x) + d′(x_next − x) + f′(x − x̄)

    @classmethod
    def of(
        cls, dynamics: Dynamics, context: Array, coefficients: Float[Array, "terms equations"]
    ) -> "UnitEffects":
        count, weights = coefficients.shape[1], coefficients[-context.shape[1] :].T
        between, inputs = (
            jnp.matmul(
                weights[:, part].astype(context.dtype), context[:, part], precision="highest"
            )
            for part in (slice(count), slice(count, None))
        )
        return cls(dynamics, between, inputs)

    def lasting(self, effects: Float[Array, "effects units equations"], units: Units) -> Array:
        """Return all but the series' part."""
        laid = effects.astype(jnp.float32)[:, units.members].mT
        return sum(self.dynamics.loadings[-len(laid) :] * laid, self.between)

    def pushes(self, innovations: Any) -> Any:
        """Return what each step adds to any series."""
        if self.dynamics.gains is None:
            return 0.0
        return self.dynamics.gains * self.inputs + self.dynamics.sds[0] * jnp.float32(innovations)

    def offsets(self, effects: Array, innovations: Any, units: Units) -> Array:
        """Return the whole addition at each place."""
        if units.timing is None:
            return self.lasting(effects, units)

        def advance(last: Array, step: tuple[Array, Array]) -> tuple[Array, Array]:
            now = step[0] * last + step[1]
            return now, now

        pushes = self.pushes(innovations)
        paths = jax.lax.scan(advance, 0 * pushes[0], (self.dynamics.decays[0], pushes))[1]
        return self.lasting(effects, units) + self.dynamics.loadings[0] * paths


class UnitVariables(NamedTuple):
    """The sites that units add to the model."""

    unit_settings: Float[Array, "settings equations"]
    unit_effects: Float[Array, "effects units equations"]
    innovations: Any  # steps × equations × lanes, over time
    scale_variances: Float[Array, " equations"]
    unit_scales: Float[Array, "units equations"]  # their logs

    @staticmethod
    def shapes(units: Units) -> tuple[Any, ...]:
        count, (steps, lanes) = len(units.constant_in), units.rows.shape
        return (
            (settings_prior(units).shape[1], count),
            (1 + bool(units.timing), len(units.sizes), count),
            units.timing and (steps, count, lanes),
            (count,),
            (len(units.sizes), count),
        )

    @classmethod
    def sample(cls, units: Units) -> "UnitVariables":
        shapes = dict(zip(cls._fields, cls.shapes(units), strict=True))

        def site(name: str, prior: dist.Distribution) -> Any:
            return shapes[name] and numpyro.sample(name, prior.expand(shapes[name]).to_event())

        logistic = dist.transforms.SigmoidTransform()
        prior = dist.TransformedDistribution(dist.Normal(*SCALE_PRIOR), logistic)
        variances = site("scale_variances", prior)
        return cls(
            unit_settings=site("unit_settings", dist.Normal(*settings_prior(units))),
            unit_effects=site("unit_effects", dist.Normal()),
            innovations=site("innovations", dist.Normal()),
            scale_variances=variances,
            unit_scales=site("unit_scales", dist.Normal(0, jnp.sqrt(variances))),
        )

    def effects(
        self, columns: Array, coefficients: Array, units: Units, equations: Equations
    ) -> UnitEffects:
        """Return the units' part of the model, given the table's indicators and values."""
        scales = laid_scales(self.unit_scales, units, equations)
        dynamics = Dynamics.of(self.unit_settings[..., None], scales, units, equations)
        context = context_terms(units.laid(columns), units, equations)
        return UnitEffects.of(dynamics, context, coefficients)

    def offsets(self, effects: UnitEffects, units: Units) -> Float[Array, "blocks equations rows"]:
        """Return each row's addition."""
        return units.in_blocks(effects.offsets(self.unit_effects, self.innovations, units))
