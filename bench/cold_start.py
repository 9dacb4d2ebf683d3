"""The whole wait for a new process to import and fit, with no compilation cache."""

import dataclasses
import functools
import os
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np
from sklearn.datasets import dump_svmlight_file

from bench.cold_fit import Fit, Problem, theirs
from bench.data import ACCURACY, Case, cases, objective
from bench.measure import begin, header, ms, once, row, sufficient

RUNS = 3
MAIN = "leukemia (lasso)"
SHAPES = (MAIN, "housing_scale (lasso)", "cpusmall (lasso)", "colon-cancer", "german.numer")


@dataclasses.dataclass(frozen=True)
class Job:
    """A saved problem. `case` has the right answer's `lam`, and `tol` is scikit-learn's."""

    case: Case
    file: Path
    tol: float


def error(case: Case, fit: Fit) -> float:
    lam, x = fit
    return case.error(x) if np.isclose(lam, case.lam, rtol=1e-9, atol=0) else np.inf


def arrays(case: Case, lam: float | np.ndarray) -> Problem:
    return {"A": case.dense, "b": case.b, "lam": np.array(lam), "logistic": np.array(case.logistic)}


def prepare(case: Case, problem: Problem, file: Path) -> Job:
    np.savez(file, **problem)
    tol = sufficient(functools.partial(theirs, problem), functools.partial(error, case))
    assert tol is not None, f"scikit-learn is not accurate on {case}"
    return Job(case, file, tol)


def cross_validation(case: Case, file: Path) -> Job:
    """100 values down to `lambda_max / 100`. The choice and its fit must match a tight run's."""
    largest = abs(case.b @ case.A).max() / len(case.b)
    problem = arrays(case, largest * np.geomspace(1, 0.01, 100))
    lam, x = theirs(problem, 1e-10)
    optimum = objective(case.A, case.b, False, lam, x)
    return prepare(dataclasses.replace(case, lam=lam, optimum=optimum), problem, file)


def wait(arguments: list[str | Path], worst_error: Callable[[], float]) -> float:
    """The least time of `python -m` with `arguments`: infinite if an answer is not accurate."""
    command = [sys.executable, "-m", *arguments]
    options = {"env": os.environ | {"JAX_COMPILATION_CACHE_DIR": ""}, "stdout": subprocess.DEVNULL}
    times = []
    for _ in range(RUNS):
        times.append(once(lambda: subprocess.run(command, check=True, **options))[0])
        if not worst_error() <= ACCURACY:
            return np.inf
    return min(times)


def time_script(way: str, jobs: list[Job]) -> float:
    result = jobs[0].file.with_name("result.npz")

    def worst_error() -> float:
        with np.load(result) as saved:
            fits = [(lam, saved[f"arr_{i}"]) for i, lam in enumerate(saved["lams"])]
        return np.max([error(job.case, fit) for job, fit in zip(jobs, fits, strict=True)])

    pairs = (str(word) for job in jobs for word in (job.file, job.tol))
    return wait(["bench.cold_fit", way, result, *pairs], worst_error)


def time_command(case: Case, text: Path) -> float:
    result = text.with_name("result.txt")
    options = "--loss", "least-squares", "--lam", str(case.lam), "--out", result
    return wait(["jaxprox", "fit", text, *options], lambda: case.error(np.loadtxt(result)))


def report(task: str, interface: str, peer: float, ours: float) -> None:
    row(task, interface, ms(peer), ms(ours), f"{ours / peer:.2f}")


def compare(folder: Path) -> None:
    named, text = {str(case): case for case in cases()}, folder / "problem.svm"
    dump_svmlight_file(named[MAIN].A, named[MAIN].b, str(text), zero_based=False)
    jobs = [
        prepare(case, {**arrays(case, case.lam), "text": np.array(str(text))}, folder / f"{i}.npz")
        for i, case in enumerate(named[name] for name in SHAPES)
    ]
    one, folds = jobs[:1], [cross_validation(named[MAIN], folder / "folds.npz")]
    header("task", "through", "scikit-learn", "jaxprox", "over scikit-learn")
    peer = time_script("theirs", one)
    for name, way in (("`Lasso`", "estimator"), ("`minimize`", "minimize"), ("`jit`", "jitted")):
        report("one fit", name, peer, time_script(way, one))
    peer = time_script("theirs_from_text", one)
    report("one fit, from text", "`jaxprox fit`", peer, time_command(named[MAIN], text))
    for task, name, work in (
        ("100 values", "`LassoCV`", folds),
        ("five shapes", "estimators", jobs),
    ):
        report(task, name, time_script("theirs", work), time_script("estimator", work))


def main() -> None:
    begin("A new process: time to import and fit, in ms")
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        compare(Path(folder))
    print(f"\nThe data is {MAIN}. The five shapes add {', '.join(SHAPES[1:])}.")
    print("A dash: not accurate. Target: at most 2.5 times as long as scikit-learn.")


if __name__ == "__main__":
    main()
