"""Runs each benchmark in a process of its own, so that none warms another's caches."""

import subprocess
import sys

NAMES = [
    "peers",
    "cold_start",
    "first_call",
    "paths",
    "families",
    "survival",
    "groups",
    "images",
    "image_scaling",
    "batches",
    "interior",
    "layers",
    "accelerator",
    "lockstep",
    "host_waits",
    "scaling",
    "contention",
    "gradients",
    "plain_function",
    "step_cost",
    "paper",
    "adaptive_rho",
    "communication",
]

unknown = set(sys.argv[1:]) - set(NAMES)
if unknown:
    sys.exit(f"unknown benchmarks {sorted(unknown)}; choose from {NAMES}")
for name in sys.argv[1:] or NAMES:
    subprocess.run([sys.executable, "-m", f"bench.{name}"], check=True)
