"""The values that flags take."""

import argparse
import re
from collections.abc import Callable
from typing import Any

from pumjax._core import units

_RANGE = re.compile(r"(-?[0-9]+)?(:(-?[0-9]+)?){1,2}")
_FILE_NAME, _AUTO, _NO_RANGE = r"\.[A-Za-z]\w{1,3}(::.*)?$", "^auto$", r"[^-\d:, ]"


def _unless(pattern: str, read: Callable[[str], Any]) -> Callable[[str], Any]:
    """Return a reader that leaves a text as it is if the pattern is found in it."""
    return lambda text: text if re.search(pattern, text) else read(text)


def numbers(kind: type) -> Callable[[str], tuple[Any, ...]]:
    """Return a reader of numbers with commas between."""

    def read(text: str) -> tuple[Any, ...]:
        try:
            return tuple(kind(part) for part in text.split(","))
        except ValueError:
            raise argparse.ArgumentTypeError(
                f"{text!r} is not a list of {'whole ' * (kind is int)}numbers with commas between"
            ) from None

    return read


def bounds(text: str) -> list[float | str]:
    """Read numbers and "auto", or else a file's name."""
    try:
        return [part if part == "auto" else float(part) for part in text.split(",")]
    except ValueError:
        return [text]


def names(text: str) -> tuple[str, ...]:
    """Read names with commas between."""
    return tuple(part.strip().replace("-", "_") for part in text.split(","))


def frames(text: str) -> slice | tuple[int, ...]:
    """Read a range, or a list of indices and of ranges such as 0:4."""
    if _RANGE.fullmatch(text):
        return slice(*(int(part) if part else None for part in text.split(":")))
    spans = re.compile(r"([0-9]{1,7}):([0-9]{1,7})(?![0-9])")
    return numbers(int)(spans.sub(lambda ends: ",".join(map(str, range(int(ends[1]), int(ends[2])))), text))


def window(text: str) -> tuple[int | slice, ...]:
    """Read a side or a range for each axis."""
    parts = [frames(part) for part in text.split(",")]
    if any(isinstance(part, slice) and part.step is not None for part in parts):
        raise argparse.ArgumentTypeError(f"{text!r} has a step. Give ranges such as 100:164,200:264")
    return tuple(part if isinstance(part, slice) else part[0] for part in parts)


def region(text: str) -> tuple[int | slice, ...]:
    """Read a range for each axis."""
    if not all(":" in part for part in text.split(",")):
        raise argparse.ArgumentTypeError(f"{text!r} is no region. Give ranges of rows and columns, such as 0:50,20:200")
    return window(text)


def size(text: str) -> int:
    """Read a number of bytes."""
    match = re.fullmatch(r"([0-9]{1,30}\.?[0-9]*(?:E[0-9]{1,2})?)([KMGT]?)B?", text.upper())
    if not match:
        raise argparse.ArgumentTypeError(f"{text!r} is not a size such as 500M or 8G")
    return int(float(match[1]) * 1024 ** " KMGT".index(match[2] or " "))


def seed(text: str) -> int:
    """Read a seed."""
    if not text.isdecimal() or int(text) >= 2**32:
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number from 0 to 2**32 - 1")
    return int(text)


def _explaining(read: Callable[[str], float]) -> Callable[[str], float]:
    """argparse would replace a ValueError's message with one of its own."""

    def explain(text: str) -> float:
        try:
            return read(text)
        except ValueError as error:
            raise argparse.ArgumentTypeError(str(error)) from None

    return explain


length, energy = _explaining(units.read_length), _explaining(units.read_energy)


def wavelength(text: str) -> float:
    """Read a length, or a photon energy."""
    return energy(text) if text.strip().lower().endswith("ev") else length(text)


def lengths(text: str) -> float | tuple[float, ...]:
    """Read a length, or several that each carry a unit unless none does: "6,5um" is no pair of lengths."""
    parts = text.split(",")
    if len({part.strip()[-1:].isalpha() for part in parts}) > 1:
        raise argparse.ArgumentTypeError(
            f"{text!r} mixes numbers with and without a unit. Give each length its unit, and use a point for decimals"
        )
    values = tuple(map(length, parts))
    return values if len(values) > 1 else values[0]


def share(text: str) -> float:
    """Read a number, or a percentage."""
    return float(text[:-1]) / 100 if text.endswith("%") else float(text)


distances, bandwidth = _unless(_FILE_NAME, lengths), _unless(_FILE_NAME, length)
region_or_file = _unless(_NO_RANGE, region)
plane, exposures = _unless(_AUTO, length), _unless(_AUTO, numbers(float))
