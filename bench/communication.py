"""The collectives in one step on sharded rows, read from the compiled program."""

import collections
import math
import re
from collections.abc import Iterator

import jax
import numpy as np

import jaxprox as jp
from bench.measure import begin, header, row

ROWS, COLUMNS = 40_000, 1000


def collectives(program: str) -> Iterator[tuple[str, int]]:
    """The kind of each collective in a compiled program, and the numbers that it carries."""
    kinds = "all-reduce|all-gather|all-to-all|reduce-scatter|collective-permute"
    for shapes, kind in re.findall(rf"= (.*?) ({kinds})(?:-start)?\(", program):
        dimensions = (re.findall(r"\d+", shape) for shape in re.findall(r"\[(.*?)\]", shapes))
        yield kind, sum(math.prod(map(int, shape)) for shape in dimensions)


def main() -> None:
    jax.config.update("jax_num_cpu_devices", 4)
    begin(f"Collectives in a step, for {ROWS:,} x {COLUMNS:,} in float32")
    rng = np.random.default_rng(0)
    loss = jp.Logistic(rng.random((ROWS, COLUMNS), np.float32), rng.random(ROWS) < 0.5)
    problem = jp.Problem(jp.shard(loss), jp.L1(1e-3))
    header("method", "kinds", "bytes of each (places in the program)")
    for method in (jp.AdaptiveSR1(), jp.FISTA(), jp.NewtonSR1(), jp.ConsensusADMM()):
        step = jax.jit(method.step).lower(problem, jax.eval_shape(method.init, problem)).compile()
        kinds, sizes = zip(*collectives(step.as_text()), strict=True)
        counts = sorted(collections.Counter(sizes).items())
        cells = ", ".join(f"{4 * size:,} ({count})" for size, count in counts)
        row(f"`{type(method).__name__}`", ", ".join(set(kinds)), cells)


if __name__ == "__main__":
    main()
