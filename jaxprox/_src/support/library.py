"""Finds and loads the compiled engine, if it was built and suits the installed jaxlib."""

import ctypes
import functools
import importlib.util
import re
import signal
from pathlib import Path

import jax

HANDLERS = ("jaxprox_solve", "jaxprox_lend_threads")


class Unavailable(Exception):
    """Says why the library cannot be used."""


@ctypes.CFUNCTYPE(ctypes.c_int)
def _interrupt_is_fatal() -> bool:
    return signal.getsignal(signal.SIGINT) is signal.default_int_handler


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
    except OSError as error:
        raise Unavailable(f"it does not load ({error})") from None
    built = library.jaxprox_ffi_major(), library.jaxprox_ffi_minor()
    installed = ffi_version_of_jaxlib()
    # Handlers that are newer than jaxlib would break its whole CPU back end.
    if built[0] != installed[0] or built > installed:
        versions = ".".join(map(str, built)), ".".join(map(str, installed))
        raise Unavailable(
            "it was built for XLA's interface {}, but jaxlib has {}".format(*versions)
        )
    library.jaxprox_post.restype = ctypes.c_uint64
    library.jaxprox_withdraw.argtypes = [ctypes.c_uint64]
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
def register_handlers() -> bool:
    """Returns whether XLA accepts them. A much later jaxlib may have dropped their interface."""
    try:
        jax.devices("cpu")  # A refusal while the back end starts would break it.
        for name in HANDLERS:
            jax.ffi.register_ffi_target(name, jax.ffi.pycapsule(getattr(get(), name)), "cpu")
    except RuntimeError:
        return False
    return True
