"""The values that flags take."""

import argparse
import re
from collections.abc import Callable
from typing import Any

from pumjax._core import units

_RANGE = re.compile(r"(-?[0-9]+)?(:(-?[0-9]+)?){1,2}")
_FILE = re.compile(r"\.[A-Za-z]\w{1,3}(::.*)?$")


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


def exposures(text: str) -> str | tuple[float, ...]:
    """Read numbers or "auto"."""
    return text if text == "auto" else numbers(float)(text)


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


def region_or_file(text: str) -> tuple[int | slice, ...] | str:
    """Read a `region`, unless the text names a file."""
    return region(text) if re.fullmatch(r"[-\d:, ]+", text) else text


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


def distances(text: str) -> float | tuple[float, ...] | str:
    """Read lengths, or the name of a file that holds them in metres."""
    return text if _FILE.search(text) else lengths(text)


def bandwidth(text: str) -> float | str:
    """Read a length, or the name of a file that holds a spectrum."""
    return text if _FILE.search(text) else length(text)


def plane(text: str) -> float | str:
    """Read a length, or "auto"."""
    return text if text == "auto" else length(text)


def share(text: str) -> float:
    """Read a number, or a percentage."""
    return float(text[:-1]) / 100 if text.endswith("%") else float(text)
