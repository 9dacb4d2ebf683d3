"""A user's code is solved with the state that it has now, and compiles once while that stays."""

import collections
import contextvars
import dataclasses
import functools
import gc
import pickle
import types
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
from sklearn.base import BaseEstimator, RegressorMixin

import jaxprox as jp
from jaxprox.optax import sr1

SETTINGS = {"target": 1.0}
TARGET = 1.0


class Model:
    def __init__(self):
        self.target = 1.0

    def loss(self, x):
        return (x - self.target) ** 2 / 2

    __call__ = loss


@dataclasses.dataclass
class Record:
    """Unhashable, and `==` fails on it."""

    targets: np.ndarray

    def __call__(self, x):
        return (x - self.targets.mean()) ** 2 / 2


def distance(x, model):
    return (x - model.target) ** 2 / 2


def setter(owner, name="target"):
    return functools.partial(setattr, owner, name)


# Each case gives a loss that is least at 1, its args, and a way to move that minimum.
CASES = {}


def case(build):
    CASES[build.__name__] = build


def of_a_model(name, build):
    CASES[name] = lambda _: (*build(model := Model()), setter(model))


of_a_model("bound_method", lambda model: (model.loss, ()))
of_a_model("callable_instance", lambda model: (model, ()))
of_a_model("partial", lambda model: (functools.partial(distance, model=model), ()))
of_a_model("pytree_partial", lambda model: (jax.tree_util.Partial(model.loss), ()))
of_a_model("transformed", lambda model: (jax.named_call(model.loss), ()))
of_a_model("default_value", lambda model: (lambda x, model=model: model(x), ()))
of_a_model("object_in_args", lambda model: (distance, (model,)))
of_a_model("method_in_args", lambda model: (lambda x, f: f["loss"](x), ({"loss": model.loss},)))
of_a_model("computed_name", lambda m: (lambda x: (x - getattr(m, "TARGET".lower())) ** 2 / 2, ()))
of_a_model("dict_view", lambda m: (lambda x, view={0: m}.values(): sum(f(x) for f in view), ()))  # noqa: B008
of_a_model("method_wrapper", lambda model: (model.loss.__call__, ()))
of_a_model("weak_reference", lambda m: (lambda x, m=weakref.ref(m): m()(x), ()))  # noqa: B008
of_a_model("weak_proxy", lambda model: (distance, (weakref.proxy(model),)))


@case
def pattern(_):
    def loss(x):
        match model:
            case Model(target=found):
                return (x - found) ** 2 / 2

    class Model:
        target = 1.0

    model = Model()
    return loss, (), setter(model)


@case
def subclass_of_float(_):
    class Metres(float):
        pass

    model = Model()
    model.target = Metres(1)
    return model, (), lambda value: setattr(model, "target", Metres(value))


@case
def own_to_numpy(_):
    class Exported(Model):
        def to_numpy(self):
            return np.array(self.target)

    model = Exported()
    return model, (), setter(model)


@case
def context_variable(_):
    target = contextvars.ContextVar("target", default=1.0)
    return lambda x: (x - target.get()) ** 2 / 2, (), target.set


@case
def global_by_name(monkeypatch):
    move = functools.partial(monkeypatch.setitem, globals(), "TARGET")
    return lambda x: (x - globals()["TARGET"]) ** 2 / 2, (), move


@case
def array_in_place(_):
    record = Record(np.ones(5000))
    return record, (), lambda value: record.targets.put(2500, 1 + 5000 * (value - 1))


@case
def device_array(_):
    record = Record(jnp.ones(2))
    return record, (), lambda value: setattr(record, "targets", jnp.full(2, value))


@case
def inherited_class_attribute(_):
    class Base:
        target = 1.0

    class Derived(Base):
        def loss(self, x):
            return distance(x, self)

    return Derived().loss, (), setter(Base)


@case
def slots_behind_a_property_in_a_cycle(_):
    class Inner:
        __slots__ = ("__value", "outer")
        target = property(lambda self: self.__value)

        def move(self, value):
            self.__value = value

    inner = Inner()
    inner.move(1.0)
    inner.outer = outer = types.SimpleNamespace(parts=collections.deque([inner]))
    return lambda x: distance(x, outer.parts[0]), (), inner.move


@case
def cell(_):
    target = 1

    def move(value):
        nonlocal target
        target = int(value)

    return lambda x: (x - target) ** 2 / 2, (), move


@case
def table(_):
    frame = pd.DataFrame({"name": ["a"], "target": [1.0]})
    move = functools.partial(frame.loc.__setitem__, (0, "target"))
    return lambda x: (x - frame["target"].item()) ** 2 / 2, (), move


@case
def labels_of_a_column(_):
    column = pd.Series([1.0, 5.0], index=["target", "other"])
    return lambda x: distance(x, column), (), lambda _: setattr(column, "index", column.index[::-1])


@case
def global_read_by_a_helper(monkeypatch):
    def helper():
        return sum(TARGET for _ in range(1))

    move = functools.partial(monkeypatch.setitem, globals(), "TARGET")
    return lambda x: (x - helper()) ** 2 / 2, (), move


@case
def global_container(monkeypatch):
    move = functools.partial(monkeypatch.setitem, SETTINGS, "target")
    return lambda x: (x - SETTINGS["target"]) ** 2 / 2, (), move


@case
def module(_):
    settings = types.ModuleType("settings")
    settings.target = 1.0
    return lambda x: distance(x, settings), (), setter(settings)


@case
def replaced_method(_):
    class Patched(Model):
        pass

    model = Patched()

    def move(value):
        Patched.loss = lambda self, x: (x - value) ** 2 / 2

    return lambda x: model.loss(x), (), move


@pytest.mark.parametrize("name", CASES)
def test_a_problem_follows_its_function(name, monkeypatch, compilations):
    loss, args, move = CASES[name](monkeypatch)
    problem = jp.Problem(loss, args=args)
    assert problem(0.0) == pytest.approx(0.5)
    move(5.0)
    assert problem(0.0) == pytest.approx(12.5)
    before = compilations()
    assert float(problem(1.0)) == float(jp.Problem(loss, args=args)(1.0)) == pytest.approx(8)
    assert compilations() == before


@pytest.mark.parametrize("dtype", [np.float64, np.int64])
def test_a_64_bit_array_that_changes_in_place_while_x64_is_off(dtype):
    targets = np.zeros(2, dtype)
    with jax.enable_x64(False):
        problem = jp.Problem(lambda x: jnp.sum(targets).astype(x.dtype))
        for target in (1, 2, 1, 3):
            targets[0] = target
            assert problem(0.0) == target
        targets[0] = 4
        assert jp.Problem(lambda x, a: a.sum().astype(x.dtype), args=(targets,))(0.0) == 4


def test_two_dataclasses_with_arrays_can_be_compared():
    values = [jp.Problem(Record(np.full(2, target)))(0.0) for target in (2.0, 2.0, 4.0)]
    assert values == [2, 2, 8]


def solve(loss, penalty=None, x0=0.0):
    return jp.minimize(loss, penalty, x0, method=jp.ISTA(1.0)).x


def test_an_object_may_keep_its_results_and_count_its_calls(compilations):
    class Fitted(Model):
        calls, history = 0, ()

        def loss(self, x):
            self.calls += 1
            return super().loss(x)

        def fit(self):
            self.history += (float(solve(self.loss)),)

    model = Fitted()
    model.fit()
    before = compilations()
    model.fit()
    assert compilations() == before
    assert model.calls == 2
    model.target = 5.0
    model.fit()
    assert model.history == (1, 1, 5)


def test_an_estimator_may_keep_its_fit(compilations):
    class Estimator(RegressorMixin, BaseEstimator):
        def __init__(self, target=1.0):
            self.target = target

        def loss(self, x):
            return distance(x, self)

        def by_params(self, x):
            return x + sum(self.get_params().values())

    model = Estimator()
    model.value_ = jp.Problem(model.loss)(0.0)
    before = compilations()
    model.value_ = jp.Problem(model.loss)(0.0)
    assert compilations() == before
    assert jp.Problem(model.by_params)(0.0) == 1
    model.set_params(target=4.0)
    assert (jp.Problem(model.loss)(0.0), jp.Problem(model.by_params)(0.0)) == (8, 4)


class Near(jp.Penalty):
    def __init__(self, model):
        self.model = model

    def __call__(self, x):
        return jnp.sum(self.model.loss(x))

    def prox(self, v, step):
        return (v + step * self.model.target) / (1 + step)


class Offset(jp.Loss):
    def __init__(self, loss):
        self.loss = loss
        super().__init__([[1.0]], [0.0])

    def row_loss(self, prediction, target):
        return self.loss(prediction - target)


def one_step(problem, method=jp.ISTA(1.0)):  # noqa: B008
    return method.step(problem, method.init(problem, 0.0)).x


def sr1_steps(loss, optimiser, state):
    x = jnp.zeros(())
    for _ in range(4):
        value, grad = jax.value_and_grad(loss)(x)
        move, state = optimiser.update(grad, state, x, value=value, grad=grad, value_fn=loss)
        x = optax.apply_updates(x, move)
    return x


def origin(x):
    return x**2 / 2


def twice_the_prox(penalty):
    return 2 * jp.scaled_prox(penalty, 0.0, 1.0, 0.0, 1)


# Each maps a model to a function that finds its target.
WAYS_IN = {
    "step": lambda model: functools.partial(one_step, jp.Problem(model.loss)),
    "loss": lambda model: functools.partial(lambda g: solve(g, x0=None)[0], Offset(model.loss)),
    "scaled_prox": lambda model: functools.partial(twice_the_prox, Near(model)),
    "penalty": lambda model: functools.partial(lambda h: 2 * solve(origin, h), Near(model)),
    "path": lambda model: lambda: jp.path(model, jp.L1(1.0), [0.0], x0=0.0, method=jp.ISTA()).x[0],
    "sweep": lambda model: lambda: jp.sweep(model, [0.0])[0].item() ** 0.5 * 2**0.5,
    "sr1": lambda model: functools.partial(sr1_steps, model.loss, sr1(), sr1().init(jnp.zeros(()))),
}


@pytest.mark.parametrize(
    "name",
    [*list(WAYS_IN)[:3], *(pytest.param(n, marks=pytest.mark.slow) for n in list(WAYS_IN)[3:])],
)
def test_every_way_in(name, compilations):
    model = Model()
    find = WAYS_IN[name](model)
    assert find() == pytest.approx(1, abs=1e-3)
    model.target = 5.0
    assert find() == pytest.approx(5, abs=1e-3)
    before = compilations()
    find()
    assert compilations() == before


@pytest.mark.slow
def test_a_traced_attribute_is_not_kept():
    model = Model()

    def fit(target):
        model.target = 3 * target
        return solve(model.loss)

    assert jax.grad(fit)(1.0) == pytest.approx(3)
    np.testing.assert_allclose(jax.vmap(fit)(jnp.arange(2.0)), [0, 3])


def test_a_problem_pickles_with_its_object():
    model = Model()
    problem = jp.Problem(model.loss, Near(model))
    assert problem(0.0) == 1
    model.target = 3.0
    assert pickle.loads(pickle.dumps(problem))(0.0) == 9


def test_a_global_of_an_installed_package_is_seen(monkeypatch):
    def loss(x):
        return (x - pd.TARGET) ** 2 / 2

    for target in (1.0, 5.0):
        monkeypatch.setattr(pd, "TARGET", target, raising=False)
        assert solve(loss) == pytest.approx(target)


def near(targets):
    return lambda x: jnp.sum(jax.nn.relu(x - targets) ** 2 + jax.nn.relu(targets - x) ** 2) / 2


def shrinking(weights):
    class Ridge(jp.Penalty):
        def __call__(self, x):
            return jnp.sum(weights * x**2) / 2

        def prox(self, v, step):
            return v / (1 + step * weights)

    return Ridge()


def shifted(shifts):
    class Shifted(jp.Loss):
        def row_loss(self, prediction, target):
            return (prediction - target - shifts) ** 2 / 2

    return Shifted(np.eye(2), np.zeros(2))


# Each builds new code around an array, and gives the answer with what it should be.
DEFINED_AGAIN = {
    "function": lambda a: (solve(near(a), x0=np.zeros(2)), a),
    "penalty": lambda a: (solve(near(np.ones(2)), shrinking(a), np.zeros(2)), 1 / (1 + a)),
    "loss": lambda a: (shifted(a)(np.zeros(2)), a @ a / 4),
    "operator": lambda a: (jp.Problem(None, jp.Composed(jp.L1(1.0), lambda x: a * x))(a), a @ a),
    "sweep": lambda a: (jp.sweep(lambda c: solve(near(c * a), x0=np.zeros(2)), [2.0])[0], 2 * a),
}


@pytest.mark.parametrize("name", DEFINED_AGAIN)
def test_the_same_code_around_another_array_compiles_nothing(name, compilations):
    np.testing.assert_allclose(*DEFINED_AGAIN[name](np.array([1.0, 2.0])), atol=1e-6)
    before = compilations()
    np.testing.assert_allclose(*DEFINED_AGAIN[name](np.array([3.0, 5.0])), atol=1e-6)
    assert compilations() == before


@pytest.mark.parametrize("kind", [np.array, jnp.array])
def test_jitted_code_that_differs_only_in_an_array(kind):
    values = [jp.Problem(jax.jit(near(kind([target, 0.0]))))(np.zeros(2)) for target in (2.0, 4.0)]
    assert values == [2, 8]


# The others close over it in a class, which JAX's registry of pytrees never lets go.
@pytest.mark.parametrize("name", ["function", "operator", "sweep"])
def test_no_array_of_a_closure_is_kept(name):
    jax.clear_caches()  # So that this is the call that compiles.
    array = jnp.array([1.0, 2.0])
    np.testing.assert_allclose(*DEFINED_AGAIN[name](array), atol=1e-6)
    reference = weakref.ref(array)
    del array
    gc.collect()
    assert reference() is None


def with_forward_rule(slope):
    function = jax.custom_jvp(lambda x: x)
    function.defjvp(lambda point, change: (function(*point), slope * change[0]))
    return function


def with_a_rule_for_a_function_of_jax(slope):
    function = jax.custom_jvp(jnp.floor)
    function.defjvps(lambda change, *_: slope * change)
    return function


def with_reverse_rule(slope):
    function = jax.custom_vjp(lambda x: x)
    function.defvjp(lambda x: (function(x), None), lambda _, change: (slope * change,))
    return function


@pytest.mark.parametrize(
    "with_rule", [with_forward_rule, with_a_rule_for_a_function_of_jax, with_reverse_rule]
)
@pytest.mark.parametrize("kind", [float, np.array, lambda slope: np.full(1, slope)])
def test_code_that_differs_only_in_a_derivative_rule(with_rule, kind, compilations):
    def step(slope):
        problem, method = jp.Problem(lambda x: with_rule(kind(slope))(x).sum()), jp.ISTA(1.0)
        return method.step(problem, method.init(problem, np.zeros(1))).x.item()

    assert [step(1.0), step(3.0)] == [-1, -3]
    before = compilations()
    assert step(1.0) == -1
    assert compilations() == before


def test_code_that_differs_only_in_a_callback(compilations):
    def value(level):
        return jp.Problem(lambda x: jax.pure_callback(lambda x: x + level, x, x))(0.0)

    assert [value(1.0), value(2.0)] == [1, 2]
    before = compilations()
    assert value(1.0) == 1
    assert compilations() == before


def test_a_callback_reports_to_its_own_caller():
    def listen():
        seen, count = [], 0

        def note(x):
            nonlocal count
            count += 1
            seen.append(x)

        jp.Problem(lambda x: jax.debug.callback(note, x) or x)(7.0).block_until_ready()
        jax.effects_barrier()
        return seen, count

    assert listen() == listen() == ([7], 1)


def test_literals_that_compare_equal_are_told_apart():
    signs = [jp.Problem(lambda x, z=zero: jnp.copysign(x, z))(1.0) for zero in (0.0, -0.0)]
    assert signs == [1, -1]
