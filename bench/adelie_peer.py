"""adelie as a peer, in the Python that `ADELIE_PYTHON` names."""

import os
import subprocess
import tempfile
from collections.abc import Callable
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from bench.data import ACCURACY


def say_if_absent() -> None:
    if "ADELIE_PYTHON" not in os.environ:
        print("adelie is skipped: set ADELIE_PYTHON to a Python that has it.")


def time_adelie(error: Callable[[np.ndarray], float], cap: float, **problem: ArrayLike) -> float:
    """The time at the loosest tolerance that is accurate, unless a call takes over `cap` first."""
    if "ADELIE_PYTHON" not in os.environ:
        return np.nan
    with tempfile.TemporaryDirectory() as folder:
        given, result = Path(folder, "problem.npz"), Path(folder, "result.npz")
        np.savez(given, **problem)
        script = Path(__file__).with_name("adelie_path.py")
        for tol in 10.0 ** -np.arange(6, 15):
            command = [os.environ["ADELIE_PYTHON"], script, given, str(tol), result]
            subprocess.run(command, check=True)
            with np.load(result) as answer:
                if error(answer["x"]) <= ACCURACY:
                    return float(answer["seconds"])
                if answer["seconds"] > cap:
                    break
    return np.inf
