"""Keeps alive the private paths by which version 1 of the pickles names classes.

Later pickles name only `jaxprox`, `jaxprox.sklearn`, `jaxprox.optax` and `jaxprox.stored`. So the
table grows only when a class that it does not yet list leaves its place in version 1.
"""

import functools
import importlib
import importlib.util
import pkgutil
import sys
from types import ModuleType

# Each former path below `jaxprox._src`, and the public path below `jaxprox` of what it named.
_MOVED = {
    "cross_validation.CrossValidation": "CrossValidation",
    "function.Function": "stored.Function",
    "function._Held": "stored.Argument",
    "losses.base.LinearModel": "LinearModel",
    "methods.adaptive_sr1._Memory": "stored.SR1Memory",
    "methods.admm.Coupling": "stored.Coupling",
    "methods.admm._Splitting": "stored.Splitting",
    "methods.base.State": "stored.State",
    "methods.consensus_admm._Consensus": "stored.Consensus",
    "methods.consensus_admm._Worker": "stored.Worker",
    "methods.fista._Momentum": "stored.Momentum",
    "methods.proximal_lbfgs._Pairs": "stored.SecantPairs",
    "methods.secant.Secant": "stored.Secant",
    "methods.smooth_prox.Spectrum": "stored.Spectrum",
    "objective.Trial": "stored.Point",
    "path.Path": "Path",
    "problem.Problem": "Problem",
    "solution.ConvergenceWarning": "ConvergenceWarning",
    "solution.History": "History",
    "solution.Solution": "Solution",
    "solution.Status": "Status",
    "trees.Layout": "stored.Layout",
}


def _find(module: str, name: str) -> object:
    if f"{module}.{name}" not in _MOVED:
        raise AttributeError(f"module 'jaxprox._src.{module}' has no attribute {name!r}")
    return pkgutil.resolve_name(f"jaxprox:{_MOVED[f'{module}.{name}']}")


def restore() -> None:
    """Makes each former module importable, with the names that it has lost."""
    for former in sorted({path.rpartition(".")[0] for path in _MOVED}):
        name = f"jaxprox._src.{former}"
        if name not in sys.modules and importlib.util.find_spec(name) is None:
            sys.modules[name] = ModuleType(name)
        vars(importlib.import_module(name))["__getattr__"] = functools.partial(_find, former)
