"""Hard random problems, on which `CONVERGED` is held against an independent optimum."""

import tests.conftest  # noqa: F401  (It sets JAX up, outside pytest too.)
