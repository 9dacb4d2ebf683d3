"""Runs the whole audit, or the cells whose names contain every given word.

The words `statuses` and `derivatives` choose one of its two parts.
"""

import argparse
import collections
import functools
import multiprocessing
import os
import sys
from concurrent.futures import ProcessPoolExecutor

from tests.audit import bars, derivatives
from tests.audit.cells import (
    CASES_A_CELL,
    all_cells,
    audit,
    interior_cells,
    model_cells,
    splitting_cells,
)


def _tally(outcomes):
    counts = collections.Counter(outcome.verdict for outcome in outcomes).most_common()
    return ", ".join(f"{count} {name}" for name, count in counts)


def _sweep(pool, run, cells):
    """Prints each cell's verdicts, faults and excuses, and returns it with its outcomes."""
    results = []
    for cell, outcomes in zip(cells, pool.map(run, cells), strict=True):
        print(f"{cell}: {_tally(outcomes)}", flush=True)
        for outcome in outcomes:
            if outcome.fault or getattr(outcome, "limit", ""):
                print(f"    {'FALSE' if outcome.fault else 'excused'}: {outcome}", flush=True)
        results.append((cell, outcomes))
    if everything := [outcome for _, outcomes in results for outcome in outcomes]:
        print(f"{len(everything)} problems: {_tally(everything)}")
    return results


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("words", nargs="*")
    parser.add_argument("--cases", type=int, default=CASES_A_CELL, help="statuses for each cell")
    parser.add_argument(
        "--platform", help="cuda finds the statuses by a GPU's programs, on the CPU"
    )
    options = parser.parse_args()

    def chosen(cells, part):
        return [cell for cell in cells if all(word in f"{cell} {part}" for word in options.words)]

    os.environ["OPENBLAS_NUM_THREADS"] = "1"  # The workers already fill the cores.
    cells = [*all_cells(), *model_cells(), *splitting_cells(), *interior_cells()]
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        run = functools.partial(audit, count=options.cases, platform=options.platform)
        statuses = _sweep(pool, run, chosen(cells, "statuses"))
        slopes = _sweep(pool, derivatives.audit, chosen(derivatives.cells(), "derivatives"))
    # The bars are rates over all the cells.
    standings = list(bars.standings(statuses)) if len(statuses) == len(cells) else []
    for line, is_met in standings:
        print(line if is_met else f"MISSED: {line}")
    faults = [sum(bool(o.fault) for _, part in run for o in part) for run in (statuses, slopes)]
    print("{} false statuses, {} wrong derivatives".format(*faults))
    has_passed = (statuses or slopes) and not any(faults) and all(met for _, met in standings)
    return 0 if has_passed else 1


if __name__ == "__main__":
    sys.exit(main())
