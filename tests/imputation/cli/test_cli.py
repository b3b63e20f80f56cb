"""The command line's errors and settings."""

import subprocess
import sys

import pytest

import imputax as ix
from imputax._cli.app import main
from imputax._cli.settings_file import read_spec

GOOD = "x,y\n1.5,a\n,b\n2.5,a\n"


@pytest.mark.parametrize(
    ("files", "arguments", "message"),
    [
        ({}, "impute in.csv -o out.csv", "in.csv: No such file"),
        ({"in.csv": ""}, "impute in.csv -o out.csv", "it is empty"),
        ({"in.csv": "x,y\n1,2\n1,2\n1,2,3\n"}, "impute in.csv -o out.csv", "line 4"),
        ({"in.csv": GOOD}, "impute in.csv -o out.json", "cannot tell how to write"),
        ({"in1.csv": GOOD}, "impute in1.csv -o in{}.csv", "also an input"),
        (
            {"in.csv": "x y,z\n1,2\n"},
            "impute in.csv -o out.sav",
            "SPSS does not allow the names 'x y'",
        ),
        ({"in.csv": GOOD}, "impute in.csv -o out.csv --missing z=9", "no column 'z'"),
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


def test_a_spec_holds_the_default_models_prior_but_not_its_private_choices(tmp_path):
    spec = tmp_path / "spec.toml"
    spec.write_text('[model]\nname = "SequentialRegression"\nprior.slope_scale = 2.0')
    prior = ix.SequentialRegressionPrior(slope_scale=2.0)
    assert read_spec(spec)["model"] == ix.SequentialRegression(prior=prior)
    spec.write_text('[model]\nname = "SequentialRegression"\n_specification = 1')
    with pytest.raises(ValueError, match="no setting '_specification'"):
        read_spec(spec)
    spec.write_text('[model]\nname = "SequentialRegression"\nprior.slope_scale = -1')
    with pytest.raises(ValueError, match="slope_scale"):
        read_spec(spec)


@pytest.mark.parametrize("arguments", [["--help"], ["impute", "--help"], ["--version"]])
def test_help_waits_for_no_large_library(arguments):
    program = "from imputax._cli.app import run; run()"
    done = subprocess.run(
        [sys.executable, "-X", "importtime", "-c", program, *arguments],
        capture_output=True,
        text=True,
        timeout=120,
    )
    assert done.returncode == 0
    assert "Usage" in done.stdout or ix.__version__ in done.stdout
    imported = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert "typer" in imported
    assert not imported & {"jax", "numpy", "pandas", "scipy"}
