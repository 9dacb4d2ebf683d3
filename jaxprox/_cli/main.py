"""Runs the command, and turns its outcome into an exit status."""

import io
import os
import signal
import sys

from jaxprox._cli.arguments import build_parser
from jaxprox._cli.cache import compilation_cache

BAD_INPUT, UNCONVERGED = 2, 3
_DEVICE_SETTINGS = "JAX_PLATFORMS", "JAX_PLATFORM_NAME", "JAX_DEFAULT_DEVICE"


def run(argv: list[str] | None = None) -> int:
    options = build_parser().parse_args(argv)
    # The imports come only now, so that help and usage errors are instant.
    try:
        if options.command == "predict":
            from jaxprox._cli import predict

            predict.run(options)
            return 0
        from jaxprox._cli import commands

        return 0 if commands.run(options) else UNCONVERGED
    except (ValueError, TypeError, OSError, ImportError, MemoryError) as error:
        print(f"jaxprox: {str(error) or 'out of memory'}", file=sys.stderr)
        return BAD_INPUT


def main() -> int:
    # Python's own handler would wait for compiled code to return, and then print a traceback.
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    if hasattr(signal, "SIGPIPE"):
        signal.signal(signal.SIGPIPE, signal.SIG_DFL)
    if isinstance(sys.stdout, io.TextIOWrapper):  # A name may not exist in the locale's code page.
        sys.stdout.reconfigure(errors="backslashreplace")
    # Only a sweep needs an accelerator, but JAX starts every back end with the first.
    if sys.argv[1:2] != ["sweep"] and not any(map(os.environ.get, _DEVICE_SETTINGS)):
        os.environ["JAX_PLATFORMS"] = "cpu"
    with compilation_cache():
        return run()
