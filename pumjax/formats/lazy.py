"""What a format's opener returns: the arrays of a file, described but not yet read."""

import contextlib
import importlib
import logging
import logging.handlers
from collections.abc import Callable, Iterator
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from pumjax.arithmetic import Shape


class FileError(ValueError):
    """A problem with a file, stated as what follows its name."""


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
    header: "Header | None" = None


class Stated(NamedTuple):
    """A length in a file's header."""

    name: str
    """ "wavelength", "distance" or "detector_pixel"."""
    metres: tuple[float, ...] | None
    """One value, one for each frame, or a pitch as (row, column). None if the unit is missing or unknown."""
    where: str


class Header(NamedTuple):
    """What a file says about its data."""

    quantity: str | None = None
    """ "intensity", "magnitude", or a description of something that is no diffraction pattern."""
    origin: str | None = None
    center: tuple[int, ...] | None = None
    faults: LazyArray | None = None
    """An array that is True in faulty pixels."""
    lengths: tuple[Stated, ...] = ()
    positions: np.ndarray | None = None
    """For each frame, the point of the sample that the detector's first pixel looks at: (row, column) in metres."""
    positions_where: str = ""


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
