"""NumPy files."""

import contextlib
import functools
import math
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import IO

import numpy as np
from numpy.lib import format as npy

from pumjax.io.formats.lazy import FileError, LazyArray, sliceable


@contextlib.contextmanager
def open_npy(path: Path) -> Iterator[dict[str, LazyArray]]:
    """Open a .npy file."""
    with path.open("rb") as file:
        shape, _, dtype = _header(file)
    if dtype.hasobject:
        raise FileError("holds Python objects, which are never unpickled. Save it again as a numeric array.")
    mapped = functools.cache(lambda: sliceable(np.load(path, mmap_mode="r", allow_pickle=False)))
    try:
        yield {"": LazyArray(shape, dtype, lambda: mapped().whole(), lambda *at: mapped().frame(*at), any_axis=True)}  # type: ignore[misc]
    finally:
        mapped.cache_clear()  # This unmaps the file, which Windows could not remove otherwise.


@contextlib.contextmanager
def open_npz(path: Path) -> Iterator[dict[str, LazyArray]]:
    """Open a .npz file."""
    with zipfile.ZipFile(path) as archive, contextlib.ExitStack() as members:
        names = [name for name in archive.namelist() if name.endswith(".npy")]
        yield {name.removesuffix(".npy"): _member(members.enter_context(archive.open(name))) for name in names}


def _header(file: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype]:
    return (npy.read_array_header_1_0 if npy.read_magic(file) == (1, 0) else npy.read_array_header_2_0)(file)


def _member(file: IO[bytes]) -> LazyArray:
    shape, fortran, dtype = _header(file)
    start = file.tell()

    def whole() -> np.ndarray:
        file.seek(0)
        return npy.read_array(file, allow_pickle=False)

    def frame(axis: int, index: int) -> np.ndarray:
        size = math.prod(shape[axis + 1 :]) * dtype.itemsize
        file.seek(start + index * size)
        return np.frombuffer(file.read(size), dtype).reshape(shape[axis + 1 :])

    return LazyArray(shape, dtype, whole, None if fortran else frame)
