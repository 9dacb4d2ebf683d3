"""Solves and their derivatives, on code that JAX differentiates in one mode only, or wrongly."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.experimental.ode import odeint
from jax.experimental.sparse import BCOO

import jaxprox as jp
from jaxprox.optax import proximal_sgd
from tests.catalogue import METHODS, A, b
from tests.derivatives.test_second_order import MODES, in_turn
from tests.problems import lasso

pytestmark = pytest.mark.slow


def bisect(rising, lower, upper, count=70, loop=lax.fori_loop):
    def halve(_, bracket):
        middle = sum(bracket) / 2
        is_past = rising(middle) > 0
        return jnp.where(is_past, bracket[0], middle), jnp.where(is_past, middle, bracket[1])

    return sum(loop(0, count, halve, (lower, upper))) / 2


def python_loop(first, last, body, carry):
    return functools.reduce(lambda carry, i: body(i, carry), range(first, last), carry)


def three_orders(function, at, outer, inner):
    def first(t):
        slope, value = MODES[inner](lambda t: (function(t),) * 2, has_aux=True)(t)
        return slope, (value, slope)

    second, lower = jax.jit(MODES[outer](first, has_aux=True))(at)
    return *lower, second


# Each is `exp`, with only a reverse rule.


def with_reverse_rule(forward):
    function = jax.custom_vjp(forward)
    function.defvjp(lambda z: (forward(z),) * 2, lambda value, cotangent: (value * cotangent,))
    return function


EXPONENTIALS = {
    "plain": with_reverse_rule(jnp.exp),
    "ode": lambda z: odeint(
        lambda y, _, z: z * y, jnp.ones_like(z), jnp.arange(2.0), z, rtol=1e-11, atol=1e-11
    )[-1],
    "callback": with_reverse_rule(
        lambda z: jax.pure_callback(np.exp, z, z, vmap_method="expand_dims")
    ),
    "bisection": with_reverse_rule(lambda z: bisect(lambda y: jnp.log(y) - z, 0 * z, 0 * z + 99)),
}


@pytest.mark.parametrize(
    ("name", "outer", "inner"), in_turn([*["ode"] * 4, "callback", "bisection", "plain"])
)
def test_a_function_with_only_a_reverse_rule(name, outer, inner):
    def solve(c):
        def loss(x):
            return jnp.sum(EXPONENTIALS[name](x) - c * x)

        solution = jp.minimize(loss, jp.L1(1.0), np.ones(1), method=jp.FISTA(), tol=1e-9)
        return jnp.append(solution.x, solution.value)

    expected = [np.log(2), 2 - 2 * np.log(2)], [1 / 2, -np.log(2)], [-1 / 4, -1 / 2]
    np.testing.assert_allclose(three_orders(solve, 3.0, outer, inner), expected, rtol=1e-4)


def by_ode(x):
    return jnp.sum(EXPONENTIALS["ode"](x) - np.array([3.0, 0.5]) * x)


@pytest.mark.parametrize("name", METHODS)
def test_every_method_solves_it(name):
    x = jp.minimize(by_ode, jp.L1(1.0), np.ones(2), method=METHODS[name][0]).x
    np.testing.assert_allclose(x, [np.log(2), 0], atol=1e-3)


def test_a_method_steps_on_it():
    problem, method = jp.Problem(by_ode, jp.L1(1.0)), jp.ADMM()
    state = method.init(problem, np.ones(2))
    for _ in range(60):
        state = method.step(problem, state)
    np.testing.assert_allclose(state.x, [np.log(2), 0], atol=1e-3)


class Counts(jp.Loss):
    def __init__(self, exp, *data, **options):
        self.exp = exp
        super().__init__(*data, **options)

    def row_loss(self, prediction, target):
        return self.exp(prediction) - target * prediction


@pytest.mark.parametrize(("name", "outer", "inner"), in_turn(EXPONENTIALS))
def test_a_row_loss_with_only_a_reverse_rule(name, outer, inner):
    def solve(t):
        loss = Counts(EXPONENTIALS[name], np.eye(2), t * np.array([1.0, 2]))
        return jp.minimize(loss, jp.L1(0.5), tol=1e-9).x

    expected = np.log([2, 5]), [1 / 2, 2 / 5], [-1 / 4, -4 / 25]
    np.testing.assert_allclose(three_orders(solve, 3.0, outer, inner), expected, rtol=1e-4)


def test_such_a_loss_has_a_path():
    counts = np.round(np.exp(b / 4))
    loss = Counts(EXPONENTIALS["ode"], A, counts, intercept=True)
    fits = jp.path(loss, jp.L1(1.0), num_lams=3)
    expected = jp.path(jp.Poisson(A, counts, intercept=True), jp.L1(1.0), num_lams=3)
    np.testing.assert_allclose(fits.lams, expected.lams, rtol=1e-4)
    np.testing.assert_allclose(fits.x.coef, expected.x.coef, atol=1e-3)


# Each solves `x + weight x^3 = size`, for a nonnegative size.


def newton(size, weight):
    def miss(x):
        return x + weight * x**3 - size

    def is_far(x):
        return jnp.any(abs(miss(x)) > 8 * jnp.finfo(x.dtype).eps * size)

    return lax.while_loop(is_far, lambda x: x - miss(x) / (1 + 3 * weight * x**2), size)


def halving(size, weight, **options):
    return bisect(lambda x: x + weight * x**3 - size, 0 * size, size, **options)


ROOTS = {
    "newton": newton,
    "bisection": halving,
    "coarse": functools.partial(halving, count=26),
}


class Quartic(jp.Penalty):
    """`sum(|x| + lam x^4 / 4)`."""

    separable = True

    def __init__(self, lam, root):
        self.lam = lam
        self.root = root

    def __call__(self, x):
        return jnp.sum(abs(x) + self.lam * x**4 / 4)

    def prox(self, v, step):
        return jnp.sign(v) * self.root(jnp.maximum(abs(v) - step, 0), self.lam * step)


def distance(x, centre):
    return jnp.sum((x - centre) ** 2) / 2


def shrunk(point, root, **options):
    """At `[1, 3, -11, 0.5]`, it is `[1, -2, 0]`."""
    penalty, start = Quartic(point[0], ROOTS[root]), jnp.zeros(3, point.dtype)
    return jp.minimize(distance, penalty, start, args=(point[1:],), **options).x


POINT = np.array([1, 3, -11, 0.5])
JACOBIAN = np.array([[-1 / 4, 1 / 4, 0, 0], [8 / 13, 0, 1 / 13, 0], [0, 0, 0, 0]])


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("root", ROOTS)
def test_a_prox_that_iterates(root, mode):
    jacobian = jax.jit(MODES[mode](functools.partial(shrunk, root=root)))(POINT)
    np.testing.assert_allclose(jacobian, JACOBIAN, atol=1e-3 if root == "coarse" else 1e-5)


@pytest.mark.parametrize("root", ["newton", "bisection"])
def test_in_float32(root):
    jacobian = jax.jit(jax.jacrev(functools.partial(shrunk, root=root)))(np.float32(POINT))
    np.testing.assert_allclose(jacobian, JACOBIAN, atol=2e-3)


@pytest.mark.parametrize(
    ("root", "outer", "inner"), in_turn(["newton", "bisection", "bisection", "newton"])
)
def test_its_second_derivative(root, outer, inner):
    def solve(t):
        return shrunk(POINT + t * np.array([0.0, 1, 1, 1]), root, tol=1e-10, method=jp.FISTA())

    expected = [1, -2, 0], [1 / 4, 1 / 13, 0], [-6 / 4**3, 12 / 13**3, 0]
    np.testing.assert_allclose(three_orders(solve, 0.0, outer, inner), expected, atol=1e-4)


def test_unrolled_steps_through_a_bisection():
    options = {"method": jp.ISTA(1.0), "diff": "unroll", "max_steps": 2}
    jacobian = jax.jacrev(functools.partial(shrunk, root="bisection", **options))(POINT)
    np.testing.assert_allclose(jacobian, JACOBIAN, atol=1e-5)


@pytest.mark.parametrize(("loop", "count"), [(lax.fori_loop, 70), (python_loop, 30)])
def test_the_scaled_prox_through_a_bisection(loop, count):
    penalty = Quartic(1.0, functools.partial(halving, count=count, loop=loop))
    jacobian = jax.jacrev(lambda v: jp.scaled_prox(penalty, v, 1.0, np.zeros(3), 1))(POINT[1:])
    np.testing.assert_allclose(jacobian, JACOBIAN[:, 1:], atol=1e-3)


def by_a_solve(size, weight):
    def cost(x):
        return jnp.sum(x**2 / 2 + weight * x**4 / 4 - size * x)

    return jp.minimize(cost, None, size, method=jp.ISTA(), tol=1e-12).x


def test_a_prox_that_is_itself_a_solve():
    def solve(centre):
        return jp.minimize(
            distance, Quartic(1.0, by_a_solve), 0.0, args=(centre,), method=jp.ISTA(1.0)
        ).x

    assert jax.grad(solve)(3.0) == pytest.approx(1 / 4)


@pytest.mark.parametrize("root", ["newton", "bisection"])
def test_a_training_step_through_it(root):
    def step(gradient):
        optimiser, x = proximal_sgd(1.0, Quartic(1.0, ROOTS[root])), jnp.zeros(3)
        return optimiser.update(gradient, optimiser.init(x), x)[0]

    np.testing.assert_allclose(jax.jit(jax.jacrev(step))(-POINT[1:]), -JACOBIAN[:, 1:], atol=1e-5)


class Budget(jp.Penalty):
    """The simplex, by a bisection for the level."""

    def __init__(self, total):
        self.total = total

    def __call__(self, x):
        return jnp.where((x.min() >= 0) & (abs(x.sum() - self.total) < 1e-4), 0.0, jnp.inf)

    def prox(self, v, step):
        def shortfall(level):
            return self.total - jnp.maximum(v - level, 0).sum()

        return jnp.maximum(v - bisect(shortfall, v.min() - self.total, v.max()), 0)


@pytest.mark.parametrize(("mode", "unit"), [("forward", 1e-6), ("reverse", 1), ("reverse", 1e6)])
def test_a_bisection_that_couples_the_coordinates(mode, unit):
    def solve(total):
        return jp.minimize(jp.LeastSquares(A, b * unit), Budget(total)).x

    x, slope = jax.jit(lambda total: (solve(total), MODES[mode](solve)(total)))(3.0 * unit)
    used = np.asarray(x) > 0
    assert 1 < used.sum() < 12
    expected = np.linalg.solve(A[:, used].T @ A[:, used], np.ones(used.sum()))
    np.testing.assert_allclose(slope[used], expected / expected.sum(), atol=1e-5)
    assert not slope[~used].any()


@pytest.mark.parametrize(
    ("form", "indices"),
    [("loss", "shared"), ("loss", "batched"), ("argument", "batched"), ("closure", "shared")],
)
def test_the_gradient_of_a_batch_of_sparse_matrices(form, indices):
    rng = np.random.default_rng(0)
    patterns = np.stack([np.argwhere(rng.permutation(480).reshape(40, 12) < 200) for _ in "ab"])
    patterns = patterns[[0, 0]] if indices == "shared" else patterns
    entries = rng.normal(size=(2, 200))

    def squares(x, matrix):
        return jnp.mean((matrix @ x - b) ** 2) / 2

    def total(data, pattern):
        matrix, penalty = BCOO((data, pattern), shape=(40, 12)), jp.L1(0.1)
        if form == "loss":
            return jp.minimize(jp.LeastSquares(matrix, b), penalty, tol=1e-10).x.sum()
        loss, args = (
            (squares, (matrix,)) if form == "argument" else (lambda x: squares(x, matrix), ())
        )
        return jp.minimize(loss, penalty, np.zeros(12), args=args, tol=1e-10).x.sum()

    def of_batch(data):
        if indices == "shared":
            return jax.vmap(total, (0, None))(data, patterns[0]).sum()
        return jax.vmap(total)(data, patterns).sum()

    for gradient, data, pattern in zip(jax.grad(of_batch)(entries), entries, patterns, strict=True):
        dense = np.zeros((40, 12))
        dense[*pattern.T] = data
        x = lasso(dense, b, 0.1)
        used, dual = x != 0, np.zeros(12)
        dual[used] = np.linalg.solve(dense[:, used].T @ dense[:, used], np.ones(used.sum()))
        expected = np.outer(b - dense @ x, dual) - np.outer(dense @ dual, x)
        np.testing.assert_allclose(gradient, expected[*pattern.T], atol=1e-6)
