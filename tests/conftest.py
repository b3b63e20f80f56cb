import ctypes
import gc
import os
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import psutil
import pytest

import imputax as ix
from imputax.models._blocks.forms import FORM, PARALLEL, SERIAL
from imputax.samplers._core import chains as _chains
from imputax.samplers._core import compiling as _compiling

SHARED = Path(__file__).resolve().parents[2] / "shared" / "data"
MOST_MEMORY = 3e9  # of a worker, between two files of tests
USERS_ENVIRONMENT = dict(os.environ)
ALL_CORES = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else set()
USERS_COMPILING = _chains._compiling


def optimised(sampler, device):
    """Compile a chain with the optimisation that the tests turn off for all else."""
    how = USERS_COMPILING(sampler, device)
    options = (("xla_backend_optimization_level", 2),)
    return how._replace(options=options, barriers_hold=False) if device.platform == "cpu" else how


def pytest_addoption(parser):
    parser.addoption("--parallel-form", action="store_true", help="run the accelerators' steps")


def pytest_configure(config):
    """The tests' problems are small, so compiling is most of their time. Only the chains of
    `impute` are optimised, and each worker keeps to one core. test_install.py runs as users do.
    """
    if getattr(config.option, "numprocesses", None) and not hasattr(config, "workerinput"):
        return
    os.environ["IMPUTAX_CACHE"] = USERS_ENVIRONMENT["IMPUTAX_CACHE"] = "off"
    gc.set_threshold(100_000, 50, 100)  # tracing makes millions of objects that stay
    jax.config.update("jax_traceback_in_locations_limit", 0)
    flags = ["--xla_backend_optimization_level=0", "--xla_cpu_parallel_codegen_split_count=1"]
    if jax.__version_info__ < (0, 11):
        flags.append("--xla_cpu_use_fusion_emitters=false")
    os.environ["XLA_FLAGS"] = " ".join([os.environ.get("XLA_FLAGS", ""), *flags])
    FORM.set_global(PARALLEL if config.getoption("--parallel-form") else SERIAL)
    _chains._compiling = optimised
    if ALL_CORES and (worker := os.environ.get("PYTEST_XDIST_WORKER")):
        os.sched_setaffinity(0, [sorted(ALL_CORES)[int(worker[2:]) % len(ALL_CORES)]])


@pytest.fixture(scope="module", autouse=True)
def bounded_memory():
    """Files share compiled code, but all of it together would not fit on a laptop."""
    if psutil.Process().memory_info().rss > MOST_MEMORY:
        _compiling._program.cache_clear()
        jax.clear_caches()
        gc.collect()
        if psutil.LINUX and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
            trim(0)  # glibc would keep what was freed


@pytest.fixture(scope="module")
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture
def brief(monkeypatch):
    """For chains that take longer to optimise than to run."""
    monkeypatch.setattr(_chains, "_compiling", USERS_COMPILING)


@pytest.fixture(scope="session")
def shared():
    if not SHARED.is_dir():
        pytest.skip("the folder ../shared/data is absent")
    return SHARED


def make_survey(rows=400, seed=0):
    """A complete table of known structure, and a copy blanked at random given age."""
    rng = np.random.default_rng(seed)
    age = rng.integers(18, 70, rows)
    sex = rng.choice(["female", "male"], rows)
    degree = np.digitize(rng.normal(size=rows), [-0.5, 0.6])
    log_wage = 1.5 + 0.02 * age + 0.3 * (sex == "male") + 0.4 * degree + rng.normal(0, 0.3, rows)
    saves = rng.random(rows) < 0.25 + 0.2 * degree
    full = pd.DataFrame(
        {
            "age": age,
            "sex": sex,
            "degree": pd.Categorical.from_codes(degree, ["low", "mid", "high"], ordered=True),
            "wage": np.exp(log_wage),
            "savings": saves * np.ceil(np.exp(log_wage + 3 + rng.normal(0, 0.8, rows))),
        }
    )
    rates = {"sex": 0.1, "degree": 0.15, "wage": np.where(age > 45, 0.55, 0.05), "savings": 0.25}
    gaps = pd.DataFrame({name: rng.random(rows) < rates.get(name, 0) for name in full})
    return full, full.mask(gaps)


@pytest.fixture(scope="session")
def survey():
    return make_survey()[1]


@pytest.fixture(scope="session")
def result(survey):
    return ix.impute(survey, seed=1, progress=False)


def assert_keeps_promises(data, tables, unfilled=()):
    """The same index, columns and dtypes, the same observed cells, and no gap left."""
    assert len(tables)
    for table in tables:
        pd.testing.assert_index_equal(table.index, data.index)
        pd.testing.assert_series_equal(table.dtypes, data.dtypes)
        for name, column in data.items():
            seen = column.notna().to_numpy()
            pd.testing.assert_series_equal(table[name][seen], column[seen], check_exact=True)
            assert table[name].isna().sum() == ((~seen).sum() if name in unfilled else 0)
