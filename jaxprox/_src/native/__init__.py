"""The CPU engine: `NewtonSR1` as one call into compiled C++."""
