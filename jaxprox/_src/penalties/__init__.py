"""Penalties and constraints: a value and a prox each."""
