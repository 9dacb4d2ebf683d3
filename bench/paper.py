"""Nakayama and Narushima's table of step counts, ours beside theirs, with convergence plots."""

import matplotlib.figure
import numpy as np

import jaxprox as jp
from bench.data import Case, paper_cases
from bench.measure import begin, geometric_mean, header, row, save
from jaxprox import plot

RHOS = np.arange(1, 10) / 10
PUBLISHED = {
    "gisette": [7743, 8258, 8563, 9124, 7003, 5307, 6676, 4869, 4271],
    "a9a": [860, 383, 267, 227, 182, 189, 164, 170, 151],
    "leukemia": [2148, 3494, 6678, 11207, 12863, 15236, 16825, 17925, 17899],
}
# Our method for each baseline, and the published counts in the order of `paper_cases`.
BASELINES = {
    "TFOCS": (jp.FISTA(), [7025, 1123, 1056]),
    "PNOPT": (jp.ProximalLBFGS(), [264, 41, 500]),
    "mless-BFGS": (jp.MemorylessBFGS(exact=False), [2144, 164, 1361]),
}


def run(case: Case, method: jp.Method) -> jp.Solution:
    options = {"stop": "step", "tol": 1e-6, "max_steps": 30_000, "history": True}
    return jp.minimize(case.loss(), jp.L1(case.lam), method=method, **options)


def main() -> None:
    begin("The paper's table: our steps (published steps)")
    header("data", *BASELINES, *RHOS, "ours / paper", "worst error, SR1 / others")
    figure = matplotlib.figure.Figure((12, 3.8), layout="constrained")
    for number, (case, ax) in enumerate(zip(paper_cases(), figure.subplots(1, 3), strict=True)):
        others = [run(case, method) for method, _ in BASELINES.values()]
        sweep = [run(case, jp.MemorylessSR1(rho)) for rho in RHOS]
        steps = np.array([solution.num_steps for solution in others + sweep])
        published = [counts[number] for _, counts in BASELINES.values()] + PUBLISHED[case.name]
        cells = [f"{ours} ({theirs})" for ours, theirs in zip(steps, published, strict=True)]
        ratio = geometric_mean((steps / published)[len(others) :])
        errors = (max(case.error(solution.x) for solution in runs) for runs in (sweep, others))
        row(case, *cells, f"{ratio:.2f}", " / ".join(f"{error:.0e}" for error in errors))

        curves = dict(zip(("FISTA", "ProximalLBFGS", "MemorylessBFGS"), others, strict=True))
        curves |= {"MemorylessSR1(0.1)": sweep[0], "MemorylessSR1(0.9)": sweep[-1]}
        curves["AdaptiveSR1"] = run(case, jp.AdaptiveSR1())
        plot.convergence(curves, ax, optimum=case.optimum).set(title=case.name, xscale="log")
        ax.get_legend().remove()
    figure.legend(*ax.get_legend_handles_labels(), loc="outside lower center", ncols=len(curves))
    save(figure, "paper")


if __name__ == "__main__":
    main()
