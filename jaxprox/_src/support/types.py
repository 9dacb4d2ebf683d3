"""The kinds of value that chex has no name for."""

from typing import Any

import numpy as np
from jax import Array

PyTree = Any
"""A user's variable or parameter, in whatever containers the user chose."""

HostOrDevice = np.ndarray | Array
"""An array that may stay in NumPy until compiled code needs it."""
