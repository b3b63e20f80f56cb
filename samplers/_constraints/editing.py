"""The step that draws which of a faulty row's cells are wrong, together with their true values.

A row's *cells* are its levels and then its amounts. A move changes which are wrong, keeps or
redraws the row's class and component, and proposes every unknown cell from those. The balances give
as many of the amounts as they can. If the row then meets the rules, the move is accepted by the
density of the kept cells under the model, and of the wrong ones as `sample_reports` has it.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from imputax.models._blocks.layout import LevelDesign
from imputax.models._constraints.circuit import Circuit
from imputax.models._constraints.recorded_amounts import RecordedAmounts
from imputax.models._constraints.reporting import WRONG_VALUE, WRONG_ZERO

from .._blocks.categorical import (
    draw_levels,
    level_cdfs,
    level_lookup,
    log_likelihoods,
    weight_lookup,
)
from .._blocks.gaussian import log_marginal, redraw_missing
from .._blocks.regression import fitted
from .._core.arrays import columns_of, one_hot, stored, total
from .._core.random import Key, draw_index, uniform
from .pivots import with_pivots

ROUNDS = 8
# The shares of moves that exchange a wrong cell for a right one, and that turn one cell, or two.
# The rest only redraw the unknown cells.
EXCHANGE, TURN_ONE, TURN_TWO = np.cumsum([0.4, 0.3, 0.15])


class Mixture(NamedTuple):
    """A mixture at fixed parameters. A class gives the levels, and a component the values."""

    pair_logits: Float[Array, "classes components"]
    level_log_probs: Float[Array, "levels classes"]
    coefficients: Float[Array, "components cells q"]
    precision_trils: Float[Array, "components q q"]
    design: LevelDesign


class TrueRows(NamedTuple):
    """The faulty rows' unknowns. `means` follow from the rest."""

    classes: Int[Array, " rows"]
    components: Int[Array, " rows"]
    codes: Int[Array, "rows p"]
    values: Float[Array, "rows q"]
    amounts: Float[Array, "rows amounts"]
    is_wrong: Bool[Array, "rows p+amounts"]
    means: Any = None


class Reports(NamedTuple):
    """What the faulty rows reported, and the rules.

    Attributes:
        codes: the levels, with −1 for a gap.
        amounts: the amounts, with NaN for a gap.
        values: the same on the model's scale, of which a zero on a spike has none.
        odds: the prior odds that each cell is wrong; zero if it is taken on trust.
        resolution: how nearly a balance must hold. By chance it does so with a probability in
            proportion to this, which is what speaks for the cells of one that holds.
        recording: the map from values to amounts, and the balances.
        circuit: says whether a row is allowed.
    """

    codes: Int[Array, "rows p"]
    amounts: Float[Array, "rows amounts"]
    values: Float[Array, "rows amounts"]
    odds: Float[Array, "rows p+amounts"]
    resolution: Float[Array, ""]
    recording: RecordedAmounts
    circuit: Circuit

    def log_factors(self, levels: Any) -> tuple[Array, Array]:
        """Return each cell's factor of its row's density if it is wrong, and if it is right.

        Amounts are in their own units, since a balance can tie a right one to the others.
        """
        recording, is_zero = self.recording, jnp.isnan(self.values)
        is_derived = recording.sources < 0
        stretches = jnp.log(recording.stretch(self.amounts))
        stretches = jnp.where(jnp.isfinite(stretches), stretches, -jnp.log(self.resolution))
        of_amount = WRONG_VALUE.log_prob(jnp.nan_to_num(self.values)) + stretches
        of_amount += jnp.where(recording.indicators < 0, 0, np.log1p(-WRONG_ZERO))
        of_zero = np.log(WRONG_ZERO) - is_derived * jnp.log(self.resolution)
        of_levels = jnp.broadcast_to(-jnp.log(levels * 1.0), self.codes.shape)
        wrong = jnp.log(self.odds) + jnp.hstack([of_levels, jnp.where(is_zero, of_zero, of_amount)])
        right = jnp.hstack([0 * of_levels, jnp.where(is_zero | is_derived, 0, stretches)])
        return wrong, jnp.where(self.odds > 0, right, 0)


def draw_labels(key: Key, rows: TrueRows, model: Mixture) -> TrueRows:
    """Draw each row's class and then its component, given its true cells."""
    uniforms, design = uniform(key, (2, len(rows.codes))), model.design
    if rows.codes.size:
        logs = log_likelihoods(level_lookup(model.level_log_probs), rows.codes, design.columns)
        logs += weight_lookup(model.pair_logits.T)[rows.components]
        rows = rows._replace(classes=draw_index(logs, uniforms[0], 1))
    if rows.values.size:
        indicators = one_hot(design.cell_of(rows.codes.T), design.cells)
        means = jnp.einsum("cr,kcq->krq", indicators, model.coefficients, precision="highest")
        white = jnp.matmul(rows.values - means, model.precision_trils, precision="highest")
        scales = jnp.log(jnp.diagonal(model.precision_trils, 0, 1, 2)).sum(1, keepdims=True)
        logs = columns_of(model.pair_logits.T, rows.classes) + scales - total(white**2) / 2
        rows = rows._replace(components=draw_index(logs, uniforms[1].astype(logs.dtype)))
    return rows


def edit_rows(key: Key, rows: TrueRows, model: Mixture, reports: Reports) -> TrueRows:
    """Take `ROUNDS` Metropolis-Hastings steps in every faulty row."""
    (count, p), recording = rows.codes.shape, reports.recording
    first, rest = jax.random.split(key)
    for_pivots = uniform(first, (2, *rows.amounts.shape)).astype(float)
    cdfs = level_cdfs(model.level_log_probs, model.design.columns) if p else None
    pairs = jnp.cumsum(jax.nn.softmax(model.pair_logits.ravel()))[:-1]

    def propose(key: Key, old: TrueRows) -> TrueRows:
        keys = jax.random.split(key, 3)
        is_wrong = _turned(keys[0], old.is_wrong, reports.odds > 0)
        (coin, for_pair), for_codes = jnp.split(stored(uniform(keys[1], (2 + p, count))), [2])
        drawn = jnp.divmod(jnp.searchsorted(pairs, for_pair), model.pair_logits.shape[1])
        classes, components = (
            jnp.where(coin < 0.5, new, label).astype(label.dtype)
            for new, label in zip(drawn, old[:2], strict=True)
        )
        is_code_open, is_open, cells = _unknowns(is_wrong, reports, old.values.shape[1])
        codes = old.codes
        if p:
            columns = jnp.arange(p)[:, None]
            levels = draw_levels(for_codes, cdfs, columns, classes, model.design.columns)  # type: ignore[arg-type]
            codes = jnp.where(is_code_open, levels.T, reports.codes).astype(codes.dtype)
        new = _with_means(
            TrueRows(classes, components, codes, old.values, old.amounts, is_wrong), model
        )
        if not old.values.size:
            return new
        # A cell that is taken on trust keeps the value that the model's own steps gave it.
        reported = jnp.where((reports.odds[:, p:] > 0) & ~is_open, reports.values, jnp.nan)
        reported = _by_value(reported, recording, old.values.shape[1])
        values = jnp.where(jnp.isnan(reported), old.values, reported)
        values = redraw_missing(
            keys[2], model.precision_trils, components, values, new.means, cells, 1.0
        )
        amounts = jnp.where(is_open, recording.modelled_amounts(codes, values), reports.amounts)
        return new._replace(values=values, amounts=amounts)

    def step(turn: Array, carry: tuple[TrueRows, Array]) -> tuple[TrueRows, Array]:
        old, weight = carry
        keys = jax.random.split(jax.random.fold_in(rest, turn))
        # The first turn moves nothing, and so finds the weights of the rows as they stand.
        new = jax.tree.map(lambda *both: jnp.where(turn == 0, *both), old, propose(keys[0], old))
        new, proposed = log_weights(new, turn > 0, for_pivots, model, reports)
        is_allowed = reports.circuit.evaluate(new.codes.T, new.amounts.T)[0]
        accepted = (
            (turn > 0) & is_allowed & (jnp.log(uniform(keys[1], (count,))) < proposed - weight)
        )
        moved = jax.tree.map(lambda a, b: jnp.where(accepted, a.T, b.T).T, new, old)
        weight = jnp.where(accepted | (turn == 0), proposed, weight)
        return moved, jnp.where(jnp.isnan(weight), -jnp.inf, weight)

    start = _with_means(rows, model), jnp.zeros(count)
    return jax.lax.fori_loop(0, 1 + ROUNDS, step, start)[0]


def log_weights(
    rows: TrueRows, is_fresh: Any, for_pivots: Array, model: Mixture, reports: Reports
) -> tuple[TrueRows, Float[Array, " rows"]]:
    """Solve the rows' balances. Return them, and the log of their density over their proposal's."""
    recording, columns = reports.recording, model.design.columns
    is_code_open, is_open, cells = _unknowns(rows.is_wrong, reports, rows.values.shape[1])
    weight = jnp.where(rows.is_wrong, *reports.log_factors(columns.lengths)).sum(1)
    if rows.codes.size:
        logs = model.level_log_probs[rows.codes + columns.starts, rows.classes[:, None]]
        weight += jnp.where(is_code_open, 0, logs).sum(1)
    if recording.derived.size:
        totals = jnp.broadcast_to(recording.totals, (len(weight), len(recording.totals)))
        given = cells, is_open, totals, for_pivots, model.precision_trils, recording
        rows, of_values, solved = with_pivots(rows, is_fresh, *given)
        holding = len(recording.derived) - (solved.divisors != 0).sum(1)
        weight += of_values - holding * jnp.log(reports.resolution)
    elif rows.values.size:
        weight += log_marginal(
            model.precision_trils, rows.components, rows.values - rows.means, cells
        )
    return rows, weight


def _with_means(rows: TrueRows, model: Mixture) -> TrueRows:
    ones = model.design.ones_of(rows.codes.T)
    means = fitted(model.coefficients, rows.components, ones) if rows.values.size else rows.values
    return rows._replace(means=means)


def _unknowns(is_wrong: Array, reports: Reports, q: int) -> tuple[Array, Array, Array]:
    """Return which levels and which amounts are unknown, and the list of the unknown values."""
    (count, p), recording = reports.codes.shape, reports.recording
    is_open = is_wrong[:, p:] | jnp.isnan(reports.amounts)
    spikes = jnp.where(recording.indicators < 0, p, recording.indicators)
    of_spikes = jnp.zeros((count, p), bool).at[:, spikes].set(is_open, mode="drop")
    is_hidden = _by_value(is_open | jnp.isnan(reports.values), recording, q)
    cells = jnp.where(is_hidden, np.arange(q, dtype=np.int32), q)
    return is_wrong[:, :p] | (reports.codes < 0) | of_spikes, is_open, cells


def _by_value(by_amount: Array, recording: RecordedAmounts, q: int) -> Array:
    """Drop the derived amounts' columns, and put the others in the order of the values."""
    places = jnp.where(recording.sources < 0, q, recording.sources)
    return jnp.zeros((len(by_amount), q), by_amount.dtype).at[:, places].set(by_amount, mode="drop")


def _turned(key: Key, is_wrong: Array, is_suspect: Array) -> Array:
    """Propose another set of wrong cells. Each kind of move is as likely as its reverse."""
    draws = stored(uniform(key, (len(is_wrong), 1 + is_wrong.shape[1])))
    kind, ranks = draws[:, :1], draws[:, 1:] * is_suspect

    def first(among: Array) -> Array:
        return (ranks * among > 0) & (ranks == (ranks * among).max(1, keepdims=True))

    wrong, right, one = first(is_wrong), first(~is_wrong), first(is_suspect)
    exchanged = (wrong | right) & wrong.any(1, keepdims=True) & right.any(1, keepdims=True)
    turned = jnp.where(kind < TURN_ONE, one, (one | first(~one)) & (kind < TURN_TWO))
    return is_wrong ^ jnp.where(kind < EXCHANGE, exchanged, turned)
