"""Which kind of device the code that is running, or being traced, is for."""

import jax
from jax.extend.core import get_opaque_trace_state

from jaxprox._src.support.transfer import stays_in_numpy

compiling_for = jax.make_user_context(None)
"""Names a platform, such as `"cuda"`, for code that is traced here and will run there."""


def is_cpu() -> bool:
    return (compiling_for.value or jax.default_backend()) == "cpu"


def keeps_on_host(size: int) -> bool:
    """Whether to leave this many bytes in NumPy, as a transfer would cost more than it saves."""
    return (size < 2**22 or stays_in_numpy()) and is_cpu()


def is_one_cpu() -> bool:
    """Whether a loop over the parts of an array is cheap. With many devices it might be sharded."""
    return is_cpu() and jax.device_count() == 1


with jax.core.eval_context():
    _NOT_TRACING = get_opaque_trace_state()


def is_eager_on_cpu() -> bool:
    """Whether an operation would run at once, on one CPU: outside every transformation and mesh."""
    if get_opaque_trace_state() != _NOT_TRACING:
        return False
    return is_cpu() and jax.sharding.get_abstract_mesh().empty
