"""What an audit must reach beyond having no false status: few excuses, and enough decisions."""

import collections

DEPENDENT = "free columns are dependent to rounding"
ONLY_A_DIFFERENCE = "only the difference of nearly parallel columns gives a minimum"

# The most statuses that each known limit may excuse, in 10,000 problems of the whole audit.
CEILINGS = {DEPENDENT: 55, ONLY_A_DIFFERENCE: 5}

# The least percentage of its problems that each method must decide within its step limit: a few
# points below its rate. The problems are scaled to defeat first-order methods.
FLOORS = {
    "default": 89,
    "NewtonSR1": 96,
    "MemorylessSR1": 35,
    "AdaptiveSR1": 44,
    "MemorylessBFGS": 40,
    "MemorylessBFGS-inexact": 37,
    "ProximalLBFGS": 44,
    "ISTA": 30,
    "FISTA": 37,
    "HeavyBall": 35,
    "ProjectedGradient": 40,
    "ADMM": 35,
    "ConsensusADMM": 38,
    "PrimalDual": 74,
    "ThreeOperator": 49,
    "InteriorPoint": 88,
}


def num_decided(outcomes):
    """Never claiming anything would be no merit."""
    return sum(outcome.verdict in ("CONVERGED", "NO_MINIMUM") for outcome in outcomes)


def standings(results):
    """For the whole audit, as pairs of a cell and its outcomes: lines, and whether each is met."""
    by_method = collections.defaultdict(list)
    for cell, outcomes in results:
        by_method[cell.method] += outcomes
    limits = [outcome.limit for outcomes in by_method.values() for outcome in outcomes]
    for limit in sorted({*CEILINGS, *limits} - {""}):
        count, most = limits.count(limit), CEILINGS.get(limit, 0) * len(limits) / 10_000
        yield f"{count} excused, of at most {most:.0f}: {limit}", count <= most
    for method, outcomes in by_method.items():
        share, least = 100 * num_decided(outcomes) / len(outcomes), FLOORS[method]
        yield f"{method} decides {share:.1f}%, and must decide {least}%", share >= least
