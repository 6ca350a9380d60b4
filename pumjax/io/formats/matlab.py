"""MATLAB files, with the arrays in their structs and cells."""

import contextlib
import functools
import struct
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse

from pumjax.io.formats.hdf5 import open_hdf5
from pumjax.io.formats.lazy import LazyArray

_NUMERIC = {"single", "double", *(f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64))}
_CONTAINERS = ("struct", "cell")
_COMPRESSED, _HEADER_BYTES = 15, 128


def _is_hdf5(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(8) == b"\x89HDF\r\n\x1a\n" or scipy.io.matlab.matfile_version(path)[0] == 2


@contextlib.contextmanager
def open_mat(path: Path) -> Iterator[dict[str, LazyArray]]:
    """Open a MATLAB file. Version 7.3 is HDF5 with the axes reversed. Cells count from 1, as in MATLAB."""
    if _is_hdf5(path):
        with open_hdf5(path, matlab=True) as arrays:
            yield {name: _reversed(array) for name, array in arrays.items()}
        return

    def load(name: str) -> Any:
        return scipy.io.loadmat(path, variable_names=[name], spmatrix=False)[name]

    def numbers(name: str, dtype: np.dtype) -> np.ndarray:
        values = values.toarray() if scipy.sparse.issparse(values := load(name)) else values
        # MATLAB stores whole-numbered doubles as small integers, whose maximum is no flag.
        return values if values.dtype.kind == "c" else values.astype(dtype)

    arrays = {}
    for name, shape, kind in scipy.io.whosmat(path):
        if kind in _CONTAINERS:
            arrays |= _contents(name, load(name))
        else:
            dtype = np.dtype(kind if kind in _NUMERIC else {"logical": bool, "sparse": float}.get(kind, object))
            arrays[name] = LazyArray(shape, dtype, functools.partial(numbers, name, dtype))
    yield arrays


def _contents(name: str, value: Any) -> Iterator[tuple[str, LazyArray]]:
    if scipy.sparse.issparse(value):
        yield name, LazyArray(value.shape, value.dtype, value.toarray)
    elif value.dtype.names:
        for index, record in enumerate(value.ravel("F"), 1):
            for field in value.dtype.names:
                yield from _contents(name + f"/{index}" * (value.size > 1) + f"/{field}", record[field])
    elif value.dtype == object:
        for index, item in enumerate(value.ravel("F"), 1):
            yield from _contents(f"{name}/{index}", item) if item is not None else ()
    elif value.size:
        yield name, LazyArray(value.shape, value.dtype, lambda: value)


def listing_bytes(path: Path) -> int:
    """Return what `open_mat` must load to list the arrays: the structs and cells of a version 5 file, unpacked."""
    if _is_hdf5(path) or scipy.io.matlab.matfile_version(path)[0] == 0:
        return 0
    total = 0
    with path.open("rb") as file:
        tag = struct.Struct("<II" if file.read(_HEADER_BYTES).endswith(b"IM") else ">II")
        for _, _, kind in scipy.io.whosmat(path):
            code, size = tag.unpack(file.read(tag.size))
            start, end = file.read(min(size, 4096)), file.tell() - min(size, 4096) + size
            unpacked = tag.unpack(zlib.decompressobj().decompress(start, tag.size))[1] if code == _COMPRESSED else size
            total += unpacked * (kind in _CONTAINERS)
            file.seek(end)
    return total


def _reversed(array: LazyArray) -> LazyArray:
    frame: Any = array.frame
    return array._replace(
        shape=array.shape[::-1],
        whole=lambda: array.whole().T,
        frame=frame and (lambda axis, index: frame(len(array.shape) - 1 - axis, index).T),
    )
