"""Benchmarks. Run all with `python -m bench`, or some with `python -m bench NAME ...`."""
