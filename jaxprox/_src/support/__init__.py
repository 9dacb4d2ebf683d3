"""Tools that know nothing of optimisation problems: pytrees, checks, numerics and devices."""
