"""Solve many seeded allocation problems, and let CVXPY try to refute each answer.

    python benchmarks/stress_allocation.py [--count 2100]

It exits with 1 if any answer is wrong, or if more than 1 in 200 fails.
"""

import argparse
import itertools
import multiprocessing
import sys
from collections import Counter, defaultdict

import jax
import numpy as np
import plans
from timing import header, print_setting, row

jax.config.update("jax_enable_x64", True)
# Every order meets every effect and mix. The kinds of tensor take turns, as each costs a compile.
GROUPS = [
    (kind, order, effect)
    for kind, (order, effect) in zip(
        itertools.cycle(plans.KINDS), itertools.product((2, 3, 4), plans.EFFECTS)
    )
]


def run(job):
    group, count, seed = job
    counts = Counter()
    for k in range(count):
        case = plans.case(np.random.default_rng([seed, group, k]), *GROUPS[group])
        by_budget = k % 3 > 0
        verdict, found = plans.solve_and_judge(case, by_budget)
        if verdict != "right":
            steps = int(found.stats["newton_steps"])
            print(f"{group} {GROUPS[group]}, number {k}, {steps} steps: {verdict}", file=sys.stderr)
        counts["allocate" if by_budget else "minimum_budget", verdict.split(":")[0]] += 1
    return counts


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--count", type=int, default=2100)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--jobs", type=int, default=2)
    arguments = parser.parse_args()
    jobs = [(k, -(-arguments.count // len(GROUPS)), arguments.seed) for k in range(len(GROUPS))]
    totals = defaultdict(Counter)
    with multiprocessing.get_context("spawn").Pool(arguments.jobs) as pool:
        for counts in pool.imap_unordered(run, jobs):
            for (name, verdict), count in counts.items():
                totals[name][verdict] += count
    print_setting()
    header("function", "problems", "agree to 1e-6", "unconfirmed", "reported failure", "wrong")
    for name, counts in sorted(totals.items()):
        cells = [counts.total(), *(counts[k] for k in ("right", "unconfirmed", "failed", "wrong"))]
        row(f"`{name}`", *(f"{cell:,}" for cell in cells))
    counts = sum(totals.values(), Counter())
    return counts["wrong"] > 0 or 200 * counts["failed"] > counts.total()


if __name__ == "__main__":
    sys.exit(int(main()))
