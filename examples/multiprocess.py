"""A lasso over several processes, each of which holds only its own rows.

`python examples/multiprocess.py` starts two processes on this machine. On a cluster, start one on
each host, with `--rank`, `--processes` and `--coordinator`.
"""

import argparse
import socket
import subprocess
import sys

import jax
import numpy as np

import jaxprox as jp

COLUMNS, LAM = 50, 0.05


def own_rows(rank: int) -> tuple[np.ndarray, np.ndarray]:
    """Stands for reading this process's file. The numbers of rows need not be equal.

    The columns must agree: `load_libsvm(file, COLUMNS, zero_based=False)` leaves nothing to guess.
    """
    rng = np.random.default_rng(rank)
    A = rng.normal(size=(500 + 37 * rank, COLUMNS))
    b = A[:, :5].sum(axis=1) + rng.normal(size=len(A))
    A[:, 0] += 2000  # Real columns, such as years, are seldom centred.
    return A, b


def work(options: argparse.Namespace) -> None:
    jax.config.update("jax_enable_x64", True)
    jax.distributed.initialize(
        options.coordinator,
        options.processes,
        options.rank,
        coordinator_bind_address=options.coordinator,
        heartbeat_timeout_seconds=options.timeout,
        shutdown_timeout_seconds=options.timeout,
    )
    loss = jp.shard(jp.LeastSquares(*own_rows(options.rank), intercept=True))
    for _ in range(options.repeat):
        for method in (jp.NewtonSR1(), jp.ConsensusADMM()):
            solution = jp.minimize(loss, jp.L1(LAM), method=method)
            if options.rank == 0:
                print(type(method).__name__, solution, flush=True)


def launch(processes: int) -> int:
    with socket.create_server(("127.0.0.1", 0)) as server:
        address = f"127.0.0.1:{server.getsockname()[1]}"
    command = [sys.executable, *sys.argv, "--coordinator", address, "--rank"]
    workers = [subprocess.Popen([*command, str(rank)]) for rank in range(processes)]
    return int(any([worker.wait() for worker in workers]))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--processes", type=int, default=2)
    parser.add_argument("--rank", type=int, help="this process's number, from 0")
    parser.add_argument("--coordinator", help="host:port of process 0")
    parser.add_argument(
        "--timeout", type=int, default=30, help="seconds until a peer counts as lost"
    )
    parser.add_argument("--repeat", type=int, default=1, help="how often to solve")
    options = parser.parse_args()
    if options.rank is None:
        sys.exit(launch(options.processes))
    work(options)
