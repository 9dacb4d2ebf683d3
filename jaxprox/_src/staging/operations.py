"""What a traced program holds that JAX cannot differentiate in every way, or does so wrongly."""

from collections.abc import Iterator

import jax.numpy as jnp
from jax.extend.core import Jaxpr, JaxprEqn, Literal, Var, jaxprs_in_params

from jaxprox._src.staging.program import equations

_RULES = {"custom_jvp_call", "custom_vjp_call", "custom_linear_solve"}
_CALLBACKS = {"pure_callback", "ffi_call"}
# JAX cannot transpose a batch of sparse products, but it can batch their transposes.
_ONE_WAY = {"custom_vjp_call", "bcoo_dot_general", "bcsr_dot_general"}
_LOOPS = {"scan", "while"}
_CHOICES = {"lt", "le", "gt", "ge", "sign", "argmin", "argmax"}


def has_only_a_gradient(program: Jaxpr) -> bool:
    """Whether forward mode, or a second derivative, might fail where `jax.grad` works."""
    rules = (step for step in equations(program) if step.primitive.name in _RULES)
    ruled = (inner for rule in rules for inner in jaxprs_in_params(rule.params))
    return holds(program, _ONE_WAY) or any(holds(inner, _CALLBACKS) for inner in ruled)


def lacks_a_gradient(program: Jaxpr) -> bool:
    """Whether `jax.grad` might fail."""
    return any(_reaches(step, {*_CALLBACKS, "while"}) for step in _differentiated(program))


def takes_a_modulus(program: Jaxpr) -> bool:
    """Whether it holds `abs` of a complex number. JAX gives its square no curvature at zero."""
    steps = (step for step in equations(program) if step.primitive.name == "abs")
    return any(_is_of_kind(step.invars[0], jnp.complexfloating) for step in steps)


def searches(program: Jaxpr) -> bool:
    """Whether one comparison steers another. JAX's derivative misses all that they decide."""
    differentiated = {id(step) for step in _differentiated(program)}
    steered: set[Var] = set()
    for step in program.eqns:
        is_steered = any(isinstance(atom, Var) and atom in steered for atom in step.invars)
        chooses = id(step) in differentiated and _reaches(step, _CHOICES)
        is_repeated = is_steered or step.primitive.name in _LOOPS
        if chooses and (is_repeated or any(map(searches, _bodies(step)))):
            return True
        if is_steered or chooses:
            steered.update(step.outvars)
    return False


def holds(program: Jaxpr, primitives: set[str]) -> bool:
    return any(step.primitive.name in primitives for step in equations(program))


def _differentiated(program: Jaxpr) -> Iterator[JaxprEqn]:
    """The operations that read a float which depends on the inputs, past no `stop_gradient`."""
    varying = {*program.constvars, *program.invars}
    for step in program.eqns:
        read = [atom for atom in step.invars if isinstance(atom, Var) and atom in varying]
        if read and step.primitive.name != "stop_gradient":
            varying.update(step.outvars)
            if any(_is_of_kind(atom, jnp.inexact) for atom in read):
                yield step


def _reaches(step: JaxprEqn, primitives: set[str]) -> bool:
    """Whether a derivative of this operation passes through one of these."""
    inner = (part for body in _bodies(step) for part in _differentiated(body))
    return step.primitive.name in primitives or any(_reaches(s, primitives) for s in inner)


def _bodies(step: JaxprEqn) -> list[Jaxpr]:
    """Those that no custom rule stands in for."""
    return [] if step.primitive.name in _RULES else list(jaxprs_in_params(step.params))


def _is_of_kind(atom: Var | Literal, kind: type) -> bool:
    return jnp.issubdtype(getattr(atom.aval, "dtype", bool), kind)
