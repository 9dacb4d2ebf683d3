"""A progress bar, fed from inside a compiled loop."""

import contextlib
import itertools
from collections.abc import Iterator
from typing import TYPE_CHECKING

import chex
import jax
import numpy as np
from jax import Array

from jaxprox._src.support import platform
from jaxprox._src.support.extras import require
from jaxprox._src.support.node import Node

if TYPE_CHECKING:
    from tqdm import tqdm

_bars: dict[int, "tqdm"] = {}
_keys = itertools.count()


class Bar(Node):
    """Names a bar by a leaf, so that a new bar compiles nothing."""

    def __init__(self, key: int) -> None:
        self.key = np.asarray(key, np.int32)

    def __call__(self, count: Array, residual: Array) -> None:
        """Updates the bar from compiled code."""
        if not platform.has_cpu_backend():
            raise RuntimeError(
                "progress=True needs JAX's CPU back end, through which compiled code reports: add "
                "cpu to JAX_PLATFORMS, as in JAX_PLATFORMS=cuda,cpu, or pass progress=False"
            )
        jax.debug.callback(Bar.show, self, count, residual)

    def show(self, count: chex.Numeric, residual: chex.Numeric | None = None) -> None:
        bar = _bars.get(int(self.key))
        if bar is None:  # The code was compiled by a caller, and runs after the bar has closed.
            return
        if residual is not None:
            bar.set_postfix_str(f"residual {float(residual):.1e}", refresh=False)
        bar.update(max(int(count) - bar.n, 0))


@contextlib.contextmanager
def progress_bar(wanted: bool, unit: str, total: int | None = None) -> Iterator[Bar | None]:
    """Opens a bar, if `wanted`, and closes it when the work begun inside has ended."""
    if not wanted:
        yield None
        return
    key = next(_keys)
    _bars[key] = require("tqdm.auto", "progress").tqdm(total=total, unit=unit)
    try:
        yield Bar(key)
        jax.effects_barrier()
    finally:
        _bars.pop(key).close()
