"""Outsize requests are refused at once, with their limit."""

import pandas as pd
import pytest

import imputax as ix
from imputax._cli.app import main

DATA = pd.DataFrame({"x": [1.0, None, 3.5, 2.0], "y": [2.0, 1.0, 4.0, 3.0]})


@pytest.mark.parametrize(
    ("name", "limit"), [("m", 10_000), ("chains", 256), ("warmup", 10**7), ("thin", 10**6)]
)
def test_a_count_past_its_limit(name, limit):
    with pytest.raises(ix.DataError, match=f"{name} may be at most {limit:,}, not {limit + 1:,}"):
        ix.impute(DATA, **{name: limit + 1})


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("impute in.csv -o {}.csv -m 1000000000", "m may be at most 10,000"),
        ("tipping-point long.csv y~x x x --shifts=0:1:1e-9", "the limit is 1,000"),
    ],
)
def test_on_the_command_line(command, message, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    DATA.to_csv("in.csv", index=False)
    ix.impute(DATA.dropna(), m=2, progress=False).write("long.csv")
    with pytest.raises(SystemExit, match="2"):
        main(command.split())
    assert message in capsys.readouterr().err
