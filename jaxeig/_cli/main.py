"""Read, compute and write. A failure is one line on standard error and a non-zero exit."""

import argparse
import os
import sys
import warnings
from collections.abc import Hashable, Sequence
from pathlib import Path

import jax
from platformdirs import user_cache_path

from .._inputs.node_names import has_labels, have_different_prefixes, labels_of, on_nodes
from .._io.load import read
from .._io.options import Loaded, Options
from .._io.write import check_output, to_json, write_report
from .._reporting.warnings import escaped
from .._tensors.base import AbstractTensor
from .._tensors.hypergraph.tensor import Hypergraph
from . import plots
from .arguments import build_parser
from .commands import COMMANDS
from .description import describe, format_description
from .printing import print_report
from .status import native_output_hidden, show_status, status
from .store import programs_kept_in


def main(argv: Sequence[str] | None = None) -> int:
    arguments = build_parser().parse_args(argv)
    jax.config.update("jax_enable_x64", True)
    failure = None
    with warnings.catch_warnings(record=True) as notes:
        warnings.simplefilter("always", UserWarning)
        try:
            _run(arguments)
        except BrokenPipeError:  # the reader closed the pipe early, as `head` does
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        except OSError as error:
            failure = f"{error.filename}: {error.strerror}." if error.filename else str(error)
        except (ValueError, TypeError, RuntimeError, MemoryError) as error:
            failure = str(error) or "Out of memory."
        except KeyboardInterrupt:
            return 130
    # The warnings come first, since they may explain a failure.
    for message in [*(str(note.message) for note in notes), *[failure] * bool(failure)]:
        print("jaxeig:", escaped(" ".join(str(message).split())), file=sys.stderr)
    return int(failure is not None)


def _run(arguments: argparse.Namespace) -> None:
    """The outputs are checked first, so that a long solve is not lost to a bad file name."""
    if arguments.top < 0:
        raise ValueError(f"--top must not be negative, but is {arguments.top}.")
    if arguments.output:
        _check_output(arguments, arguments.output, (".csv", ".json"))
    if arguments.plot:
        _check_output(arguments, arguments.plot, plots.ENDINGS)
        plots.check_matplotlib()
    arguments.chain = arguments.command in ("stationary", "absorption")
    options = Options(**{k: v for k, v in vars(arguments).items() if k in Options._fields})
    with status(), native_output_hidden(), programs_kept_in(_cache_folder(arguments)):
        files = {}
        for role, path in _files(arguments).items():
            show_status(f"reading {path.name}")
            files[role] = read(path, options)
        tensors, labels = _on_common_nodes(list(files.values()))
        if arguments.command == "allocate":
            _check_scenarios(files, labels)
        labels = _flattened(labels)
        size = f"order {tensors[0].order}, {len(labels):,} nodes"
        show_status(f"compiling and solving: {size}")
        inputs = (
            [dict(zip(files, tensors, strict=True))] if arguments.command == "allocate" else tensors
        )
        report = COMMANDS[arguments.command](*inputs, labels, arguments)
    readings = {role: describe(loaded) for role, loaded in files.items()}
    data = {**report.data, "labels": labels, "reading": readings.get("", readings)}
    if arguments.output:
        write_report(arguments.output, data, report.listings, arguments.force)
    if arguments.plot:
        title = " and ".join(path.name for path in _files(arguments).values())
        plots.draw(arguments.plot, title, report, arguments.top, arguments.force)
    if arguments.json:
        print(to_json(data))
    else:
        summary = {
            role or "read as": format_description(reading) for role, reading in readings.items()
        }
        summary |= {"tensor": size, **report.summary}
        print_report(report._replace(summary=summary), arguments.top)


def _files(arguments: argparse.Namespace) -> dict[str, Path]:
    """The tensors to read, by their roles if there are several."""
    if arguments.command == "r0":
        return {"gain": arguments.gain, "transitions": arguments.transitions}
    if others := getattr(arguments, "scenarios", None):
        paths = {str(path): path for path in [arguments.file, *others]}
        if len(paths) <= len(others):
            raise ValueError("One file is given twice as a scenario.")
        return paths
    return {"": arguments.file}


def _check_output(arguments: argparse.Namespace, path: Path, endings: Sequence[str]) -> None:
    check_output(path, arguments.force, endings)
    prices = [p for kind in ("cost", "cap", "efficacy") for p in getattr(arguments, kind, ())]
    tables = [price.value for price in prices if isinstance(price.value, Path)]
    if path.exists() and any(map(path.samefile, [*_files(arguments).values(), *tables])):
        raise ValueError(f"{path} is the input file. Choose another output.")


def _on_common_nodes(files: list[Loaded]) -> tuple[list[AbstractTensor], list[Hashable]]:
    """Match files by label. One without labels goes by number, or by position in a matrix."""
    tensors = [file.tensor for file in files]
    labels = [list(labels_of(file.tensor, file.first_index)) for file in files]
    named = [k for k, tensor in enumerate(tensors) if has_labels(tensor)]
    if len(files) == 1 or not named:
        return tensors, labels[0]
    if have_different_prefixes(*tensors):
        return tensors, labels[0]
    named_labels = list(dict.fromkeys(label for k in named for label in labels[k]))
    if len(named) > 1 and len(named_labels) == sum(len(labels[k]) for k in named):
        raise ValueError("The files have no label in common.")
    numbers = next((own for k, own in enumerate(labels) if k not in named), None)
    if numbers is not None and set(named_labels) <= set(numbers):
        common = numbers
    elif numbers is not None and any(isinstance(tensors[k], Hypergraph) for k in named):
        raise ValueError(
            "One file has labels and another has none, so their nodes cannot be matched."
        )
    else:
        common = named_labels
    return [on_nodes(t, common) if has_labels(t) else t for t in tensors], common


def _flattened(labels: list[Hashable]) -> list[Hashable]:
    """Names in several levels are shown as `north / food`, unless two would then be the same."""
    if not labels or not isinstance(labels[0], tuple):
        return labels
    flat: list[Hashable] = [" / ".join(map(str, n)) if isinstance(n, tuple) else n for n in labels]
    return flat if len(set(flat)) == len(flat) else labels


def _check_scenarios(files: dict[str, Loaded], labels: Sequence[Hashable]) -> None:
    """An edge list leaves out its isolated nodes, but a matrix that lacks a label is a mistake."""
    for name, file in files.items():
        if has_labels(file.tensor) and (missing := set(labels) - set(labels_of(file.tensor))):
            message = f"{name} lacks the label {min(missing, key=str)!r} of another scenario."
            if not isinstance(file.tensor, Hypergraph):
                raise ValueError(message)
            warnings.warn(f"{message} It is taken to have no edges there.", stacklevel=2)


def _cache_folder(arguments: argparse.Namespace) -> Path | None:
    chosen = os.environ.get("JAXEIG_CACHE")
    if arguments.no_cache or chosen == "off":
        return None
    return Path(chosen) if chosen else user_cache_path("jaxeig", appauthor=False)
