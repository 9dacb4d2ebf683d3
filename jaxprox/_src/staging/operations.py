"""What a traced program holds that JAX cannot differentiate in every way, or does so wrongly."""

from collections.abc import Iterator
from typing import NamedTuple

import jax.numpy as jnp
from jax.extend.core import Jaxpr, JaxprEqn, jaxprs_in_params

_RULES = {"custom_jvp_call", "custom_vjp_call", "custom_linear_solve"}
_CALLBACKS = {"pure_callback", "ffi_call"}
# JAX cannot transpose a batch of sparse products, but it can batch their transposes.
_ONE_WAY = {"custom_vjp_call", "bcoo_dot_general", "bcsr_dot_general"}
_LOOPS = {"scan", "while"}
_CHOICES = {"lt", "le", "gt", "ge", "sign", "argmin", "argmax"}
_UNROLLED_SEARCH = 12  # Choices. A formula makes fewer.


class Operation(NamedTuple):
    """A primitive, and where it stands.

    Attributes:
        name: The primitive's.
        reads_floats: Whether its first operand is of a floating type.
        reads_complex: Whether it is of a complex one.
        has_rule: Whether a custom derivative rule stands in for it.
        is_repeated: Whether it is inside a loop.
    """

    name: str
    reads_floats: bool
    reads_complex: bool
    has_rule: bool
    is_repeated: bool


def operations(
    program: Jaxpr, has_rule: bool = False, is_repeated: bool = False
) -> Iterator[Operation]:
    """Every operation, however deeply it is nested."""
    for equation in program.eqns:
        name = equation.primitive.name
        dtypes = [getattr(operand.aval, "dtype", bool) for operand in equation.invars[:1]]
        reads_floats = any(jnp.issubdtype(dtype, jnp.floating) for dtype in dtypes)
        reads_complex = any(jnp.issubdtype(dtype, jnp.complexfloating) for dtype in dtypes)
        yield Operation(name, reads_floats, reads_complex, has_rule, is_repeated)
        for inner in jaxprs_in_params(equation.params):
            is_ruled = has_rule or name in _RULES or _is_solve(equation, inner)
            yield from operations(inner, is_ruled, is_repeated or name in _LOOPS)


def _is_solve(call: JaxprEqn, body: Jaxpr) -> bool:
    """Whether this is a solve of ours, whose loops stand beside their rule and not inside it."""
    has_rule = any(equation.primitive.name == "jaxprox_sealed" for equation in body.eqns)
    return has_rule and call.params.get("name") == "solve"


def has_only_a_gradient(program: Jaxpr) -> bool:
    """Whether forward mode, or a second derivative, might fail where `jax.grad` works."""
    return any(
        op.name in _ONE_WAY or (op.has_rule and op.name in _CALLBACKS) for op in operations(program)
    )


def lacks_a_gradient(program: Jaxpr) -> bool:
    """Whether `jax.grad` might fail."""
    return any(not op.has_rule and op.name in (*_CALLBACKS, "while") for op in operations(program))


def takes_a_modulus(program: Jaxpr) -> bool:
    """Whether it holds `abs` of a complex number. JAX gives its square no curvature at zero."""
    return any(op.name == "abs" and op.reads_complex for op in operations(program))


def searches(program: Jaxpr) -> bool:
    """Whether comparisons steer an iteration. JAX's derivative misses all that they decide."""
    choices = [
        op
        for op in operations(program)
        if op.name in _CHOICES and op.reads_floats and not op.has_rule
    ]
    return len(choices) >= _UNROLLED_SEARCH or any(op.is_repeated for op in choices)
