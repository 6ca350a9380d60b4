"""The flags of each command. One whose value is shown as FILE may name a file, which set-up files locate."""

import argparse
from collections.abc import Callable
from pathlib import Path
from typing import Any

from pumjax.cli import values

_Command = argparse.ArgumentParser
_CONSTRAINTS = "unconstrained, real, nonnegative, sector:LO:HI (radians), phase or phase-free-modulus"


def _value(shown: str, read: Callable[[str], Any] = str, **options: Any) -> dict[str, Any]:
    return {"metavar": shown, "type": read, **options}


def _one_of(*choices: str) -> dict[str, Any]:
    return {"choices": choices}


ON = {"action": "store_true", "default": False}
SWITCH = {"action": argparse.BooleanOptionalAction}  # Its "no" form overrides a set-up file.
FILE, FILES, PATH = _value("FILE"), _value("FILE", action="append"), _value("FILE", Path)
WHOLE, NUMBER, COUNTS = _value("N", int), _value("X", float), _value("COUNTS", float)
LENGTH, PITCH = _value("LENGTH", values.length), _value("LENGTH[,LENGTH]", values.lengths)
SIDES, AXES = _value("ROWS[,COLS]", values.numbers(int)), _value("AXES", values.numbers(int))


def _section(command: _Command, title: str, unset: Any = None) -> Callable[..., Any]:
    group = command.add_argument_group(title, argument_default=unset)
    return lambda names, kind, text, **options: group.add_argument(*names.split(), **kind, help=text, **options)


def _fields(command: _Command, title: str) -> Callable[..., Any]:
    """Start a section of `Setup`'s fields. A flag that is not given is left out, so that the field's default holds."""
    return _section(command, title, argparse.SUPPRESS)


def shared(command: _Command, writes: bool) -> None:
    add = _section(command, "for all commands")
    add("--seed", _value("N", values.seed), "seeds all that is random (default 0)", default=0)
    add("--json", ON, "print one JSON object instead of the summary")
    add("--no-cache", ON, "neither read nor store compiled programs")
    if writes:
        add("--overwrite", ON, "replace files that exist")


def demo(command: _Command) -> None:
    add = _scene(command, size=None, mask="low")
    _method(add)
    add("-o --output", PATH, "the picture (default: pumjax-demo.png, or the next free name)")


def simulate(command: _Command) -> None:
    add = _scene(command, size=128, mask="high")
    add("--constraint", _value("NAME"), f"{_CONSTRAINTS} (default nonnegative)", default="nonnegative")
    add("--photons", NUMBER, "for each object pixel (default: no noise)", default=0.0)
    add("--errors", _one_of("even", "gaussian", "heavy", "smooth"), "their law (default even)", default="even")
    add("--dead", NUMBER, "the share of mask pixels with any phase", default=0.0)
    add("--series", ON, "four objects and an empty frame, behind one mask")
    add("-o --output", _value("FOLDER", Path), "(default sample)", default=Path("sample"))
    _optics(_fields(command, "optics (default: a plain FFT)"))


def reconstruct(command: _Command) -> None:
    diagnose(command)
    _method(add := _section(command, "solving"))
    add("--starts", WHOLE, "keep the best of this many starts", default=1)
    add("--tol", NUMBER, "stop at this relative residual", default=0.0)
    add("--max-steps", WHOLE, "stop after this many steps")
    add("--holdout", NUMBER, "withhold this share of the pixels for a free residual, such as 0.03", default=0.0)
    add("--no-mask-update", ON, "take the masks as exactly known")
    add("--calibrate", SWITCH, "also fit the instrument's defects", default=False)
    add("--fit", _value("NAMES", values.names), "calibrate only these, such as background,blur")
    add("--error-map", SWITCH, "add each pixel's standard deviation to all that is written", default=False)
    add("--verdict", SWITCH, "judge the fit, and estimate its error (default)", default=True)
    add("--keep-outliers", ON, "fit hot pixels and cosmic rays too")
    add("--resume", PATH, "continue from a saved result")
    add("-o --output", PATH, ".npz (default result.npz), .cxi, or .tif for ImageJ too", default=Path("result.npz"))
    add("--no-picture", ON, "write no .png beside it")
    _maps(_section(command, "the stack for ImageJ, which each of these asks for"))


def images(command: _Command) -> None:
    add = _section(command, "the stack for ImageJ")
    add("result", _value("RESULT", Path), "an .npz or .cxi that reconstruct wrote")
    add("-o --output", PATH, "a .tif (default: beside the result)")
    _maps(add)


def diagnose(command: _Command) -> None:
    add = _section(command, "the measurement")
    add("patterns", FILE, "or FILE::NAME for one array in it; several form a stack", nargs="*")
    _bench(command)
    _frames(command)


def plan(command: _Command) -> None:
    add = _section(command, "the plan")
    add("--object", FILE, "an example, real or complex (default: a photograph)")
    add("--photons", NUMBER, "for each object pixel and frame (default 1e4)", default=1e4)
    add("--error", _value("SHARE", values.share), "the wanted error (default 1%%)", default=0.01)
    add("--detector", SIDES, "its pixels (default: twice the mask's)")
    add("--design", PATH, "design the mask, and write it for an SLM")
    add("--levels", WHOLE, "of its phase (default: continuous)")
    add("--superpixel", WHOLE, "squares of this side share a phase", default=1)
    _bench(command)


def _method(add: Callable[..., Any]) -> None:
    add("--method", _one_of("joint", "drer", "aer", "gradient", "descent"), "(default joint)", default="joint")


def _scene(command: _Command, size: int | None, mask: str) -> Callable[..., Any]:
    add = _section(command, "the simulation")
    add("--image", _one_of("camera", "phantom", "astronaut"), "(default camera)", default="camera")
    add("--size", WHOLE, f"the object's side (default: {size or 'as in the paper'})", default=size)
    add("--mask-kind", _one_of("high", "low"), f"the mask's resolution (default {mask})", default=mask)
    add("--delta", NUMBER, "the mask's phase error, in units of pi (default 0.3)", default=0.3)
    return add


def _maps(add: Callable[..., Any]) -> None:
    add("--index", NUMBER, "the sample's refractive index, for its height")
    add("--medium", NUMBER, "that of what surrounds it (default 1)")
    add("--magnification", NUMBER, "from the sample to the mask (default 1)")
    add("--background", _value("REGION|FILE", values.region_or_file), "bare substrate, such as 0:50,0:200, or its map")
    add("--half-turn", ON, "where the half turn is open, show the other answer")
    add("--level", SWITCH, "take out the substrate's tilt (default)")
    plane = _value("LENGTH", values.plane, nargs="?", const="auto")
    add("--refocus", plane, "move the image this far towards the source (default: to its sharpest plane)")


def _bench(command: _Command) -> None:
    """Add the flags that describe a bench, whether or not it has taken frames."""
    _section(command, "a set-up file")("--config", PATH, "TOML whose keys are these flags, which override it")
    add = _fields(command, "mask and object")
    add("--mask", FILES, "one for each pattern, a stack or a result; 'uniform' is none (default), 'unknown' no design")
    add("--mask-unit", _one_of("radians", "degrees", "waves", "grey", "transmission"), "what a real-valued file holds")
    add("--grey-levels", NUMBER, "the grey level that stands for 2 pi (default 256)")
    add("--mask-crop", _value("WINDOW", values.window), "a side around the middle, or ranges such as 100:164,200:264")
    add("--mask-bin", WHOLE, "then merge its NxN superpixels")
    add("--mask-transpose", SWITCH, "then swap the mask's rows and columns; a delta file turns with it")
    add("--mask-flip", AXES, "then flip it: 0 up-down, 1 left-right, 0,1 both")
    add("--mask-conjugate", SWITCH, "negate the mask's phase")
    bounds = _value("X|auto|FILE", values.bounds, action="extend")
    add("--delta", bounds, "phase error over pi (default 0), or one for each pattern, such as auto,0")
    add("--constraint", _value("NAME"), f"{_CONSTRAINTS} (default unconstrained)")
    add("--prior", _value("smooth[:WEIGHT]"), "regularise the object (default none); withheld pixels set the weight")
    add("--support", FILE, "nonzero where the object may be")
    add("--object-size", SIDES, "where no mask or support sets it")

    _optics(add := _fields(command, "optics (default: a plain FFT); a length that is left out comes from the files"))
    add("--focus-distance", LENGTH, "from a cone beam's focus to the object")
    add("--instrument", FILE, "take the defects from the result of an earlier --calibrate")

    add = _fields(command, "one mask for several objects, or for none; the mask is then 'unknown' unless it is given")
    add("--series", SWITCH, "each frame shows an object of its own")
    add("--empty", FILES, "frames with no object: one for each mask, or repeats")
    add("--empty-exposure", NUMBER, "theirs, in the units of --exposure (default: the same)")

    add = _fields(command, "one mask at several positions; without a mask, the files' positions are the object's")
    add("--mask-shifts", FILE, "the mask moved: a table, 'auto' for the files' positions, or 'speckle' to find them")
    add("--object-shifts", FILE, "the object moved")
    add("--shift-unit", _value("UNIT"), "pixels (default) or a length such as um, unless the file states one")
    add("--shift-transpose", SWITCH, "the column comes before the row (default: as the titles say)")
    add("--shift-flip", AXES, "then negate 0, 1 or 0,1")
    add("--free-modulus", SWITCH, "fit the mask's modulus too, as a beam needs")
    add("--modes", WHOLE, "incoherent modes of the beam that lights a moving object (default 1)")

    add = _fields(command, "detector")
    add("--origin", _one_of("center", "corner"), "where zero frequency lies (default: the file's word, or center)")
    add("--center", _value("ROW,COL", values.numbers(int)), "the beam's pixel, counted from 0")
    add("--crop", SIDES, "keep this window around the beam; under the plain FFT that enlarges the object's pixels")
    add("--gain", COUNTS, "of one photon (default: from the misfit)")
    add("--read-noise", COUNTS, "of a dark pixel (default: from the negative pixels)")
    add("--good-pixels", FILE, "a map that is nonzero where the detector works")
    add("--bad-pixels", FILE, "a map that is nonzero where it does not")


def _frames(command: _Command) -> None:
    """Add the flags that say how to read recorded frames."""
    add = _fields(command, "a microscope with an LED array; --pixel is the camera's, at the sample")
    add("--na", NUMBER, "the objective's numerical aperture")
    add("--leds", FILE, "a table of each frame's LED beside the axis, with its unit in the titles")
    add("--led-pitch", LENGTH, "or that of a square of LEDs around the axis")
    add("--led-order", _one_of("rows", "snake", "spiral"), "in which that square is lit (default rows)")
    add("--led-height", LENGTH, "from the LEDs to the sample")
    add("--defocus", LENGTH, "a first guess (default 0)")

    add = _fields(command, "the frames' values")
    add("--quantity", _one_of("intensity", "magnitude"), "(default: the file's word, or intensity)")
    add("--dark", FILES, "subtract this frame, the mean of several, or each pattern's own")
    add("--flat", FILES, "divide by this frame of the bare beam, or the mean of several")
    add("--saturation", COUNTS, "the level that clips (default: the file's, or a pile-up)")
    add("--average", WHOLE, "merge each N frames in a row; with --exposure they are a bracket")
    add("--offset", COUNTS, "subtract this constant")
    add("--exposure", _value("T1,T2", values.exposures), "each pattern's, or 'auto' to match their total light")

    add = _fields(command, "reading")
    add("--frames", _value("WHICH", values.frames), "such as 3, 0,2,4, 0:4,5:9 or 0:25:2, counted from 0")
    add("--region", _value("ROWS,COLS", values.region), "use only these pixels, such as 100:500,200:800")
    add("--frames-last", SWITCH, "stacks run along the last axis, as is usual in MATLAB")
    add("--channel", _one_of("red", "green", "blue", "all"), "of colour frames (default: the one with light)")
    add("--ndim", WHOLE, "3 for volumes (default 2)", choices=(2, 3))
    add("--max-bytes", _value("SIZE", values.size), "refuse larger arrays, such as 8G (default 2G)")


def _optics(add: Callable[..., Any]) -> None:
    add("--wavelength", _value("LENGTH", values.wavelength), "such as 633nm; lengths take m, cm, mm, um, nm, pm or A")
    add("--energy", _value("E", values.energy), "or the photon energy, such as 12.4keV", dest="wavelength")
    add("--distance", _value("LENGTHS|FILE", values.distances), "the focal length, or from the mask to the detector")
    add("--pixel", PITCH, "the pitch of the mask file, such as 8um")
    add("--detector-pixel", PITCH, "the detector's pitch, such as 3.45um")
    add("--near-field", SWITCH, "free space over any distance, or one for each pattern (default: the far field)")
    add("--pixelated", SWITCH, "flat mask pixels, and detector pixels that sum their light (default: the data choose)")
    add("--lens", SWITCH, "whether a lens makes the far field (default: yes)")
    add("--gap", LENGTH, "between object and mask; for glass, thickness over index")
    add("--mask-first", SWITCH, "the light meets the mask before that gap (default: the object)")
    add("--bandwidth", _value("LENGTH|FILE", values.bandwidth), "the spectrum, or its full width at half maximum")
