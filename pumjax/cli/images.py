"""``pumjax images``."""

import argparse
from typing import Any

from pumjax.cli.output import Exit, Report
from pumjax.evidence.focus import refocus
from pumjax.evidence.result import Result
from pumjax.evidence.wording import describe_plane
from pumjax.io.images import save_images
from pumjax.io.results import load_result


def scales_of(args: argparse.Namespace) -> dict[str, Any]:
    """Return the arguments of `save_images` that flags have set."""
    return {name: value for name in ("index", "medium", "magnification") if (value := getattr(args, name)) is not None}


def in_focus(args: argparse.Namespace, result: Result, report: Report) -> Result:
    """Return the result in the plane that ``--refocus`` asks for."""
    if args.refocus is None:
        return result
    result = refocus(result, None if args.refocus == "auto" else args.refocus)
    report.add(describe_plane(result.optics, result.refocused), refocused=result.refocused)
    return result


def run(args: argparse.Namespace, report: Report) -> Exit:
    """Write the stack of a saved result."""
    path = args.output or args.result.with_suffix(".tif")
    save_images(path, in_focus(args, load_result(args.result), report), overwrite=args.overwrite, **scales_of(args))
    report.add(f"Wrote {path}", files=[str(path)])
    return Exit.OK
