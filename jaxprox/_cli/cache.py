"""The command's compilation cache. It holds code that is run, so it is kept private and whole."""

import contextlib
import os
import re
import shutil
import stat
import sys
import warnings
import zlib
from collections.abc import Iterator
from pathlib import Path

_SETTING = "JAX_COMPILATION_CACHE_DIR"
_OTHERS = stat.S_IRWXG | stat.S_IRWXO
_OTHERS_WRITE = stat.S_IWGRP | stat.S_IWOTH
_JAX_WARNING = r"Error (reading|writing) persistent compilation cache entry for '(.*?)'"


def _create(folder: Path) -> None:
    """Unlike `makedirs`, makes the missing parents private too."""
    for part in reversed([folder, *folder.parents]):
        if not part.is_dir():
            part.mkdir(stat.S_IRWXU, exist_ok=True)


def _refuse(folder: Path, reason: str) -> bool:
    print(f"jaxprox: not using the cache {folder}: {reason}", file=sys.stderr)
    return False


def _accept(folder: Path) -> bool:
    """Whether a folder that the user chose is safe. It may have other uses, so it is not mended."""
    _create(folder)
    if os.name != "posix":
        return True
    found = folder.stat()
    if found.st_uid not in (0, os.geteuid()):
        return _refuse(folder, "another user owns it")
    if found.st_mode & _OTHERS_WRITE:
        return _refuse(folder, "others can write to it, which `chmod go-w` prevents")
    if found.st_mode & _OTHERS:
        _remove_exposed(folder, found)
    return True


def _claim(folder: Path) -> bool:
    """Makes the folder private, less all that others could have written. False if it is theirs."""
    _create(folder)
    if os.name != "posix":  # Elsewhere the bits do not say who may write.
        return True
    user, found = os.geteuid(), folder.stat()
    if found.st_uid != user or folder.lstat().st_uid != user:
        return _refuse(folder, "another user owns it")
    if found.st_mode & _OTHERS:
        # Before, so that an interrupted run leaves the folder suspect; after, for late arrivals.
        _remove_exposed(folder, found)
        folder.chmod(stat.S_IRWXU)
        _remove_exposed(folder, found)
    return os.access(folder, os.R_OK | os.W_OK | os.X_OK)


def _remove_exposed(folder: Path, found: os.stat_result) -> None:
    """Removes what JAX and XLA would load, if others could write it in the folder as `found`."""
    for entry in [*folder.glob("*-cache"), *folder.glob("xla_*")]:
        with contextlib.suppress(FileNotFoundError):  # Another run may be doing the same.
            made = entry.lstat()
            if (found.st_mode | made.st_mode) & _OTHERS_WRITE or made.st_uid != found.st_uid:
                _remove(entry)


def _remove(entry: Path) -> None:
    if entry.is_dir() and not entry.is_symlink():
        shutil.rmtree(entry)
    else:
        entry.unlink(missing_ok=True)


def _is_whole(entry: Path) -> bool:
    """Whether its checksum holds. Where JAX compresses with Zstandard, none counts as whole."""
    try:
        zlib.decompress(entry.read_bytes())
    except (OSError, zlib.error):
        return False
    return True


def _discard_damaged(folder: Path, program: str) -> None:
    """JAX may name only the program, not its entry. If all of its entries look whole, all go."""
    entries = list(folder.glob(f"{program}-*cache"))
    for entry in [entry for entry in entries if not _is_whole(entry)] or entries:
        _remove(entry)


@contextlib.contextmanager
def _replacing_damaged(folder: Path) -> Iterator[None]:
    """JAX warns of an entry that it cannot read, compiles, and then writes only if none exists.

    Removing the entry at the warning thus replaces it in the same run, and a sound cache is never
    searched.
    """
    show = warnings.showwarning

    def intercept(message: Warning | str, *origin: object, **keywords: object) -> None:
        failure = re.match(_JAX_WARNING, str(message))
        if failure is None:
            show(message, *origin, **keywords)  # type: ignore[arg-type]
        elif failure[1] == "reading":
            with contextlib.suppress(OSError):
                _discard_damaged(folder, failure[2])

    with warnings.catch_warnings():
        warnings.filterwarnings("always", _JAX_WARNING)
        warnings.showwarning = intercept
        yield


def _close_entries(folder: Path) -> None:
    """JAX writes by the umask, which must stay as it is for the user's own files."""
    with contextlib.suppress(OSError):
        for entry in folder.glob("*-cache"):
            mode = entry.lstat().st_mode
            if stat.S_ISREG(mode) and mode & _OTHERS_WRITE:
                entry.chmod(stat.S_IMODE(mode) & ~_OTHERS)


@contextlib.contextmanager
def compilation_cache() -> Iterator[None]:
    """Sets up the cache, before JAX is imported. Without a safe folder, nothing is cached."""
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.2")
    chosen = os.environ.get(_SETTING)
    if chosen is not None and (not chosen or "://" in chosen):  # None wanted, or a remote store.
        yield
        return
    caches = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    folder = Path(chosen) if chosen else Path(caches, "jaxprox")
    os.environ.pop(_SETTING, None)
    with contextlib.ExitStack() as stack:
        with contextlib.suppress(OSError):
            if _accept(folder) if chosen else _claim(folder):
                os.environ[_SETTING] = str(folder)
                stack.enter_context(_replacing_damaged(folder))
                stack.callback(_close_entries, folder)
        yield
