"""Runs the command, and turns its outcome into an exit status."""

import signal
import sys

from jaxprox._cli.arguments import build_parser
from jaxprox._cli.cache import compilation_cache

BAD_INPUT, UNCONVERGED = 2, 3


def run(argv: list[str] | None = None) -> int:
    options = build_parser().parse_args(argv)
    from jaxprox._cli import commands  # Only now, so that help and usage errors are instant.

    try:
        return 0 if commands.run(options) else UNCONVERGED
    except (ValueError, TypeError, OSError, ImportError, MemoryError) as error:
        print(f"jaxprox: {str(error) or 'out of memory'}", file=sys.stderr)
        return BAD_INPUT


def main() -> int:
    # Python's own handler would wait for compiled code to return, and then print a traceback.
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    if hasattr(signal, "SIGPIPE"):
        signal.signal(signal.SIGPIPE, signal.SIG_DFL)
    with compilation_cache():
        return run()
