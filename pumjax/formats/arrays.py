"""NumPy and MATLAB files."""

import contextlib
import functools
import math
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np
import scipy.io
from numpy.lib import format as npy

from pumjax.formats.hdf5 import open_hdf5
from pumjax.formats.lazy import FileError, LazyArray, sliceable


@contextlib.contextmanager
def open_npy(path: Path) -> Iterator[dict[str, LazyArray]]:
    """Open a .npy file."""
    with path.open("rb") as file:
        shape, _, dtype = _header(file)
    if dtype.hasobject:
        raise FileError("holds Python objects, which are never unpickled. Save it again as a numeric array.")
    mapped = functools.cache(lambda: sliceable(np.load(path, mmap_mode="r", allow_pickle=False)))
    yield {"": LazyArray(shape, dtype, lambda: mapped().whole(), lambda *at: mapped().frame(*at), any_axis=True)}  # type: ignore[misc]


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


@contextlib.contextmanager
def open_mat(path: Path) -> Iterator[dict[str, LazyArray]]:
    """Open a MATLAB file. Version 7.3 is HDF5 with the axes reversed."""
    with path.open("rb") as file:
        modern = file.read(8) == b"\x89HDF\r\n\x1a\n" or scipy.io.matlab.matfile_version(path)[0] == 2
    if modern:
        with open_hdf5(path, matlab=True) as arrays:
            yield {name: _reversed(array) for name, array in arrays.items()}
        return

    def variable(name: str, shape: tuple[int, ...], kind: str) -> LazyArray:
        dtype = np.dtype({"logical": "bool"}.get(kind, kind) if kind in _NUMERIC else object)

        def whole() -> np.ndarray:
            values = scipy.io.loadmat(path, variable_names=[name])[name]
            # MATLAB stores whole-numbered doubles as small integers, whose maximum is no flag.
            return values if values.dtype.kind == "c" else values.astype(dtype)

        return LazyArray(shape, dtype, whole)

    yield {name: variable(name, shape, kind) for name, shape, kind in scipy.io.whosmat(path)}


_NUMERIC = {
    "logical",
    "single",
    "double",
    *(f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)),
}


def _reversed(array: LazyArray) -> LazyArray:
    frame: Any = array.frame
    return array._replace(
        shape=array.shape[::-1],
        whole=lambda: array.whole().T,
        frame=frame and (lambda axis, index: frame(len(array.shape) - 1 - axis, index).T),
    )
