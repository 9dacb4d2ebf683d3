"""Whether a program maps each entry of its argument by a straight line of its own."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Jaxpr, JaxprEqn, Literal, Var

_COPIES = {"broadcast_in_dim", "convert_element_type", "copy", "reshape", "squeeze"}


class _Polynomial(NamedTuple):
    """An array, each entry of which depends only on the argument's entry at the same flat place.

    Attributes:
        degree: 0, 1, or more for any other dependence.
        leading: The leading coefficient, if the program spells one out for all entries; else NaN.
    """

    degree: int
    leading: float = math.nan


_OTHER = _Polynomial(2)


def slope_of_lines(function: Callable[[Array], Array], x: Array) -> float | None:
    """For `function(x) = a * x + b`, `a` if it is one fixed number, else NaN. Otherwise None.

    This reads the program, so None means only that it is not plainly of that form.
    """
    program = jax.make_jaxpr(function)(x).jaxpr
    ((degree, leading),) = _outputs(program, [_Polynomial(1, 1.0)])
    return None if degree > 1 or program.effects else leading * degree


def _outputs(program: Jaxpr, inputs: Sequence[_Polynomial]) -> list[_Polynomial]:
    known = dict(zip(program.invars, inputs, strict=True))

    def read(value: Var | Literal) -> _Polynomial:
        if not isinstance(value, Literal):
            return known.get(value, _Polynomial(0))
        is_number = np.ndim(value.val) == 0 and not np.iscomplexobj(value.val)
        return _Polynomial(0, float(value.val) if is_number else math.nan)

    for equation in program.eqns:
        operands = list(map(read, equation.invars))
        if equation.primitive.name == "jit":
            results = _outputs(equation.params["jaxpr"].jaxpr, operands)
        else:
            results = [_result(equation, operands)] * len(equation.outvars)
        known.update(zip(equation.outvars, results, strict=True))
    return list(map(read, program.outvars))


def _result(equation: JaxprEqn, operands: list[_Polynomial]) -> _Polynomial:
    degree = max((operand.degree for operand in operands), default=0)
    pairs = zip(equation.invars, operands, strict=True)
    forms = {_form(value) for value, operand in pairs if operand.degree}
    forms |= set(map(_form, equation.outvars))
    keeps_entries = len(forms) == 1 and jnp.issubdtype(forms.pop()[1], jnp.floating)
    result = _arithmetic(equation, operands, degree) if keeps_entries and degree < 2 else None
    return result or (_OTHER if degree else _Polynomial(0))


def _form(value: Var | Literal) -> tuple[int, np.dtype]:
    return getattr(value.aval, "size", 0), getattr(value.aval, "dtype", np.dtype(bool))


def _arithmetic(equation: JaxprEqn, operands: list[_Polynomial], degree: int) -> _Polynomial | None:
    name, options = equation.primitive.name, equation.params
    leading = [operand.leading if operand.degree == degree else 0.0 for operand in operands]
    match name, operands:
        case _, [operand] if name in _COPIES and not _transposes(equation):
            return operand
        case "add" | "add_any", _:
            return _Polynomial(degree, leading[0] + leading[1])
        case "sub", _:
            return _Polynomial(degree, leading[0] - leading[1])
        case "neg", _:
            return _Polynomial(degree, -leading[0])
        case "mul" | "dot_general", [a, b] if name == "mul" or _has_a_scalar(equation):
            return _Polynomial(a.degree + b.degree, a.leading * b.leading)
        case "div", [a, b] if b.degree == 0 and b.leading != 0:
            return _Polynomial(degree, a.leading / b.leading)
        case "integer_pow", [a] if options["y"] == 1:
            return a
        case "pow", [a, b] if b == _Polynomial(0, 1.0):
            return a
        case "select_n", [choice, *_] if choice.degree == 0:
            return _Polynomial(degree)
    return None


def _transposes(equation: JaxprEqn) -> bool:
    order = equation.params.get("dimensions") or equation.params.get("broadcast_dimensions", ())
    return list(order) != sorted(order)


def _has_a_scalar(equation: JaxprEqn) -> bool:
    return any(getattr(operand.aval, "shape", None) == () for operand in equation.invars)
