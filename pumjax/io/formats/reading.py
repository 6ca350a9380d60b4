"""From files to a stack of frames: choosing frames and colour channels, within a limit on the size."""

import functools
import math
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from pumjax._core import checks
from pumjax._core.arrays import take
from pumjax._core.large_stacks import batches_of, is_large, joined
from pumjax.io.formats.lazy import FileError, Header, LazyArray, Table
from pumjax.io.formats.names import Source, in_order, same_file, split_source, warn_of_odd_order
from pumjax.io.formats.opening import opened

Frames = int | slice | Sequence[int] | None
MAX_BYTES = 2**31
CHANNELS = ("red", "green", "blue", "all")


class Selection(NamedTuple):
    """What to read of the files."""

    frames: Frames = None
    frames_last: bool = False
    ndim: int = 2
    max_bytes: int = MAX_BYTES
    channel: str | None = None
    one_stack: bool = False
    """Whether all the axes beside a frame's count as one, as in a hyperstack."""


class Reading(NamedTuple):
    """The chosen frames of one file, and what the file says about them."""

    raw: np.ndarray
    """As stored, which is what flags refer to."""
    header: Header
    faults: np.ndarray | None
    dark: np.ndarray | None
    frames: np.ndarray
    """Which of the file's frames these are."""
    flat: np.ndarray | None = None

    @property
    def values(self) -> np.ndarray:
        """With the file's scaling applied."""
        return self.scaled(self.raw)

    def batches(self) -> list["Reading"]:
        """Cut a large reading into small ones, which keep the dark frames of the whole."""
        return [
            self._replace(raw=self.raw[rows], faults=take(self.faults, rows), frames=self.frames[rows])
            for rows in batches_of(self.raw.shape)
        ]

    def scaled(self, raw: np.ndarray) -> np.ndarray:
        """Apply the file's scaling."""
        offset, factor = self.header.scaling
        return raw if (offset, factor) == (0, 1) else (raw.astype(np.result_type(raw, float)) + offset) * factor


def read_array(
    source: Source | Sequence[Source],
    *,
    frames: Frames = None,
    frames_last: bool = False,
    ndim: int = 2,
    max_bytes: int = MAX_BYTES,
    channel: str | None = None,
) -> np.ndarray:
    """Read an array, without its length-1 axes and in native byte order. Pixels that the file lacks are NaN.

    Args:
        source: A file, "file::name" for one of several arrays in it, or a list or a wildcard, which forms a stack in
            natural order (frame2 before frame10).
        frames: The frames of the stack to read.
        frames_last: The frames run along the last axis, as is usual in MATLAB. They come back along the first.
        ndim: The number of axes of one frame.
        max_bytes: Refuse to load more than this.
        channel: Of a colour picture: "red", "green" or "blue", or "all" for three frames. By default the only one
            that has light.
    """
    parts = read_stack(source, Selection(frames, frames_last, ndim, max_bytes, channel))[0]
    return np.squeeze(np.concatenate([part.values for part in parts]))


def read_table(source: Source, columns: int, max_bytes: int) -> Table:
    """Read a table that is expected to have about so many columns. Only text has titles."""
    with opened(source, max_bytes) as array:
        _check_size(array, _bytes(array), max_bytes)
        if array.table is not None:
            return array.table(columns)
    return Table(read_array(source, max_bytes=max_bytes))


def read_stack(source: Source | Sequence[Source], selection: Selection) -> tuple[list[Reading], np.ndarray]:
    """Return readings that each have a frame axis, and a mark on each frame in the files: whether it was chosen."""
    checks.count("max_bytes", limit := selection.max_bytes)
    checks.choice("channel", selection.channel, (None, *CHANNELS))
    counts: list[tuple[str, int]] = []
    covered: list[Path] = []
    warn_of_odd_order(names := in_order(source))
    for name in names:
        if not any(same_file(split_source(name)[0], member) for member in covered):  # A set is read through one file.
            with opened(name, limit) as array:
                array = _as_stack(array, selection)
                axis = _frame_axis(array, selection)
                counts.append((name, 1 if axis is None else array.shape[axis]))
                covered += array.header().members
                if selection.frames is None or counts[-1][1] > limit:
                    _check_size(array, _bytes(array), limit)
    total = sum(count for _, count in counts)
    chosen, first, readings = _choose_frames(selection.frames, total), 0, list[Reading]()
    for name, count in counts:
        wanted, first = _within(chosen, first, count), first + count
        if len(wanted):
            with opened(name, limit) as array:
                readings.append(_reading(array, wanted, selection, readings))
    marks = np.zeros(total, bool)
    marks[np.asarray(chosen)] = True
    return readings, np.repeat(marks, sum(len(reading.raw) for reading in readings) // len(chosen))


def _reading(array: LazyArray, wanted: Sequence[int], selection: Selection, earlier: list[Reading]) -> Reading:
    header, axis = array.header(), _frame_axis(stack := _as_stack(array, selection), selection)
    count, positions = 1 if axis is None else stack.shape[axis], header.positions
    header = header._replace(positions=positions and positions._replace(frames=count))
    if positions is not None and len(positions.values) > count:
        note = f"The file has {len(positions.values)} positions for {count} frames, so only the first ones are used"
        header = header._replace(notes=(*header.notes, note))
    room = selection.max_bytes - sum(reading.raw.nbytes for reading in earlier)
    raw = _load(stack, wanted, selection._replace(max_bytes=room))
    if array.colour:
        raw = _channel(raw, selection.channel)
    if earlier and raw.shape[1:] != earlier[0].raw.shape[1:]:
        raise FileError(
            f"has frames of shape {raw.shape[1:]}, but the files before it have {earlier[0].raw.shape[1:]}. "
            "Give frames of one size."
        )

    def beside(part: LazyArray, what: str) -> np.ndarray:
        own = math.prod(part.shape) == math.prod(array.shape)  # It has a frame for each of the data's.
        values = _load(_as_stack(part, selection), wanted if own else None, selection)
        if values.shape[1:] != raw.shape[1:]:
            if values.shape[-2:] != raw.shape[-2:] or values.size != math.prod(raw.shape[-2:]):
                raise FileError(f"has a {what} of {values.shape[1:]} for frames of {raw.shape[1:]}. Repair the file.")
            values = np.broadcast_to(values.reshape(raw.shape[-2:]), (1, *raw.shape[1:]))
        return values

    masks = [
        x != 0 if len(x) == len(raw) else x.any(0) for x in (beside(one, "map of bad pixels") for one in header.faults)
    ]
    faults = np.broadcast_to(functools.reduce(np.logical_or, masks), raw.shape) if masks else None
    dark = header.dark and beside(header.dark, "dark frame")
    flat = None
    if header.flat is not None and header.flat.shape[-2:] == raw.shape[-2:]:
        flat = beside(header.flat, "flat field").mean(axis=0)
    elif header.flat is not None:
        header = header._replace(notes=(*header.notes, "The file's flat field has another shape, and is not applied"))
    return Reading(raw, header._replace(faults=(), dark=None, flat=None), faults, dark, np.array(wanted), flat)


def _channel(values: np.ndarray, channel: str | None) -> np.ndarray:
    if channel == "all":
        return np.moveaxis(values, -1, 1).reshape(-1, *values.shape[1:-1])
    lit = [index for index in range(3) if values[..., index].any()]
    if channel is None and len(lit) > 1 and (values != values[..., :1]).any():
        raise FileError("is a colour picture with light in several channels. Choose one with --channel, such as green.")
    return values[..., CHANNELS.index(channel) if channel else min(lit, default=0)]


def _as_stack(array: LazyArray, selection: Selection) -> LazyArray:
    """Merge a hyperstack's axes into one."""
    sides = [n for n in array.shape if n != 1]
    if not selection.one_stack or len(sides) <= selection.ndim + 1:
        return array
    outer, inner = sides[: -selection.ndim], sides[-selection.ndim :]
    shape = (
        (*sides[: selection.ndim], math.prod(sides[selection.ndim :]))
        if selection.frames_last
        else (math.prod(outer), *inner)
    )
    depth, first, read = shape[0] // outer[0], array.shape.index(outer[0]), array.frame

    def frame(_: int, index: int) -> np.ndarray:
        return (read(first, index // depth) if read else array.whole()).reshape(-1, *inner, *[3] * array.colour)[
            index % depth
        ]

    def whole() -> np.ndarray:
        return array.whole().reshape(*shape, *[3] * array.colour)

    return array._replace(
        shape=shape, whole=whole, frame=frame if read and not selection.frames_last else None, any_axis=False
    )


def _frame_axis(array: LazyArray, selection: Selection) -> int | None:
    axes = [axis for axis, n in enumerate(array.shape) if n != 1]
    return axes[-1 if selection.frames_last else 0] if len(axes) > selection.ndim else None


def _choose_frames(frames: Frames, count: int) -> Sequence[int]:
    """A range stays one, so that a file which declares billions of frames costs nothing."""
    every = range(count)
    try:
        if frames is None or isinstance(frames, slice):
            chosen: Sequence[int] = every[frames or slice(None)]
            rising = len(chosen) < 2 or chosen[0] < chosen[1]
        else:
            listed = np.ravel(frames)
            chosen = [every[index] for index in (np.flatnonzero(listed) if listed.dtype == bool else listed)]
            rising = bool((np.diff(chosen) > 0).all())
    except (IndexError, TypeError, ValueError, OverflowError):
        chosen, rising = [], False
    if not (chosen and rising):
        raise ValueError(
            f"frames is {frames}, but there are {count}. Choose some from 0 to {count - 1}, in rising order."
        )
    return chosen


def _within(chosen: Sequence[int], first: int, count: int) -> Sequence[int]:
    """Return the chosen frames of a file that begins at frame ``first``, counted within it."""
    if isinstance(chosen, range):
        step = abs(chosen.step)
        start = chosen[0] - first
        return range(start if start >= 0 else start % step, min(chosen[-1] + 1 - first, count), step)
    return [index - first for index in chosen if first <= index < first + count]


def _bytes(array: LazyArray) -> int:
    return math.prod(array.shape) * array.dtype.itemsize


def _check_size(array: LazyArray, size: int, room: int) -> None:
    if size > room:
        raise FileError(
            f"declares an array of shape {array.shape}, and loading it takes {size:.3g} bytes where the limit leaves "
            f"{room:.3g}. Select fewer frames (--frames), or raise max_bytes (--max-bytes)."
        )


def _load(array: LazyArray, wanted: Sequence[int] | None, selection: Selection) -> np.ndarray:
    axis = _frame_axis(array, selection)
    some = wanted if wanted is not None and axis is not None and len(wanted) < array.shape[axis] else None
    frame = array.frame if array.any_axis or not selection.frames_last else None
    if axis is not None and frame and (some or is_large(array.shape)):
        some = some or range(array.shape[axis])
        _check_size(array, _bytes(array) // array.shape[axis] * len(some), selection.max_bytes)
        values = joined((checks.array("it", np.squeeze(frame(axis, index)))[None] for index in some), len(some))
    else:
        _check_size(array, _bytes(array), selection.max_bytes)
        values = np.squeeze(array.whole())
        values = (
            values[None] if axis is None else np.moveaxis(values, -1 - array.colour if selection.frames_last else 0, 0)
        )
        values = values[np.array(some)] if some else values
    if not values.size:
        raise FileError("holds an empty array. Export it again.")
    return checks.array("it", values)
