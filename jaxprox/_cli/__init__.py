"""The `jaxprox` command."""
