"""The example, as real processes on loopback."""

import os
import re
import runpy
import signal
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from tests.problems import lasso, lasso_value

pytestmark = pytest.mark.slow
EXAMPLE = str(Path(__file__).parents[1] / "examples/multiprocess.py")


@pytest.fixture
def start():
    processes = []

    def start(*options):
        command = [sys.executable, EXAMPLE, *options]
        environment = {**os.environ, "JAX_PLATFORMS": "cpu"}
        settings = {"stdout": subprocess.PIPE, "text": True, "start_new_session": True}
        processes.append(subprocess.Popen(command, env=environment, **settings))
        return processes[-1]

    yield start
    for process in processes:
        if process.poll() is None:
            os.killpg(process.pid, signal.SIGKILL)


def test_two_processes_reach_the_one_process_optimum(start):
    example = runpy.run_path(EXAMPLE)
    A, b = map(np.concatenate, zip(*map(example["own_rows"], range(2)), strict=True))
    A, b = A - A.mean(axis=0), b - b.mean()  # This takes the place of the intercept.
    best = lasso_value(A, b, example["LAM"], lasso(A, b, example["LAM"]))
    launcher = start()
    found = re.findall(
        r"(\w+) Solution\(CONVERGED, value=([\d.]+)", launcher.communicate(None, 240)[0]
    )
    assert launcher.returncode == 0
    values = {name: float(value) for name, value in found}
    assert values == pytest.approx({"NewtonSR1": best, "ConsensusADMM": best}, rel=1e-8)


@pytest.mark.parametrize("victim", [0, 1])
def test_a_lost_process_ends_the_other_with_an_error(start, victim):
    with socket.create_server(("127.0.0.1", 0)) as server:
        address = f"127.0.0.1:{server.getsockname()[1]}"
    options = "--coordinator", address, "--repeat", "1000000", "--timeout", "15"
    workers = [start(*options, "--rank", rank) for rank in "01"]
    assert any("ConsensusADMM" in line for line in workers[0].stdout)
    workers[victim].kill()
    workers[1 - victim].communicate(timeout=120)
    assert workers[1 - victim].returncode != 0
