"""Stacks of frames that may be larger than memory. They are handled in batches, and kept in temporary files."""

import contextlib
import itertools
import math
import tempfile
from collections.abc import Callable, Iterable, Iterator
from typing import IO, Any

import numpy as np

from pumjax._core.arrays import AnyArray, concrete, xp
from pumjax._core.shapes import Shape

LARGE_PIXELS = 2**25  # In all frames. A fit of more at once would take several gigabytes.
_BATCH_PIXELS = 2**22  # Several copies of so many, in double precision, are still small.


def is_large(shape: Shape) -> bool:
    """Tell whether a stack of this shape goes in batches."""
    return math.prod(shape) > LARGE_PIXELS


def batches_of(shape: Shape) -> list[slice]:
    """Return the frames of each batch. A small stack is one batch."""
    size = max(_BATCH_PIXELS // math.prod(shape[1:]), 1) if is_large(shape) else shape[0]
    return [slice(first, min(first + size, shape[0])) for first in range(0, shape[0], size)]


def joined(batches: Iterable[np.ndarray], count: int) -> np.ndarray:
    """Join batches of one type into a stack of ``count`` frames. A large one is a read-only map of a temporary file."""
    kept: list[np.ndarray] = []
    with contextlib.ExitStack() as files:
        file: IO[bytes] | None = None
        for batch in batches:
            shape = (count, *batch.shape[1:])
            if len(batch) == count or not is_large(shape):
                kept.append(batch)
                continue
            file = file or files.enter_context(tempfile.TemporaryFile())
            _append(file, batch)
        if file is not None:  # The map outlives the handle, and the file goes with the map.
            return np.memmap(file, batch.dtype, "r", shape=shape)
    return kept[0] if len(kept) == 1 else np.concatenate(kept)


@contextlib.contextmanager
def growing(shape: Shape, dtype: np.dtype) -> Iterator[tuple[np.ndarray, Callable[[int, np.ndarray], None]]]:
    """Yield a stack of zeros, and a function that puts a frame at an index. A large stack is mapped, as in `joined`."""
    if not is_large(shape):
        stack = np.zeros(shape, dtype)
        yield stack, stack.__setitem__
        return
    with tempfile.TemporaryFile() as file:

        def put(index: int, frame: np.ndarray) -> None:
            file.seek(index * frame.nbytes)
            _append(file, frame)

        file.truncate(math.prod(shape) * dtype.itemsize)
        yield np.memmap(file, dtype, "r", shape=shape), put


def followed_by(stack: AnyArray, last: AnyArray) -> AnyArray:
    """Concatenate two stacks. A large one is `joined` in batches."""
    if not (concrete(stack, last) and is_large(stack.shape)):
        return xp.concatenate([stack, last])
    batches, kind = (
        itertools.chain((stack[rows] for rows in batches_of(stack.shape)), [last]),
        np.result_type(stack, last),
    )
    return joined((batch.astype(kind) for batch in batches), len(stack) + len(last))


def _append(file: IO[bytes], batch: np.ndarray) -> None:
    try:
        file.write(batch.tobytes())
        file.flush()
    except OSError as error:
        advice = f"Large frames go through the folder {tempfile.gettempdir()}. Name one with more room in TMPDIR"
        raise OSError(error.errno, f"{error.strerror}. {advice}") from None


def is_mapped(given: Any) -> bool:
    """Tell whether an array lies in a file that this program cannot change."""
    return isinstance(given, np.memmap) and not given.flags.writeable
