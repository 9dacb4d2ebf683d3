"""Times adelie's logistic path. It needs NumPy 1, so this runs in an environment of its own.

Usage: python adelie_path.py PROBLEM.npz TOL RESULT.npz
"""

import sys
import time

import adelie
import numpy as np

problem, tol = np.load(sys.argv[1]), float(sys.argv[2])
A, labels, lams = np.asfortranarray(problem["A"]), 1.0 * (problem["b"] > 0), problem["lams"]
times = []
for threads in (1, 2, 1, 2):
    start = time.perf_counter()
    state = adelie.grpnet(
        A,
        adelie.glm.binomial(labels),
        lmda_path=lams,
        intercept=False,
        tol=tol,
        irls_tol=min(tol, 1e-7),
        early_exit=False,
        progress_bar=False,
        n_threads=threads,
    )
    times.append(time.perf_counter() - start)
np.savez(sys.argv[3], x=state.betas.toarray(), seconds=min(times))
