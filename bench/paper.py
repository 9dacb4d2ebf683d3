"""Nakayama and Narushima's table of step counts, ours beside theirs."""

import numpy as np

import jaxprox as jp
from bench.data import paper_cases
from bench.measure import begin, geometric_mean, header, row

RHOS = np.arange(1, 10) / 10
PUBLISHED = {
    "gisette": [7743, 8258, 8563, 9124, 7003, 5307, 6676, 4869, 4271],
    "a9a": [860, 383, 267, 227, 182, 189, 164, 170, 151],
    "leukemia": [2148, 3494, 6678, 11207, 12863, 15236, 16825, 17925, 17899],
}


def main() -> None:
    begin("The paper's table")
    header("data", *RHOS, "ours / paper", "worst error")
    for case in paper_cases():
        loss, published = case.loss(), PUBLISHED[case.name]
        runs = [
            jp.minimize(loss, jp.L1(case.lam), method=jp.MemorylessSR1(rho), stop="step", tol=1e-6)
            for rho in RHOS
        ]
        steps = np.array([run.num_steps for run in runs])
        cells = [f"{ours} ({theirs})" for ours, theirs in zip(steps, published, strict=True)]
        error = max(case.error(run.x) for run in runs)
        row(case, *cells, f"{geometric_mean(steps / published):.2f}", f"{error:.0e}")


if __name__ == "__main__":
    main()
