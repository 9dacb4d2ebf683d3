"""Which of a fit's options go together."""

import argparse

from jaxprox._cli.arguments import LISTS, ROLES
from jaxprox._cli.names import quoted

# An option, and the choices that it belongs to.
_NEEDS = {
    "l1_ratio": ("penalty", ("elastic-net",)),
    "gamma": ("penalty", ("mcp", "scad")),
    "power": ("loss", ("tweedie",)),
    "theta": ("loss", ("negative-binomial",)),
    **dict.fromkeys(("time", "event", "start", "strata", "ties"), ("loss", ("cox",))),
}


def settle(options: argparse.Namespace) -> None:
    """Sets the defaults that depend on the columns, and refuses an option with no effect."""
    if options.loss is None and (options.time is not None or options.event is not None):
        options.loss = "cox"
    for name, (other, choices) in _NEEDS.items():
        if getattr(options, name) not in (None, []) and getattr(options, other) not in choices:
            raise ValueError(f"--{name.replace('_', '-')} needs --{other} {' or '.join(choices)}")
    if options.loss == "cox":
        if options.time is None or options.event is None:
            raise ValueError("cox needs a table, with --time and --event")
        if options.target is not None:
            raise ValueError("cox takes --time and --event in place of --target")
        if options.intercept:
            raise ValueError("cox takes no --intercept, since the baseline hazard absorbs it")
    elif options.target is None:
        for name in ("weights", "offset", "drop", "decimal"):
            if getattr(options, name) not in (None, []):
                raise ValueError(f"--{name} needs a table, with --target")
    if options.loss == "multinomial" and options.offset is not None:
        raise ValueError("multinomial takes no --offset: one shift of every class changes nothing")
    _check_columns(options)
    # A table's columns come in any units. A LIBSVM file poses the paper's problem as it stands.
    if options.intercept is None:
        options.intercept = options.target is not None
    if options.standardize is None:
        options.standardize = options.target is not None or options.loss == "cox"


def _check_columns(options: argparse.Namespace) -> None:
    uses: dict[str, str] = {}
    named = [(role, name) for role in LISTS for name in getattr(options, role)]
    named += [(role, name) for role in ROLES if (name := getattr(options, role)) is not None]
    for role, name in named:
        if options.file is None:
            raise ValueError(f"--{role} needs a file")
        if not name.strip() and role != "drop":
            raise ValueError(f"--{role} needs the name of a column")
        if uses.setdefault(name, role) != role:
            raise ValueError(f"--{uses[name]} and --{role} both name the column {quoted(name)}")
