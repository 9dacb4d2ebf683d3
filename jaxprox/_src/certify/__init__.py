"""The evidence that a solve has reached a minimum, or that there is none."""
