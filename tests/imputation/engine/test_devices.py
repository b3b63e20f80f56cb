"""The accelerator's code path, as far as a machine without one can take it."""

import os
import re
import subprocess
import sys
from dataclasses import replace
from functools import partial

import jax
import numpy as np
import pytest

import imputax as ix
from benchmarks.serial_loops import count_loops
from imputax._engine import tasks as _tasks
from imputax._engine.padding import PaddedTable
from imputax.models._blocks.forms import FORM
from imputax.samplers._core import chains as _chains
from tests.plans import plan_for
from tests.stored_files import ALL_CASES, SHORT, make_table

BOUNDED_OUTCOME = {"analysis": "np.log(part) ~ size * region"}  # which only the host can decode
SEVERAL = """
import warnings
import jax, numpy as np, imputax as ix
from imputax._engine import tasks as _tasks
from imputax.samplers._core import chains as _chains
from tests.stored_files import checkpointed_job

warnings.simplefilter("ignore")
data, settings = checkpointed_job()
settings |= {"chains": 4, "m": 8}
places, advance = set(), _chains.Chains.advance

def noting(chains, *sweeps):
    advance(chains, *sweeps)
    places.add((*chains.numbers, jax.tree.leaves(chains._state)[0].device.id))

_chains.Chains.advance = noting
expected = ix.impute(data, device="cpu:2", **settings)
assert places == {(0, 2), (1, 2), (2, 2), (3, 2)}, places
used, run_compiled = set(), _chains.run_compiled

def noting_device(function, step, how, device, *arguments):
    used.add(device.id)
    return run_compiled(function, step, how, device, *arguments)

_chains.run_compiled = noting_device
expected[:2].impute(data[:3]), expected.extend(1, progress=False)
assert used == {2}, used
places.clear()
_tasks.batches_chains = _chains.batches_chains = lambda _: True
found = ix.impute(data, device="cpu:0,1", **settings)
assert places == {(0, 2, 0), (1, 3, 1)}, places
assert found.long().equals(expected.long())

from tests.conftest import make_survey

def noting(chains, *sweeps):
    advance(chains, *sweeps)
    shards = chains._state.latents.addressable_shards
    places.add(tuple((each.device.id, each.data.shape[:2]) for each in shards))

_chains.Chains.advance, _chains.LEAST_SPREAD_BLOCKS = noting, 2
data = make_survey(768)[1][["age", "wage"]]
settings = {"m": 1, "chains": 1, "warmup": 2, "thin": 1, "seed": 1, "progress": False}
places.clear()
spread = ix.impute(data, device="cpu", **settings)
assert places == {((0, (1, 2)), (1, (1, 2)), (2, (1, 2)))}, places
whole = ix.impute(data, device="cpu:0", **settings)
assert np.isclose(spread[0].wage, whole[0].wage, rtol=1e-2)[data.wage.isna()].mean() > 0.95
"""


@pytest.mark.parametrize("name", ALL_CASES)
def test_every_kernel_lowers_for_cuda_as_a_batch_of_chains(name, x64):
    columns, settings = ALL_CASES[name]
    given = settings["model"], None, settings.get("rules", ()), "blank"
    table = PaddedTable(plan_for(make_table(0)[columns], *given))
    sampler = table.sampler(table.plan.resolved)
    states = jax.eval_shape(
        jax.vmap(sampler.start), jax.random.split(jax.random.key(0, impl=_chains.GENERATOR))
    )
    export = jax.export.export(jax.jit(partial(_chains._batch, sampler.sweep)), platforms=["cuda"])
    with FORM(None):
        words = np.zeros((2, 2), np.uint32)
        code = export(states, words, sampler.data, sampler.prior, 0, 5).mlir_module()
        assert count_loops(sampler).iterations < 300
    assert not re.search(r"callback|lapack_|infeed|outfeed|stablehlo\.(send|recv)", code)
    products = [line for line in code.splitlines() if "dot_general" in line and "xf32>" in line]
    assert products or name in ("multilevel", "normal_mixture")  # which have none in float32
    assert [line for line in products if "HIGHEST" not in line] == []


@pytest.mark.system
def test_chains_are_batched_and_they_or_their_rows_are_spread_over_several_devices():
    flags = os.environ.get("XLA_FLAGS", "") + " --xla_force_host_platform_device_count=3"
    done = subprocess.run(
        [sys.executable, "-c", SEVERAL],
        env=os.environ | {"XLA_FLAGS": flags},
        capture_output=True,
        text=True,
        timeout=600,
    )
    assert done.returncode == 0, done.stderr


@pytest.mark.system
@pytest.mark.parametrize(
    ("name", "changes"),
    [
        *((name, {}) for name in ALL_CASES),
        ("latent_class", {"rules": []}),
        ("normal_mixture", {"rules": []}),
        ("normal_mixture", {"on_violation": "model"}),
        ("conditional_mixture", {"rules": ["part >= 1"]}),
        ("multilevel", {"rules": ["part >= 1"]}),
        ("sequential_regression", {"analysis": "size ~ np.log(part) * region"}),
        ("sequential_regression", BOUNDED_OUTCOME),
    ],
)
@pytest.mark.usefixtures("brief")
def test_a_batch_is_monitored_on_its_device_and_copied_only_for_a_draw(name, changes, monkeypatch):
    columns, settings = ALL_CASES[name]
    data, settings = make_table(0)[columns], settings | changes
    if "rules" in changes:
        data, settings["on_violation"] = data.drop(columns="total", errors="ignore"), "blank"
    for module in (_tasks, _chains):
        monkeypatch.setattr(module, "batches_chains", lambda _: True)
    copied, record = [], _tasks.ChainJob.record

    def noting(job, history, state, target):
        sampler = job.sampler
        job.sampler = replace(
            sampler, cells=lambda state: copied.append(history.sweeps) or sampler.cells(state)
        )
        record(job, history, state, target)
        job.sampler = sampler

    def traces():
        with pytest.warns(ix.ImputaxWarning):  # the run is short
            return ix.impute(data, **settings, **SHORT).to_arviz().posterior

    monkeypatch.setattr(_tasks.ChainJob, "record", noting)
    found = traces()
    assert set(copied) == ({*range(5, 61, 5)} if changes == BOUNDED_OUTCOME else {40, 60})
    monkeypatch.setattr(_tasks.ChainJob, "_statistics_on_device", lambda *_: None)
    expected = traces()
    assert len(set(copied)) == 12
    for quantity in expected.data_vars:
        np.testing.assert_allclose(found[quantity], expected[quantity], rtol=1e-10)


@pytest.mark.parametrize(
    ("device", "message"),
    [("tpu", "no tpu device here"), ("cpu:99", "from 0 to"), ("0", "be like")],
)
def test_a_device_that_is_absent_is_an_error(device, message):
    with pytest.raises(ValueError, match=message):
        ix.impute(make_table(0), device=device)
