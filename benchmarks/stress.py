"""The stress tests of `tests/stress`. A wrong answer is an error, and no table is written.

`JAXEIG_STRESS_SHARE` scales the numbers of problems, and `JAXEIG_STRESS_SEED` draws others.
"""

import os
from collections import Counter, defaultdict

from stress import absorbing, allocation, dense, operators, sparse, vectors

from .measure import new_processes
from .pages import as_markdown

# Each table's modules, the headings that name a row, and the heading of each verdict.
# "undecided" means that the check's own precision was too low. "unconfirmed" means that Clarabel
# failed, or ended more than 1e-6 away without refuting the gap.
TABLES = {
    "stress-solvers": (
        [dense, operators, sparse],
        ["solver", "dtype"],
        {
            "tracked": "took Newton steps",
            "right": "proved right",
            "failed": "reported failure",
            "undecided": "undecided",
        },
    ),
    "stress-vectors": (
        [vectors],
        ["function", "dtype"],
        {verdict: verdict for verdict in ("right", "not unique", "reported", "undecided")},
    ),
    "stress-absorbing": (
        [absorbing],
        ["function", "dtype"],
        {"right": "right", "no answer": "no unique answer", "reported": "reported failure"},
    ),
    "stress-allocation": (
        [allocation],
        ["family"],
        {
            "right": "confirmed",
            "unconfirmed": "unconfirmed",
            "bettered": "a better optimum elsewhere",
            "not local": "a better plan nearby",
            "failed": "reported failure",
        },
    ),
}


def run(job):
    function, *arguments = job
    return function(*arguments)


def table(modules, names, verdicts):
    share = float(os.environ.get("JAXEIG_STRESS_SHARE", 1))
    seed = int(os.environ.get("JAXEIG_STRESS_SEED", 0))
    # Each core gets a process, and idle BLAS threads would spin and slow the others down.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    totals = defaultdict(Counter)
    with new_processes(os.cpu_count()) as pool:
        for found in pool.map(run, [job for module in modules for job in module.jobs(share, seed)]):
            for key, counts in found.items():
                totals[key] += counts
    rows = [
        dict(zip(names, key, strict=True))
        | {"problems": f"{counts.total() - counts['tracked']:,}"}  # that one is not a verdict
        | {heading: f"{counts[v]:,}" for v, heading in (verdicts | {"wrong": "wrong"}).items()}
        for key, counts in totals.items()
    ]
    if any(counts["wrong"] for counts in totals.values()):
        raise AssertionError(f"Some answers are wrong.\n\n{as_markdown(rows)}")
    return rows


def tables():
    return {name: table(*parts) for name, parts in TABLES.items()}
