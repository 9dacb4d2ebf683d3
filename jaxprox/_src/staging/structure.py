"""The structure of a trace: a key that is equal for two traces only if they compute the same.

What a trace closes over is no part of its key, since compiled code takes that as arguments. Its
literals, derivative rules and callbacks are.
"""

import dataclasses
import functools
import hashlib
import re
import types
import weakref
from collections.abc import Hashable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var

_RULES = ("custom_jvp_call", "custom_vjp_call")
# The rules of these, such as `logaddexp`'s, read no state. Tracing one takes milliseconds.
_FORMULA_OF_JAX = re.compile(r"jax/_src/(numpy/|scipy/special|lax/other)")
_DEEPEST_CLOSURE = 6

_Open = tuple[str, ...] | None
"""The functions whose rules are being traced. None inside a `jit`, whose trace JAX keeps."""


class Structure:
    """That of a jaxpr. Its hash is found once."""

    def __init__(self, program: Jaxpr, open_rules: _Open = ()) -> None:
        places: dict[Var, int] = {}

        def defined(variables: list[Var]) -> tuple[Hashable, ...]:
            for variable in variables:
                places[variable] = len(places)
            return tuple(variable.aval for variable in variables)

        def read(atoms: list[Var | Literal]) -> tuple[Hashable, ...]:
            return tuple(
                (a.aval, _key(a.val, None)) if isinstance(a, Literal) else places[a] for a in atoms
            )

        inputs = defined(program.constvars), defined(program.invars)
        steps = tuple(
            (
                s.primitive,
                read(s.invars),
                defined(s.outvars),
                s.ctx,
                _parameters(program, s, open_rules),
            )
            for s in program.eqns
        )
        self.key = inputs, steps, read(program.outvars)
        self._hash = hash(self.key)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Structure) and self.key == other.key


_KEPT: weakref.WeakKeyDictionary[Jaxpr, Structure] = weakref.WeakKeyDictionary()


def _structure(program: Jaxpr, open_rules: _Open) -> Structure:
    if open_rules is not None:
        return Structure(program, open_rules)
    return _KEPT.get(program) or _KEPT.setdefault(program, Structure(program, None))


def _parameters(program: Jaxpr, step: JaxprEqn, open_rules: _Open) -> Hashable:
    name = step.primitive.name
    if name not in _RULES or open_rules is None:
        return _key(step.params, None if name == "jit" else open_rules)
    body = step.params["call_jaxpr"]
    source = body.jaxpr.debug_info.func_src_info
    # A rule may call its own function.
    if source in open_rules:
        return _key(body, open_rules)
    forward = step.params.get("jvp_jaxpr_fun")
    if forward is not None and _FORMULA_OF_JAX.search(forward.debug_info.func_src_info):
        return _key(body, open_rules), forward.debug_info.func_src_info
    rule = _traced_rule(program, step)
    return _key(body, open_rules), _key(rule, (*open_rules, source))


def _traced_rule(program: Jaxpr, step: JaxprEqn) -> ClosedJaxpr | None:
    """JAX holds a rule as Python code, and would read its state only when it first needs it."""
    inputs = list(dict.fromkeys(atom for atom in step.invars if isinstance(atom, Var)))
    alone = program.replace(constvars=[], invars=inputs, outvars=step.outvars, eqns=[step])
    closed_over = step.invars[: step.params["num_consts"]]
    varied = [
        place
        for place, atom in enumerate(inputs)
        if atom not in closed_over
        and jnp.issubdtype(getattr(atom.aval, "dtype", bool), jnp.inexact)
    ]

    def derivative(*operands: Array) -> object:
        def call(*values: Array) -> list[Array]:
            given = dict(enumerate(operands)) | dict(zip(varied, values, strict=True))
            results = jax.core.eval_jaxpr(alone, [], *given.values())
            return [result for result in results if jnp.issubdtype(result.dtype, jnp.inexact)]

        point = [operands[place] for place in varied]
        if step.primitive.name == "custom_jvp_call":
            return jax.jvp(call, point, point)
        results, pull_back = jax.vjp(call, *point)
        return pull_back(results)

    try:
        return jax.make_jaxpr(derivative)(*(atom.aval for atom in inputs))
    except Exception:  # If the rule is needed, its error comes again.
        return None


def _key(value: object, open_rules: _Open, depth: int = 0) -> Hashable:
    """For a parameter of an operation, or for what a callback closes over."""
    key = functools.partial(_key, open_rules=open_rules, depth=depth)
    if isinstance(value, ClosedJaxpr):  # In the newest JAX, that is every jaxpr.
        return _structure(value.jaxpr, open_rules), key(tuple(value.consts))
    if isinstance(value, Jaxpr):
        return _structure(value, open_rules)
    if isinstance(value, tuple):
        return tuple(map(key, value))
    if isinstance(value, types.FunctionType) and depth < _DEEPEST_CLOSURE:
        return _Callback(value, depth + 1)
    if isinstance(value, functools.partial):
        return key((value.func, value.args, tuple(value.keywords.items())))
    if dataclasses.is_dataclass(value) and type(value).__module__.startswith("jax."):
        return key((type(value), *(getattr(value, f.name) for f in dataclasses.fields(value))))
    if isinstance(value, (np.ndarray, np.generic, float, complex)) and not depth:
        array = np.asarray(value, order="C")
        return array.shape, array.dtype, hashlib.sha256(array.ravel().view(np.uint8).data).digest()
    if isinstance(value, (dict, list)) and not depth:
        return key(tuple(value.items() if isinstance(value, dict) else value))
    try:
        hash(value)
    except TypeError:
        return _Identity(value)
    return type(value), value


class _Callback:
    """A function that runs with the program. Another may stand in while it closes over the same."""

    def __init__(self, function: types.FunctionType, depth: int) -> None:
        self._function, self._depth = function, depth

    def __hash__(self) -> int:
        return hash(self._function.__code__)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Callback) and self.state() == other.state()

    def state(self) -> Hashable:
        function = self._function
        cells = tuple(c.cell_contents for c in function.__closure__ or () if c != types.CellType())
        defaults = function.__defaults__, tuple((function.__kwdefaults__ or {}).items())
        closure = _key((cells, defaults), None, self._depth)
        return function.__code__, id(function.__globals__), closure


class _Identity:
    """Equal only for the very same object."""

    def __init__(self, value: object) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Identity) and self.value is other.value
