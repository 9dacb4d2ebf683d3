"""Runs the whole audit, or the cells whose names contain every given word.

The words `statuses` and `derivatives` choose one of its two parts.
"""

import collections
import multiprocessing
import os
import sys
from concurrent.futures import ProcessPoolExecutor

from tests.audit import derivatives
from tests.audit.cells import all_cells, audit, model_cells, splitting_cells


def _tally(names):
    return ", ".join(f"{count} {name}" for name, count in collections.Counter(names).most_common())


def _sweep(pool, run, cells):
    """Prints each cell's verdicts and faults, and returns all the outcomes."""
    everything = []
    for cell, outcomes in zip(cells, pool.map(run, cells), strict=True):
        print(f"{cell}: {_tally(outcome.verdict for outcome in outcomes)}", flush=True)
        for outcome in outcomes:
            if outcome.fault:
                print(f"    FALSE: {outcome}", flush=True)
        everything += outcomes
    if everything:
        print(f"{len(everything)} problems: {_tally(outcome.verdict for outcome in everything)}")
    return everything


def main(words):
    def chosen(cells, part):
        return [cell for cell in cells if all(word in f"{cell} {part}" for word in words)]

    os.environ["OPENBLAS_NUM_THREADS"] = "1"  # The workers already fill the cores.
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        cells = [*all_cells(), *model_cells(), *splitting_cells()]
        statuses = _sweep(pool, audit, chosen(cells, "statuses"))
        limits = collections.Counter((o.status.name, o.limit) for o in statuses if o.limit)
        for (status, limit), count in limits.most_common():
            print(f"{count} {status} under a known limit: {limit}")
        slopes = _sweep(pool, derivatives.audit, chosen(derivatives.cells(), "derivatives"))
    faults = [sum(bool(outcome.fault) for outcome in part) for part in (statuses, slopes)]
    print("{} false statuses, {} wrong derivatives".format(*faults))
    return 1 if any(faults) or not (statuses or slopes) else 0


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
