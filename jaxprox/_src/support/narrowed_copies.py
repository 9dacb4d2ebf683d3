"""JAX's 32-bit copies of a user's 64-bit NumPy arrays.

JAX finds such a copy by the identity of the array for as long as any trace holds it. So even a new
trace would read the old values of an array that has changed in place.
"""

import weakref

import jax
import numpy as np

_DIGESTS: dict[int, bytes] = {}
"""By the identity of an array, the digest of the values that its copy is known to have."""


def refresh_copy(values: np.ndarray, digest: bytes) -> None:
    """Gives JAX's copy the present values, whose digest this is."""
    key = id(values)
    if values.dtype.kind not in "iufc" or _DIGESTS.get(key) == digest:
        return
    if not values.dtype.isnative or jax.dtypes.canonicalize_dtype(values.dtype) == values.dtype:
        return
    if key not in _DIGESTS:
        weakref.finalize(values, _DIGESTS.pop, key, None)
    _DIGESTS[key] = digest
    program = jax.make_jaxpr(lambda: values)()
    (copy,) = jax.core.eval_jaxpr(program.jaxpr, program.consts)
    if isinstance(copy, np.ndarray) and copy.flags.writeable:
        with np.errstate(over="ignore"):
            np.copyto(np.asarray(copy), values, casting="unsafe")


def without_copy(values: np.ndarray) -> np.ndarray:
    """The same values, in an array of which JAX has no old copy from a solve."""
    return values.view() if id(values) in _DIGESTS else values
