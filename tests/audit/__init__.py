"""Hard random problems, on which `CONVERGED` is held against an independent optimum."""
