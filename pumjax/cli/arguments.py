"""The commands and their flags."""

import argparse
import importlib.metadata
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NoReturn

from pumjax.cli import values
from pumjax.cli.config import read_config
from pumjax.cli.output import Exit

_CONSTRAINTS = "unconstrained, real, nonnegative, sector:LO:HI (radians), phase or phase-free-modulus"
_SWITCH = argparse.BooleanOptionalAction  # Its "no" form overrides a set-up file.


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # An abbreviation that works today would break when a later flag shares its start.
        super().__init__(allow_abbrev=False, **options)

    def error(self, message: str) -> NoReturn:
        self.exit(Exit.BAD_INPUT, f"pumjax: {message}\nSee {self.prog} --help.\n")


def parse(argv: Sequence[str] | None) -> argparse.Namespace:
    """Read the flags alone."""
    return _parsers()[0].parse_args(argv)


def with_config(args: argparse.Namespace, argv: Sequence[str] | None) -> argparse.Namespace:
    """Add the settings of ``--config`` that no flag overrides."""
    if getattr(args, "config", None):
        top, commands = _parsers()
        settings = read_config(args.config, commands["reconstruct"])
        for action in commands[args.command]._actions:
            action.default = argparse.SUPPRESS
        given = vars(top.parse_args(argv))
        if given.keys() & {"origin", "center"}:  # Either places the beam.
            settings = {name: value for name, value in settings.items() if name not in ("origin", "center")}
        args = argparse.Namespace(**vars(args) | settings | given)
    if args.command in ("reconstruct", "diagnose") and not args.patterns:
        raise ValueError(f"No patterns are named. Give their files, or --config. See pumjax {args.command} --help.")
    return args


def _parsers() -> tuple[_Parser, dict[str, _Parser]]:
    """Return the top parser, and each command's."""
    top = _Parser(prog="pumjax", description="Fourier phase retrieval with a roughly known or unknown mask.")
    top.add_argument("--version", action="version", version=f"pumjax {importlib.metadata.version('pumjax')}")
    commands = top.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, summary: str) -> argparse.ArgumentParser:
        sub = commands.add_parser(name, help=summary, description=f"{summary[0].upper()}{summary[1:]}.")
        sub.add_argument("--seed", type=values.seed, default=0, help="seeds all that is random (default 0)")
        sub.add_argument("--json", action="store_true", help="print one JSON object instead of the summary")
        sub.add_argument("--no-cache", action="store_true", help="neither read nor store compiled programs")
        if name != "diagnose":
            sub.add_argument("--overwrite", action="store_true", help="replace files that exist")
        return sub

    demo = command("demo", "simulate a measurement, and reconstruct it with and without the mask update")
    demo.add_argument("-o", "--output", type=Path, help="the picture (default: pumjax-demo.png, or the next free name)")
    _method(demo)
    _scene(demo, size=None, mask="low")

    reconstruct = command("reconstruct", "recover object and mask from files")
    _measurement(reconstruct)
    group = reconstruct.add_argument_group("solving")
    _method(group)
    group.add_argument("--starts", type=int, default=1, help="keep the best of this many starts")
    group.add_argument("--tol", type=float, default=0.0, help="stop at this relative residual")
    group.add_argument("--max-steps", type=int, help="stop after this many steps")
    group.add_argument(
        "--holdout",
        type=float,
        default=0.0,
        metavar="SHARE",
        help="withhold pixels for a free residual, such as 0.03",
    )
    group.add_argument("--no-mask-update", action="store_true", help="take the masks as exactly known")
    group.add_argument("--calibrate", action=_SWITCH, default=False, help="also fit the instrument's defects")
    group.add_argument(
        "--fit", type=values.names, metavar="NAMES", help="calibrate only these, such as background,blur"
    )
    group.add_argument(
        "--error-map", action=_SWITCH, default=False, help="add each pixel's standard deviation to all that is written"
    )
    group.add_argument(
        "--verdict", action=_SWITCH, default=True, help="judge the fit, and estimate its error (default)"
    )
    group.add_argument("--keep-outliers", action="store_true", help="fit hot pixels and cosmic rays too")
    group.add_argument("--resume", type=Path, metavar="RESULT", help="continue from a saved result")
    group.add_argument(
        "-o",
        "--output",
        type=Path,
        default=Path("result.npz"),
        help=".npz or .cxi (default result.npz), or .tif for ImageJ beside the .npz; the picture is the .png",
    )
    group.add_argument("--no-picture", action="store_true", help="write no picture")

    _scales(reconstruct.add_argument_group("the stack for ImageJ, which each of these asks for"))

    images = command("images", "write the modulus, phase, optical path and height of a result, for ImageJ")
    images.add_argument("result", type=Path, metavar="RESULT", help="an .npz or .cxi that reconstruct wrote")
    images.add_argument("-o", "--output", type=Path, help="a .tif (default: beside the result)")
    _scales(images)

    _measurement(command("diagnose", "try the usual mistakes on data that fit poorly"))

    plan = command("plan", "say what error a set-up allows and what light it needs, and design its mask")
    group = plan.add_argument_group("the plan")
    group.add_argument("--object", metavar="FILE", help="an example, real or complex (default: a photograph)")
    group.add_argument("--photons", type=float, default=1e4, help="for each object pixel and frame (default 1e4)")
    group.add_argument("--error", type=values.share, default=0.01, help="the wanted error (default 1%%)")
    group.add_argument(
        "--detector", type=values.numbers(int), metavar="ROWS[,COLS]", help="its pixels (default: twice the mask's)"
    )
    group.add_argument("--design", type=Path, metavar="FILE", help="design the mask, and write it for an SLM")
    group.add_argument("--levels", type=int, metavar="N", help="of its phase (default: continuous)")
    group.add_argument("--superpixel", type=int, default=1, metavar="N", help="squares of this side share a phase")
    _bench(plan)

    simulate = command("simulate", "write a sample measurement")
    simulate.add_argument(
        "-o", "--output", type=Path, default=Path("sample"), metavar="FOLDER", help="(default sample)"
    )
    simulate.add_argument("--constraint", default="nonnegative", help=f"{_CONSTRAINTS} (default nonnegative)")
    simulate.add_argument("--photons", type=float, default=0.0, help="for each object pixel (default: no noise)")
    simulate.add_argument(
        "--errors", default="even", choices=("even", "gaussian", "heavy", "smooth"), help="their law (default even)"
    )
    simulate.add_argument("--dead", type=float, default=0.0, metavar="SHARE", help="of mask pixels with any phase")
    simulate.add_argument("--series", action="store_true", help="four objects and an empty frame, behind one mask")
    _scene(simulate, size=128, mask="high")
    _optics(
        simulate.add_argument_group("optics (default: a plain FFT)", argument_default=argparse.SUPPRESS).add_argument
    )
    return top, commands.choices


def _method(group: Any) -> None:
    group.add_argument(
        "--method", default="joint", choices=("joint", "drer", "aer", "gradient", "descent"), help="(default joint)"
    )


def _scales(group: Any) -> None:
    group.add_argument("--index", type=float, metavar="N", help="the sample's refractive index, for its height")
    group.add_argument("--medium", type=float, metavar="N", help="that of what surrounds it (default 1)")
    group.add_argument("--magnification", type=float, metavar="M", help="from the sample to the mask (default 1)")
    group.add_argument(
        "--background",
        type=values.region_or_file,
        metavar="WHERE",
        help="bare substrate: a region of the maps, such as 0:50,0:200, or a file that is nonzero there",
    )
    group.add_argument("--half-turn", action="store_true", help="where the half turn is open, show the other answer")
    group.add_argument("--level", action=_SWITCH, help="take out the substrate's tilt (default)")
    group.add_argument(
        "--refocus",
        type=values.plane,
        nargs="?",
        const="auto",
        metavar="LENGTH",
        help="move the image this far towards the source (default: to its sharpest plane)",
    )


def _scene(sub: argparse.ArgumentParser, size: int | None, mask: str) -> None:
    sub.add_argument("--image", default="camera", choices=("camera", "phantom", "astronaut"), help="(default camera)")
    sub.add_argument("--size", type=int, default=size, help=f"the object's side (default: {size or 'as in the paper'})")
    sub.add_argument(
        "--mask-kind", default=mask, choices=("high", "low"), help=f"the mask's resolution (default {mask})"
    )
    sub.add_argument("--delta", type=float, default=0.3, help="the mask's phase error, in units of pi (default 0.3)")


def _measurement(sub: argparse.ArgumentParser) -> None:
    """Add a flag for each field of `Setup`."""
    sub.add_argument(
        "patterns",
        nargs="*",
        metavar="PATTERN",
        help="FILE, or FILE::NAME for one array in it; several form a stack in natural order",
    )
    _bench(sub)
    _frames(sub)


def _section(sub: argparse.ArgumentParser, title: str) -> Callable[..., Any]:
    """A flag that is not given is left out, so that the default of its field holds."""
    return sub.add_argument_group(title, argument_default=argparse.SUPPRESS).add_argument


def _bench(sub: argparse.ArgumentParser) -> None:
    """Add the flags that describe a bench, whether or not it has taken frames."""
    sub.add_argument(
        "--config", type=Path, metavar="FILE", help="a TOML file whose keys are these flags, which override it"
    )
    add = _section(sub, "mask and object")
    add(
        "--mask",
        action="append",
        metavar="FILE",
        help="one for each pattern, or one stack; 'uniform' stands for no mask (the default), 'unknown' for no design",
    )
    add(
        "--mask-unit",
        choices=("radians", "degrees", "waves", "grey", "transmission"),
        help="what a real-valued mask file holds",
    )
    add("--grey-levels", type=float, metavar="N", help="the grey level that stands for 2 pi (default 256)")
    add(
        "--mask-crop",
        type=values.window,
        metavar="WINDOW",
        help="a side around the middle, or ranges such as 100:164,200:264",
    )
    add("--mask-bin", type=int, metavar="N", help="then merge its NxN superpixels")
    add("--mask-transpose", action=_SWITCH, help="then swap the mask's rows and columns")
    add(
        "--mask-flip",
        type=values.numbers(int),
        metavar="AXES",
        help="then flip it: 0 up-down, 1 left-right, 0,1 both",
    )
    add("--mask-conjugate", action=_SWITCH, help="negate the mask's phase")
    add(
        "--delta",
        action="extend",
        type=values.bounds,
        metavar="D",
        help="phase error over pi: a number, auto or a file, or one for each pattern, such as auto,0 (default 0)",
    )
    add("--constraint", help=f"{_CONSTRAINTS} (default unconstrained)")
    add(
        "--prior",
        metavar="smooth[:WEIGHT]",
        help="regularise the object (default none); withheld pixels set the weight",
    )
    add("--support", metavar="FILE", help="nonzero where the object may be")
    add("--object-size", type=values.numbers(int), metavar="ROWS[,COLS]", help="where no mask or support sets it")

    add = _section(sub, "optics (default: a plain FFT); a length that is left out comes from the files")
    _optics(add)
    add("--focus-distance", type=values.length, metavar="LENGTH", help="from a cone beam's focus to the object")

    add("--instrument", metavar="RESULT", help="take the defects that an earlier --calibrate found")

    add = _section(sub, "one mask for several objects, or for none; the mask is then 'unknown' unless it is given")
    add("--series", action=_SWITCH, help="each frame shows an object of its own")
    add("--empty", action="append", metavar="FILE", help="frames with no object: one for each mask, or repeats")
    add("--empty-exposure", type=float, metavar="T", help="theirs, in the units of --exposure (default: the same)")

    add = _section(sub, "one mask at several positions; without a mask, the files' positions are the object's")
    add(
        "--mask-shifts",
        metavar="FILE",
        help="the mask moved: a table of row and column, 'auto' for the files', or 'speckle' to find them",
    )
    add("--object-shifts", metavar="FILE", help="the object moved")
    add("--shift-unit", metavar="UNIT", help="pixels (default) or a length such as um, unless the file states one")
    add("--shift-transpose", action=_SWITCH, help="swap its two columns (default: if their titles have x before y)")
    add("--shift-flip", type=values.numbers(int), metavar="AXES", help="then negate 0, 1 or 0,1")
    add("--free-modulus", action=_SWITCH, help="fit the mask's modulus too, as a beam needs")
    add("--modes", type=int, metavar="N", help="incoherent modes of the beam that lights a moving object (default 1)")

    add = _section(sub, "detector")
    add(
        "--origin",
        choices=("center", "corner"),
        help="where zero frequency lies (default: the file's word, or center)",
    )
    add("--center", type=values.numbers(int), metavar="ROW,COL", help="the beam's pixel, counted from 0")
    add("--crop", type=values.numbers(int), metavar="ROWS[,COLS]", help="keep this window around the beam")
    add("--gain", type=float, metavar="COUNTS", help="of one photon (default: from the misfit)")
    add("--read-noise", type=float, metavar="COUNTS", help="of a dark pixel (default: from the negative pixels)")
    add("--good-pixels", metavar="FILE", help="a map that is nonzero where the detector works")
    add("--bad-pixels", metavar="FILE", help="a map that is nonzero where it does not")


def _frames(sub: argparse.ArgumentParser) -> None:
    """Add the flags that say how to read recorded frames."""
    add = _section(sub, "a microscope with an LED array; --pixel is the camera's, at the sample")
    add("--na", type=float, help="the objective's numerical aperture")
    add("--leds", metavar="FILE", help="a table of each frame's LED beside the axis, with its unit in the titles")
    add("--led-pitch", type=values.length, metavar="LENGTH", help="or that of a square of LEDs around the axis")
    add("--led-order", choices=("rows", "snake", "spiral"), help="in which that square is lit (default rows)")
    add("--led-height", type=values.length, metavar="LENGTH", help="from the LEDs to the sample")
    add("--defocus", type=values.length, metavar="LENGTH", help="a first guess (default 0)")

    add = _section(sub, "the frames' values")
    add("--quantity", choices=("intensity", "magnitude"), help="(default: the file's word, or intensity)")
    add("--dark", action="append", metavar="FILE", help="subtract this frame, or the mean of several")
    add("--flat", action="append", metavar="FILE", help="divide by this frame of the bare beam, or the mean of several")
    add("--saturation", type=float, metavar="COUNTS", help="the level that clips (default: the file's, or a pile-up)")
    add("--average", type=int, metavar="N", help="merge each N frames in a row, weighted by --exposure")
    add("--offset", type=float, metavar="COUNTS", help="subtract this constant")
    add(
        "--exposure",
        type=values.exposures,
        metavar="T1,T2",
        help="each pattern's exposure, or 'auto' to match their total light",
    )

    add = _section(sub, "reading")
    add("--frames", type=values.frames, metavar="WHICH", help="such as 3, 0,2,4, 0:4,5:9 or 0:25:2, counted from 0")
    add("--region", type=values.region, metavar="ROWS,COLS", help="use only these pixels, such as 100:500,200:800")
    add("--frames-last", action=_SWITCH, help="stacks run along the last axis, as is usual in MATLAB")
    add("--channel", choices=("red", "green", "blue", "all"), help="of colour frames (default: the one with light)")
    add("--ndim", type=int, choices=(2, 3), help="3 for volumes (default 2)")
    add("--max-bytes", type=values.size, metavar="SIZE", help="refuse larger arrays, such as 8G (default 2G)")


def _optics(add: Callable[..., Any]) -> None:
    add("--wavelength", type=values.wavelength, metavar="LENGTH", help="such as 633nm")
    add("--energy", dest="wavelength", type=values.energy, metavar="E", help="or the photon energy, such as 12.4keV")
    add(
        "--distance",
        type=values.distances,
        metavar="LENGTH",
        help="the lens's focal length, or from mask to detector; in the near field also a list or a file",
    )
    add("--pixel", type=values.lengths, metavar="LENGTH", help="the pitch of the mask file, such as 8um")
    add("--detector-pixel", type=values.lengths, metavar="LENGTH", help="the detector's pitch, such as 3.45um")
    add("--near-field", action=_SWITCH, help="free space over any distance (default: the far field)")
    add(
        "--pixelated",
        action=_SWITCH,
        help="flat mask pixels, and detector pixels that sum their light (default: the data choose)",
    )
    add("--lens", action=_SWITCH, help="whether a lens makes the far field (default: yes)")
    add("--gap", type=values.length, metavar="LENGTH", help="between object and mask; for glass, thickness over index")
    add("--mask-first", action=_SWITCH, help="the light meets the mask before that gap (default: the object)")
    add(
        "--bandwidth",
        type=values.bandwidth,
        metavar="LENGTH",
        help="the spectrum's full width at half maximum, or a file with columns of wavelength and weight",
    )
