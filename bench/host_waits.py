"""How often a step would wait for the host on a GPU: at each test of a loop, and each branch.

A loop whose length is known when compiling needs no test.
"""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any
from unittest import mock

import jax
import numpy as np
from jax import lax
from jax.interpreters.mlir import ir

import jaxprox as jp
from bench.data import paper_cases
from bench.measure import begin, header, row

METHODS = {"AdaptiveSR1": jp.AdaptiveSR1(), "NewtonSR1": jp.NewtonSR1(engine="jax")}


def _children(operation: ir.Operation) -> list[ir.Operation]:
    return [op.operation for region in operation.regions for block in region for op in block]


def _waits(operation: ir.Operation) -> bool:
    if operation.name == "stablehlo.while":
        test = [op.operation for op in operation.regions[0].blocks[0]]
        names = [op.name.removeprefix("stablehlo.") for op in test]
        counts = names == ["constant", "compare", "return"]
        return not (counts and "LT" in str(test[1].attributes["comparison_direction"]))
    if operation.name != "stablehlo.case" or len(operation.regions) == 1:
        return False
    source = getattr(operation.operands[0].owner, "name", "")
    return source != "stablehlo.constant"  # That would only name the platform.


def places_that_wait(function: Callable[..., Any], *args: Any) -> int:
    """The loops of unknown length, and the branches, in the program lowered for CUDA."""
    module = jax.jit(function).trace(*args).lower(lowering_platforms=("cuda",)).compiler_ir()
    functions = {op.attributes["sym_name"].value: op for op in _children(module.operation)}

    def count(operation: ir.Operation) -> int:
        if operation.name == "func.call":
            return count(functions[operation.attributes["callee"].value])
        return _waits(operation) + sum(map(count, _children(operation)))

    return count(functions["main"])


@contextlib.contextmanager
def _counting(events: list[None]) -> Iterator[None]:
    """Code traced inside takes an accelerator's branches, and reports every wait as it runs."""
    while_loop, fori_loop, cond, switch = lax.while_loop, lax.fori_loop, lax.cond, lax.switch

    def counted(flag: Any) -> Any:
        jax.debug.callback(lambda _: events.append(None), flag)
        return flag

    def counted_while(test: Any, body: Any, start: Any) -> Any:
        return while_loop(lambda carry: counted(test(carry)), body, start)

    def counted_fori(lower: Any, upper: Any, body: Any, start: Any) -> Any:
        if isinstance(upper, int):
            return fori_loop(lower, upper, body, start)
        return counted_while(
            lambda loop: loop[0] < upper, lambda loop: (loop[0] + 1, body(*loop)), (lower, start)
        )[1]

    jax.clear_caches()
    with mock.patch.multiple(
        lax,
        while_loop=counted_while,
        fori_loop=counted_fori,
        cond=lambda flag, *rest: cond(counted(flag), *rest),
        switch=lambda index, *rest: switch(counted(index), *rest),
        platform_dependent=lambda *args, default, **_: default(*args),
    ):
        yield
    jax.clear_caches()


def waits_and_steps(solve: Callable[[], jp.Solution]) -> tuple[int, int]:
    """The waits of a whole solve, its start and its examination included."""
    events: list[None] = []
    with _counting(events):
        solution = jax.block_until_ready(solve())
        jax.effects_barrier()
    assert solution.converged
    return len(events), int(solution.num_steps)


def main() -> None:
    begin("Waits for the host, in the program for CUDA")
    header("data", "method", "places in `step`", "waits in a solve", "steps", "waits a step")
    for case in paper_cases():
        loss, penalty = jp.Logistic(case.dense, case.b), jp.L1(np.asarray(case.lam))
        problem = jp.Problem(loss, penalty)
        for name, method in METHODS.items():
            places = places_that_wait(method.step, problem, jax.eval_shape(method.init, problem))
            solve = functools.partial(jp.minimize, loss, penalty, method=method)
            waits, steps = waits_and_steps(solve)
            row(case, f"`{name}`", places, waits, steps, f"{waits / steps:.1f}")


if __name__ == "__main__":
    main()
