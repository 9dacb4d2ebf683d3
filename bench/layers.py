"""Batches of small quadratic programs with their gradients, in float32, beside qpax's.

Every answer is held against Clarabel's, and every gradient against central differences of those.
"""

from collections.abc import Callable
from typing import NamedTuple

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import qpax

import jaxprox as jp
from bench.measure import begin, header, in_turns, ms, once, row

MEMBERS, CHECKED, ACCURACY = 64, 16, 1e-4


class Program(NamedTuple):
    """Minimises `x'Qx / 2 + q'x` under `A x = b`, `G x <= h` and `abs(x) <= limits`."""

    Q: np.ndarray
    q: np.ndarray
    A: np.ndarray
    b: np.ndarray
    G: np.ndarray
    h: np.ndarray


class Batch(NamedTuple):
    """Programs, of which the fields that `vary` have a leading axis."""

    programs: Program
    vary: tuple[str, ...]
    limits: np.ndarray | None = None

    @property
    def axes(self) -> Program:
        return Program(*(0 if name in self.vary else None for name in Program._fields))

    @property
    def shape(self) -> tuple[int, int]:
        """That of the minimisers."""
        return MEMBERS, self.programs.q.shape[-1]

    def member(self, programs: Program, index: int) -> Program:
        return programs._replace(**{name: getattr(programs, name)[index] for name in self.vary})

    def with_limits_as_rows(self, program: Program) -> Program:
        if self.limits is None:
            return program
        is_limited = np.isfinite(self.limits)
        rows = np.eye(len(is_limited), dtype=np.float32)[is_limited]
        limits = self.limits[is_limited]
        return program._replace(G=np.r_[rows, -rows], h=np.r_[limits, limits])


def controllers(states: int, inputs: int, horizon: int) -> Batch:
    """One linear plant with saturating inputs, from many initial states."""
    rng = np.random.default_rng(0)
    plant = np.eye(states) + 0.2 * rng.normal(size=(states, states))
    plant *= 1.02 / abs(np.linalg.eigvals(plant)).max()
    shift, push = np.eye(horizon, k=-1), np.kron(np.eye(horizon), rng.normal(size=(states, inputs)))
    A = np.c_[np.eye(horizon * states) - np.kron(shift, plant), -push]
    b = np.pad(2 * rng.normal(size=(MEMBERS, states)) @ plant.T, [(0, 0), (0, len(A) - states)])
    counts = horizon * states, horizon * inputs
    Q, limits = np.diag(np.repeat([1.0, 0.1], counts)), np.repeat([np.inf, 0.5], counts)
    programs = Program(Q, np.zeros(len(Q)), A, b, np.zeros((0, len(Q))), np.zeros(0))
    return Batch(programs, ("b",), limits.astype(np.float32))


def polytopes(size: int, faces: int, vary: tuple[str, ...] = ("q",)) -> Batch:
    rng = np.random.default_rng(1)

    def normal(name: str, *shape: int) -> np.ndarray:
        return rng.normal(size=(MEMBERS, *shape) if name in vary else shape)

    root, h = normal("Q", size, size), rng.uniform(0.1, 1, faces)
    Q = root @ root.mT / size + 0.1 * np.eye(size)
    equalities = np.zeros((0, size)), np.zeros(0)
    return Batch(Program(Q, 3 * normal("q", size), *equalities, normal("G", faces, size), h), vary)


BATCHES = {
    "controllers, 60 unknowns": lambda: controllers(4, 2, 10),
    "polytope, 20 x 40": lambda: polytopes(20, 40),
    "controllers, 132 unknowns": lambda: controllers(8, 3, 12),
    "controllers, 15 unknowns": lambda: controllers(2, 1, 5),
    "polytopes of their own, 50 x 100": lambda: polytopes(50, 100, ("Q", "q", "G")),
}


def quadratic(x: jax.Array, Q: jax.Array, q: jax.Array) -> jax.Array:
    return x @ Q @ x / 2 + q @ x


def ours(batch: Batch, p: Program) -> jax.Array:
    if batch.limits is None:
        rules = jp.Composed(jp.Box(-np.inf, p.h), p.G)
    else:
        rules = jp.Box(-batch.limits, batch.limits) + jp.Composed(jp.Box(p.b, p.b), p.A)
    return jp.minimize(quadratic, rules, jnp.zeros_like(p.q), args=(p.Q, p.q)).x


def peer(batch: Batch, p: Program) -> jax.Array:
    return qpax.solve_qp_primal(*batch.with_limits_as_rows(p))


def exact(batch: Batch, program: Program) -> np.ndarray:
    Q, q, A, b, G, h = batch.with_limits_as_rows(program)
    x = cp.Variable(len(q))
    value = cp.quad_form(x, cp.psd_wrap((Q + Q.T) / 2)) / 2 + q @ x
    rules = [G @ x <= h, *([A @ x == b] if len(b) else [])]
    tight = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), 1e-13)
    cp.Problem(cp.Minimize(value), rules).solve("CLARABEL", **tight)
    return x.value


def with_gradient(
    solve: Callable[[Batch, Program], jax.Array], batch: Batch
) -> Callable[[Program, np.ndarray], tuple[Program, jax.Array]]:
    """The gradient of `weights . x` in all the data, and the minimisers."""

    def score(programs: Program, weights: np.ndarray) -> tuple[jax.Array, jax.Array]:
        xs = jax.vmap(lambda program: solve(batch, program), (batch.axes,))(programs)
        return jnp.sum(weights * xs), xs

    return jax.jit(jax.grad(score, has_aux=True))


def errors(batch: Batch, run: Callable[..., tuple[Program, jax.Array]]) -> tuple[float, ...]:
    """The worst error of a value and of a constraint, and the median and worst of a slope."""
    rng, single = np.random.default_rng(2), jax.tree.map(np.float32, batch.programs)
    programs = jax.tree.map(np.float64, single)
    xs = np.asarray(run(single, np.ones(batch.shape, np.float32))[1])
    off, slopes = [], []
    for index, x in enumerate(xs.astype(float)):
        program = batch.member(programs, index)
        Q, q, A, b, G, h = batch.with_limits_as_rows(program)
        least = quadratic(exact(batch, program), Q, q)
        broken = np.r_[abs(A @ x - b), G @ x - h].max() / abs(x).max()
        off.append(max(abs(quadratic(x, Q, q) / least - 1), broken))
    for index in range(CHECKED):
        weights = np.zeros_like(xs)
        weights[index] = rng.normal(size=xs.shape[1])
        gradient = batch.member(run(single, weights)[0], index)
        program = batch.member(programs, index)
        way = jax.tree.map(lambda part: part * rng.normal(size=part.shape), program)
        way = way._replace(Q=way.Q + way.Q.T)
        ends = [jax.tree.map(lambda a, d, t=t: a + t * d, program, way) for t in (1e-6, -1e-6)]
        right = weights[index] @ (exact(batch, ends[0]) - exact(batch, ends[1])) / 2e-6
        slopes.append(abs(sum(map(np.vdot, gradient, way)) / right - 1))
    return np.max(off), np.median(slopes), np.max(slopes)


def compare(name: str, batch: Batch) -> None:
    single = jax.tree.map(np.float32, batch.programs)
    data = jax.device_put((single, np.ones(batch.shape, np.float32)))
    firsts = []
    for _ in range(3):
        jax.clear_caches()
        runs = [with_gradient(solve, batch) for solve in (ours, peer)]
        firsts.append([once(lambda run=run: run(*data))[0] for run in runs])
    first, warm = np.min(firsts, axis=0), in_turns(*(lambda run=run: run(*data) for run in runs))
    (off, *slopes), (peer_off, *peer_slopes) = (errors(batch, run) for run in runs)
    assert off <= ACCURACY, f"{name}: an answer is off by {off:.1e}"
    times = f"{ms(warm[0])} / {ms(warm[1])}", f"{warm[1] / warm[0]:.2f}"
    firsts = f"{first[0]:.1f} / {first[1]:.1f}", f"{first[0] / first[1]:.1f}"
    pairs = zip((off, *slopes), (peer_off, *peer_slopes), strict=True)
    row(name, *times, *firsts, *(f"{a:.0e} / {b:.0e}" for a, b in pairs))


if __name__ == "__main__":
    begin("64 quadratic programs with their gradients: jaxprox / qpax")
    jax.config.update("jax_enable_x64", False)
    times = "ms", "our speed", "first call (s)", "ratio"
    header("batch", *times, "worst answer", "median gradient error", "worst")
    for name, make in BATCHES.items():
        compare(name, make())
