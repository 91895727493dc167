"""The command line's arguments."""

import argparse
import functools
from pathlib import Path
from typing import Any, NoReturn

from .. import __version__
from .._allocation.layout import EFFECTS
from .._eigen import AcceleratedPower, ClassicHomotopy, Homotopy, PowerIteration
from .._io.load import READERS
from .._reporting.warnings import escaped
from .prices import parse_prices

SOLVERS = {
    "homotopy": Homotopy,
    "path": functools.partial(Homotopy, whole_steps=0),
    "accelerated": AcceleratedPower,
    "classic": ClassicHomotopy,
    "power": PowerIteration,
}


class _Parser(argparse.ArgumentParser):
    """A parser that reports an error in one line, without the usage text."""

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: {escaped(message)}. See {self.prog} --help.\n")


class _ColumnsAction(argparse.Action):
    """The action for `--columns`, which accepts both `i j` and `i,j`."""

    def __call__(self, parser: Any, namespace: Any, values: Any, option_string: Any = None) -> None:
        setattr(namespace, self.dest, values[0].split(",") if len(values) == 1 else values)


def _parse_effects(text: str) -> list[str]:
    names = text.split(",")
    if unknown := [name for name in names if name not in EFFECTS]:
        raise argparse.ArgumentTypeError(f"{unknown[0]!r} is not one of {', '.join(EFFECTS)}")
    return names


def stopping_options(arguments: argparse.Namespace) -> dict[str, Any]:
    """Return `--rtol` and `--max-steps` as keyword arguments, omitting any that was not given."""
    given = {"rtol": arguments.rtol, "max_steps": arguments.max_steps}
    return {name: value for name, value in given.items() if value is not None}


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="jaxeig", description="The dominant eigenpair of a tensor or a network.")
    parser.add_argument("--version", action="version", version=f"jaxeig {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)

    solve = _add_command(
        commands, "solve", "find the dominant eigenvalue, its bracket and its vector"
    )
    solve.add_argument(
        "--solver",
        choices=SOLVERS,
        default="homotopy",
        help="the solver (default: homotopy). path is the homotopy without its shortcuts",
    )
    solve.add_argument("--left", action="store_true", help="also find the left vector")

    sensitivity = _add_command(
        commands, "sensitivity", "rank the entries or edges by their effect on the eigenvalue"
    )
    sensitivity.add_argument(
        "--by",
        choices=("elasticity", "sensitivity"),
        default="elasticity",
        help="the measure to rank by (default: elasticity)",
    )

    r0 = _add_command(
        commands,
        "r0",
        "find the reproduction number",
        gain="new infections or births",
        transitions="every other change of state, with a negative diagonal unless --discrete",
    )
    r0.add_argument(
        "--discrete",
        action="store_true",
        help="time is discrete, and the transitions are the survival matrix U",
    )

    chain = (
        "rates or probabilities: a matrix whose rows are the states moved from, or a list of moves "
        "from the first node to the second"
    )
    _add_command(
        commands, "stationary", "find the stationary distribution of a Markov chain", file=chain
    )
    absorption = _add_command(
        commands, "absorption", "find where the walks of a Markov chain end, and when", file=chain
    )
    absorption.add_argument(
        "--targets",
        nargs="+",
        action="extend",
        metavar="STATE|NAME=STATE,STATE",
        help="the states, or named groups of them, where walks end (default: those never left)",
    )

    centrality = _add_command(commands, "centrality", "score the nodes by eigenvector centrality")
    centrality.add_argument(
        "--per-component", action="store_true", help="score each connected component separately"
    )

    allocate = _add_command(
        commands, "allocate", "spend a budget so that the eigenvalue falls most"
    )
    allocate.add_argument(
        "scenarios",
        type=Path,
        nargs="*",
        metavar="file",
        help="further scenarios, matched by label. The worst of their eigenvalues is lowered",
    )
    goal = allocate.add_mutually_exclusive_group(required=True)
    goal.add_argument("--budget", type=float, help="the most to spend")
    goal.add_argument("--target", type=float, help="find the least budget that reaches this value")
    allocate.add_argument(
        "--effect",
        action="extend",
        type=_parse_effects,
        metavar="EFFECT[,EFFECT]",
        help=f"what to spend on: {', '.join(EFFECTS)}, or several that share the budget "
        "(default: recovery)",
    )
    for name, meaning in (
        ("--cost", "the price of a unit (default: 1). For vaccination, the size of each group"),
        ("--efficacy", "the efficacy of the vaccine, from 0 to 1 (default: 1)"),
        ("--cap", "the largest amount that a node or a link may receive"),
    ):
        allocate.add_argument(
            name,
            action="extend",
            type=parse_prices,
            default=[],
            metavar="[EFFECT=]NUMBER|TABLE",
            help=f"{meaning}. Give a number or a table keyed by label. It may be repeated",
        )

    for command in (solve, sensitivity, r0, allocate):
        command.add_argument("--rtol", type=float, help="the relative accuracy to prove")
        command.add_argument("--max-steps", type=int, help="the maximum number of steps")
    return parser


def _add_command(
    commands: argparse._SubParsersAction, name: str, summary: str, **files: str
) -> argparse.ArgumentParser:
    """Add a subcommand with the options that all the commands share.

    `files` maps the name of each positional argument to its help. The default is a single `file`.
    """
    command = commands.add_parser(
        name, help=summary, description=f"{summary[0].upper()}{summary[1:]}."
    )
    files = files or {"file": "a matrix, a tensor, or a list of edges, in any usual format"}
    for role, meaning in files.items():
        command.add_argument(role, type=Path, help=meaning)
    command.add_argument("--json", action="store_true", help="print everything as JSON")
    command.add_argument(
        "--top", type=int, default=10, metavar="N", help="the number of rows to print; 0 for all"
    )
    command.add_argument(
        "-o", "--output", type=Path, help="write every row to a .csv or .json file"
    )
    command.add_argument(
        "--plot", type=Path, metavar="FILE", help="draw the result to a .png, .svg or .pdf file"
    )
    command.add_argument("--force", action="store_true", help="replace output files that exist")

    command.add_argument(
        "--no-cache", action="store_true", help="neither use nor keep compiled programs"
    )

    reading = command.add_argument_group(
        "reading the file", "Needed only where the file is ambiguous."
    )
    reading.add_argument(
        "--format", choices=READERS, help="the format, if the file's name does not imply it"
    )
    reading.add_argument("--encoding", help="the code page, such as cp1252")
    reading.add_argument(
        "--delimiter",
        type=lambda text: text.replace("\\t", "\t"),
        help="the character between fields",
    )
    reading.add_argument("--decimal", metavar="MARK", help="the decimal mark: . or ,")
    reading.add_argument(
        "--header",
        action=argparse.BooleanOptionalAction,
        help="whether the first row names the columns",
    )
    reading.add_argument(
        "--weight",
        nargs="?",
        const=True,
        metavar="NAME",
        help="read weights, from the named column (default: the last)",
    )
    reading.add_argument(
        "--no-weight", dest="weight", action="store_const", const=False, help="read no weights"
    )
    reading.add_argument(
        "--directed",
        action=argparse.BooleanOptionalAction,
        help="whether edges are directed, towards their last node",
    )
    reading.add_argument(
        "--comments",
        action=argparse.BooleanOptionalAction,
        help="whether #, %% and // start comments",
    )
    reading.add_argument(
        "--index-base", type=int, choices=(0, 1), help="the number that indices count from"
    )
    reading.add_argument(
        "--key", metavar="NAME", help="the array, sheet or graph to read, if there are several"
    )
    reading.add_argument(
        "--columns",
        nargs="+",
        action=_ColumnsAction,
        metavar="COLUMN",
        help="the columns that hold nodes, by name or by position from 1",
    )
    reading.add_argument(
        "--max-size", type=int, metavar="N", help="drop the edges that have more than N nodes"
    )
    reading.add_argument(
        "--by-columns",
        action=argparse.BooleanOptionalAction,
        help="whether Tensor Toolbox text runs down the columns, as MATLAB writes it",
    )
    return command
