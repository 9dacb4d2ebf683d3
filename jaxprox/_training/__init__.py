"""The steps behind `jaxprox.optax`."""
