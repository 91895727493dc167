"""Read, compute and write. A failure is one line on standard error and a non-zero exit."""

import argparse
import os
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path

import jax
from platformdirs import user_cache_path

from .._io.description import describe, in_words
from .._io.load import read
from .._io.options import Options
from .._io.write import check_output, to_json, write_report
from .._numerics.store import programs_kept_in
from .._tensors.naming import labels_of
from .arguments import build_parser
from .commands import COMMANDS
from .printing import print_report
from .status import say, status


def main(argv: Sequence[str] | None = None) -> int:
    arguments = build_parser().parse_args(argv)
    jax.config.update("jax_enable_x64", True)
    try:
        with warnings.catch_warnings(record=True) as notes:
            warnings.simplefilter("always", UserWarning)
            _run(arguments)
    except BrokenPipeError:  # the reader has had enough, as `head` does
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
    except OSError as error:
        return _fail(f"{error.filename}: {error.strerror}." if error.filename else str(error))
    except (ValueError, TypeError, RuntimeError, MemoryError) as error:
        return _fail(str(error) or "Out of memory.")
    except KeyboardInterrupt:
        return 130
    for note in notes:
        print(f"jaxeig: {note.message}", file=sys.stderr)
    return 0


def _fail(message: str) -> int:
    print("jaxeig:", *message.split(), file=sys.stderr)
    return 1


def _run(arguments: argparse.Namespace) -> None:
    if arguments.top < 0:
        raise ValueError(f"--top must not be negative, but is {arguments.top}.")
    if arguments.output:
        check_output(arguments.output, arguments.force)
        if arguments.output.exists() and any(map(arguments.output.samefile, _inputs(arguments))):
            raise ValueError(f"{arguments.output} is the input file. Choose another output.")
    options = Options(*(getattr(arguments, name) for name in Options._fields))
    with status(), programs_kept_in(_cache_folder(arguments)):
        say(f"reading {arguments.file.name}")
        loaded = read(arguments.file, options)
        tensor, reading = loaded.tensor, describe(loaded)
        size = f"order {tensor.order}, {tensor.dim:,} nodes"
        say(f"compiling and solving: {size}")
        labels = list(labels_of(tensor, loaded.first_index))
        report = COMMANDS[arguments.command](tensor, labels, arguments)
    data = {**report.data, "labels": labels, "reading": reading}
    if arguments.output:
        write_report(arguments.output, data, report.listings, arguments.force)
    if arguments.json:
        print(to_json(data))
    else:
        summary = {"read as": in_words(reading), "tensor": size, **report.summary}
        print_report(report._replace(data=data, summary=summary), arguments.top)


def _inputs(arguments: argparse.Namespace) -> list[Path]:
    prices = [*getattr(arguments, "cost", ()), *getattr(arguments, "cap", ())]
    return [arguments.file, *(price.value for price in prices if isinstance(price.value, Path))]


def _cache_folder(arguments: argparse.Namespace) -> Path | None:
    chosen = os.environ.get("JAXEIG_CACHE")
    if arguments.no_cache or chosen == "off":
        return None
    return Path(chosen) if chosen else user_cache_path("jaxeig", appauthor=False)
