"""The HCMM-LD's Metropolis-Hastings step for rows with a gap in a column that rules read.

A round *releases* a random subset of a row's unknowns and proposes them together from the
untruncated model, so the row can cross between feasible regions that no single cell connects. The
acceptance ratio holds the rules' indicator and the density of whatever was not proposed. H^X is a
row's class, H^Y its component, X its categorical cells and Y its numeric ones.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from imputax.models._blocks.layout import LevelDesign
from imputax.models._constraints.recorded_amounts import RecordedAmounts
from imputax.models._mixed_mixture.constrained import CompiledRules

from .._blocks.categorical import draw_levels, log_likelihoods, weight_lookup
from .._blocks.gaussian import log_marginal, redraw_missing
from .._blocks.regression import fitted
from .._constraints.pivots import among, with_pivots
from .._constraints.skips import Answers
from .._core.arrays import map_rows, pick, stored
from .._core.random import Key, draw_index, repeat, uniform
from .row_steps import LookupTables
from .state import MixedMixtureState

ROUNDS = 3
# The shares of rounds that release everything, all but the component, and a random half. The rest
# take a short step in numeric cells alone, for rows that the rules leave little room.
EVERYTHING, ALL_GAPS, SOME = np.cumsum([0.35, 0.25, 0.15])


class ExposedRows(NamedTuple):
    """The rows that have a gap in a column that rules read, and where all of their gaps are."""

    rows: Int[Array, " rows"]  # padded with a row past the table's end
    code_gaps: Bool[Array, "rows p"]
    value_gaps: Int[Array, "rows most"]  # their columns, padded with q
    amount_gaps: Bool[Array, "rows amounts"]
    totals: Float[Array, "rows balances"]  # observed cells may have used a balance's slack
    answers: Answers


class RowUnknowns(NamedTuple):
    """The current or proposed unknowns of the exposed rows."""

    classes: Int[Array, " rows"]
    components: Int[Array, " rows"]
    codes: Int[Array, "rows p"]
    values: Float[Array, "rows q"]
    means: Float[Array, "rows q"]
    amounts: Float[Array, "rows amounts"]
    applies: Bool[Array, "rows skips"]


class ReleasedUnknowns(NamedTuple):
    """Which of each row's unknowns a round proposes anew."""

    component: Bool[Array, " rows"]
    codes: Bool[Array, "rows p"]
    cells: Int[Array, "rows most"]  # columns of values, padded with q
    step: Float[Array, "rows 1"]  # 1 for a fresh draw


def move_exposed(
    key: Key,
    rows: RowUnknowns,
    state: MixedMixtureState,
    blank_rates: Array,
    exposed: ExposedRows,
    rules: CompiledRules,
    design: LevelDesign,
    tables: LookupTables,
) -> RowUnknowns:
    """Take `ROUNDS` Metropolis-Hastings steps for every exposed row."""

    def one_round(key: Key, old: RowUnknowns) -> RowUnknowns:
        keys = jax.random.split(key, 5)
        release = choose_release(keys[0], exposed, old.values.shape[1])
        new = propose_levels(keys[1], old, release, state, design, tables)
        new = propose_values(keys[2], old, new, release, state, rules.recording)
        new, ratio = weigh_proposal(keys[3], old, new, release, state, exposed, rules.recording)
        verdicts = rules.circuit.evaluate(new.codes.T, new.amounts.T)
        new = new._replace(applies=verdicts[1:].T)
        before = exposed.answers.log_likelihood(blank_rates, old.applies)
        after = exposed.answers.log_likelihood(blank_rates, new.applies)
        accept = verdicts[0] & (jnp.log(uniform(keys[4], ratio.shape)) < ratio + after - before)
        return jax.tree.map(lambda a, b: jnp.where(accept, a.T, b.T).T, new, old)

    return repeat(one_round, key, rows, ROUNDS)


def choose_release(key: Key, exposed: ExposedRows, numeric: int) -> ReleasedUnknowns:
    """Choose what each row releases. No choice depends on the state, so each step is valid."""
    rows, p = exposed.code_gaps.shape
    most = exposed.value_gaps.shape[1]
    draws = stored(uniform(key, (rows, 3 + p + most)))
    kind, coin, size = draws[:, :1], draws[:, 1:2] < 0.5, draws[:, 2:3]
    local = kind > SOME
    chosen = (kind < ALL_GAPS) | (local & coin) | (draws[:, 3:] < 0.5)
    return ReleasedUnknowns(
        ((kind < EVERYTHING) | ((kind > ALL_GAPS) & ~local & coin))[:, 0],
        exposed.code_gaps & chosen[:, :p] & ~local,
        jnp.where(chosen[:, p:], exposed.value_gaps, numeric),
        jnp.where(local, size**2, 1).astype(float),
    )


def propose_levels(
    key: Key,
    old: RowUnknowns,
    release: ReleasedUnknowns,
    state: MixedMixtureState,
    design: LevelDesign,
    tables: LookupTables,
) -> RowUnknowns:
    """Propose H^X, and the released H^Y and X, from their distribution given the rest."""
    rows, p = old.codes.shape
    pairs = tables.pair_logits
    of_classes = weight_lookup(jnp.vstack([pairs.T, jax.nn.logsumexp(pairs, 1)]))
    of_components = weight_lookup(pairs)
    draws = stored(uniform(key, (2 + p, rows)))
    kept_codes = jnp.where(release.codes, -1, old.codes)

    def draw(codes: Array, components: Array, *uniforms: Array) -> tuple[Array, Array]:
        likelihoods = log_likelihoods(tables.levels, codes, design.columns)
        classes = draw_index(pick(of_classes, stored(components)) + likelihoods, uniforms[0], 1)
        return classes, draw_index(pick(of_components, classes), uniforms[1], 1)

    held = jnp.where(release.component, pairs.shape[1], old.components)
    classes, components = map_rows(draw, kept_codes, held, *draws[:2])
    levels = draw_levels(draws[2:], tables.cdfs, jnp.arange(p)[:, None], classes, design.columns)
    codes = jnp.where(release.codes, levels.T, old.codes)
    components = jnp.where(release.component, components, old.components)
    means = fitted(state.coefficients, components, design.ones_of(codes.T))
    return old._replace(classes=classes, components=components, codes=codes, means=means)


def propose_values(
    key: Key,
    old: RowUnknowns,
    new: RowUnknowns,
    release: ReleasedUnknowns,
    state: MixedMixtureState,
    recording: RecordedAmounts,
) -> RowUnknowns:
    """Propose the released Y from their conditional normal, or by an autoregressive step in it."""
    if not release.cells.size:
        return new
    given = state.precision_trils, new.components, old.values, new.means
    values = redraw_missing(key, *given, release.cells, release.step)
    moved = among(release.cells, recording.sources)
    moved |= recording.present(new.codes) != recording.present(old.codes)
    amounts = jnp.where(moved, recording.modelled_amounts(new.codes, values), old.amounts)
    return new._replace(values=values, amounts=amounts)


def weigh_proposal(
    key: Key,
    old: RowUnknowns,
    new: RowUnknowns,
    release: ReleasedUnknowns,
    state: MixedMixtureState,
    exposed: ExposedRows,
    recording: RecordedAmounts,
) -> tuple[RowUnknowns, Array]:
    """Solve the proposal's balance edits. Return it, and the log Metropolis-Hastings ratio."""
    numeric = old.values.shape[1]
    trils = state.precision_trils

    def density(rows: RowUnknowns, hidden: Array) -> Array:
        return log_marginal(trils, rows.components, rows.values - rows.means, hidden)

    if not numeric:
        return new, jnp.zeros(len(old.classes))
    if not recording.derived.size:
        before, after = jax.lax.map(lambda rows: density(rows, release.cells), _stacked(old, new))
        return new, after - before

    uniforms = uniform(key, (2, *old.amounts.shape)).astype(float)

    def weighed(rows: RowUnknowns, is_fresh: Array) -> tuple[RowUnknowns, Array]:
        given = release.cells, exposed.amount_gaps, exposed.totals, uniforms, trils, recording
        rows, weight, solved = with_pivots(rows, is_fresh, *given)
        return rows, jnp.where(solved.adds_up | ~is_fresh, weight, -jnp.inf)

    both, (before, after) = jax.lax.map(
        lambda case: weighed(*case), _stacked((old, False), (new, True))
    )
    return jax.tree.map(lambda pair: pair[1], both), after - before


def _stacked(old: tuple, new: tuple) -> tuple:
    """Stack two cases for `lax.map`, so that what is done to both is compiled once."""
    return jax.tree.map(lambda *pair: jnp.stack(pair), old, new)
