"""``pumjax images``."""

import argparse
from typing import Any

from pumjax.cli.output import Exit, Report
from pumjax.measurement.images import save_images
from pumjax.measurement.results import load_result


def scales_of(args: argparse.Namespace) -> dict[str, Any]:
    """Return the arguments of `save_images` that flags have set."""
    return {name: value for name in ("index", "medium", "magnification") if (value := getattr(args, name)) is not None}


def run(args: argparse.Namespace, report: Report) -> Exit:
    """Write the stack of a saved result."""
    path = args.output or args.result.with_suffix(".tif")
    save_images(path, load_result(args.result), overwrite=args.overwrite, **scales_of(args))
    report.add(f"Wrote {path}", files=[str(path)])
    return Exit.OK
