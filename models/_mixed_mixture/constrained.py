"""The HCMM-LD truncated to the rows that rules allow: p(row) = f(row) 1{allowed} / P(allowed)."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from jaxtyping import Array, Bool, Float
from numpyro import handlers
from numpyro.infer.util import log_density

from .._blocks.layout import LevelDesign
from .._blocks.supports import GibbsOnly
from .._constraints.circuit import Circuit
from .._constraints.recorded_amounts import RecordedAmounts
from .._constraints.skips import sample_blank_rates
from .model import (
    MixedMixturePrior,
    Parameters,
    sample_parameters,
    sample_rows,
)

MASS_ROWS = 2**14
_LABELS = ("clusters", "classes", "components")


class CompiledRules(NamedTuple):
    """Edit rules and skip patterns in the form that the mixed model evaluates.

    The circuit's first output is whether a row is allowed. Each of the others is whether one set of
    follow-up questions applies to the row.
    """

    recording: RecordedAmounts
    circuit: Circuit

    def allows(self, codes: Array, values: Array) -> Bool[Array, " rows"]:
        """Return whether each row of codes and standardised values meets every rule."""
        return self.circuit.evaluate(codes.T, self.recording.amounts(codes, values).T)[0]


def constrained_mixture(
    rows: int,
    levels: Sequence[int],
    numeric: int,
    components: tuple[int, int, int],
    rules: CompiledRules,
    *,
    interactions: Sequence[Sequence[int]] = (),
    prior: MixedMixturePrior | None = None,
) -> None:
    """The NumPyro model `mixed_mixture`, truncated to the rows that the rules allow.

    Truncation ties a row's labels, codes and values together, so all are in one site, "table".
    """
    design = LevelDesign(tuple(levels), tuple(map(tuple, interactions)))
    parameters = sample_parameters(design, numeric, components, prior or MixedMixturePrior())
    sample_blank_rates(len(rules.circuit.outputs) - 1)
    numpyro.sample("table", TruncatedRows(parameters, design, rules, rows))


def join_rows(sites: dict[str, Any]) -> Float[Array, "rows 3+p+q"]:
    """Stack the rows' three labels, codes and values as the columns of the site "table"."""
    parts = [sites[name] for name in (*_LABELS, "codes", "values") if name in sites]
    return jnp.column_stack(parts).astype(float)


def split_rows(table: Array, categorical: int) -> dict[str, Array]:
    """Split the site "table" into the sites of `mixed_mixture`."""
    whole = table[:, : 3 + categorical].astype(jnp.int32)
    labels = dict(zip(_LABELS, whole.T, strict=False))
    return labels | {"codes": whole[:, 3:], "values": table[:, 3 + categorical :]}


class TruncatedRows(dist.Distribution):
    """The distribution of a table's rows given the parameters, truncated by the rules.

    Draws are exact, by rejection. `log_prob` estimates P(allowed) from a fixed sample of rows.
    """

    support = GibbsOnly("rows under rules")
    pytree_data_fields = ("parameters", "rules")
    pytree_aux_fields = ("design",)

    def __init__(
        self, parameters: Parameters, design: LevelDesign, rules: CompiledRules, rows: int
    ) -> None:
        self.parameters, self.design, self.rules = parameters, design, rules
        numeric = 0 if parameters.coefficients is None else parameters.coefficients.shape[2]
        super().__init__(event_shape=(rows, 3 + len(design.levels) + numeric))

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        def attempt(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            key, drawn, done = carry
            key, subkey = jax.random.split(key)
            trial = self._untruncated(subkey, len(done))
            return key, jnp.where(done[:, None], drawn, trial), done | self._allows(trial)

        empty = jnp.zeros(self.shape(sample_shape)).reshape(-1, self.event_shape[1])
        start = (key, empty, jnp.zeros(len(empty), bool))
        drawn = jax.lax.while_loop(lambda carry: ~carry[2].all(), attempt, start)[1]
        return drawn.reshape(self.shape(sample_shape))

    def log_prob(self, value: Array) -> Array:
        sites = split_rows(value, len(self.design.levels))
        free = log_density(sample_rows, (self.parameters, self.design, len(value)), {}, sites)[0]
        mass = self._allows(self._untruncated(jax.random.key(0), MASS_ROWS)).mean()
        return jnp.where(self._allows(value).all(), free - len(value) * jnp.log(mass), -jnp.inf)

    def _untruncated(self, key: Array, rows: int) -> Array:
        with handlers.block(), handlers.trace() as trace, handlers.seed(rng_seed=key):
            sample_rows(self.parameters, self.design, rows)
        return join_rows({name: site["value"] for name, site in trace.items()})

    def _allows(self, table: Array) -> Array:
        sites = split_rows(table, len(self.design.levels))
        return self.rules.allows(sites["codes"], sites["values"])
