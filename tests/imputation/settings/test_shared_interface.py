"""What the shared code asks of every model: padded sizes, row sites and stored classes."""

import dataclasses

import jax
import numpy as np
import pandas as pd
import pytest

import imputax as ix
from imputax._engine.padding import PaddedTable, padded_alike
from imputax._store.stored_plan import PLAN_CLASSES
from imputax.samplers import LatentClassGibbs
from tests.plans import plan_for
from tests.stored_files import CASES, MIXED, make_table


def plan_of(data, model, rules=(), **_):
    return plan_for(data, model, None, rules, "blank")


def test_strata_get_their_sizes_from_a_bucket_of_rows_and_share_a_default_truncation(monkeypatch):
    monkeypatch.setattr(ix.MixedMixture, "sampler", None)  # no model is asked for them
    tables = [make_table(0, rows)[MIXED] for rows in (900, 500)]
    mixtures = padded_alike([plan_of(table, ix.MixedMixture()) for table in tables])
    assert [plan.resolved.components for plan in mixtures] == [(20, 30, 20)] * 2
    assert mixtures[0].sizes == mixtures[1].sizes
    assert {"rows": 960, "levels 2": 3, "gap list": 1024}.items() <= mixtures[0].sizes.items()
    fuller = (
        make_table(0, rows)[MIXED].assign(region=[*"ns"] * (rows // 2)) for rows in (910, 520)
    )
    later = [plan_of(table, ix.MixedMixture()) for table in fuller]
    assert padded_alike(later)[0].sizes == mixtures[0].sizes


def test_the_sizes_that_an_earlier_release_stored_give_the_same_shapes():
    stored = {"rows": 900, "slots 1": 30, "slots 2": 20, "levels 1": 2, "levels 2": 3}
    stored |= {"rounded 1": 1, "gap list 1": 512, "gap lists 1": 2, "block 1": 64, "blocks 1": 18}
    stored |= {"gappy rows 1": 640, "gappy cells 1": 3, "patterns 1": 5}
    for rows in (900, 500):
        plan = plan_of(make_table(0, rows)[MIXED], ix.MixedMixture())._replace(sizes=stored)
        data = PaddedTable(plan).sampler(plan.resolved).data
        assert (len(data.codes), data.gaps.rows.shape) == (900, (2, 512))
        assert (data.patterns.blocks.shape, len(data.patterns.hidden)) == ((18, 64), 5)
        assert data.patterns.gappy_cells.shape == (640, 3)


def test_the_default_makes_room_for_the_levels_that_a_stratum_lacks():
    rng = np.random.default_rng(0)
    plans = []
    for levels in (9, 3):
        data = pd.DataFrame(
            {"x": rng.normal(size=200), "kind": rng.choice([*"abcdefghi"][:levels], 200)}
        )
        plans.append(plan_of(data.mask(rng.random(data.shape) < 0.1), ix.SequentialRegression()))
    first, second = (PaddedTable(plan).sampler(plan.resolved) for plan in padded_alike(plans))
    assert jax.tree.map(np.shape, first.data) == jax.tree.map(np.shape, second.data)


def test_a_kernel_pads_its_arrays_to_the_sizes_that_it_is_given():
    codes, levels = [[0, 1], [-1, 2], [1, -1]], [2, 3]
    sizes = {"levels 2": 5, "gap list": 8, "gap lists 1": 4}
    plain = LatentClassGibbs(codes, levels, 2).sampler.data
    padded = LatentClassGibbs(codes, levels, 2, sizes=sizes).sampler.data
    assert (plain.columns.sizes, plain.gaps.rows.shape) == ((2, 3), (2, 1))
    assert (padded.columns.sizes, padded.gaps.rows.shape) == ((2, 5), (4, 8))


@pytest.mark.parametrize("name", [*CASES])
def test_a_kernels_parameters_hold_nothing_of_its_rows(name):
    columns, settings = CASES[name]
    table = PaddedTable(plan_of(make_table(0, 97)[columns], **settings))
    sampler = table.sampler(table.plan.resolved)
    with jax.enable_x64(True):
        shapes = jax.eval_shape(sampler.start, jax.random.key(0))
    parameters = sampler.parameters(jax.tree.map(lambda leaf: np.zeros(leaf.shape), shapes))
    assert parameters
    assert not [path for path, array in parameters.items() if 97 in array.shape]
    assert not [path for path in parameters if path.endswith("augmented")]


def classes_within(value):
    if dataclasses.is_dataclass(value):
        return {type(value)}.union(*map(classes_within, vars(value).values()))
    if isinstance(value, tuple):
        return ({type(value)} - {tuple}).union(*map(classes_within, value))
    return set()


@pytest.mark.parametrize("name", [*CASES])
def test_the_store_knows_the_classes_that_a_models_settings_hold(name):
    model = CASES[name][1]["model"]
    assert classes_within(model) <= set(PLAN_CLASSES.values())
