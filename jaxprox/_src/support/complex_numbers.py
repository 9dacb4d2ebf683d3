"""Real and complex arrays side by side, without JAX's promotion, which a user may forbid."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprox._src.support.types import PyTree


def is_complex(dtype: chex.ArrayDType) -> bool:
    return jax.dtypes.issubdtype(dtype, np.complexfloating)


def holds_complex(tree: PyTree) -> bool:
    return any(
        isinstance(leaf, complex) or is_complex(getattr(leaf, "dtype", np.float32))
        for leaf in jax.tree.leaves(tree)
    )


def real_dtype(dtype: chex.ArrayDType) -> np.dtype:
    """That of the real part."""
    return np.dtype(jnp.finfo(dtype).dtype if is_complex(dtype) else dtype)


def complex_dtype(dtype: chex.ArrayDType) -> np.dtype:
    """The complex dtype that is as precise."""
    return np.result_type(real_dtype(dtype), np.complex64)


def squared_modulus(z: Array) -> Array:
    """Unlike `abs(z) ** 2`, this has the right second derivative at zero."""
    return z.real**2 + z.imag**2 if is_complex(z.dtype) else z**2
