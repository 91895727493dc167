"""Run the benchmarks, check every answer, and print the tables or write them into the manual.

Leave the machine idle meanwhile. The rows on public networks need JAXEIG_DATA.
"""

import argparse

from . import pages
from .measure import in_new_process, tables_of

TIMED = [
    "small",
    "tensors",
    "networks",
    "descent",
    "operators",
    "reproduction",
    "markov",
    "allocation",
    "startup",
    "reading",
    "scale",
]
# These count steps and verdicts, so other work on the machine does not change them.
COUNTED = ["paper", "stress"]


def main():
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    parser.add_argument("topics", nargs="*", metavar="TOPIC", help=", ".join(TIMED + COUNTED))
    parser.add_argument("--write", action="store_true", help="update the tables and chart in docs/")
    arguments = parser.parse_args()
    if unknown := set(arguments.topics) - {*TIMED, *COUNTED}:
        parser.error(f"there is no topic {min(unknown)!r}")
    for topic in arguments.topics or TIMED + COUNTED:
        for name, rows in in_new_process(tables_of, topic).items():
            print(f"{name}\n\n{pages.as_markdown(rows)}\n", flush=True)
            if arguments.write:
                pages.write_table(name, rows)
    if arguments.write:
        pages.draw_chart()


if __name__ == "__main__":
    main()
