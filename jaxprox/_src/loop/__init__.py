"""The one loop that runs every method, with its stopping rules and its result."""
