"""Kinds, encoding and decoding. No sampler is needed: any draw must decode to a valid table."""

import numpy as np
import pandas as pd
import pytest

import imputax as ix
from imputax._engine.chain_history import Draw
from imputax._table.encoder import encode
from imputax._table.transforms.scale import Scale
from tests.conftest import assert_keeps_promises

ROWS = 300
RNG = np.random.default_rng(0)
NORMAL, COIN = RNG.normal(size=ROWS), RNG.random(ROWS) < 0.4
LETTERS = RNG.choice(list("abc"), ROWS)
COUNTS = np.rint(120 + 50 * NORMAL).clip(1, 255).astype(int)


def with_gaps(values, dtype=None):
    return pd.Series(values, dtype=dtype).mask(np.arange(ROWS) % 5 == 0)


def complete(data, kinds=None, spread=30):
    """The tables that come of wild draws from a model."""
    table, rng = encode(data, kinds), np.random.default_rng(1)
    codes = rng.integers(0, table.levels, table.codes.shape) if table.levels else table.codes
    cells = table.decode(codes, rng.normal(0, spread, table.values.shape))
    return ix.Imputations(data, {c.name: c.gaps for c in table.filled}, [Draw(cells, {})])


COLUMNS = {
    "normal": (with_gaps(NORMAL), "continuous"),
    "float32": (with_gaps(NORMAL, "float32"), "continuous"),
    "nullable float": (with_gaps(NORMAL, "Float32"), "continuous"),
    "arrow float": (with_gaps(NORMAL, "double[pyarrow]"), "continuous"),
    "skewed": (with_gaps(np.exp(NORMAL)), "positive"),
    "spike": (with_gaps(COIN * np.exp(NORMAL)), "semicontinuous"),
    "whole floats": (with_gaps(COUNTS), "continuous"),
    "small integers": (with_gaps(COUNTS, "UInt8"), "continuous"),
    "arrow integers": (with_gaps(COUNTS, "int64[pyarrow]"), "continuous"),
    "object integers": (with_gaps(COUNTS.tolist(), object), "continuous"),
    "zero or one": (with_gaps(COIN * 1), "nominal"),
    "five points": (with_gaps(RNG.integers(1, 6, ROWS)), "ordinal"),
    "boolean": (with_gaps(COIN, "boolean"), "nominal"),
    "object booleans": (with_gaps(COIN.tolist(), object), "nominal"),
    "text": (with_gaps(LETTERS), "nominal"),
    "string": (with_gaps(LETTERS, "string"), "nominal"),
    "mixed objects": (pd.Series([None, np.nan, "a", 1, 2.5] * 60), "nominal"),
    "unordered": (with_gaps(LETTERS, pd.CategoricalDtype(list("zabc"))), "nominal"),
    "ordered": (with_gaps(LETTERS, pd.CategoricalDtype(list("cbaz"), ordered=True)), "ordinal"),
    "constant": (with_gaps([2.5] * ROWS), "ordinal"),
}


@pytest.mark.parametrize("name", COLUMNS)
def test_kind_is_inferred_and_dtype_kept(name):
    column, kind = COLUMNS[name]
    data = column.to_frame(name).set_axis(RNG.choice(list("xyz"), ROWS))
    before = data.copy()
    if name != "constant":
        assert encode(data, None).columns[0].choice.kind == kind
    tables = complete(data)
    assert_keeps_promises(data, tables)
    pd.testing.assert_frame_equal(data, before)
    if kind in ("nominal", "ordinal"):
        assert set(tables[0][name]) == set(column.dropna())


@pytest.mark.parametrize("kind", [None, "continuous", "positive", "semicontinuous", "nominal"])
def test_whole_numbers_come_back_whole_whatever_the_kind(kind):
    values = complete(with_gaps(COUNTS).to_frame("x"), {"x": kind} if kind else None)[0].x
    assert (values == values.round()).all()
    assert (values.min() > 0) == (kind != "continuous")


def test_amounts_keep_their_sign_and_stay_finite():
    data = pd.DataFrame({name: COLUMNS[name][0] for name in ("skewed", "spike")})
    table = complete(data.assign(height=with_gaps(9 + NORMAL)), spread=1000)[0]
    assert (table[["skewed", "height"]] > 0).all(axis=None)
    assert table.spike.min() == 0
    assert table.skewed.max() < 1e4 * data.skewed.max()


@pytest.mark.parametrize("log", [True, False])
def test_the_scale_is_exact_over_the_observed_range_and_rises_beyond(log):
    values = np.exp(NORMAL)
    scale = Scale.fit(values, log=log, never_negative=True)
    np.testing.assert_allclose(scale.transform.to_amounts(scale.standardise(values)), values)
    ends = scale.standardise(np.array([values.min(), values.max()]))
    assert (
        np.diff(scale.transform.to_amounts(np.linspace(ends[0] - 0.1, ends[1] + 5, 999))) > 0
    ).all()


@pytest.mark.parametrize("factor", [1e12, 1e-9])
def test_the_model_sees_the_same_arrays_in_any_unit(factor):
    data = pd.DataFrame({name: COLUMNS[name][0] for name in ("normal", "skewed", "spike")})
    data["rounded"] = data.normal.round(1)
    plain, scaled = encode(data, None), encode(data * factor, None)
    assert plain.rounding[:, -1].any()
    np.testing.assert_array_equal(plain.values, scaled.values)
    np.testing.assert_array_equal(plain.rounding, scaled.rounding)


def test_identifiers_text_and_doubtful_dates_pass_through():
    data = pd.DataFrame(
        {
            "person_id": RNG.permutation(ROWS) * 7,
            "row": np.arange(1, ROWS + 1),
            "remark": [f"remark {i}" for i in range(ROWS)],
            "born": with_gaps(pd.date_range("1970", periods=ROWS).strftime("%d/%m/%y")),
            "paid": COUNTS,
        }
    )
    with pytest.warns(ix.ImputaxWarning, match="'born' is passed through as dates"):
        result = ix.impute(data, m=3, progress=False)
    assert list(result.kinds.values()) == ["ignore"] * 4 + ["continuous"]
    assert result.summary().count("passed through") == 4
    assert_keeps_promises(data, result, unfilled=["born"])


def test_nothing_missing_gives_equal_copies():
    data = pd.DataFrame({"x": NORMAL, "y": LETTERS})
    result = ix.impute(data, m=3, progress=False)
    assert [table.equals(data) for table in result] == [True] * 3
    assert result.converged
    assert result.diagnostics().empty


TABLE = pd.DataFrame({"x": with_gaps(NORMAL), "letter": LETTERS})


@pytest.mark.parametrize(
    ("data", "kinds", "message"),
    [
        (TABLE.assign(void=np.nan), None, "'void' has no observed value.*'ignore'"),
        (TABLE.assign(x=TABLE.x.mask(TABLE.index == 7, np.inf)), None, "'x' is infinite in rows 7"),
        (TABLE.set_axis(["x", "x"], axis=1), None, "more than one column is named 'x'"),
        (TABLE[:0], None, "no rows"),
        (TABLE[[]], None, "no columns"),
        (TABLE, {"leter": "nominal"}, "did you mean 'letter'"),
        (TABLE, {"x": "continous"}, "did you mean 'continuous'"),
        (TABLE, {"x": "positive"}, "'x' cannot be positive"),
        (TABLE, {"x": "semicontinuous"}, "'x' cannot be semicontinuous"),
        (TABLE, {"letter": "continuous"}, "'letter' has dtype"),
        (TABLE.assign(x=["ten", *map(str, NORMAL[1:])]), None, "'x' .* rows 0 hold 'ten'"),
    ],
)
def test_input_that_cannot_be_modelled_is_named(data, kinds, message):
    with pytest.raises(ix.DataError, match=message):
        ix.impute(data, kinds=kinds)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ix.impute(TABLE, m=0), "m must be"),
        (lambda: ix.impute(TABLE, thin=2.5), "thin must be"),
        (lambda: ix.impute(TABLE, seed=-1), "seed must be"),
        (lambda: ix.MixedMixture(components=5), r"\(kz, kx, ky\)"),
        (lambda: ix.MixedMixture(interactions=["x", "letter"]), "list of sets"),
        (lambda: ix.impute(TABLE, ix.MixedMixture(interactions=[("x", "letter")])), "'x' is not"),
        (lambda: ix.MixedMixturePrior(scale=0), "scale must be a positive number"),
        (lambda: ix.MixedMixturePrior(class_concentration=1), "a pair"),
    ],
)
def test_bad_settings_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
