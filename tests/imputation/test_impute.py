"""The main job, end to end. Most tests share one table's shape, and so one compilation."""

import os

import jax
import numpy as np
import pandas as pd
import pytest

import imputax as ix
from imputax._cli.app import main
from imputax._convergence import schedule as _schedule
from imputax.samplers._sequential_regression import sampler as regressions
from tests.conftest import assert_keeps_promises, make_survey

FORMULA = "np.log(wage) ~ age + sex + degree"


def short_run(data, model=None, **settings):
    """Far too short to converge, and says so."""
    with pytest.warns(ix.ConvergenceWarning, match="too short"):
        return ix.impute(
            data,
            model,
            **{"m": 3, "seed": 1, "warmup": 20, "thin": 2, "progress": False} | settings,
        )


def test_defaults_give_twenty_different_valid_tables(survey, result):
    assert len(result) == 20
    assert result.converged
    assert list(result.kinds.values()) == [
        "continuous", "nominal", "ordinal", "positive", "semicontinuous",
    ]  # fmt: skip
    assert_keeps_promises(survey, result)
    assert len({table.wage.sum() for table in result}) == 20
    pd.testing.assert_frame_equal(survey, make_survey()[1])


def test_imputing_removes_the_bias_of_the_observed_cases(survey, result):
    truth = np.log(make_survey()[0].wage).mean()
    means = np.array([np.log(table.wage).mean() for table in result])
    error = means.std(ddof=1) * (1 + 1 / 20) ** 0.5
    assert abs(means.mean() - truth) < 3 * error < abs(np.log(survey.wage).mean() - truth)
    pooled = result.pool(FORMULA)[1:]
    assert (abs(pooled.estimate - [0.02, 0.3, 0.4, 0.8]) < 3 * pooled.std_error).all()


def test_the_spike_keeps_its_share(survey, result):
    gaps = survey.savings.isna()
    imputed = np.array([table.savings[gaps] for table in result])
    truth = (make_survey()[0].savings[gaps] == 0).mean()
    assert abs((imputed == 0).mean() - truth) < 3 * (imputed == 0).mean(1).std()
    assert imputed[imputed != 0].min() >= 1
    assert (imputed == imputed.round()).all()


def test_diagnostics_show_every_kind_of_quantity(result):
    diagnostics = result.diagnostics()
    judged = ["mean[log(wage)]", "sd[log(savings)]", "share[degree=low]"]
    assert (diagnostics.r_hat_pooled[judged] < 1.1).all()
    assert diagnostics.index.str.startswith("correlation").any()
    assert diagnostics.r_hat_pooled[["terms[curves]", "terms[products]"]].isna().all()
    trace = result.to_arviz().posterior["mean"].sel(mean_of="log(wage)")
    assert trace.sizes["chain"] == 4
    assert diagnostics.at["mean[log(wage)]", "mean"] == pytest.approx(float(trace.mean()))
    means = [np.log(table.wage).mean() for table in result]
    assert abs(np.mean(means) - float(trace.mean())) < 4 * np.std(means) / 20**0.5


def test_the_result_is_a_sequence_of_independent_copies(survey, result):
    table = result[-1]
    table.iloc[:, 0] = 0
    assert result[19].age.equals(survey.age)
    assert result[2:5][1].equals(result[3])
    back = ix.Imputations.from_long(result.long())
    assert len(back) == 20
    pd.testing.assert_frame_equal(back[7], result[7], check_index_type="equiv")


def test_it_prints_what_it_chose(survey, capsys):
    result = short_run(survey, progress=True, seed=None)
    printed = capsys.readouterr()
    assert not printed.out
    assert all(line in printed.err for line in result.summary().splitlines())
    assert f"seed={result.seed}" in printed.err
    assert short_run(survey, seed=result.seed).long().equals(result.long())


def test_a_run_that_is_too_short_is_not_converged(survey):
    assert not short_run(survey, warmup=0, thin=1).converged
    with pytest.warns(ix.ConvergenceWarning, match=r"(mean|sd|share|correlation)\["):
        result = ix.impute(
            survey, ix.MixedMixture(), seed=1, chains=8, m=80, warmup=0, thin=5, progress=False
        )
    assert not result.converged


def test_at_its_cap_a_run_warns_and_names_the_worst(survey, monkeypatch):
    monkeypatch.setattr(ix.SequentialRegression, "first_sweeps", 50)
    monkeypatch.setattr(_schedule, "MOST_SWEEPS", 100)
    with pytest.warns(ix.ConvergenceWarning, match=r"after 100 sweeps each: .*\[.*\] \(\d"):
        assert not ix.impute(survey, m=4, seed=1, progress=False).converged


def test_the_seed_alone_decides_the_tables(survey, monkeypatch):
    expected = short_run(survey).long()
    assert not jax.config.jax_enable_x64
    assert not short_run(survey, seed=2).long().equals(expected)
    with jax.enable_x64(True):
        assert short_run(survey).long().equals(expected)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: {0}, raising=False)
    assert short_run(survey).long().equals(expected)


def test_a_saved_run_goes_on_as_an_unbroken_one_would(survey, tmp_path):
    short_run(survey, m=4).save(tmp_path / "run")
    with pytest.warns(ix.ConvergenceWarning):
        longer = ix.load(tmp_path / "run").extend(4, progress=False)
    assert longer[4:].long().equals(short_run(survey, m=8)[:4].long())


def test_a_chain_that_goes_non_finite_is_an_error(survey, monkeypatch):
    start = regressions.first_state

    def poisoned(*arguments):
        state = start(*arguments)
        return state._replace(residual_sds=np.nan * state.residual_sds)

    monkeypatch.setattr(regressions, "first_state", poisoned)
    with pytest.raises(ix.SamplingError, match="not finite"):
        ix.impute(survey, progress=False)


def test_the_command_line_imputes_and_pools(survey, tmp_path, capsys):
    source, output, spec = tmp_path / "in.csv", tmp_path / "out.csv", tmp_path / "spec.toml"
    survey.assign(code=[f"{row:05}" for row in range(len(survey))]).to_csv(source, index=False)
    spec.write_text('[model]\nname = "SequentialRegression"\n[kinds]\ndegree = "nominal"')
    arguments = ["impute", str(source), "-o", str(output), "-m", "4", "--seed", "1"]
    for extra, code in ((["--warmup", "2", "--thin", "1"], 3), (["--spec", str(spec)], 0)):
        with pytest.raises(SystemExit) as stop:
            main(arguments + extra)
        assert stop.value.code == code
    assert "nominal (declared)" in capsys.readouterr().err
    lines = output.read_text().splitlines()
    assert [line.split(",", 2)[2] for line in lines[:401]] == source.read_text().splitlines()
    tables = ix.Imputations.from_long(ix.read_table(output))
    assert_keeps_promises(ix.read_table(source).set_axis(tables[0].index), tables)

    with pytest.raises(SystemExit, match="0"):
        main(["pool", str(output), FORMULA, "-o", str(tmp_path / "pooled.csv")])
    pooled = pd.read_csv(tmp_path / "pooled.csv", index_col="term")
    pd.testing.assert_frame_equal(pooled, tables.pool(FORMULA))
