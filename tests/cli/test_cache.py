"""The command's compilation cache is private, and mends itself."""

import os
import stat
import subprocess
import sys
import zlib

import pytest

from jaxprox._cli.cache import compilation_cache

SETTING = "JAX_COMPILATION_CACHE_DIR"


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """Where the cache belongs, for a user whose umask hides nothing."""
    environment = {name: value for name, value in os.environ.items() if name != SETTING}
    monkeypatch.setattr(os, "environ", environment | {"XDG_CACHE_HOME": str(tmp_path / "caches")})
    umask = os.umask(0)
    yield tmp_path / "caches" / "jaxprox"
    os.umask(umask)


def mode(path):
    return stat.S_IMODE(path.stat().st_mode)


def in_use():
    with compilation_cache():
        return os.environ.get(SETTING)


@pytest.mark.parametrize("is_chosen", [False, True])
def test_a_new_cache_is_private_and_other_files_follow_the_umask(folder, tmp_path, is_chosen):
    if is_chosen:
        os.environ[SETTING] = str(folder := tmp_path / "my" / "own")
    with compilation_cache():
        assert os.environ[SETTING] == str(folder)
        for path in (folder / "jit_f-1-cache", tmp_path / "coef.txt"):
            path.write_text("")
    assert mode(folder) == mode(folder.parent) == 0o700
    assert (mode(folder / "jit_f-1-cache"), mode(tmp_path / "coef.txt")) == (0o600, 0o666)


@pytest.mark.parametrize(
    ("folder_mode", "entry_mode", "is_kept"),
    [(0o775, 0o600, False), (0o707, 0o600, False), (0o755, 0o664, False), (0o755, 0o644, True)],
)
def test_an_open_cache_is_closed_less_what_others_could_write(
    folder, folder_mode, entry_mode, is_kept
):
    folder.mkdir(folder_mode, parents=True)
    (folder / "jit_f-1-cache").touch(entry_mode)
    (folder / "notes").touch()
    assert in_use() == str(folder)
    assert mode(folder) == 0o700
    assert (folder / "jit_f-1-cache").exists() == is_kept
    assert (folder / "notes").exists()


def test_a_chosen_folder_that_others_can_write_is_refused_and_left_alone(folder, capsys):
    folder.mkdir(0o775, parents=True)
    (folder / "jit_f-1-cache").touch()
    os.environ[SETTING] = str(folder)
    assert in_use() is None
    assert "others can write" in capsys.readouterr().err
    assert (mode(folder), mode(folder / "jit_f-1-cache")) == (0o775, 0o666)


def test_another_user_s_cache_is_refused(folder, monkeypatch, capsys):
    folder.mkdir(0o700, parents=True)
    monkeypatch.setattr(os, "geteuid", lambda: folder.stat().st_uid + 1)
    assert in_use() is None
    assert "another user owns it" in capsys.readouterr().err


def test_the_command_runs_where_no_cache_can_be_made(folder):
    folder.parent.write_text("a file")
    assert in_use() is None


@pytest.mark.slow
def test_damaged_entries_are_replaced_in_one_quiet_run(folder, tmp_path):
    (tmp_path / "data").write_text("1 1:1\n2.5 2:1\n4 1:1 2:1\n")
    os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"

    def run():
        command = [sys.executable, "-m", "jaxprox", "fit", tmp_path / "data", "--lam", "0.1"]
        command += ["--method", "fista"]  # The default method compiles no solve.
        done = subprocess.run(command, env=os.environ, capture_output=True, check=True)
        assert done.stderr == b""
        entries = sorted(folder.glob("*-cache"))
        return done.stdout.splitlines()[0], {path: path.read_bytes() for path in entries}

    objective, sound = run()
    assert any("solve" in path.name for path in sound)
    for number, (path, whole) in enumerate(sound.items()):
        path.write_bytes([whole[:-99], b"", zlib.compress(b"no program")][number % 3])
    damaged = {path: path.read_bytes() for path in sound}
    again, mended = run()
    assert again == objective
    assert all(mended[path] != damaged[path] and mode(path) == 0o600 for path in sound)
    assert run() == (objective, mended)
