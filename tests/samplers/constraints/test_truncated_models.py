"""Geweke's test of each model that `truncate` renormalises, with tables from its NumPyro model.

A replicate starts from the prior and is dropped if its rejected rows lack room, which is the bound
that the model states. Every cell is a gap, so the same data serve for each fresh table.
"""

from collections.abc import Callable, Collection
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from imputax.models import (
    Classification,
    Equations,
    MultilevelPrior,
    Outcomes,
    SequentialRegressionPrior,
)
from imputax.models._analysis.families import Normal
from imputax.models._analysis.model import AnalysisParameters, linear_predictor
from imputax.models._blocks.transforms import Transform
from imputax.models._constraints.circuit import Logic
from imputax.models._constraints.recorded_amounts import RecordedAmounts
from imputax.models._sequential_regression.clusters import Clustering
from imputax.models._sequential_regression.rules import RowRules
from imputax.models._sequential_regression.unit_effects import with_context
from imputax.models._sequential_regression.units import VARYING, Units
from imputax.samplers import ConditionalMixtureGibbs, MultilevelGibbs, Sampler
from imputax.samplers import SequentialRegressionGibbs as Regressions
from imputax.samplers._analysis.outcome import Outcome
from imputax.samplers._conditional_mixture.parts_sampler import parts_sampler
from imputax.samplers._conditional_mixture.whole_table import Place, Whole
from imputax.samplers._constraints.guard import Guard
from imputax.samplers._constraints.skips import Answers
from imputax.samplers._multilevel.rejected_rows import ruled_steps
from imputax.samplers._sequential_regression import rejected_rows
from imputax.samplers._sequential_regression import state as blocks
from imputax.samplers._sequential_regression.analysis import analysis_rejections
from imputax.samplers._sequential_regression.ruled_kernel import with_rules
from imputax.samplers._wrappers.analysis import analyse
from imputax.samplers._wrappers.rules import constrain
from imputax.samplers._wrappers.truncation import truncate, update_rejected
from tests.exactness import key_of, simulate, too_far
from tests.samplers.analysis import test_exactness as analyses
from tests.samplers.conditional_mixture import test_exactness as mixtures
from tests.samplers.multilevel import test_exactness as multilevels

pytestmark = pytest.mark.usefixtures("x64")
slow = partial(pytest.param, marks=pytest.mark.system)
REPLICATES, STEPS, ROOM, MOST_TRIES = 1000, 5, 2, 500
IDENTITIES = Transform.stacked([Transform.line(0, 1)] * 2)


class Case(NamedTuple):
    """A row's `cells` are a level and two amounts, and `is_allowed` is the rule on those."""

    sampler: Sampler
    draw: Callable  # (key, some sites) gives the others, from the untruncated model
    row_sites: tuple[str, ...]
    cells: Callable
    to_state: Callable | None = None
    watched: Collection[str] = ()  # by default all sites


def is_allowed(level, first, second):
    return (first >= second - 0.5) | (level == 2)


def circuit(columns):
    logic = Logic([0, 0], 0)
    either = logic.either([logic.line(np.array([-1, 1]), 0.5), logic.among(0, np.arange(3) == 2)])
    return logic.circuit([either], [*range(columns)])


def no_answers(rows):
    return Answers(*np.zeros((2, rows, 0), bool), np.zeros(0, bool))


def guard(observed, columns):
    """The sampler's values are the amounts themselves."""
    rows = len(observed)
    no_balances = np.zeros(0, int), np.zeros((0, 2)), np.zeros(0)
    recording = RecordedAmounts(np.arange(2), np.full(2, -1), IDENTITIES, *no_balances)
    starts = np.full((rows, columns), -1), np.full((rows, 2), np.nan)
    limits = np.full((2, rows, 2), np.nan)
    return Guard(recording, circuit(columns), observed, limits, no_answers(rows), *starts)


def multilevel():
    """The second amount is a school's, and the rows also have several teachers each."""
    schools = Classification([0, 1, 0, 2, 0, 1], outcomes=Outcomes(np.full((3, 1), np.nan)))
    outcomes = Outcomes(np.full((6, 1), np.nan), np.full((6, 1), -1), levels=[3], ordinal=[0])
    prior: MultilevelPrior = replace(multilevels.PRIOR, effect_scale=3.0, residual_scale=6.0)
    groups = [schools, multilevels.TEACHERS]
    plain = MultilevelGibbs(
        multilevels.DESIGN, outcomes, groups, random_covariances=0, prior=prior
    ).sampler
    ruled = replace(plain, ruled=ruled_steps(plain.data))

    def cells(sites):
        codes, values = plain.device_cells(plain.sites.to_state(sites), plain.data)
        return codes[:, 0], *values.T

    sampler = constrain(ruled, guard(np.full((6, 2), np.nan), 1), ROOM)
    return Case(sampler, partial(simulate_given, plain), ("values",), cells)


def simulate_given(plain, key, given):
    return simulate(plain.sites.model, key, given)


def conditional_mixture():
    """The second amount is a fixed column."""
    blank, fixed = np.full((7, 1), -1), np.asarray(mixtures.FIXED.values)
    kernel = ConditionalMixtureGibbs(
        *(blank, blank * np.nan, [3], mixtures.FIXED, 3),
        ranks=blank,
        cutoffs=mixtures.CUTOFFS,
        prior=mixtures.PRIOR,
        nominal_regression=True,
    )
    data, observed = kernel.sampler.data, np.hstack([blank * np.nan, fixed])
    places = Place.of(data, np.arange(7), [0, 1], [0]), None
    whole = Whole(np.hstack([blank, blank]), np.nan_to_num(observed), places)
    plain = parts_sampler((data, None), whole, 3, mixtures.PRIOR, kernel.model)
    return Case(
        constrain(plain, guard(observed, 2), ROOM),
        partial(simulate_given, plain),
        ("components", "codes", "values"),
        lambda sites: (sites["codes"][:, 0], sites["values"][:, 0], fixed[:, 0]),
    )


def ruled_regressions(equations, **grouping):
    prior = SequentialRegressionPrior(slope_scale=0.3, residual_scale=1.0)
    table = np.zeros((6, 1), int), np.zeros((6, 2))
    plain = Regressions(*table, equations, prior=prior, **grouping).sampler
    wide = np.full((2, 2, 1), [[[-np.inf]], [[np.inf]]])
    rules = RowRules(
        codes=np.array([[0, 1, 2]]),
        ordered=np.arange(2),
        transform=IDENTITIES,
        sums=np.zeros((0, 3)),
        bounds=wide,
        circuit=circuit(1),
    )
    return plain, with_rules(plain, rules, table[1].T, np.ones((3, 6), bool), no_answers(6))


def regression_case(sampler, draw):
    def cells(sites):
        latents = sites["latents"]
        return jnp.where(latents[:, 0] > 0, 1, 2 * (latents[:, 1] > 0)), *latents[:, 2:].T

    def to_state(sites):
        amounts = sites["amounts"].at[0, :, :6].set(sites["latents"][:, 2:].T)
        return sampler.sites.to_state(sites | {"amounts": amounts})

    watched = "latents", "coefficients", "residual_sds", "effects", "effect_sds", "unit_settings"
    return Case(sampler, draw, ("latents",), cells, to_state, watched + AnalysisParameters._fields)


def sequential_regression():
    equations = Equations.of([3], [[], []], sequence=[1, 0, 2], curves=[1, 0])
    clusters = np.arange(6) % 3
    clustering = Clustering.of([clusters, clusters // 2], [3, 2], [True] * 4)
    return truncated_regressions(equations, clustering=clustering)


def regressions_in_units():
    """No lag has a term, so that rows can be drawn one by one given the units' effects."""
    equations = Equations.of([3], [[], []], sequence=[1, 0, 2], curves=[1, 0])
    equations = with_context(equations, np.ones((4, 4), bool), np.ones(4, bool), np.zeros((4, 4)))
    clock = np.arange(6) / 2
    units = Units.of([np.arange(6) % 2], [VARYING] * 4, clock, np.array([clock - 1, np.cos(clock)]))
    return truncated_regressions(equations, units=units)


def truncated_regressions(equations, **grouping):
    plain, ruled = ruled_regressions(equations, **grouping)
    sampler = truncate(ruled, rejected_rows.rejection_steps(ruled.data), 6, ROOM)
    return regression_case(sampler, partial(simulate_given, plain))


def analysis():
    """The second amount is the outcome of a mixed regression on the other two."""
    equations = Equations.of([3], [[], []], curves=[1, 0])._without([2])
    plain, ruled = ruled_regressions(equations)
    design, members = analyses.make_design(has_groups=True), analyses.MEMBERS
    outcome = Outcome(design, Normal(np.array(3)), np.zeros((4, 4)), members, np.zeros(2, bool))
    unruled, inner = (analyse(each, outcome, prior=analyses.PRIOR) for each in (plain, ruled))

    def draw(key, given):
        keys = jax.random.split(key)
        sites = simulate_given(unruled, keys[0], given)
        latents = sites["latents"]
        parameters = AnalysisParameters(*map(sites.get, AnalysisParameters._fields))
        rows = equations.indicators(latents.T), equations.values(latents.T), members
        means = linear_predictor(parameters, jax.tree.map(jnp.asarray, design), *rows)
        noise = jax.random.normal(keys[1], (6,)) / jnp.sqrt(sites["nuisance"])
        return sites | {"latents": latents.at[:, 3].set(means + noise)}

    sampler = truncate(inner, analysis_rejections.rejection_steps(inner.data), 6, ROOM)
    return regression_case(sampler, draw)


def with_allowed_rows(case, key, sites, tries):
    """Draw each row from the model until it is allowed. One that runs out of tries stays."""
    held = {name: value for name, value in sites.items() if name not in case.row_sites}

    def attempt(carry):
        turn, is_done, rows = carry
        drawn = case.draw(jax.random.fold_in(key, turn), held)
        is_new = ~is_done & is_allowed(*case.cells(held | drawn))
        rows = {n: jnp.where(is_new, drawn[n].T.astype(r.dtype), r.T).T for n, r in rows.items()}
        return turn + 1, is_done | is_new, rows

    rows = {name: sites[name] for name in case.row_sites}
    start = 0, jnp.zeros(len(sites[case.row_sites[0]]), bool), rows
    return held | jax.lax.while_loop(lambda c: ~c[1].all() & (c[0] < tries), attempt, start)[2]


def changes(case):
    """Return the function of a key, and of whether to drop the rejected rows, that runs a chain."""
    sampler, data = case.sampler, jax.tree.map(jnp.asarray, case.sampler.data)
    to_state = case.to_state or sampler.sites.to_state
    begun = jax.tree.map(jnp.asarray, sampler.sites.of_state(sampler.start(key_of(0))))

    def like_begun(sites):
        return {name: sites.get(name, each).astype(each.dtype) for name, each in begun.items()}

    def summarise(sites):
        level, first, second = case.cells(sites)
        by_row = jnp.stack([level == 1, level == 2, jnp.tanh(first - second), jnp.tanh(first) ** 2])
        floats = (name for name in names if jnp.issubdtype(sites[name].dtype, jnp.floating))
        scores = {name: jnp.tanh(sites[name] / 2) for name in floats}
        return {"cells": by_row.mean(1)} | {
            name: jnp.stack([each.mean(), (each**2).mean()]) for name, each in scores.items()
        }

    shapes = jax.eval_shape(case.draw, key_of(0), {})
    names = [name for name, each in shapes.items() if each.size and name in (case.watched or begun)]

    def replicate(key, is_planted):
        def step(sites, turn):
            keys = jax.random.split(jax.random.fold_in(key, turn))
            sites = with_allowed_rows(case, keys[0], sites, jnp.where(turn > 0, 4, MOST_TRIES))
            state = to_state(sites)

            def swept():
                rejected = state.rejected._replace(is_used=state.rejected.is_used & ~is_planted)
                return sampler.sweep(
                    keys[1], state._replace(rejected=rejected), data, sampler.prior
                )

            state = jax.lax.cond(turn > 0, swept, lambda: update_rejected(keys[1], state, data, 1))
            sites = like_begun(sampler.sites.of_state(state))
            return sites, (summarise(sites), state.overflowed[0], is_allowed(*case.cells(sites)))

        first = like_begun(case.draw(jax.random.fold_in(key, STEPS + 1), {}))
        summaries, overflowed, allowed = jax.lax.scan(step, first, jnp.arange(STEPS + 1))[1]
        return (
            {name: each[-1] - each[0] for name, each in summaries.items()},
            overflowed[0],
            allowed,
        )

    return replicate


@pytest.mark.parametrize(
    "make",
    [
        multilevel,
        *map(slow, (sequential_regression, regressions_in_units, analysis, conditional_mixture)),
    ],
)
def test_sweeps_leave_the_truncated_model_as_it_is_unless_the_rejected_rows_are_dropped(
    make, monkeypatch
):
    monkeypatch.setattr(blocks, "BLOCK_ROWS", ((np.inf, 8),))
    replicate = changes(make())
    run = jax.jit(lambda keys, planted: jax.lax.map(lambda key: replicate(key, planted), keys))

    def z_scores(is_planted):
        keys = jax.random.split(key_of(1), REPLICATES)
        found, is_dropped, allowed = jax.tree.map(np.asarray, run(keys, is_planted))
        is_dropped = is_dropped | ~allowed[:, 0].all(1)  # nearly all of which lack room anyway
        assert 0.02 < is_dropped.mean() < 0.4
        assert allowed[~is_dropped].all()
        return {
            f"{name}[{index}]": change.mean() / change.std() * len(change) ** 0.5
            for name, table in found.items()
            for index, change in enumerate(table[~is_dropped].T)
        }

    assert not too_far(z_scores(False))
    assert too_far(z_scores(True))
