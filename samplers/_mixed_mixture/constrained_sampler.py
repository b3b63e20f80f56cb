"""The HCMM-LD under edit rules and skips, as a `Sampler`."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jax.typing import ArrayLike
from jaxtyping import Array

from imputax.models._mixed_mixture.constrained import (
    CompiledRules,
    constrained_mixture,
    join_rows,
    split_rows,
)
from imputax.models._mixed_mixture.model import MixedMixturePrior

from .._constraints.skips import Answers
from .._core.conditioning import Recorded
from .._core.padded_sizes import Sizes
from .._core.random import Key
from .._core.sampler import Quantities, Sampler, all_but, not_finite
from .._core.sites import Sites
from .augmentation import MOST_DRAWS
from .constrained_kernel import (
    UNFITTED,
    Completion,
    ConstrainedMixtureData,
    ConstrainedMixtureState,
    fill,
    find_exposed,
    sweep,
)
from .edited_steps import EDITED_STEPS
from .kernel import ROW_FIELDS, mixed_mixture_sampler
from .state import MixedMixtureState, prepare


def constrained_mixture_sampler(
    first: Completion,
    rules: CompiledRules,
    answers: Answers,
    levels: Sequence[int],
    components: tuple[int, int, int],
    *,
    prior: MixedMixturePrior,
    interactions: Sequence[Sequence[int]] = (),
    rounding: ArrayLike | None = None,
    sizes: Sizes | None = None,
) -> Sampler:
    """Return the sampler for `constrained_mixture`, whose chains start from the table `first`.

    There, gaps that no rule reads are −1 or NaN. The sampler's codes are followed by where the
    follow-ups apply, and its values by the amounts.
    """
    table = prepare(first.codes, first.values, levels, interactions, rounding, sizes)
    mixture = mixed_mixture_sampler(table, components, prior)
    data = ConstrainedMixtureData(
        table=table,
        exposed=find_exposed(first, rules, answers, sizes),
        rules=rules,
        truncating=None if int(rules.circuit.outputs[0]) == 1 else rules,
    )
    amounts = jnp.asarray(first.amounts)
    applies = _applies(rules, jnp.maximum(table.codes, 0), amounts)

    def start(key: Key) -> ConstrainedMixtureState:
        return ConstrainedMixtureState(
            mixture=mixture.start(key),
            blank_rates=jnp.ones(applies.shape[1]),
            amounts=amounts,
            applies=applies,
            augmented=jnp.asarray(UNFITTED, float),
        )

    def cells(state: ConstrainedMixtureState) -> tuple[np.ndarray, np.ndarray]:
        codes, values = mixture.cells(state.mixture)
        return np.hstack([codes, state.applies]), np.hstack([values, state.amounts])

    def monitor(state: ConstrainedMixtureState) -> Quantities:
        augmented = {"rows": float(state.augmented)} if data.truncating else {}
        return mixture.monitor(state.mixture) | {"augmented": augmented}

    (rows, numeric), design = table.values.shape, table.design
    shape = rows, design.levels, numeric, components, rules
    return Sampler(
        data=data,
        prior=prior,
        start=start,
        sweep=sweep,
        fill=fill,
        cells=cells,
        device_cells=Partial(_cells),
        monitor=monitor,
        failure=_failure,
        parameters=all_but((*ROW_FIELDS, "amounts", "applies", "augmented")),
        editing=EDITED_STEPS,
        sites=Sites(
            model=partial(
                constrained_mixture, *shape, interactions=design.interactions, prior=prior
            ),
            to_state=partial(_state_of, columns=len(levels)),
            of_state=_sites_of,
            recorded=partial(_recorded, first, table.rounding),
            log_evidence=partial(_log_evidence, first, rules, answers),
        ),
    )


def _cells(state: ConstrainedMixtureState, data: ConstrainedMixtureData) -> tuple[Array, Array]:
    mixture = state.mixture
    return jnp.hstack([mixture.codes, state.applies]), jnp.hstack([mixture.values, state.amounts])


def _failure(state: ConstrainedMixtureState) -> str:
    if not np.isinf(state.augmented):
        return not_finite(state)
    return (
        f"the rules allow under 1 in {MOST_DRAWS} of the model's rows. Look for a rule "
        "that leaves a narrow band, and state it as a balance or drop it"
    )


def _sites_of(state: ConstrainedMixtureState) -> dict[str, Any]:
    sites = state.mixture._asdict() | state._asdict()
    table = join_rows(sites)
    left_out = {"mixture", *split_rows(table, 0)}
    return {name: sites[name] for name in sites if name not in left_out} | {"table": table}


def _state_of(sites: dict[str, Any], columns: int) -> ConstrainedMixtureState:
    sites = sites | split_rows(sites["table"], columns)
    sites["mixture"] = MixedMixtureState(
        **{name: sites[name] for name in MixedMixtureState._fields}
    )
    return ConstrainedMixtureState(
        **{name: sites[name] for name in ConstrainedMixtureState._fields}
    )


def _recorded(first: Completion, rounding: Array | None) -> dict[str, Recorded]:
    parts = (
        Recorded.of_codes(np.full((len(first.codes), 3), -1)),
        Recorded.of_codes(np.where(first.code_gaps, -1, first.codes)),
        Recorded.of_values(np.where(first.value_gaps, np.nan, first.values), rounding),
    )
    low, high = (np.hstack([part[end] for part in parts]) for end in (0, 1))
    return {"table": Recorded(low, high)}


def _log_evidence(
    first: Completion, rules: CompiledRules, answers: Answers, sites: dict[str, Any]
) -> Array | None:
    if not len(answers.learned):
        return None
    rows = split_rows(sites["table"], first.codes.shape[1])
    amounts = rules.recording.amounts(rows["codes"], rows["values"])
    amounts = jnp.where(first.amount_gaps, amounts, first.amounts)
    return answers.log_likelihood(sites["blank_rates"], _applies(rules, rows["codes"], amounts))


@jax.jit
def _applies(rules: CompiledRules, codes: Array, amounts: Array) -> Array:
    """Return whether each set of follow-ups applies to each row."""
    return rules.circuit.evaluate(codes.T, amounts.T)[1:].T
