"""Linear algebra that JAX lacks, or does too slowly."""
