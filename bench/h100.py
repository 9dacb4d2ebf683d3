"""Compiles for an NVIDIA H100 with none present, and reads what each program holds.

It needs the extra `h100`, and `JAX_PLATFORMS=cpu`. Nothing is run, so it says nothing of speed.
"""

import dataclasses
import functools
import re
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jax.experimental import topologies
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec, SingleDeviceSharding

import jaxprox as jp
from bench.measure import header, once, row
from jaxprox._src.support.platform import compiling_for
from jaxprox._src.support.types import PyTree

# The SXM model with 80 GB.
_DEVICE = {
    "core_count": 132,
    "fpus_per_core": 128,
    "clock_rate_ghz": 1.98,
    "threads_per_warp": 32,
    "threads_per_block_limit": 2**10,
    "threads_per_core_limit": 2**11,
    "registers_per_block_limit": 2**16,
    "registers_per_core_limit": 2**16,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 227 * 2**10,
    "shared_memory_per_core": 228 * 2**10,
    "l2_cache_size": 50 * 2**20,
    "device_memory_size": 84_942_979_072,
    "memory_bandwidth": 3_352_320_000_000,
    "cuda_compute_capability": "{ major: 9 }",
}


@functools.cache
def devices(count: int) -> Sequence[jax.Device]:
    jax.devices()  # This loads the plugin.
    info = " ".join(f"{name}: {value}" for name, value in _DEVICE.items())
    target = f"""
        gpu_device_info {{ {info} }}
        platform_name: "CUDA"
        dnn_version_info {{ major: 9 minor: 10 }}
        device_description_str: "NVIDIA H100 80GB HBM3"
    """
    found = topologies.get_topology_desc("", "cuda", target_config=target, topology=f"1x1x{count}")
    return found.devices


def floats(*shape: int) -> jax.ShapeDtypeStruct:
    """A float32 argument on one H100."""
    return jax.ShapeDtypeStruct(shape, np.float32, sharding=SingleDeviceSharding(devices(1)[0]))


def rows_on_two(*shape: int) -> jax.ShapeDtypeStruct:
    """A float32 argument whose rows are split over two."""
    mesh = Mesh(np.array(devices(2)), ("rows",), (AxisType.Explicit,))
    return jax.ShapeDtypeStruct(
        shape, np.float32, sharding=NamedSharding(mesh, PartitionSpec("rows"))
    )


class Counts(NamedTuple):
    """What a program holds, each counted once however often it runs.

    Attributes:
        kernels: Fusions and library calls.
        copies: Those on the device.
        loops: All of them.
        waits: The loops of unknown length and the branches, which ask the host.
    """

    kernels: int
    copies: int
    loops: int
    waits: int


@dataclasses.dataclass(frozen=True)
class Program:
    """XLA's optimised program, as text."""

    text: str
    temporary_bytes: int

    @classmethod
    def of(cls, function: Callable[..., PyTree], *args: PyTree) -> "Program":
        """Some of `args` must name the devices, as those from `floats` do."""
        with compiling_for("cuda"), jax.enable_x64(False):
            compiled = jax.jit(function).lower(*args).compile()
        return cls(compiled.as_text(), compiled.memory_analysis().temp_size_in_bytes)

    @functools.cached_property
    def counts(self) -> Counts:
        found = list(self._instructions("ENTRY"))
        names = [name for name, _ in found]
        num_known = sum(name == "while" and "known_trip_count" in line for name, line in found)
        return Counts(
            names.count("fusion") + names.count("custom-call"),
            names.count("copy"),
            names.count("while"),
            names.count("while") - num_known + names.count("conditional"),
        )

    @functools.cached_property
    def _bodies(self) -> dict[str, list[str]]:
        computations = re.findall(r"^(ENTRY|%\S+) .*\{\n((?:  .*\n)*)", self.text, re.MULTILINE)
        return {name: body.splitlines() for name, body in computations}

    def _instructions(self, computation: str) -> Iterator[tuple[str, str]]:
        """Each one's operation and line, but for those inside a kernel."""
        for line in self._bodies[computation]:
            name = re.findall(r" ([a-z-]+)\(", line)[0]
            yield name, line
            if name in ("while", "conditional", "call", "async-start"):
                for called in filter(self._bodies.__contains__, re.findall(r"%[\w.-]+", line)):
                    yield from self._instructions(called)


def nine_rho(lam_is_traced: bool) -> Program:
    def fit(A: jax.Array, b: jax.Array, lam: jax.Array, rho: jax.Array) -> jp.Solution:
        penalty = jp.L1(lam if lam_is_traced else 0.01)
        return jp.minimize(jp.Logistic(A, b), penalty, method=jp.MemorylessSR1(rho))

    batch = jax.vmap(fit, (None, None, None, 0))
    return Program.of(batch, floats(1000, 5000), floats(1000), floats(), floats(9))


def many_lams() -> Program:
    def fit(A: jax.Array, b: jax.Array, lam: jax.Array) -> jp.Solution:
        return jp.minimize(jp.Logistic(A, b), jp.L1(lam))

    return Program.of(jax.vmap(fit, (None, None, 0)), floats(1000, 5000), floats(1000), floats(64))


def lassos(rows: int, columns: int) -> Program:
    def fit(A: jax.Array, b: jax.Array, lam: jax.Array) -> jp.Solution:
        return jp.minimize(jp.LeastSquares(A, b), jp.L1(lam))

    batch = jax.vmap(fit, (None, 0, 0))
    return Program.of(batch, floats(rows, columns), floats(1000, rows), floats(1000))


BATCHES: dict[str, Callable[[], Program]] = {
    "nine `rho`, 1,000 x 5,000": functools.partial(nine_rho, lam_is_traced=False),
    "the same with a traced `lam`": functools.partial(nine_rho, lam_is_traced=True),
    "64 `lam`, 1,000 x 5,000": many_lams,
    "1,000 sparse codes, 64 x 256": functools.partial(lassos, 64, 256),
    "1,000 lassos, 100 x 50": functools.partial(lassos, 100, 50),
}


def step_of(method: jp.Method) -> Program:
    """One step on a 1,000 x 200 logistic lasso."""

    def problem(A: jax.Array, b: jax.Array) -> jp.Problem:
        return jp.Problem(jp.Logistic(A, b), jp.L1(0.01))

    data = floats(1000, 200), floats(1000)
    given = jax.eval_shape(lambda *data: (problem(*data), method.init(problem(*data))), *data)
    placed = jax.tree.map(lambda kind: kind.update(sharding=data[0].sharding), given)
    return Program.of(method.step, *placed)


def main() -> None:
    jax.config.update("jax_platforms", "cpu")
    print(f"\n## Compiled for an H100, in float32\n\nJAX {jax.__version__}.")
    methods = jp.MemorylessSR1, jp.AdaptiveSR1, jp.MemorylessBFGS, jp.ProximalLBFGS, jp.FISTA
    methods += jp.ADMM, jp.NewtonSR1, jp.PrimalDual, jp.InteriorPoint
    steps = {f"`{kind.__name__}`": functools.partial(step_of, kind()) for kind in methods}
    for title, programs in (("a whole solve", BATCHES), ("one step", steps)):
        header(title, *Counts._fields, "temporary MB", "compiling (s)")
        for name, build in programs.items():
            seconds, program = once(build)
            row(name, *program.counts, f"{program.temporary_bytes / 1e6:.1f}", f"{seconds:.1f}")


if __name__ == "__main__":
    main()
