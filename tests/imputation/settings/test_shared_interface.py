"""What the shared code asks of every model: padded sizes, row sites and stored classes."""

import dataclasses

import jax
import numpy as np
import pytest

import imputax as ix
from imputax._engine.padding import PaddedTable, common_sizes
from imputax._store.stored_plan import PLAN_CLASSES
from imputax.samplers import LatentClassGibbs
from tests.plans import plan_for
from tests.stored_files import CASES, MIXED, make_table


def plan_of(data, model, rules=(), **_):
    return plan_for(data, model, None, rules, "blank")


def test_strata_get_the_sizes_that_saved_checkpoints_were_written_with(monkeypatch):
    monkeypatch.setattr(ix.MixedMixture, "sampler", None)  # no kernel is needed to learn them
    plans = [plan_of(make_table(0, rows)[MIXED], ix.MixedMixture()) for rows in (900, 500)]
    assert common_sizes(plans) == {
        "rows": 900,
        "slots 1": 30,
        "slots 2": 20,
        "levels 1": 2,
        "levels 2": 3,
        "rounded 1": 1,
        "gap list 1": 512,
        "gap lists 1": 2,
        "block 1": 64,
        "blocks 1": 18,
        "gappy rows 1": 640,
        "gappy cells 1": 3,
        "patterns 1": 5,
    }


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
    sampler = table.sampler(table.resolved_model())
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
