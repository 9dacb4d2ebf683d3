"""Holds the statuses of seeded hard problems against an independent optimum.

Outside pytest it compiles as a user's program does, since fused arithmetic rounds differently.
"""

import jax

jax.config.update("jax_enable_x64", True)
