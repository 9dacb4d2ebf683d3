"""Smooth losses of a linear prediction: one formula a file."""
