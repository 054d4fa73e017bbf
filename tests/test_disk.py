"""Engines on disk: what is found again, what must not be, and what damage costs."""

import errno
import os
import shutil
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import lscg_jax as lscg
from lscg_jax._runtime import cache, disk
from lscg_jax._runtime.python_loop import store


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.delenv("LSCG_JAX_CACHE", raising=False)
    return tmp_path / "lscg_jax"


@pytest.fixture
def compiles(folder, monkeypatch):
    """A function that solves as a new process would, and says whether it compiled the engine."""
    compiled, plans = store._compiled, []
    monkeypatch.setattr(store, "_compiled", lambda *given: plans.append(1) or compiled(*given))

    def solve(method="sd"):
        store._slot.cache_clear()
        cache._entries.clear()
        plans.clear()
        result = lscg.minimize(lambda x: (x - 987654.25) ** 2, 0.0, method, scaling="none")
        assert result.success and result.x == pytest.approx(987654.25)
        return bool(plans)

    return solve


def test_an_engine_is_compiled_once_and_holds_nothing_of_the_function(compiles, folder):
    assert [compiles(), compiles()] == [True, False]
    (entry,) = folder.iterdir()
    assert np.float64(987654.25).tobytes() not in entry.read_bytes()
    assert (folder.stat().st_mode & 0o777, entry.stat().st_mode & 0o777) == (0o700, 0o600)


def test_a_truncated_entry_is_replaced(compiles, folder):
    compiles()
    (entry,) = folder.iterdir()
    entry.write_bytes(entry.read_bytes()[:-1000])
    assert [compiles(), compiles()] == [True, False]


def test_what_cannot_be_loaded_costs_a_compilation(compiles, folder):
    compiles()
    disk.write(next(folder.iterdir()).stem, b"whole, but no program")
    assert compiles()


def test_a_beta_of_the_users_is_not_kept(compiles, folder):
    assert compiles(lscg.methods.conjugate_gradient(lambda slopes: 0.0))
    assert not list(folder.glob("*"))


def test_an_edit_to_the_source_changes_the_key(tmp_path, folder, monkeypatch):
    copy = shutil.copytree(disk._PACKAGE, tmp_path / "copy", ignore=lambda *_: ["__pycache__"])
    monkeypatch.setattr(disk, "_PACKAGE", copy)
    assert disk._source() == disk._SOURCE
    before = disk.key("plan")
    with (copy / "_descent/stop.py").open("a") as file:
        file.write("GRAINS = 17\n")
    disk.write(before, b"traced from either version")
    assert disk.read(before) is None
    monkeypatch.setattr(disk, "_SOURCE", disk._source())  # as at the next import
    assert disk.key("plan") != before


def test_versions_settings_and_the_processor_change_the_key(monkeypatch):
    keys = [disk.key("plan"), disk.key("other plan")]
    for setting in (jax.enable_x64(False), jax.default_matmul_precision("bfloat16")):
        with setting:
            keys.append(disk.key("plan"))
    with jax.log_compiles(), jax.transfer_guard("allow"):
        assert disk.key("plan") == keys[0]
    features = disk._processor()
    for change in (
        lambda: monkeypatch.setattr(jax, "__version__", "9.9"),
        lambda: monkeypatch.setattr(disk.jaxlib, "__version__", "9.9"),
        lambda: monkeypatch.setenv("XLA_FLAGS", "--xla_cpu_max_isa=AVX"),
        lambda: monkeypatch.setattr(disk, "_processor", lambda: [*features, "avx9"]),
    ):
        change()
        keys.append(disk.key("plan"))
    assert len(set(keys)) == len(keys)


@pytest.mark.skipif(sys.platform != "linux", reason="it reads /proc")
def test_the_processor_is_known_by_its_features():
    lines = Path("/proc/cpuinfo").read_text().splitlines(keepends=True)
    assert (
        next(line for line in lines if line.startswith(("flags", "Features"))) in disk._processor()
    )


def test_the_numbers_of_a_method_change_the_key():
    methods = lscg.methods.modified_ls(t=0.75), lscg.methods.modified_ls(t=0.8)
    assert store._spelled(methods[0]) != store._spelled(methods[1])
    assert "0x" not in repr(store._spelled(lscg.methods.nonnegative_ls()))


def test_damage_and_renaming_are_noticed(folder):
    disk.write("a", b"program")
    assert disk.read("a") == b"program"
    shutil.copy(folder / "a.engine", folder / "b.engine")
    (folder / "a.engine").write_bytes((folder / "a.engine").read_bytes()[:-1] + b"n")
    assert disk.read("a") is None and disk.read("b") is None and disk.read("c") is None


@pytest.mark.parametrize("mode", [0o770, 0o707])
def test_what_others_can_write_to_is_refused(folder, caplog, mode):
    disk.write("a", b"program")
    folder.chmod(mode)
    disk.write("b", b"program")
    assert disk.read("a") is None and not (folder / "b.engine").exists()
    assert "others can write to it" in caplog.text
    folder.chmod(0o755)
    assert disk.read("a") == b"program"
    (folder / "a.engine").chmod(mode)
    assert disk.read("a") is None


def test_another_users_folder_is_refused(folder, monkeypatch):
    disk.write("a", b"program")
    monkeypatch.setattr(os, "geteuid", lambda: folder.stat().st_uid + 1)
    assert disk.read("a") is None


@pytest.mark.parametrize("code", [errno.ENOSPC, errno.EROFS])
def test_a_full_or_read_only_disk_leaves_nothing_behind(folder, monkeypatch, code):
    def fail(*_):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr(Path, "write_bytes", fail)
    disk.write("a", b"program")
    assert not list(folder.iterdir())


def test_a_folder_that_cannot_be_made_or_is_turned_off(folder, monkeypatch):
    monkeypatch.setenv("LSCG_JAX_CACHE", "0")
    disk.write("a", b"program")
    assert not folder.exists()
    monkeypatch.delenv("LSCG_JAX_CACHE")
    folder.write_text("a file in the way")
    disk.write("a", b"program")
    assert disk.read("a") is None


def test_the_entries_used_longest_ago_make_room(folder, monkeypatch):
    monkeypatch.setattr(disk, "LIMIT", 3500)
    for age, name in enumerate("abc"):
        disk.write(name, bytes(1000))
        os.utime(folder / f"{name}.engine", (age, age))
    (folder / "notes.txt").write_bytes(bytes(9000))
    disk.read("a")
    disk.write("d", bytes(1000))
    assert sorted(path.stem for path in folder.iterdir()) == ["a", "c", "d", "notes"]


SCRIPT = """
import sys, lscg_jax as lscg
from lscg_jax._runtime.python_loop import store
if sys.argv[1] == "loads":
    store._compiled = None
assert lscg.minimize(lambda x: (x - 3) ** 2, 0.0, "sd", scaling="none").success
"""


@pytest.mark.slow
def test_two_processes_at_once_and_jaxs_own_cache_leave_an_entry_that_runs(folder, tmp_path):
    own = {
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path / "jax"),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }

    def start(role):
        return subprocess.Popen([sys.executable, "-c", SCRIPT, role], env=os.environ | own)

    for _ in range(2):  # the second time, JAX's cache is warm and ours is not
        shutil.rmtree(folder, ignore_errors=True)
        assert [process.wait() for process in (start("fills"), start("fills"))] == [0, 0]
        assert len(list(folder.iterdir())) == 1 and start("loads").wait() == 0
