"""The data of a linear model: its matrix, targets, weights, shift and sharding."""
