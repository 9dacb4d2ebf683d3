"""Runs the whole audit, or the cells whose names contain every given word."""

import collections
import multiprocessing
import os
import sys
from concurrent.futures import ProcessPoolExecutor

from tests.audit.cells import all_cells, audit, model_cells, splitting_cells


def _tally(outcomes):
    counts = collections.Counter(outcome.status.name for outcome in outcomes)
    return ", ".join(f"{count} {name}" for name, count in counts.most_common())


def main(words):
    cells = [*all_cells(), *model_cells(), *splitting_cells()]
    cells = [cell for cell in cells if all(word in str(cell) for word in words)]
    everything = []
    os.environ["OPENBLAS_NUM_THREADS"] = "1"  # The workers already fill the cores.
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        for cell, outcomes in zip(cells, pool.map(audit, cells), strict=True):
            print(f"{cell}: {_tally(outcomes)}", flush=True)
            for outcome in outcomes:
                if outcome.fault:
                    print(f"    FALSE: {outcome}", flush=True)
            everything += outcomes
    faults = sum(bool(outcome.fault) for outcome in everything)
    print(f"{len(everything)} problems: {_tally(everything)}")
    limits = collections.Counter((o.status.name, o.limit) for o in everything if o.limit)
    for (status, limit), count in limits.most_common():
        print(f"{count} {status} under a known limit: {limit}")
    print(f"{faults} false statuses")
    return 1 if faults or not everything else 0


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
