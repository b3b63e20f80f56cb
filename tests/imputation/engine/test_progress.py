"""What a run says as it goes."""

import re
import sys
import time
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

import imputax as ix
from imputax._engine import progress, tasks

DATA = pd.DataFrame(np.random.default_rng(0).normal(size=(60, 2))).mask(np.eye(60, 2) > 0)
pytestmark = pytest.mark.filterwarnings("ignore::imputax.ImputaxWarning")


@pytest.mark.parametrize("is_terminal", [False, True])
def test_it_speaks_even_while_no_task_finishes(is_terminal, monkeypatch, capsys):
    call, said = tasks.ChainTask.__call__, []

    def held_until_it_speaks(task):
        deadline = time.monotonic() + 30
        while "".join(said).count("Sampling") < 3 and time.monotonic() < deadline:
            time.sleep(0.05)
        return call(task)

    monkeypatch.setattr(tasks.ChainTask, "__call__", held_until_it_speaks)
    monkeypatch.setattr(progress, "LOG_EVERY", 0)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: is_terminal)
    monkeypatch.setattr(sys.stderr, "write", said.append)
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)
    ix.impute(DATA, m=2, chains=1, warmup=5, thin=5, seed=1)
    assert "".join(said).count("  0%|" if is_terminal else ": 0% done") >= 3


def test_the_share_never_falls_and_the_time_left_follows_the_pace(monkeypatch, capsys):
    clock = iter(range(0, 10**6, 10))
    monkeypatch.setattr(progress, "LOG_EVERY", 0)
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)
    shown, now = progress.Progress(True), [0]
    monkeypatch.setattr(progress, "time", SimpleNamespace(monotonic=lambda: now[0]))
    # A run that is lengthened twice, and then starts afresh, at ten sweeps in ten seconds.
    for begin, until, expected in [(0, 100, 130), (100, 130, 400), (130, 400, 400), (0, 100, 130)]:
        shown.expect(expected)
        for sweep in range(begin + 10, until + 1, 10):
            now[0] = next(clock)
            shown.reach([sweep, sweep], until)
    said = capsys.readouterr().err
    shares = [int(share) for share in re.findall(r"(\d+)% done", said)]
    assert shares == sorted(shares)
    assert shares[9] == 76
    assert shares[-1] == 99
    assert "sweep 100, about 30 s left" in said
    assert "sweep 130, about 4 min left" in said
