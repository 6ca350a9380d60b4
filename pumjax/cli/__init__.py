"""The command line. Nothing heavy is imported until the arguments have been read."""

import argparse
import gc
import importlib
import os
import sys
import warnings
from collections.abc import Sequence

from pumjax.cli.arguments import parse, with_config
from pumjax.cli.output import Exit, Forgiving, Report
from pumjax.io.formats.atomic import NotWritten
from pumjax.io.formats.names import printable

_OUT_OF_MEMORY = "Out of memory. Crop the patterns (--crop), or select fewer frames (--frames)."
_OBJECTS_PER_COLLECTION = 200_000  # Imports and tracing make many that stay, and Python would scan them over and over.


def _may_scan(args: argparse.Namespace) -> bool:
    """Tell whether the patterns may share a mask. With none, that shows only once the files are read."""
    shifted, unstated = (
        "mask_shifts" in args or "object_shifts" in args,
        {"mask", "series", "empty"}.isdisjoint(vars(args)),
    )
    return args.command in ("reconstruct", "diagnose") and (shifted or unstated)


def program() -> int:
    """Run `main` as a process of its own."""
    # JAX 0.10.1 logs a false alarm of 4 kB for each cached program on some processors. Real errors are raised anyway.
    # A notebook that has imported JAX passes on JAX's own level, so a level that is set is no choice of the user's.
    os.environ["TF_CPP_MIN_LOG_LEVEL"] = "3"
    gc.set_threshold(_OBJECTS_PER_COLLECTION)
    sys.stdout, sys.stderr = Forgiving(sys.stdout), Forgiving(sys.stderr)
    status = main()
    gc.freeze()  # Spares a last collection, just before the process ends.
    return status


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status."""
    args = parse(argv)
    report = Report(args.json)
    try:
        args = with_config(args, argv)
        report.as_json = args.json
        with warnings.catch_warnings():
            runtime = importlib.import_module("pumjax.cli.runtime")
            warnings.showwarning = lambda message, *_: (
                None if runtime.healed(str(message)) else report.warn(str(message))
            )
            runtime.configure(not args.no_cache, _may_scan(args))
            with runtime.memory_errors():
                status = importlib.import_module(f"pumjax.cli.{args.command}").run(args, report)
    except (ValueError, OSError, MemoryError) as error:
        message = _OUT_OF_MEMORY if isinstance(error, MemoryError) else str(error)
        print(printable(f"pumjax: {message}"), file=sys.stderr)
        report.add(error=message)
        status = Exit.NOT_WRITTEN if isinstance(error, NotWritten) else Exit.BAD_INPUT
    except KeyboardInterrupt:
        print("pumjax: interrupted.", file=sys.stderr)
        status = Exit.INTERRUPTED
    report.finish(status)
    return int(status)
