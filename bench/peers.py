"""Time to 1e-6 on every real problem: jaxprox from a NumPy or SciPy matrix, and its peers."""

import functools
from typing import Any

import matplotlib.figure
import numpy as np

import jaxprox as jp
from bench.data import Case, cases, paper_cases
from bench.measure import begin, best_time, first_and_warm, geometric_mean, header, ms, row, save
from bench.peer_solvers import GLUM_COLUMNS, LONGEST_CALL, PEERS, Peer


def solve(case: Case, tol: float | None) -> Any:
    return jp.minimize(case.loss(), jp.L1(case.lam), tol=tol).x


def time_ours(case: Case) -> tuple[float, float, float]:
    """The first call, the loosest sufficient tolerance, and the default tolerance."""
    first, warm = first_and_warm(functools.partial(solve, case), case.error)
    return first, warm, best_time(functools.partial(solve, case, None))


def chart(ratios: dict[Case, float]) -> None:
    ax = matplotlib.figure.Figure((7, 4), layout="constrained").subplots()
    names, values = zip(*sorted(ratios.items(), key=lambda item: item[1]), strict=True)
    colours = ["tab:blue" if value >= 1 else "tab:red" for value in values]
    bars = ax.barh(list(map(str, names)), np.array(values) - 1, left=1, color=colours)
    ax.bar_label(bars, [f"{value:.1f}" for value in values], padding=3)
    ax.axvline(1, color="black", linewidth=0.8)
    ticks = [0.1, 0.2, 0.5, 1, 2, 5, 10, 20, 50, 100, 200, 500]
    ax.set_xscale("log")
    ax.set_xticks(ticks, [f"{tick:g}" for tick in ticks])
    ax.set_xlim(1 if min(values) >= 1 else min(values) / 1.6, max(*values, 1) * 1.6)
    ax.minorticks_off()
    ax.set_xlabel("speed of jaxprox over the fastest peer")
    save(ax.figure, "peers")


def main() -> None:
    begin("Against liblinear, scikit-learn, skglm, celer and glum: time to 1e-6 in ms")
    peers = list(map(Peer, PEERS))
    header("data", *PEERS, "jaxprox", "ratio", "default `tol`", "first call")
    ratios = {}
    for case in cases():  # Side by side, since the machine's speed drifts.
        (first, warm, default), times = time_ours(case), [peer.time(case) for peer in peers]
        ratios[case] = min(np.nanmin(times), LONGEST_CALL) / warm
        cells = ("" if np.isnan(seconds) else ms(seconds) for seconds in times)
        row(case, *cells, ms(warm), f"{ratios[case]:.2f}", ms(default), ms(first))
    for peer in peers:
        peer.close()
    print(f"\nA dash: not accurate by the time one call took {LONGEST_CALL:g} s.")
    print(f"A blank: the peer lacks the model or, for glum, there are over {GLUM_COLUMNS} columns.")
    print(f"The paper's three: {geometric_mean(ratios[case] for case in paper_cases()):.2f}.")
    print(f"All: {geometric_mean(ratios.values()):.2f}. Worst: {min(ratios.values()):.2f}.")
    chart(ratios)


if __name__ == "__main__":
    main()
