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
EXAMPLE = str(Path(__file__).parents[2] / "examples/multiprocess.py")


@pytest.fixture
def start():
    processes = []

    def start(*options, script=EXAMPLE):
        command = [sys.executable, script, *options]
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


READER = """
import sys
import jax
import jaxprox as jp
from jaxprox.datasets import load_libsvm

address, rank, file = sys.argv[1:]
jax.distributed.initialize(address, 2, int(rank), coordinator_bind_address=address)
for zero_based in (None, True):
    try:
        loss = jp.shard(jp.LeastSquares(*load_libsvm(file, 3, zero_based=zero_based)))
        print("result:", loss([1.0, 10.0, 100.0]))
    except ValueError as error:
        print("result:", error)
"""


def test_processes_that_guess_different_numberings_are_refused(start, tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as server:
        address = f"127.0.0.1:{server.getsockname()[1]}"
    (tmp_path / "read.py").write_text(READER)
    (tmp_path / "0").write_text("0 0:1 1:1\n")
    (tmp_path / "1").write_text("0 1:1\n")  # Alone, it seems to count from 1.
    workers = [start(address, rank, tmp_path / rank, script=tmp_path / "read.py") for rank in "01"]
    for worker in workers:
        guessed, stated = re.findall("result: (.*)", worker.communicate(timeout=120)[0])
        assert "pass zero_based" in guessed
        assert float(stated) == pytest.approx((11**2 + 10**2) / 4)
