"""Runs the command as `python -m jaxprox`."""

from jaxprox._cli.main import main

if __name__ == "__main__":
    raise SystemExit(main())
