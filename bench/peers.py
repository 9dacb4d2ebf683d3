"""Time to 1e-6 on every real problem: jaxprox from a NumPy or SciPy matrix, and its peers."""

import functools
from typing import Any

import matplotlib.figure
import numpy as np

import jaxprox as jp
from bench.data import Case, cases, paper_cases
from bench.measure import (
    begin,
    best_time,
    cold_and_warm,
    geometric_mean,
    header,
    least_in_turns,
    ms,
    row,
    save,
    sufficient,
)
from bench.peer_solvers import GLUM_COLUMNS, LONGEST_CALL, PEERS, Peer

TURNS = 5


def solve(case: Case, tol: float | None) -> Any:
    return jp.minimize(case.loss(), jp.L1(case.lam), tol=tol).x


def compare(case: Case, peers: list[Peer]) -> tuple[float, float, float, list[float]]:
    """Our first call, loosest sufficient tolerance and default tolerance, and the peers' times."""
    tol = sufficient(functools.partial(solve, case), case.error)
    assert tol is not None, f"jaxprox is not accurate on {case}"
    loose, default = (functools.partial(solve, case, given) for given in (tol, None))
    first, warm = cold_and_warm(loose)
    ours = [warm, best_time(default)]
    theirs = [peer.time(case) for peer in peers]
    fastest = int(np.nanargmin(theirs))
    # The machine's speed drifts within seconds, so the two whose times make the ratio take turns.
    if theirs[fastest] < 0.1:
        timers = [functools.partial(best_time, call) for call in (loose, default)]
        again = least_in_turns([*timers, functools.partial(peers[fastest].time, case)], TURNS - 1)
        *ours, theirs[fastest] = np.minimum([*ours, theirs[fastest]], again)
    return first, *ours, theirs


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
    for case in cases():
        first, warm, default, times = compare(case, peers)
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
