"""Input conversion and validation: an error for concrete values, a flag for traced ones."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jaxprox._src.support import forks, misreads
from jaxprox._src.support.complex_numbers import complex_dtype, real_dtype
from jaxprox._src.support.node import Node
from jaxprox._src.support.types import HostOrDevice, PyTree


def is_concrete(value: object) -> bool:
    """Whether this process can read the value now."""
    if type(value) is np.ndarray:  # JAX's own types are slow to test for.
        return True
    if isinstance(value, jax.core.Tracer):
        return False
    return not isinstance(value, Array) or value.is_fully_addressable or value.is_fully_replicated


def on_host(value: ArrayLike) -> np.ndarray:
    """A concrete value in NumPy. This is quicker than `jax.device_get`."""
    if type(value) is np.ndarray:
        return value
    with jax.transfer_guard_device_to_host("allow"):
        return np.asarray(value)


def as_array(name: str, value: ArrayLike, or_complex: bool = False) -> HostOrDevice:
    """Returns a real NumPy or JAX array, without a copy where that is possible."""
    if type(value) is np.ndarray and value.dtype.kind in "biuf" and value.dtype.isnative:
        return value
    if not isinstance(value, Array) or forks.has_lost_xla():
        try:
            value = misreads.as_plain_numbers(name, value)
        except jax.errors.TracerArrayConversionError:
            value = jnp.asarray(value)
    if isinstance(value, Array):
        if not isinstance(value, jax.core.Tracer) and value.is_deleted():
            raise ValueError(f"{name} has been deleted, as happens to an array that is donated")
        if jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
            raise TypeError(f"{name} must hold real numbers, not random keys")
    if value.dtype.kind == "O":
        try:
            value = value.astype(np.float64)
        except (TypeError, ValueError):
            raise TypeError(f"{name} must hold only real numbers") from None
    if value.dtype.kind not in ("biufc" if or_complex else "biuf") and value.dtype != jnp.bfloat16:
        raise TypeError(f"{name} must hold real numbers, not {value.dtype}")
    return value


def working_dtype(*dtypes: np.dtype) -> np.dtype:
    """The first floating dtype given, at least float32 and no more than JAX's settings allow."""
    reals = (real_dtype(d) if d.kind == "c" else d for d in dtypes)
    floats = (d for d in reals if d.kind == "f" or jnp.issubdtype(d, jnp.floating))
    size = next((d.itemsize for d in floats), 8)
    return np.dtype(jax.dtypes.canonicalize_dtype(np.float64 if size >= 8 else np.float32))


def is_list(value: object) -> bool:
    """Whether this is a list of numbers, possibly nested."""
    return isinstance(value, list) and all(
        isinstance(item, (int, float, complex, np.number)) or is_list(item) for item in value
    )


def as_floats(name: str, tree: PyTree, or_complex: bool = False) -> PyTree:
    """Converts a pytree of numbers to one of floating arrays; a list of numbers is one array."""

    if tree is None:
        return None

    def convert(leaf: ArrayLike) -> HostOrDevice:
        array = as_array(name, leaf, or_complex)
        dtype = working_dtype(array.dtype)
        dtype = complex_dtype(dtype) if array.dtype.kind == "c" else dtype
        return array if isinstance(array, Array) and array.dtype == dtype else array.astype(dtype)

    if isinstance(tree, list) and not tree:
        raise ValueError(f"{name} must have at least one entry")
    return jax.tree.map(convert, tree, is_leaf=is_list)


def as_numbers(name: str, tree: PyTree) -> PyTree:
    """`as_floats`, where complex numbers are welcome too."""
    return as_floats(name, tree, or_complex=True)


def as_scalar(name: str, value: chex.Numeric) -> float | Array:
    """Returns a Python float if the value is known, so that its type never forces a compilation."""
    if isinstance(value, (int, float)):
        return float(value)
    if value is None:
        raise TypeError(f"{name} must be a number, not None")
    array = as_array(name, value)
    if array.ndim:
        raise ValueError(f"{name} must be a scalar, but has shape {array.shape}; use jax.vmap")
    return float(jax.device_get(array)) if is_concrete(array) else as_floats(name, array)


def as_count(name: str, value: object, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, (int, np.integer)):
        raise TypeError(f"{name} must be an integer, not {type(value).__name__}")
    if value < least:
        raise ValueError(f"{name} must be at least {least}, but is {value}")
    return int(value)


def as_seed(seed: int | Array) -> int:
    """What NumPy's generators take, from an integer or a JAX key."""
    if not isinstance(seed, Array):
        return seed
    if not is_concrete(seed):
        raise TypeError("seed must not be traced, since the folds are drawn before compiling")
    is_key = jax.dtypes.issubdtype(seed.dtype, jax.dtypes.prng_key)
    with jax.ensure_compile_time_eval():
        return int.from_bytes(np.asarray(jax.random.key_data(seed) if is_key else seed).tobytes())


def as_start(x0: PyTree) -> PyTree:
    """Converts a user's starting point to arrays, before anything is traced. None stays None."""
    converted = as_numbers("x0", x0)
    if x0 is not None and not sum(map(np.size, jax.tree.leaves(converted))):
        raise ValueError("x0 must have at least one entry")
    finite("x0", converted).enforce()
    return converted


def expect_shape(function: str, result: Array, shape: chex.Shape, meaning: str) -> None:
    """Checks the result of a function that a user may have written."""
    try:
        chex.assert_shape([result], [shape])
    except (AssertionError, AttributeError):  # The second, for what is not an array.
        found = jax.tree.map(jnp.shape, result)
        message = f"{function} must return {meaning}: shape {tuple(shape)}, not {found}"
        raise ValueError(message) from None


class Rule(NamedTuple):
    """A demand on every entry of `value`. `test` uses operators only, so it can be traced."""

    message: str
    value: PyTree
    test: Callable[[Any], chex.Array | bool]

    def enforce(self) -> None:
        if (complaint := self.complaint()) is not None:
            raise ValueError(complaint)

    def complaint(self) -> str | None:
        """What is wrong with the concrete values, if anything."""
        if self.value is None or (type(self.value) is float and self.test(self.value)):
            return None
        is_plain = type(self.value) is np.ndarray
        for leaf in [self.value] if is_plain else filter(is_concrete, jax.tree.leaves(self.value)):
            known = on_host(leaf)
            passed = np.asarray(self.test(known))
            if np.count_nonzero(passed) < passed.size:  # Quicker than `all`.
                found = known[~passed].flat[0] if passed.shape == known.shape else None
                return self.message + ("" if found is None else f" (found {found})")
        return None

    def holds(self) -> Array:
        return jnp.array([jnp.all(self.test(leaf)) for leaf in jax.tree.leaves(self.value)]).all()


def finite(name: str, value: PyTree) -> Rule:
    return Rule(f"{name} must be free of NaN and infinity", value, lambda v: abs(v) < np.inf)


def nonnegative(name: str, value: PyTree) -> Rule:
    return Rule(f"{name} must be finite and nonnegative", value, lambda v: (v >= 0) & (v < np.inf))


def positive(name: str, value: PyTree) -> Rule:
    return Rule(f"{name} must be finite and positive", value, lambda v: (v > 0) & (v < np.inf))


def decay(name: str, value: PyTree) -> Rule:
    return Rule(f"{name} must be at least 0 and below 1", value, lambda v: (v >= 0) & (v < 1))


def fraction(name: str, value: PyTree) -> Rule:
    return Rule(f"{name} must lie strictly between 0 and 1", value, lambda v: (v > 0) & (v < 1))


def proportion(name: str, value: PyTree) -> Rule:
    return Rule(f"{name} must lie between 0 and 1", value, lambda v: (v >= 0) & (v <= 1))


class Checked(Node):
    """A node with rules: its constructor enforces them, and a solve tests them when traced."""

    def input_rules(self) -> Iterator[Rule]:
        yield from ()


def enforce(node: Checked) -> None:
    """Raises an error for the first rule that a concrete value breaks."""
    for rule in node.input_rules():
        rule.enforce()


def is_valid_on_host(node: Checked) -> bool:
    """`is_valid` in NumPy, for concrete values."""
    return all(rule.complaint() is None for rule in node.input_rules())


def is_valid(*nodes: Checked) -> Array:
    """Whether every rule holds, as a flag that can be traced."""
    return jnp.array([rule.holds() for node in nodes for rule in node.input_rules()], bool).all()


def verdict(node: Checked) -> HostOrDevice:
    """`is_valid`, for a node that cannot enter compiled code. It is in NumPy if it can be."""
    is_known = all(map(is_concrete, jax.tree.leaves([rule.value for rule in node.input_rules()])))
    return np.asarray(is_valid_on_host(node)) if is_known else is_valid(node)


def kept_rules(verdict: HostOrDevice) -> Rule:
    return Rule("the rules of the base class must hold", verdict, lambda holds: holds)
