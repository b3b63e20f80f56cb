"""The command line's errors, and the file reader."""

import pandas as pd
import pytest

import imputax as ix
from imputax._cli import main
from imputax._spec import read_spec

GOOD = "x,y\n1.5,a\n,b\n2.5,a\n"


@pytest.mark.parametrize(
    ("files", "arguments", "message"),
    [
        ({}, "impute in.csv -o out.csv", "in.csv: No such file"),
        ({"in.csv": ""}, "impute in.csv -o out.csv", "cannot be read as CSV"),
        ({"in.csv": "x,y\n1,2,3\n"}, "impute in.csv -o out.csv", "line 2"),
        ({"in.csv": "x;y\n1;2\n"}, "impute in.csv -o out.csv", "separated by ';'"),
        ({"in.csv": "x,y\n"}, "impute in.csv -o out.csv", "no rows"),
        ({"in.csv": "x,x\n1,2\n"}, "impute in.csv -o out.csv", "named 'x'"),
        ({"in.csv": "x,y\n1,\n2,\n"}, "impute in.csv -o out.csv", "'y' has no observed value"),
        ({"in.csv": ".imp,y\n1,\n2,3\n"}, "impute in.csv -o out.csv", "rename"),
        ({"in.csv": GOOD}, "impute in.csv -o in.csv", "also an input"),
        ({"in.csv": GOOD}, "impute in.csv -o nowhere/out.csv", "cannot write"),
        ({"in.csv": GOOD}, "impute in.csv -o out.csv -m 0", "m must be"),
        ({"in.csv": GOOD}, "pool in.csv x~y", "not the long form"),
        ({"in.csv": GOOD, "s": "[kind]"}, "impute in.csv -o out.csv --spec s", "mean 'kinds'"),
        ({"in.csv": GOOD, "s": "[model]"}, "impute in.csv -o out.csv --spec s", "name of a model"),
        ({"in.csv": GOOD, "s": "= 1"}, "impute in.csv -o out.csv --spec s", "line 1"),
    ],
)
def test_bad_input_gets_one_line(files, arguments, message, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for name, text in files.items():
        (tmp_path / name).write_text(text)
    with pytest.raises(SystemExit, match="2"):
        main(arguments.split())
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == files


def test_a_spec_holds_a_model_with_its_prior(tmp_path):
    (tmp_path / "spec.toml").write_text(
        """
        [model]
        name = "MixedMixture"
        components = [2, 3, 4]
        interactions = [["a", "b"]]
        [model.prior]
        class_concentration = [1, 2]
        """
    )
    prior = ix.MixedMixturePrior(class_concentration=(1, 2))
    expected = ix.MixedMixture((2, 3, 4), interactions=[("a", "b")], prior=prior)
    assert read_spec(tmp_path / "spec.toml")["model"] == expected


def test_read_table_keeps_what_was_written(tmp_path):
    (tmp_path / "in.csv").write_text(
        "\ufeffzip,count,amount,answer\n"
        "01234,9007199254740993,0.30000000000000004,None\n"
        "99999,.,NA,NA\n"
        ", 7,1e-3,N/A\n",
        "utf-8",
    )
    expected = {
        "zip": ["01234", "99999", None],
        "count": pd.array([9007199254740993, None, 7], "Int64"),
        "amount": [0.1 + 0.2, None, 0.001],
        "answer": ["None", None, "N/A"],
    }
    table = ix.read_table(tmp_path / "in.csv")
    pd.testing.assert_frame_equal(table, pd.DataFrame(expected), check_exact=True)
