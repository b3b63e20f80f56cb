import numpy as np
import pandas as pd
import pytest

import imputax as ix
from imputax._cli.app import main
from imputax._fuse import stack
from imputax._settings.conditional_mixture.parts import split_parts
from imputax._table.encoder import encode


@pytest.mark.system
def test_two_files_are_fused_from_the_command_line(tmp_path, capsys):
    """One part has no nominal column, and the other no numeric one."""
    rng = np.random.default_rng(0)
    group = rng.choice(["a", "b", "c"], 800)
    spends = 2.0 * (group == "a") + rng.normal(size=800)
    votes = np.where(rng.random(800) < 0.2 + 0.6 * (group == "a"), "left", "right")
    whole = pd.DataFrame({"group": group, "spends": spends, "votes": votes})
    whole[:400].drop(columns="votes").to_csv(tmp_path / "budget.csv", index=False)
    whole[400:].drop(columns="spends").to_csv(tmp_path / "poll.csv", index=False)
    files = [str(tmp_path / name) for name in ("budget.csv", "poll.csv")]
    with pytest.raises(SystemExit) as stopped:
        main(["impute", *files, "-o", str(tmp_path / "out.csv"), "--seed", "1"])
    assert not stopped.value.code
    assert "independent given the rest: 'spends'; 'votes'" in capsys.readouterr().err

    result = ix.Imputations.from_long(ix.read_table(tmp_path / "out.csv"))
    assert result[0].source.tolist() == ["budget.csv"] * 400 + ["poll.csv"] * 400
    pooled = result.pool("spends ~ group + votes")
    truths = [2, -2, -2, 0]
    assert (abs(pooled.estimate - truths) < 3 * pooled.std_error).all()
    assert pooled.std_error.max() < 0.2
    left = np.mean([(t.votes == "left")[:400].groupby(group[:400]).mean() for t in result], 0)
    # The poll's own shares are the centre; 20 tables leave an error of about 0.015.
    np.testing.assert_allclose(
        left, (whole.votes == "left")[400:].groupby(group[400:]).mean(), atol=0.05
    )


def test_levels_are_matched_by_label_and_whole_numbers_stay_whole():
    first = pd.DataFrame({"size": pd.Categorical(["s", "l"], ["s", "m", "l"], True), "n": [3, 4]})
    second = pd.DataFrame({"ok": [True, False], "size": pd.Categorical(["m", "s"], ["m", "s"])})
    stacked, shared = stack({"one": first, "two": second}, "file")
    assert shared == ["size"]
    assert stacked.file.tolist() == ["one", "one", "two", "two"]
    assert stacked["size"].tolist() == ["s", "l", "m", "s"]
    assert stacked["size"].dtype == first["size"].dtype
    assert stacked.n.tolist() == [3, 4, pd.NA, pd.NA]
    assert stacked.ok.tolist() == [pd.NA, pd.NA, True, False]


def ordered(levels):
    return pd.DataFrame({"a": pd.Categorical(levels, levels, ordered=True)})


@pytest.mark.parametrize(
    ("frames", "message"),
    [
        ([pd.DataFrame({"a": [1]})], "at least two"),
        ([pd.DataFrame({"a": [1]}), pd.DataFrame({"b": [1]})], "share no column"),
        ([pd.DataFrame({"a": [1, 2]}), pd.DataFrame({"a": ["x"]})], "numbers in table 1"),
        ([pd.DataFrame({"source": [1]})] * 2, "give source another name"),
        ([ordered(["x", "y"]), ordered(["y", "x"])], "order of the levels"),
        ([pd.DataFrame({"a": ["x", "y", None]})] * 2, "nothing to condition on"),
    ],
)
def test_files_that_cannot_be_fused_are_named(frames, message):
    with pytest.raises(ix.DataError, match=message):
        ix.fuse(frames)


def test_labels_that_differ_only_in_case_get_a_warning():
    with pytest.warns(ix.ImputaxWarning, match="'Male' in table 1 alone"):
        stack([pd.DataFrame({"sex": ["Male", "x"]}), pd.DataFrame({"sex": ["male", "x"]})], "file")


def test_a_shared_column_with_gaps_joins_every_part():
    data = pd.DataFrame(np.random.default_rng(0).normal(size=(30, 4)), columns=list("sabc"))
    data.loc[[0, 20], "s"] = data.loc[:14, ["a", "b"]] = data.loc[15:, "c"] = np.nan
    parts, apart = split_parts(encode(data, None).modelled, 30)
    assert [part.names for part in parts] == [list("abs"), list("cs")]
    assert [part.rows(encode(data, None)).sum() for part in parts] == [15, 15]
    assert not apart
    data.loc[5:24, "s"] = np.nan
    parts, apart = split_parts(encode(data, None).modelled, 30)
    assert (len(parts), apart) == (1, [("a", "c"), ("b", "c")])
