"""Smooth losses of a linear prediction."""
