"""The choice between the JAX engine and the native one, and the solves of the second."""
