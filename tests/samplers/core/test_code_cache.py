"""The cache of compiled code. A program of one operation stands in for a sampler's sweeps."""

import errno
import json
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from functools import lru_cache

import jax
import numpy as np
import pytest
from jax.experimental import serialize_executable

from imputax.samplers._core import code_cache, compiling
from tests.conftest import USERS_ENVIRONMENT

posix = pytest.mark.skipif(not hasattr(os, "geteuid"), reason="needs POSIX permissions")

JOB = """
import json, sys, warnings
import jax, imputax as ix
from imputax.samplers._core import compiling
from tests.stored_files import MIXED, SHORT, make_table

compiled, compile_now = [], jax.stages.Lowered.compile

def noting(lowered, *options):
    compiled.extend(["on_leaves"] * ("@jit_on_leaves" in lowered.as_text()))
    return compile_now(lowered, *options)

jax.stages.Lowered.compile = noting
warnings.simplefilter("ignore", ix.ConvergenceWarning)
settings, data = dict(jax.config.values), make_table(int(sys.argv[1]))[MIXED]
narrow = ix.SequentialRegression(prior=ix.SequentialRegressionPrior(slope_scale=0.01))
models = {"default": None, "narrow": narrow, "mixture": ix.NormalMixture(2)}
columns = {"mixture": ["part", "total"]}
tables = {
    name: ix.impute(data[columns.get(name, MIXED)], models[name], **SHORT).long().to_csv()
    for name in sys.argv[2:]
}
assert jax.config.values == settings
assert compiling.programs_made() == len(tables), compiling.programs_made()
print(json.dumps([len(compiled), tables]))
"""


def applied(step, state):
    return step(state), True


def doubled(state):
    return 2 * state


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("IMPUTAX_CACHE", str(tmp_path))
    return tmp_path / "compiled"


@pytest.fixture
def compiles(folder, monkeypatch):
    """A function that runs a step as a new process would, and says whether it had to compile."""
    calls, compile_now = [], jax.stages.Lowered.compile
    monkeypatch.setattr(compiling, "_program", lru_cache(0)(compiling._program.__wrapped__))
    monkeypatch.setattr(
        jax.stages.Lowered, "compile", lambda *given: calls.append(1) or compile_now(*given)
    )

    def run(step=doubled, length=3, options=()):
        before, state = len(calls), np.arange(length, dtype=np.float32)
        how, device = compiling.Compiling(options, True), jax.devices()[0]
        found, _ = compiling.run_compiled(applied, step, how, device, state)
        np.testing.assert_array_equal(found, step(state))
        return len(calls) > before

    return run


@pytest.mark.system
def test_a_second_process_compiles_nothing_and_gives_the_same_tables(tmp_path):
    def run(*arguments):
        done = subprocess.run(
            [sys.executable, "-c", JOB, *arguments],
            env=USERS_ENVIRONMENT | {"IMPUTAX_CACHE": str(tmp_path)},
            capture_output=True,
            text=True,
            timeout=600,
        )
        assert (done.returncode, done.stderr) == (0, "")
        return json.loads(done.stdout)

    count, tables = run("0", "default", "narrow", "mixture")
    assert count == 3  # a prior is part of its program
    assert tables["narrow"] != tables["default"]
    assert run("0", "mixture", "narrow", "default") == [0, tables]
    count, others = run("1", "default")
    assert count == 0
    assert others["default"] != tables["default"]


def test_a_program_is_reused_only_for_the_same_step_shapes_and_options(compiles):
    settings = dict(jax.config.values)
    assert [compiles(), compiles()] == [True, False]
    assert compiles(length=4)
    assert compiles(options=(("xla_backend_optimization_level", 1),))
    assert compiles(lambda state: 3 * state)
    assert compiles(lambda state: 4 * state)  # of the same name, but no step of this library
    assert not compiles()
    assert jax.config.values == settings


@pytest.mark.parametrize("changed", ["_source_digest", "version"])
def test_other_source_or_another_jax_compiles_again(compiles, monkeypatch, changed):
    monkeypatch.setattr(doubled, "__module__", "imputax.samplers")
    assert [compiles(), compiles()] == [True, False]
    monkeypatch.setattr(compiling, changed, lambda *_: "another")
    assert compiles()


@pytest.mark.parametrize(
    "damage",
    [lambda _: b"", lambda whole: whole[:-9], lambda whole: whole[:200] + b"oops" + whole[204:]],
)
def test_a_damaged_file_is_not_loaded_and_is_replaced(compiles, folder, damage):
    compiles()
    (path,) = folder.iterdir()
    path.write_bytes(damage(path.read_bytes()))
    assert code_cache.read(folder, path.stem) is None
    assert [compiles(), compiles()] == [True, False]


def test_a_whole_file_that_jax_cannot_load_is_replaced(compiles, folder):
    compiles()
    code_cache.write(folder, next(folder.iterdir()).stem, b"no program")
    assert [compiles(), compiles()] == [True, False]


def test_a_file_under_another_programs_name_is_not_loaded(folder):
    code_cache.write(code_cache.cache_folder(), "a", b"program")
    (folder / "a.program").rename(folder / "b.program")
    assert code_cache.read(folder, "b") is None


def test_a_program_that_cannot_be_stored_still_runs(compiles, monkeypatch):
    def refuse(_):
        raise NotImplementedError

    monkeypatch.setattr(serialize_executable, "serialize", refuse)
    assert [compiles(), compiles()] == [True, True]


def test_a_read_only_folder_is_read_and_not_added_to(compiles, folder, monkeypatch):
    """The errors are simulated, since permissions do not stop root."""

    def refuse(*_):
        raise OSError(errno.EROFS, os.strerror(errno.EROFS))

    compiles()
    before = list(folder.iterdir())
    with monkeypatch.context() as patch:
        patch.setattr(os, "open", refuse)
        patch.setattr(os, "utime", refuse)
        assert [compiles(), compiles(length=4), compiles(length=4)] == [False, True, True]
    assert list(folder.iterdir()) == before


def test_a_folder_that_cannot_be_made_costs_only_time(compiles, folder):
    folder.write_text("a file")
    assert [compiles(), compiles()] == [True, True]
    assert folder.read_text() == "a file"


@posix
@pytest.mark.parametrize("mode", [0o770, 0o707])
def test_nothing_that_others_can_write_is_used(compiles, folder, mode):
    compiles()
    (path,) = folder.iterdir()
    assert [each.stat().st_mode & 0o777 for each in (folder, path)] == [0o700, 0o600]
    path.chmod(mode)
    assert [compiles(), compiles()] == [True, False]
    folder.chmod(mode)
    assert [compiles(), compiles(length=4)] == [True, True]
    assert list(folder.iterdir()) == [path]


@posix
def test_another_users_folder_is_not_used(compiles, monkeypatch):
    compiles()
    other = os.geteuid() + 1
    monkeypatch.setattr(os, "geteuid", lambda: other)
    assert compiles()


@pytest.mark.parametrize("word", ["off", "OFF"])
def test_it_can_be_turned_off(compiles, tmp_path, monkeypatch, word):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setenv("IMPUTAX_CACHE", word)
    assert [compiles(), compiles()] == [True, True]
    assert not list(tmp_path.iterdir())


def test_where_no_owner_is_known_only_the_users_own_folder_is_used(folder, tmp_path, monkeypatch):
    code_cache.write(folder, "key", b"program")
    monkeypatch.delattr(os, "geteuid", raising=False)
    monkeypatch.setattr(code_cache, "user_cache_path", lambda name: tmp_path / "own" / name)
    assert (code_cache.cache_folder(), code_cache.read(folder, "key")) == (None, None)
    monkeypatch.delenv("IMPUTAX_CACHE")
    code_cache.write(own := code_cache.cache_folder(), "key", b"program")
    assert code_cache.read(own, "key") == b"program"


@pytest.mark.skipif(sys.platform != "linux", reason="other systems keep caches elsewhere")
def test_by_default_it_is_among_the_users_caches(tmp_path, monkeypatch):
    monkeypatch.delenv("IMPUTAX_CACHE")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    assert code_cache.cache_folder() == tmp_path / "imputax" / "compiled"


def test_the_programs_used_longest_ago_go_when_it_is_full(folder, monkeypatch):
    monkeypatch.setattr(code_cache, "MOST_BYTES", 3500)
    code_cache.cache_folder()
    for moment, key in enumerate("abc"):
        code_cache.write(folder, key, bytes(1000))
        os.utime(folder / f"{key}.program", (moment + 1, moment + 1))
    for name in ("killed.part", "notes.txt"):
        (folder / name).write_bytes(bytes(1000))
        os.utime(folder / name, (0, 0))
    assert code_cache.read(folder, "a") == bytes(1000)
    code_cache.write(folder, "d", bytes(1000))
    assert {path.stem for path in folder.iterdir()} == {"a", "c", "d", "notes"}


@posix
def test_writers_at_one_time_never_show_a_reader_part_of_a_file(folder):
    programs = [bytes([number]) * 200_000 for number in range(6)]

    def write_and_read(program):
        code_cache.write(code_cache.cache_folder(), "shared", program)
        return code_cache.read(folder, "shared") in programs

    with ThreadPoolExecutor(6) as threads:
        assert all(threads.map(write_and_read, programs * 30))
    assert [path.name for path in folder.iterdir()] == ["shared.program"]
