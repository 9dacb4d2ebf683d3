"""Times a path of adelie's. It needs NumPy 1, so this runs in an environment of its own.

Usage: python adelie_path.py PROBLEM.npz TOL RESULT.npz
"""

import sys
import time

import adelie
import numpy as np

problem, tol = np.load(sys.argv[1]), float(sys.argv[2])
A, b, lams = np.asfortranarray(problem["A"]), problem["b"], problem["lams"]
family, options = str(problem["family"]), {}
if family == "multitask":  # Its loss is a mean over the tasks.
    lams, options = lams / b.shape[1], {"penalty": np.ones(A.shape[1])}
if "groups" in problem:
    starts = np.flatnonzero(np.diff(problem["groups"], prepend=-1))
    options = {"groups": starts, "penalty": np.ones(len(starts))}
families = {
    "logistic": lambda: adelie.glm.binomial(1.0 * (b > 0)),
    "gaussian": lambda: adelie.glm.gaussian(b),
    "multitask": lambda: adelie.glm.multigaussian(b),
    "cox": lambda: adelie.glm.cox(0 * b - 1, b, 1.0 * problem["event"], tie_method="breslow"),
}
times = []
for threads in (1, 2, 1, 2):
    start = time.perf_counter()
    state = adelie.grpnet(
        A,
        families[family](),
        lmda_path=lams,
        intercept=False,
        tol=tol,
        irls_tol=min(tol, 1e-7),
        early_exit=False,
        progress_bar=False,
        n_threads=threads,
        **options,
    )
    times.append(time.perf_counter() - start)
    if threads == 2 and sum(times) > 2:
        break
np.savez(sys.argv[3], x=state.betas.toarray(), seconds=min(times))
