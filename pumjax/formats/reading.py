"""From file names to arrays: choosing the format, the array and the frames."""

import contextlib
import math
import os
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import natsort
import numpy as np

from pumjax import checks
from pumjax.formats import arrays, hdf5, images, text
from pumjax.formats.lazy import FileError, Header, LazyArray

Source = str | os.PathLike[str]
Frames = int | slice | Sequence[int] | None
MAX_BYTES = 2**31

FORMATS: dict[str, Callable[[Path], contextlib.AbstractContextManager[dict[str, LazyArray]]]] = {
    ".npy": arrays.open_npy,
    ".npz": arrays.open_npz,
    ".mat": arrays.open_mat,
    ".png": images.open_png,
    ".edf": images.open_edf,
    ".cbf": images.open_cbf,
    **dict.fromkeys((".tif", ".tiff"), images.open_tiff),
    **dict.fromkeys((".h5", ".hdf5", ".hdf", ".nxs", ".nx", ".cxi"), hdf5.open_hdf5),
    **dict.fromkeys((".txt", ".csv", ".tsv", ".dat", ".asc"), text.open_text),
}


class Reading(NamedTuple):
    """The chosen frames of one file, and what the file says about them."""

    values: np.ndarray
    header: Header
    faults: np.ndarray | None
    frames: np.ndarray
    """Which of the file's frames these are."""


def read_array(
    source: Source | Sequence[Source],
    *,
    frames: Frames = None,
    frames_last: bool = False,
    ndim: int = 2,
    max_bytes: int = MAX_BYTES,
) -> np.ndarray:
    """Read an array, without its length-1 axes and in native byte order.

    Args:
        source: A file, "file::name" for one of several arrays in it, or a list of these, which forms a stack in
            natural order (frame2 before frame10).
        frames: The frames of the stack to read.
        frames_last: The frames run along the last axis, as is usual in MATLAB. They come back along the first.
        ndim: The number of axes of one frame.
        max_bytes: Refuse to load more than this.
    """
    parts = read_stack(source, frames, frames_last, ndim, max_bytes)[0]
    return np.squeeze(np.concatenate([part.values for part in parts]))


def in_order(source: Source | Sequence[Source]) -> list[str]:
    """Return file names in natural order."""
    names = [source] if isinstance(source, str | os.PathLike) else list(source)
    if not names:
        raise ValueError("The list of files is empty. Name at least one, and check any wildcard.")
    return natsort.natsorted([os.fspath(name) for name in names], alg=natsort.ns.PATH)


def read_stack(
    source: Source | Sequence[Source], frames: Frames, frames_last: bool, ndim: int, max_bytes: int
) -> tuple[list[Reading], np.ndarray]:
    """Return readings that each have a frame axis, and a mark on each frame in the files: whether it was chosen."""
    checks.count("max_bytes", max_bytes)
    names, counts = in_order(source), []
    for name in names:
        with opened(name) as array:
            axis = _frame_axis(array, frames_last, ndim)
            counts.append(1 if axis is None else array.shape[axis])
    chosen = _choose_frames(frames, sum(counts))
    readings: list[Reading] = []
    for name, count, end in zip(names, counts, np.cumsum(counts), strict=True):
        wanted = chosen[(chosen >= end - count) & (chosen < end)] - (end - count)
        if not len(wanted):
            continue
        with opened(name) as array:
            room = max_bytes - sum(reading.values.nbytes for reading in readings)
            values, header, faults = (
                _load(array, wanted, frames_last, ndim, room),
                array.header or Header(),
                None,
            )
            if header.faults is not None:
                faults = _load(header.faults, wanted, frames_last, ndim, max_bytes)
                if faults.shape[1:] != values.shape[1:]:
                    raise FileError(
                        f"has a pixel mask of {faults.shape[1:]} for frames of {values.shape[1:]}. Repair the file."
                    )
            if readings and values.shape[1:] != readings[0].values.shape[1:]:
                raise FileError(
                    f"has frames of shape {values.shape[1:]}, but the files before it have "
                    f"{readings[0].values.shape[1:]}. Give frames of one size."
                )
        readings.append(Reading(values, header._replace(faults=None), faults, wanted))
    return readings, np.isin(np.arange(sum(counts)), chosen)


@contextlib.contextmanager
def explained(path: Path) -> Iterator[None]:
    """Check that a file is there, and turn whatever its reader raises into one plain line."""
    try:
        if not path.is_file():
            raise FileError(
                "is a folder. Name the files in it." if path.is_dir() else "does not exist. Check the name."
            )
        if not path.stat().st_size:
            raise FileError("is empty. Copy or export it again.")
        yield
    except FileError as error:
        raise ValueError(f"{path} {error}") from None
    except PermissionError:
        raise ValueError(f"{path} may not be read. Check its permissions.") from None
    except Exception as error:  # Damaged files make readers raise errors of every type.
        cause = " ".join(str(error).split())[:160] or type(error).__name__
        raise ValueError(
            f"{path} is truncated, damaged or not a {path.suffix} file ({cause}). Copy or export it again."
        ) from error


@contextlib.contextmanager
def opened(source: str) -> Iterator[LazyArray]:
    """Yield the array that "file" or "file::name" stands for."""
    file, _, name = (source, "", "") if "::" not in source or Path(source).exists() else source.rpartition("::")
    path = Path(file).expanduser()
    with explained(path):
        if path.suffix.lower() not in FORMATS:
            raise FileError(f"has an unknown extension. These are read: {' '.join(sorted(FORMATS))}.")
        with FORMATS[path.suffix.lower()](path) as found:
            yield _choose_array(found, name.strip("/"), path)


def _choose_array(found: dict[str, LazyArray], name: str, path: Path) -> LazyArray:
    numeric = {key: array for key, array in found.items() if array.dtype.kind in "biufc"}
    if name in numeric and (name or len(found) == 1):
        return numeric[name]
    distinct = {id(array): key for key, array in reversed(numeric.items())}
    keys = [key for key in numeric if key in distinct.values()]
    images = [key for key in keys if sum(n != 1 for n in numeric[key].shape) > 1]
    candidates = [key for key in images if numeric[key].preferred] or images or keys
    if not candidates:
        raise FileError("holds no numeric array (objects, cells and structs are not read). Save a plain array.")
    if len(candidates) == 1 and not name:
        return numeric[candidates[0]]
    listed = (images or keys) if name else candidates
    shapes = [f"{key} {numeric[key].shape if 0 not in numeric[key].shape else '(empty or dangling)'}" for key in listed]
    listing = ", ".join(shapes[:20]) + ", …" * (len(shapes) > 20)
    what = f"has no array {name!r}. It holds" if name else "holds several arrays"
    raise FileError(f"{what}: {listing}.\nChoose one like this: {path}{'::' * bool(listed[0])}{listed[0]}")


def _frame_axis(array: LazyArray, frames_last: bool, ndim: int) -> int | None:
    axes = [axis for axis, n in enumerate(array.shape) if n != 1]
    return axes[-1 if frames_last else 0] if len(axes) > ndim else None


def _choose_frames(frames: Frames, count: int) -> np.ndarray:
    try:
        chosen = np.arange(count)[
            slice(None) if frames is None else frames if isinstance(frames, slice) else np.ravel(frames)
        ]
    except (IndexError, TypeError, ValueError):
        chosen = np.arange(0)
    if not len(chosen) or (np.diff(chosen) <= 0).any():
        raise ValueError(
            f"frames is {frames}, but there are {count}. Choose some from 0 to {count - 1}, in rising order."
        )
    return chosen


def _load(array: LazyArray, wanted: np.ndarray, frames_last: bool, ndim: int, room: int) -> np.ndarray:
    axis = _frame_axis(array, frames_last, ndim)
    size = math.prod(array.shape) * array.dtype.itemsize
    some = axis is not None and len(wanted) < array.shape[axis]
    frame = array.frame if some and (array.any_axis or not frames_last) else None
    if frame and axis is not None:
        size = size // array.shape[axis] * len(wanted)
    if size > room:
        raise FileError(
            f"declares an array of shape {array.shape}, and loading it takes {size:.3g} bytes where the limit leaves "
            f"{room:.3g}. Select fewer frames (--frames), or raise max_bytes (--max-bytes)."
        )
    if axis is None:
        values = np.squeeze(array.whole())[None]
    elif frame:
        values = np.stack([np.squeeze(frame(axis, int(index))) for index in wanted])
    else:
        values = np.moveaxis(np.squeeze(array.whole()), -1 if frames_last else 0, 0)[wanted if some else slice(None)]
    if not values.size:
        raise FileError("holds an empty array. Export it again.")
    return checks.array("it", values)
