"""Checkpoints, signals and executors, with real processes."""

import errno
import json
import multiprocessing
import os
import shutil
import signal
import subprocess
import sys
import threading
import time
import warnings
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import jax
import numpy as np
import pandas as pd
import pytest

import imputax as ix
from imputax._cli.app import main
from imputax._engine import executor as _executor
from imputax._store import checkpoint as _checkpoint
from imputax._store.checkpoint import Checkpoint
from tests.stored_files import CHECKPOINTS, checkpointed_job, write_checkpoint

pytestmark = [
    pytest.mark.filterwarnings("ignore::imputax.ConvergenceWarning"),
    pytest.mark.usefixtures("brief"),
]
DATA, SETTINGS = checkpointed_job()
OTHER_CHAIN = CHECKPOINTS / "1" / "chain-0-0-1.zip"
# Short tasks, so that the run outlasts three signals. A background shell would ignore Ctrl-C.
COMMAND = """
import signal
from imputax._engine import executor as _executor
from imputax._cli import app as _cli
signal.signal(signal.SIGINT, signal.default_int_handler)
_executor.LOCAL_TASK_SECONDS = 0.02
_cli.run()
"""


def wait_for(condition, process):
    deadline = time.monotonic() + 240
    while not condition():
        assert process.poll() is None, process.communicate()[1]
        assert time.monotonic() < deadline
        time.sleep(0.02)


def progress_in(folder):
    return {path.name: path.stat().st_mtime_ns for path in folder.glob("chain-*.zip")}


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
@pytest.mark.system
def test_a_command_that_is_killed_again_and_again_writes_what_an_unbroken_one_does(tmp_path):
    DATA.to_csv(tmp_path / "in.csv", index=False)
    folder = tmp_path / "checkpoint"
    command = [sys.executable, "-c", COMMAND, "impute", "in.csv", "-m4", "--chains=2"]
    command += ["--warmup=4000", "--thin=10", "--compile-cache=cache", "--record=record.json"]
    resuming = [*command, "-o", "resumed.csv", "--save=resumed", "--checkpoint=checkpoint"]

    def start(arguments):
        return subprocess.Popen(arguments, cwd=tmp_path, stderr=subprocess.PIPE, text=True)

    for number, code in ((signal.SIGKILL, -9), (signal.SIGTERM, 143), (signal.SIGINT, 130)):
        before, process = progress_in(folder), start(resuming)
        wait_for(lambda before=before: progress_in(folder) != before, process)
        if number == signal.SIGKILL:
            with pytest.raises(ix.CheckpointError, match="another run is using"):
                ix.impute(DATA, checkpoint=folder)
        process.send_signal(number)
        said = process.communicate(timeout=60)[1]
        assert process.returncode == code
        assert "Traceback" not in said
        assert "\r" not in said
        assert not (tmp_path / "resumed.csv").exists()
    said = start(resuming).communicate()[1]
    assert "Wrote 4 tables" in said
    assert any((tmp_path / "cache").rglob("*.program"))
    seed = json.loads((tmp_path / "record.json").read_text())["seed"]
    start([*command, "-o", "whole.csv", "--save=whole", f"--seed={seed}"]).communicate()
    for suffix in (".csv", ""):
        whole, resumed = (tmp_path / f"{name}{suffix}" for name in ("whole", "resumed"))
        assert resumed.read_bytes() == whole.read_bytes()


@pytest.mark.filterwarnings("ignore:.*truncation may limit")
def test_a_run_resumes_from_every_point_of_its_growing_length_and_bounds(tmp_path, monkeypatch):
    """The bounds are raised once, and the length several times."""
    monkeypatch.setattr(ix.LatentClass, "first_sweeps", 20)
    monkeypatch.setattr(_executor, "LOCAL_TASK_SECONDS", 0)
    monkeypatch.setattr(Checkpoint, "due", lambda _: True)
    monkeypatch.setattr("imputax._engine.run_chains.MOST_RAISES", 1)
    monkeypatch.setattr("imputax._engine.run_chains.FULL", 0.01 + 1 / 30)
    write, copies = Checkpoint.write, []

    def write_and_copy(checkpoint, *given):
        write(checkpoint, *given)
        copies.append(shutil.copytree(checkpoint.folder, tmp_path / str(len(copies))))

    def run(folder):
        model = ix.LatentClass()
        return ix.impute(DATA, model, m=4, chains=2, seed=1, checkpoint=folder, progress=False)

    with monkeypatch.context() as patch:
        patch.setattr(Checkpoint, "write", write_and_copy)
        expected = run(tmp_path / "first")
    monkeypatch.setattr(Checkpoint, "due", lambda _: False)
    assert expected.model.components == 60
    assert expected.to_arviz().posterior.draw[-1] > 40
    (copies[-2] / "chain-0-1-1.zip").unlink()
    for folder in [*copies[:: len(copies) // 6], *copies[-2:]]:
        resumed = run(folder)
        assert resumed.long().equals(expected.long())
        assert resumed.summary() == expected.summary()


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    """A checkpoint whose two chains stopped after the first of their tables."""
    with warnings.catch_warnings(action="ignore", category=ix.ConvergenceWarning):
        write_checkpoint(folder := tmp_path_factory.mktemp("stored"), DATA, SETTINGS)
    return folder


@pytest.fixture
def folder(stored, tmp_path):
    return shutil.copytree(stored, tmp_path / "checkpoint")


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.glob("*.zip")}


@pytest.mark.filterwarnings("ignore:.*was begun with")
def test_a_checkpoint_goes_on_with_its_seed(folder):
    with Checkpoint(folder) as checkpoint:
        assert checkpoint.seed() == 7
    result = ix.impute(DATA, checkpoint=folder, **SETTINGS | {"seed": None})
    first = pd.read_csv(folder / "first_tables.csv.gz", dtype=str)
    assert result[2:].long().to_csv(index=False) == first.to_csv(index=False)
    assert result.to_arviz().posterior.draw[-1] == 60


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"seed": 2}, "seed was 7 and is now 2"),
        ({"m": 6, "thin": 3}, "m was 4 and is now 6; thin was 20 and is now 3"),
        ({"model": ix.LatentClass(9)}, r"model was None and is now LatentClass\(components=9\)"),
        ({"rules": 'region != "north" or region == "north"'}, r"rules was \[\]"),
        ({"data": DATA.assign(loan=DATA.loan[::-1].array)}, "the data differ in 'loan'"),
        ({"data": DATA.iloc[:, ::-1]}, "the order of their columns"),
    ],
)
def test_another_jobs_checkpoint_is_refused_with_what_differs(folder, stored, change, message):
    with pytest.raises(ix.CheckpointError, match=message):
        ix.impute(checkpoint=folder, **{"data": DATA} | SETTINGS | change)
    assert contents(folder) == contents(stored)


@pytest.mark.filterwarnings("ignore:.*was begun with")
@pytest.mark.parametrize(
    ("name", "damage", "message"),
    [
        (
            "chain-0-0-1.zip",
            lambda content: content[:-40],
            "truncated or damaged.*delete that file",
        ),
        ("chain-0-0-1.zip", lambda content: content[:900] + b"oops" + content[904:], "damaged"),
        ("chain-0-0-1.zip", lambda _: OTHER_CHAIN.read_bytes(), "another run or"),
        ("job.zip", lambda _: b"", "not an imputax checkpoint"),
    ],
)
def test_a_damaged_checkpoint_is_named_and_left_alone(folder, name, damage, message):
    (folder / name).write_bytes(damage((folder / name).read_bytes()))
    before = contents(folder)
    with pytest.raises(ix.CheckpointError, match=f"{name}.*{message}"):
        ix.impute(DATA, checkpoint=folder, **SETTINGS)
    assert contents(folder) == before


@pytest.mark.filterwarnings("ignore:.*was begun with")
def test_a_full_disk_is_named_and_destroys_nothing(folder, stored, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(ix.CheckpointError, match=r"No space left.*intact"):
        ix.impute(DATA, checkpoint=folder, **SETTINGS)
    assert contents(folder) == contents(stored)
    assert not list(folder.glob("*.part"))


def test_other_versions_are_a_warning(folder, monkeypatch):
    monkeypatch.setattr(_checkpoint, "version", lambda _: "99")
    with pytest.warns(ix.ImputaxWarning, match=r"was begun with imputax 0.*, jax"):
        ix.impute(DATA, checkpoint=folder, **SETTINGS)


def test_any_executor_gives_the_local_tables():
    with ThreadPoolExecutor(3) as threads:
        found = ix.impute(DATA, executor=threads, **SETTINGS)
    assert found.long().equals(ix.impute(DATA, **SETTINGS).long())
    with pytest.raises(TypeError, match="get_executor"):
        ix.impute(DATA, executor="dask")


@pytest.mark.skipif(sys.platform != "linux", reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork")
def test_forking_after_jax_is_an_error_and_not_a_hang():
    jax.devices()
    pool = ProcessPoolExecutor(1, multiprocessing.get_context("fork"))
    with pool, pytest.raises(ValueError, match="spawn"):
        ix.impute(DATA, executor=pool, **SETTINGS)


@pytest.mark.system
def test_dask_gives_the_local_tables_though_a_worker_is_killed(tmp_path, monkeypatch):
    import distributed

    monkeypatch.setattr(_executor, "REMOTE_TASK_SECONDS", 0.05)
    DATA.assign(half=np.repeat([1, 2], [85, 65])).to_csv(tmp_path / "in.csv", index=False)
    command = ["impute", str(tmp_path / "in.csv"), "--by=half", "-m4", "--chains=2", "--seed=1"]
    command += ["--warmup=400", "--thin=50", "--no-progress", "-o"]
    cluster = distributed.LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None, memory_limit=0
    )
    with cluster, distributed.Client(cluster) as client:
        pids, submitted, submit = (
            client.run(os.getpid),
            [],
            distributed.cfexecutor.ClientExecutor.submit,
        )

        def submit_and_kill(executor, *task):
            future = submit(executor, *task)
            submitted.append(task)
            if len(submitted) == 12:
                busy = max(pids, key=lambda worker: len(client.processing()[worker]))
                threading.Thread(target=os.kill, args=(pids[busy], signal.SIGKILL)).start()
            return future

        monkeypatch.setattr(distributed.cfexecutor.ClientExecutor, "submit", submit_and_kill)
        for name, extra in (("dask", [f"--scheduler={cluster.scheduler_address}"]), ("local", [])):
            with pytest.raises(SystemExit) as stop:
                main([*command, str(tmp_path / f"{name}.csv"), *extra])
            assert stop.value.code in (0, 3)
        assert set(pids.values()) - set(client.run(os.getpid).values())
    assert len(submitted) > 14
    assert (tmp_path / "dask.csv").read_bytes() == (tmp_path / "local.csv").read_bytes()
