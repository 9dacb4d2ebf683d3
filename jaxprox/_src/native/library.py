"""Finds and loads the compiled engine, if it was built and suits the installed jaxlib."""

import ctypes
import functools
import importlib.util
import re
import signal
import threading
from collections.abc import Mapping
from pathlib import Path
from typing import TypeVar

import jax

Value = TypeVar("Value")


class Unavailable(Exception):
    """Says why the library cannot be used."""


@ctypes.CFUNCTYPE(ctypes.c_int, ctypes.c_ulong)
def _interrupt_is_fatal(runner: int) -> bool:
    """Whether Ctrl-C ends the call on this thread. It is meant for the main thread alone.

    XLA runs a large program on a thread of its own, and does not say who started it.
    """
    if signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        return False  # A handler that only takes note must lose no work.
    threads = {thread.ident for thread in threading.enumerate()}
    possible_callers = {runner} if runner in threads else threads
    return possible_callers == {threading.main_thread().ident}


def find(instruction_set: str) -> Path | None:
    """An editable install keeps what was built in a folder apart from the source."""
    package = importlib.util.find_spec(__name__.partition(".")[0])
    folders = package.submodule_search_locations or [] if package else []
    paths = (Path(folder, "_engine", f"lib{instruction_set}.so") for folder in folders)
    return next((path for path in paths if path.is_file()), None)


def ffi_version_of_jaxlib() -> tuple[int, int]:
    try:
        header = Path(jax.ffi.include_dir(), "xla/ffi/api/c_api.h").read_text()
        major, minor = re.findall(r"#define XLA_FFI_API_M(?:AJOR|INOR) (\d+)", header)
    except (OSError, ValueError):
        raise Unavailable("jaxlib does not state the version of its interface") from None
    return int(major), int(minor)


def _open() -> ctypes.CDLL:
    if (baseline := find("baseline")) is None:
        raise Unavailable("it was not built when jaxprox was installed")
    try:
        library = ctypes.CDLL(str(baseline))
        if library.jaxprox_has_avx2() and (wider := find("avx2")):
            library = ctypes.CDLL(str(wider))
        library.jaxprox_names.restype = None  # A build of other sources may lack it.
    except (OSError, AttributeError) as error:
        raise Unavailable(f"it does not load ({error})") from None
    built = library.jaxprox_ffi_major(), library.jaxprox_ffi_minor()
    installed = ffi_version_of_jaxlib()
    # Handlers that are newer than jaxlib would break its whole CPU back end.
    if built[0] != installed[0] or built > installed:
        versions = ".".join(map(str, built)), ".".join(map(str, installed))
        raise Unavailable(
            "it was built for XLA's interface {}, but jaxlib has {}".format(*versions)
        )
    library.jaxprox_ask_about_interrupts(_interrupt_is_fatal)
    return library


@functools.cache
def load() -> ctypes.CDLL | Unavailable:
    """The build for the widest vector instructions that this processor has."""
    try:
        return _open()
    except Unavailable as reason:
        return reason


def is_available() -> bool:
    return not isinstance(load(), Unavailable)


def get() -> ctypes.CDLL:
    """For callers that have made sure that it `is_available`."""
    library = load()
    assert isinstance(library, ctypes.CDLL)
    return library


@functools.cache
def names(task: str) -> dict[str, tuple[str, ...]]:
    """The task's `settings`, `inputs` and `outputs`, as `native/entry/tasks.h` lists them."""
    lists = {kind: ctypes.c_char_p() for kind in ("settings", "inputs", "outputs")}
    get().jaxprox_names(task.encode(), *map(ctypes.byref, lists.values()))
    texts = {kind: (text.value or b"").decode() for kind, text in lists.items()}
    return {kind: tuple(re.findall(r"\w+", text)) for kind, text in texts.items()}


def arrange(task: str, kind: str, given: Mapping[str, Value]) -> list[Value]:
    """The values in the engine's order. They must have exactly the task's `names` of this kind."""
    wanted = names(task)[kind]
    if len(given) == len(wanted):
        try:
            return [given[name] for name in wanted]
        except KeyError:
            pass
    raise RuntimeError(
        "jaxprox's native engine does not match its Python code, so reinstall jaxprox. Of the "
        f"{kind} of {task!r}, only the engine has {sorted(set(wanted) - set(given))}, and only "
        f"Python has {sorted(set(given) - set(wanted))}."
    )


@functools.cache
def register_handler() -> bool:
    """Returns whether XLA accepts it. A much later jaxlib may have dropped its interface."""
    try:
        jax.devices("cpu")  # A refusal while the back end starts would break it.
        jax.ffi.register_ffi_target("jaxprox_solve", jax.ffi.pycapsule(get().jaxprox_solve), "cpu")
    except RuntimeError:
        return False
    return True
