"""``pumjax images``."""

import argparse
import dataclasses
from typing import Any

import numpy as np

from pumjax._core.shapes import Shape
from pumjax.cli.output import Exit, Report
from pumjax.evidence.focus import refocus
from pumjax.evidence.maps import objects_of
from pumjax.evidence.result import Result
from pumjax.evidence.sample import Sample
from pumjax.evidence.wording import describe_plane
from pumjax.io.conventions import Conventions
from pumjax.io.images import save_images
from pumjax.io.results import load_result
from pumjax.io.stacks import read_frames


def scales_of(args: argparse.Namespace) -> dict[str, Any]:
    """Return the arguments of `save_images` that flags have set."""
    names = (field.name for field in dataclasses.fields(Sample))
    return {name: value for name in names if (value := getattr(args, name)) is not None}


def with_background(scales: dict[str, Any], shape: Shape | None) -> dict[str, Any]:
    """Turn ``--background`` into a map. Its file is read once, and its ranges wait for the maps' shape."""
    background = scales.get("background")
    if isinstance(background, str):
        background = np.squeeze(read_frames(background, Conventions(background))) != 0
    elif isinstance(background, tuple) and shape is not None:
        window, background = background, np.zeros(shape, bool)
        background[window] = True
    return scales if background is None else scales | {"background": background}


def shape_of_maps(result: Result) -> Shape:
    """Return the shape of each map."""
    return next(objects_of(result)).object.shape


def as_shown(args: argparse.Namespace, result: Result, report: Report) -> Result:
    """Return the result at the turn and in the plane that the flags ask for."""
    if args.half_turn and result.half_turn:
        result = result.half_turned()
        report.add("Shown half turned, as asked")
    elif args.half_turn:
        report.warn("These data settle the half turn, so --half-turn changes nothing.")
    if args.refocus is None:
        return result
    result = refocus(result, None if args.refocus == "auto" else args.refocus)
    report.add(describe_plane(result.optics, result.refocused), refocused=result.refocused)
    return result


def run(args: argparse.Namespace, report: Report) -> Exit:
    """Write the stack of a saved result."""
    path = args.output or args.result.with_suffix(".tif")
    result = as_shown(args, load_result(args.result), report)
    save_images(path, result, overwrite=args.overwrite, **with_background(scales_of(args), shape_of_maps(result)))
    report.add(f"Wrote {path}", files=[str(path)])
    return Exit.OK
