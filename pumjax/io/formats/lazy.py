"""What a format's opener returns: the arrays of a file, described but not yet read."""

import contextlib
import functools
import importlib
import logging
import logging.handlers
import math
from collections.abc import Callable, Iterator
from pathlib import Path
from types import ModuleType
from typing import Any, Literal, NamedTuple

import numpy as np

from pumjax._core.shapes import Shape


class FileError(ValueError):
    """A problem with a file, stated as what follows its name."""


class Stated(NamedTuple):
    """A length in a file's header."""

    name: str
    """ "wavelength", "distance" or "detector_pixel"."""
    metres: tuple[float, ...] | None
    """One value, one for each frame, or a pitch as (row, column). None if the unit is missing or unknown."""
    where: str


class Positions(NamedTuple):
    """For each frame, the point of the sample that the detector's first pixel looks at."""

    values: np.ndarray
    """Rows of (row, column)."""
    unit: Literal["stated", "assumed", "unknown"]
    """Whether the values are in metres because the file says so or its format does, or in a unit that it leaves out."""
    where: str
    frames: int = 0
    """How many the file has."""


class Table(NamedTuple):
    """Rows of numbers, and the title of each column if there is one."""

    values: np.ndarray
    titles: tuple[str, ...] = ()
    units: tuple[str, ...] = ()
    """The one in each column's cells, or an empty text."""
    remarks: str = ""
    """The comments, and the lines above the title."""


class Header(NamedTuple):
    """What a file says about its data."""

    quantity: str | None = None
    """ "intensity", "magnitude", or a description of something that is no diffraction pattern."""
    origin: str | None = None
    center: tuple[int, ...] | None = None
    faults: tuple["LazyArray", ...] = ()
    """Arrays that are True in faulty pixels."""
    lengths: tuple[Stated, ...] = ()
    near_field: bool = False
    positions: Positions | None = None
    saturation: float | None = None
    """Stored values from here up are clipped."""
    gap: tuple[float, float] | None = None
    """The stored value of pixels that hold nothing, and its tolerance."""
    dark: "LazyArray | None" = None
    flat: "LazyArray | None" = None
    """Each pixel's gain, or with ``flat_is_light`` a frame of the bare beam."""
    flat_is_light: bool = False
    monitor: np.ndarray | None = None
    """The light that the source gave for each frame."""
    empty: str | None = None
    """The name of the file's array that holds frames with no object."""
    scaling: tuple[float, float] = (0.0, 1.0)
    """The offset and the factor in ``value = (stored + offset)·factor``."""
    members: tuple[Path, ...] = ()
    """The other files whose frames this one brings along."""
    notes: tuple[str, ...] = ()
    """What the header says that is not honoured, or was open to doubt."""


class LazyArray(NamedTuple):
    """An array in a file."""

    shape: Shape
    dtype: np.dtype
    whole: Callable[[], np.ndarray]
    frame: Callable[[int, int], np.ndarray] | None = None
    """Reads one index along one axis, without the rest."""
    any_axis: bool = False
    """Whether ``frame`` serves every axis, or only the first that is longer than 1."""
    preferred: bool = False
    """Whether the file marks this as its data."""
    colour: bool = False
    """Whether what is read has a last axis of red, green and blue, which ``shape`` leaves out."""
    header: Callable[[], Header] = Header
    table: Callable[[int], Table] | None = None
    """Reads text as a table of about so many columns, which may have labels and remarks beside them."""

    def mapped(self, function: Callable[[np.ndarray], np.ndarray]) -> "LazyArray":
        """Return the array with a function applied to whatever is read."""
        frame: Any = self.frame
        return self._replace(whole=lambda: function(self.whole()), frame=frame and (lambda *at: function(frame(*at))))


def stacked(frames: list[LazyArray]) -> LazyArray:
    """Join arrays of one shape along a new first axis."""
    return frames[0]._replace(
        shape=(len(frames), *frames[0].shape),
        whole=lambda: np.stack([one.whole() for one in frames]),
        frame=(lambda _, index: frames[index].whole()) if len(frames) > 1 else None,
        any_axis=False,
    )


def concatenated(stacks: list[LazyArray]) -> LazyArray:
    """Join stacks of 2-D frames. One that cannot be read fails the whole, since its length is unknown."""
    if broken := [one for one in stacks if not math.prod(one.shape)]:
        return broken[0]._replace(preferred=True)
    side = stacks[0].shape[-2:]
    ends = np.cumsum([math.prod(one.shape[:-2]) for one in stacks])

    def frame(_: int, index: int) -> np.ndarray:
        which = int(np.searchsorted(ends, index, "right"))
        one: Any = stacks[which]
        return one.frame(0, index - (ends[which - 1] if which else 0)) if len(one.shape) > 2 else one.whole()

    def whole() -> np.ndarray:
        return np.concatenate([one.whole().reshape(-1, *side) for one in stacks])

    return stacks[0]._replace(shape=(int(ends[-1]), *side), whole=whole, frame=frame, any_axis=False, preferred=True)


def selected(stack: Any, frames: np.ndarray) -> LazyArray:
    """Describe some frames of a stack."""
    return stacked([LazyArray(stack.shape[1:], stack.dtype, functools.partial(stack.frame, 0, one)) for one in frames])


def sliceable(source: Any) -> LazyArray:
    """Describe anything that is sliced like an array."""
    return LazyArray(
        tuple(source.shape),
        np.dtype(source.dtype),
        lambda: np.array(source[()]),
        lambda axis, index: np.array(source[(slice(None),) * axis + (index,)]),
        any_axis=True,
    )


def text_of(value: Any) -> str:
    """Return a header's string, however it was stored."""
    first = np.ravel(value)[0] if np.size(value) else ""
    return (first.decode(errors="replace") if isinstance(first, bytes) else str(first)).strip("\0 ")


def extra(name: str) -> ModuleType:
    """Import a reader that the "formats" extra installs."""
    try:
        return importlib.import_module(name)
    except ImportError:
        raise FileError(
            f"needs {name}. Install the formats extra: pip install '.[formats]' in the pumjax folder."
        ) from None


@contextlib.contextmanager
def strict(name: str) -> Iterator[None]:
    """Raise the errors that a reader only logs before it goes on with made-up pixels."""
    logger, handler = logging.getLogger(name), logging.handlers.BufferingHandler(10**6)
    before = logger.propagate
    logger.addHandler(handler)
    logger.propagate = False
    try:
        yield
    finally:
        logger.removeHandler(handler)
        logger.propagate = before
    for record in handler.buffer:
        if record.levelno >= logging.ERROR:
            raise OSError(record.getMessage())
