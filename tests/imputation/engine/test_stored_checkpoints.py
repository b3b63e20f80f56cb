"""A checkpoint holds its plan. One from before that was so opens too, and is left as it is."""

import gzip
import shutil

import pandas as pd
import pytest

import imputax as ix
from imputax import _impute
from imputax._store.checkpoint import Checkpoint
from tests.conftest import assert_keeps_promises
from tests.plans import job_for
from tests.stored_files import CHECKPOINTS, SHORT, checkpointed_job, checkpointed_jobs, later_jobs

pytestmark = [
    pytest.mark.filterwarnings("ignore::imputax.ImputaxWarning"),
    pytest.mark.usefixtures("brief"),
]
JOBS = {"1": checkpointed_jobs(), "2": later_jobs()}

# The first three have another prior today, and the last has other cells blanked.
CHANGED = ("default", "default_strata", "tick_box", "normal_mixture")


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.glob("*.zip")}


def copied(version, name, tmp_path):
    return shutil.copytree(CHECKPOINTS / version / name, tmp_path / name), *JOBS[version][name]


def test_old_chains_that_belong_to_todays_plan_go_on(tmp_path):
    """Each chain had drawn the first of its two tables."""
    folder, data, settings = copied("2", "latent_class", tmp_path)
    before = contents(folder)
    resumed_at = []
    with pytest.MonkeyPatch.context() as patch:
        read = Checkpoint.read

        def noting(checkpoint, *place):
            history = read(checkpoint, *place)
            resumed_at.extend([history.sweeps] if history and checkpoint.folder != folder else [])
            return history

        patch.setattr(Checkpoint, "read", noting)
        result = ix.impute(data, checkpoint=folder, **settings | {"seed": None})
    assert len(resumed_at) == 2
    assert min(resumed_at) >= 40
    expected = gzip.decompress((folder / "first_tables.csv.gz").read_bytes()).decode()
    assert result[2:].long().to_csv(index=False, lineterminator="\n") == expected
    assert "run again" not in result.summary()
    assert contents(folder) == before


@pytest.mark.parametrize(
    ("version", "name"),
    [*(("1", name) for name in JOBS["1"]), *(("2", name) for name in CHANGED)],
)
def test_other_old_chains_are_run_again_with_their_seed(version, name, tmp_path):
    folder, data, settings = copied(version, name, tmp_path)
    before = contents(folder)
    with pytest.warns(ix.ImputaxWarning, match="earlier release.*run again"):
        result = ix.impute(data, checkpoint=folder, **settings | {"seed": None})
    assert "run again with its seed" in result.summary()
    assert result.long().equals(ix.impute(data, **settings).long())
    assert contents(folder) == before
    kept = result.long().iloc[: len(data), 2:].drop(columns=["lender", "ticked"], errors="ignore")
    assert_keeps_promises(kept.set_axis(data.index), [table[kept.columns] for table in result])
    assert ix.impute(data, checkpoint=folder, **settings).long().equals(result.long())


def test_a_checkpoint_of_the_first_default_keeps_its_seed(tmp_path):
    folder = shutil.copytree(
        CHECKPOINTS / "1", tmp_path / "old", ignore=shutil.ignore_patterns(*JOBS["1"])
    )
    data, settings = checkpointed_job()
    assert ix.impute(data, checkpoint=folder, **settings | {"seed": None}).seed == 7


def test_an_old_checkpoint_refuses_other_settings_and_data(tmp_path):
    folder, data, settings = copied("2", "latent_class", tmp_path)
    for given, change, cause in (
        (data, {"m": 5}, "m was 4"),
        (data, {"model": ix.LatentClass(13)}, "model was LatentClass.components=12."),
        (data[::-1], {}, "the data differ"),
    ):
        with pytest.raises(ix.CheckpointError, match=cause):
            ix.impute(given, checkpoint=folder, **settings | change)
    assert not any(path.is_dir() and any(path.iterdir()) for path in folder.iterdir())


def test_resuming_infers_nothing(tmp_path, monkeypatch):
    data, settings = JOBS["2"]["default_strata"]
    first = ix.impute(data, checkpoint=tmp_path, **settings)
    monkeypatch.setattr(_impute, "plan_job", None)
    monkeypatch.setattr(ix.SequentialRegression, "resolve", None)
    again = ix.impute(data, checkpoint=tmp_path, **settings)
    assert again.long().equals(first.long())
    assert again.summary() == first.summary()


@pytest.mark.parametrize("by", [(), ("half",)])
@pytest.mark.parametrize("name", JOBS["2"])
def test_a_checkpoint_gives_back_each_plan_whole(name, by, tmp_path):
    data, settings = JOBS["2"][name]
    data = data.assign(half=[1, 2] * 75, things=[object()] * 150)  # no file could hold the latter
    request = {key: value for key, value in settings.items() if key not in (*SHORT, "by")}
    if isinstance(request.get("analysis"), str):
        request["analysis"] = ix.Analysis(request["analysis"])
    job, runner = job_for(data, by=by, **request), type("Runner", (), {"platform": "cpu"})
    Checkpoint(tmp_path).begin(job, data, {}, runner)
    stored = Checkpoint(tmp_path).job(data, {}, "cpu")
    assert (stored.by, stored.choices, stored.cautions) == (by, job.choices, job.cautions)
    assert list(stored.strata) == list(job.strata)
    for plan, again in zip([job.plan, *job.sampled], [stored.plan, *stored.sampled], strict=True):
        pd.testing.assert_frame_equal(again.table.data, plan.table.data)
        assert again.table.codes.tobytes() == plan.table.codes.tobytes()
        assert again.table.values.tobytes() == plan.table.values.tobytes()
        assert type(again.region) is type(plan.region)
        pd.testing.assert_frame_equal(again.changes, plan.changes)
        assert repr(again.resolved) == repr(plan.resolved)
        assert [*map(repr, again.rules)] == [*map(repr, plan.rules)]
