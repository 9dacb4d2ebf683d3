"""Runs the command as `python -m jaxprox`."""

from jaxprox._cli.main import main

raise SystemExit(main())
