"""Any frame gives either a `DataError` or tables that keep the promises.

The default model's tables are all padded to one shape. A model that draws noise stands in for the
mixtures, which see only arrays and compile slowly.
"""

import subprocess
import sys
from dataclasses import dataclass
from typing import NamedTuple
from unittest import mock

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import imputax as ix
from imputax._engine import run_chains as _run
from imputax._settings.base import Model
from imputax._settings.sequential_regression import specification
from imputax._table import limits
from imputax.samplers import Sampler
from tests.conftest import assert_keeps_promises
from tests.stored_files import allow_in_files

pytestmark = [
    pytest.mark.filterwarnings("ignore::imputax.ImputaxWarning"),
    pytest.mark.usefixtures("brief"),
]


class NoiseState(NamedTuple):
    seed: int


def next_seed(key, state, data, prior):
    return NoiseState(state.seed + 1)


@dataclass(frozen=True)
class Noise(Model):
    supports = frozenset({"levels", "amounts", "storage"})

    def sampler(self, table, region, sizes=None):
        return Sampler(
            start=lambda key: NoiseState(np.int32(0)),
            sweep=next_seed,
            cells=lambda state: self.cells(table, state),
        )

    def cells(self, table, state):
        rng, codes, values = np.random.default_rng(int(state.seed)), table.codes, table.values
        wild = rng.standard_t(2, values.shape), rng.integers(0, table.levels or 1, codes.shape)
        return np.where(codes < 0, wild[1], codes), np.where(np.isnan(values), wild[0], values)


NOISE = Noise()


@pytest.fixture(scope="module", autouse=True)
def storable():
    with pytest.MonkeyPatch.context() as patch:
        allow_in_files(Noise, patch)
        yield


def impute(data, model=NOISE):
    return ix.impute(data, model, m=2, chains=1, warmup=0, thin=4, seed=0, progress=False)


def one_shape():
    return mock.patch.object(specification, "_rounded", lambda count: max(count, 12))


WORDS = st.sampled_from(["a", "b", "None", "01", "é ü", "=1", ""])
SMALL, REALS = (
    st.integers(0, 100),
    st.floats(-(2.0**50), 2.0**50, width=32) | st.sampled_from([0, 1e-9]),
)
CELLS = {
    **dict.fromkeys(["float64", "float32", "Float32", "Float64", "double[pyarrow]"], REALS | SMALL),
    **dict.fromkeys(["Int8", "UInt8", "int32[pyarrow]"], SMALL),
    "Int64": st.integers(-(2**62), 2**62),
    **dict.fromkeys(["boolean", "bool[pyarrow]"], st.booleans()),
    **dict.fromkeys(["str", "string", "category", pd.ArrowDtype(pa.string())], WORDS),
    "object": WORDS | SMALL | st.booleans() | st.just(np.nan),
    "datetime64[s]": st.dates(pd.Timestamp("1900").date(), pd.Timestamp("2100").date()),
}


@st.composite
def frames(draw):
    rows = draw(st.integers(1, 40))
    columns = []
    for dtype in draw(st.lists(st.sampled_from(list(CELLS)), min_size=1, max_size=4)):
        pool = draw(st.lists(CELLS[dtype], min_size=1, max_size=30)) + [None] * draw(
            st.integers(0, 3)
        )
        picks = np.random.default_rng(draw(SMALL)).integers(0, len(pool), rows)
        columns.append(pd.Series([pool[pick] for pick in picks], dtype=object).astype(dtype))
    names = draw(st.permutations([0, "a b", "é'\"", "x"]))[: len(columns)]
    numbers = np.arange(rows)
    indexes = [
        numbers,
        numbers[::-1],
        numbers % 3,
        numbers.astype(str),
        pd.MultiIndex.from_arrays([numbers % 2, numbers]),
    ]
    return (
        pd.concat(columns, axis=1).set_axis(names, axis=1).set_axis(draw(st.sampled_from(indexes)))
    )


@pytest.mark.parametrize("model", [NOISE, None], ids=["noise", "default"])
@settings(max_examples=150, derandomize=True, deadline=None, database=None)
@given(frames())
def test_any_frame_is_refused_or_keeps_the_promises(tmp_path_factory, model, data):
    before = data.copy()
    try:
        with one_shape():
            result = impute(data, model)
    except ix.DataError:
        return
    finally:
        pd.testing.assert_frame_equal(data, before)
    assert_keeps_promises(data, result, [k for k, kind in result.kinds.items() if kind == "ignore"])
    result.save(path := tmp_path_factory.getbasetemp() / "run")
    pd.testing.assert_frame_equal(ix.load(path)[1], result[1], check_exact=True)


@pytest.mark.parametrize("residue", [0.1 + 0.2 - 0.3, 1e-30])
def test_values_that_differ_by_rounding_error_alone_are_imputed(residue):
    rng = np.random.default_rng(0)
    change = np.r_[rng.normal(size=60), [0, residue] * 20]
    data = pd.DataFrame({"change": change, "x": change + rng.normal(size=100)})
    data.loc[::7, "change"] = np.nan
    with one_shape():
        assert_keeps_promises(data, impute(data, None))


def test_a_draw_that_is_not_finite_is_an_error_and_not_a_gap(monkeypatch):
    monkeypatch.setattr(Noise, "cells", lambda _, table, state: (table.codes, table.values))
    with pytest.raises(ix.SamplingError, match="not finite"):
        impute(pd.DataFrame({"x": [*np.linspace(0.1, 7, 30), np.nan]}))


def test_more_columns_than_rows_get_a_warning():
    data = pd.DataFrame(np.random.default_rng(0).normal(size=(40, 50))).mask(np.eye(40, 50) > 0)
    with pytest.warns(ix.ImputaxWarning) as caught:
        assert_keeps_promises(data, impute(data))
    assert "40 rows for 50 modelled columns, the prior dominates" in str(caught[0].message)


def test_arrays_polars_and_arrow():
    cells = {"n": [2**60 + 1, None, 3, 3], "yes": [True, None, False, True], "x": [0.5, 2, None, 1]}
    for data in (pl.DataFrame(cells), pa.table(cells)):
        table = impute(data)[0]
        assert list(map(str, table.dtypes)) == ["Int64", "boolean", "float64"]
        assert table.n[0] == 2**60 + 1
        assert table.notna().all(axis=None)
    array = np.array([[0.5, np.nan], [1.5, 2], [-9, 3.5]])
    for data in (np.where(array < 0, np.nan, array), np.ma.masked_less(array, 0)):
        table = impute(data)[0].to_numpy()
        assert (table[array > 0] == array[array > 0]).all()
        assert table.min() > 0
    with pytest.raises(ix.DataError, match="rows and columns"):
        impute(array[0])


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (lambda rng: rng.normal(size=(5, 5001)), "5,001 columns to model"),
        (lambda rng: rng.normal(size=(30, 2001)), "2,001 numeric columns"),
        (lambda rng: pd.DataFrame({"a": pd.Categorical(range(4001))}), "'a' has over 4,000 levels"),
    ],
)
def test_a_table_past_a_limit_is_refused(data, message, monkeypatch):
    monkeypatch.setattr(_run, "ChainJob", None)
    with pytest.raises(ix.DataError, match=message):
        ix.impute(data(np.random.default_rng(0)))


TOO_LARGE = """
import resource
resource.setrlimit(resource.RLIMIT_DATA, (3 * 10**9,) * 2)
import numpy as np, imputax
data = np.random.default_rng(0).normal(size=(20_000, 200))
data[0] = np.nan
imputax.impute(data, imputax.NormalMixture())
"""


@pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's limits on a process")
def test_a_job_beyond_the_memory_is_refused_under_a_cap_on_memory_and_time():
    done = subprocess.run(
        [sys.executable, "-c", TOO_LARGE], capture_output=True, text=True, timeout=120
    )
    assert "DataError: this job needs about" in done.stderr
    assert "3.0 GB is all there is" in done.stderr


def test_the_default_model_is_refused_beyond_the_memory_before_it_is_compiled(monkeypatch):
    monkeypatch.setattr(_run, "ChainJob", None)
    monkeypatch.setattr(limits, "memory_limit", lambda: limits.BASE_MEMORY + 10**7)
    data = np.random.default_rng(0).normal(size=(12_000, 10))
    data[0] = np.nan
    with pytest.raises(ix.DataError, match=r"needs about 0\.5 GB"):
        ix.impute(data)
