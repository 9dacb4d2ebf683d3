"""Matrix products in a user's code, which accelerators would round to a few digits."""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import jax

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def at_full_precision(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Runs `function` with the highest default precision, unless the user has set another.

    A derivative rule needs this for itself, since JAX traces it after the solve has returned.
    """

    @functools.wraps(function)
    def precise(*args: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        chosen = jax.config.jax_default_matmul_precision  # type: ignore[attr-defined]
        with jax.default_matmul_precision(chosen or "highest"):
            return function(*args, **keywords)

    return precise
